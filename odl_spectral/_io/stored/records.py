"""A `Record` as a group of an HDF5 file, which is the whole of a result or the finished job in a checkpoint.

The group holds::

    attributes             the method, whether it is a stack, and the grid
    basis                  the images [material, *image]
    materials, provenance,
    findings               JSON
    runs/0, runs/1, ...    how the solver ended on each slice of a stack, or on the whole
    residuals/0, ...       each channel's model − data in the middle slice
"""

import dataclasses
import json
from collections.abc import Iterable, Sequence
from typing import Any

import h5py
import numpy as np
import odl

from ..._diagnostics.fit import Fit
from ..._findings import Finding
from ..._physics.materials import Material, material_to_dict
from ..._results.record import Images, Provenance, Record, Run, VolumeInParts
from ..._solvers.constraints import Constraint
from ..._solvers.history import History, restore_history
from ..._types import ImageSpace


def write_record(
    group: h5py.Group,
    space: ImageSpace,
    parts: Iterable[Record],
    slices: int | None,
    provenance: Provenance,
    findings: Sequence[Finding] = (),
) -> None:
    """Write a reconstruction on `space`, of which only one part need be in memory at a time.

    The `parts` are the records of a stack's `slices`, or if that is None the one record of the whole.
    """
    group["provenance"] = json.dumps(dataclasses.asdict(provenance))
    group["findings"] = _to_json(findings)
    middle = (slices or 0) // 2
    for number, part in enumerate(parts):
        if number == 0:
            group.attrs.update(method=part.method, stack=slices is not None)
            _write_space(group, space)
            group["materials"] = json.dumps([material_to_dict(material) for material in part.materials])
            basis = _create_basis(group, space, len(part.materials))

        if isinstance(part.images, VolumeInParts):
            part.images.add_to(basis)
        elif slices:
            basis[..., number] = part.images[...]
        else:
            basis[...] = part.images[...]

        _write_run(group.create_group(f"runs/{number}"), part.runs[0])
        if number == middle:
            residuals = {str(channel): values for channel, values in enumerate(part.residuals)}
            group.create_group("residuals").update(residuals)


def read_record(group: h5py.Group, images: Images) -> Record:
    """Return the record in a group. The caller gives its `images`, and so decides whether they are in memory."""
    return Record(
        space=_read_space(group),
        materials=tuple(Material(**entry) for entry in _read_json(group, "materials")),
        method=group.attrs["method"],
        images=images,
        runs=tuple(_read_run(run) for run in _numbered_members(group["runs"])),
        residuals=[dataset[...] for dataset in _numbered_members(group["residuals"])],
        is_stack=bool(group.attrs["stack"]),
        provenance=_read_provenance(group),
        findings=_read_findings(group),
    )


def _write_space(group: h5py.Group, space: ImageSpace) -> None:
    """Write the image's corners and its outermost pixel centres in mm, and the weights of its inner product."""
    group.attrs.update(min_pt=space.min_pt, max_pt=space.max_pt)
    group.attrs.update(first_pixel=space.grid.min_pt, last_pixel=space.grid.max_pt)
    if hasattr(space.weighting, "const"):
        group.attrs["weighting"] = float(space.weighting.const)
    else:
        group["weighting"] = space.weighting.array


def _read_space(group: h5py.Group) -> ImageSpace:
    """Return the space that `_write_space` wrote, with the shape and the precision of the stored images."""
    basis = group["basis"]
    grid = odl.uniform_grid(group.attrs["first_pixel"], group.attrs["last_pixel"], basis.shape[1:])
    extent = odl.IntervalProd(group.attrs["min_pt"], group.attrs["max_pt"])
    weighting = group["weighting"][...] if "weighting" in group else float(group.attrs["weighting"])
    return odl.uniform_discr_frompartition(odl.RectPartition(extent, grid), basis.dtype, weighting=weighting)


def _create_basis(group: h5py.Group, space: ImageSpace, material_count: int) -> h5py.Dataset:
    """Create the dataset of the images, full of zeros. Each slice of each material can be read on its own."""
    one_slice = (1, *space.shape) if space.ndim == 2 else (1, *space.shape[:2], 1)
    return group.create_dataset("basis", (material_count, *space.shape), space.dtype, chunks=one_slice)


def _write_run(group: h5py.Group, run: Run) -> None:
    """Write how the solver ended on one slice or volume."""
    group.attrs.update(iterations=run.iterations, converged=run.converged)
    group["constraints"] = _to_json(run.constraints)
    group["findings"] = _to_json(run.findings)
    if run.signature is not None:
        group["signature"] = run.signature
    if run.spectra is not None:
        group["spectra"] = run.spectra
    group["fit"] = [dataclasses.astuple(fit) for fit in run.fit]
    group.create_group("history", track_order=True).update(run.history)


def _read_run(group: h5py.Group) -> Run:
    """Return the run that `_write_run` wrote."""
    return Run(
        iterations=int(group.attrs["iterations"]),
        converged=bool(group.attrs["converged"]),
        constraints=tuple(Constraint(**entry) for entry in _read_json(group, "constraints")),
        history=restore_history(History(), group["history"]),
        fit=tuple(Fit(*values) for values in group["fit"][...].tolist()),
        findings=_read_findings(group),
        signature=_read_optional_array(group, "signature"),
        spectra=_read_optional_array(group, "spectra"),
    )


def _read_provenance(group: h5py.Group) -> Provenance:
    """Return how a result was made. Format 1 does not say."""
    entries = _read_json(group, "provenance") if "provenance" in group else {}
    return Provenance(entries.get("scan_file"), entries.get("options", {}), tuple(entries.get("warnings", ())))


def _read_findings(group: h5py.Group) -> tuple[Finding, ...]:
    """Return the findings of a record or a run. Before format 3 there were only texts, in two lists."""
    findings = []
    if "findings" in group:
        findings += [Finding(**entry) for entry in _read_json(group, "findings")]
    if "corrections" in group:
        findings += [Finding("other", text, is_corrected=True) for text in _read_json(group, "corrections")]
    if "warnings" in group:
        findings += [Finding("other", text) for text in _read_json(group, "warnings")]
    return tuple(findings)


def _to_json(items: Sequence[Finding] | Sequence[Constraint]) -> str:
    """Return dataclasses as a JSON list, with the fields of each by name."""
    return json.dumps([dataclasses.asdict(item) for item in items])


def _read_json(group: h5py.Group, name: str) -> Any:
    """Return the value that a dataset holds as JSON."""
    return json.loads(group[name][()])


def _read_optional_array(group: h5py.Group, name: str) -> np.ndarray | None:
    """Return a dataset's values, or None if there is no such dataset."""
    return group[name][...] if name in group else None


def _numbered_members(group: h5py.Group) -> list[h5py.HLObject]:
    """Return the members "0", "1", ... of a group in that order. HDF5 itself would put "10" before "2"."""
    return [group[str(number)] for number in range(len(group))]
