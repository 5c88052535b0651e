"""Results as HDF5 files."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import odl

from ..._diagnostics.fit import Fit
from ..._errors import InputError, context
from ..._findings import Finding
from ..._physics.materials import Material, material_to_dict
from ..._results.record import Images, Provenance, Record, Run, Slabs
from ..._results.result import Result, record_of, result_of
from ..._solvers.constraints import Constraint
from ..._solvers.history import History, restored
from ..._types import ImageSpace
from ..._version import __version__
from ..files import PathLike, atomic, check_exists, check_format

_FORMATS = {"result": 3, "checkpoint": 5}
_OPTIONAL = "signature", "spectra"
_LARGE = 2**25  # values


@contextmanager
def writing(path: Path, kind: str, overwrite: bool) -> Iterator[h5py.File]:
    with atomic(path, overwrite) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(kind=f"odl-spectral {kind}", format=_FORMATS[kind], version=__version__)
        yield file


@contextmanager
def reading(path: Path, kind: str) -> Iterator[h5py.File]:
    with context(path):
        check_exists(path)
        try:
            with h5py.File(path, "r") as file:
                if file.attrs.get("kind") != f"odl-spectral {kind}":
                    raise InputError(f"this is not an odl-spectral {kind}")
                check_format(int(file.attrs["format"]), _FORMATS[kind], kind)
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"this is not an odl-spectral {kind}, or it is damaged: {error}") from None


def save_result(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as HDF5, which `load_result` reads."""
    record = record_of(result)
    with writing(Path(path), "result", overwrite) as file:
        write_record(
            file,
            record.space,
            map(record.slice, range(record.slices)) if record.slices else [record],
            record.slices,
            record.provenance,
            record.findings,
        )


def write_record(
    group: h5py.Group,
    space: ImageSpace,
    parts: Iterable[Record],
    slices: int | None,
    provenance: Provenance,
    findings: Sequence[Finding] = (),
) -> None:
    """Write one result, or the slices of a stack one at a time."""
    group["provenance"] = json.dumps(dataclasses.asdict(provenance))
    group["findings"] = _as_json(findings)
    for n, part in enumerate(parts):
        if n == 0:
            group.attrs.update(method=part.method, stack=slices is not None, min_pt=space.min_pt, max_pt=space.max_pt)
            group.attrs.update(first_pixel=space.grid.min_pt, last_pixel=space.grid.max_pt)
            if hasattr(space.weighting, "const"):
                group.attrs["weighting"] = float(space.weighting.const)
            else:
                group["weighting"] = space.weighting.array
            group["materials"] = json.dumps([material_to_dict(material) for material in part.materials])
            chunks = (1, *space.shape[:2], *[1] * (space.ndim - 2))
            basis = group.create_dataset("basis", (len(part.materials), *space.shape), space.dtype, chunks=chunks)
        if isinstance(part.images, Slabs):
            part.images.add_to(basis)
        else:
            basis[np.s_[..., n] if slices else ...] = part.images[...]
        run, record = part.runs[0], group.create_group(f"runs/{n}")
        record.attrs.update(iterations=run.iterations, converged=run.converged)
        record["constraints"] = json.dumps([dataclasses.asdict(constraint) for constraint in run.constraints])
        record["findings"] = _as_json(run.findings)
        record.update({name: getattr(run, name) for name in _OPTIONAL if getattr(run, name) is not None})
        record["fit"] = [dataclasses.astuple(fit) for fit in run.fit]
        record.create_group("history", track_order=True).update(run.history)
        if n == (slices or 0) // 2:
            group.create_group("residuals").update({str(s): values for s, values in enumerate(part.residuals)})


def load_result(path: PathLike) -> Result:
    """Read a result. The images of a stack or a large volume stay on disk until they are needed."""
    path = Path(path)
    with reading(path, "result") as file:
        is_large = file.attrs["stack"] or file["basis"].size > _LARGE
        return result_of(read_record(file, _Stored(path.absolute()) if is_large else file["basis"][...]))


def read_record(group: h5py.Group, images: Images) -> Record:
    attrs, basis = group.attrs, group["basis"]
    grid = odl.uniform_grid(attrs["first_pixel"], attrs["last_pixel"], basis.shape[1:])
    partition = odl.RectPartition(odl.IntervalProd(attrs["min_pt"], attrs["max_pt"]), grid)
    weighting = group["weighting"][...] if "weighting" in group else float(attrs["weighting"])
    space = odl.uniform_discr_frompartition(partition, basis.dtype, weighting=weighting)
    materials = [Material(**entry) for entry in json.loads(group["materials"][()])]
    runs = [
        Run(
            int(record.attrs["iterations"]),
            bool(record.attrs["converged"]),
            tuple(Constraint(**entry) for entry in json.loads(record["constraints"][()])),
            restored(History(), record["history"]),
            tuple(Fit(*values) for values in record["fit"][...].tolist()),
            _findings(record),
            *(record[name][...] if name in record else None for name in _OPTIONAL),
        )
        for record in _numbered(group["runs"])
    ]
    residuals = [dataset[...] for dataset in _numbered(group["residuals"])]
    made = json.loads(group["provenance"][()]) if "provenance" in group else {}
    provenance = Provenance(made.get("scan_file"), made.get("options", {}), tuple(made.get("warnings", ())))
    return Record(
        space,
        tuple(materials),
        attrs["method"],
        images,
        tuple(runs),
        residuals,
        bool(attrs["stack"]),
        provenance,
        _findings(group),
    )


def _as_json(findings: Sequence[Finding]) -> str:
    return json.dumps([dataclasses.asdict(finding) for finding in findings])


def _findings(group: h5py.Group) -> tuple[Finding, ...]:
    """Before format 3 there were only texts."""
    names = "findings", "corrections", "warnings"
    entries, corrections, warnings = (json.loads(group[name][()] if name in group else "[]") for name in names)
    return (
        *(Finding(**entry) for entry in entries),
        *(Finding("other", text, True) for text in corrections),
        *(Finding("other", text) for text in warnings),
    )


def _numbered(group: h5py.Group) -> Iterator[h5py.HLObject]:
    return (group[str(n)] for n in range(len(group)))


class _Stored:
    """The basis images of a result file, read on indexing."""

    def __init__(self, path: Path) -> None:
        self._path, self._stamp = path, path.stat().st_mtime_ns

    def __getitem__(self, index: Any) -> np.ndarray:
        with reading(self._path, "result") as file:
            if self._path.stat().st_mtime_ns != self._stamp:
                raise InputError("the file has changed since this result was loaded; load it again")
            return file["basis"][index]
