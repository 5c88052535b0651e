"""The command `export`."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence

import numpy as np

import odl_spectral as osp

from ..._errors import InputError
from ..._io.exports.dicom import write_dicom
from ..._io.exports.tiff import write_planes
from ..._io.files import check_writable, safe_file_name
from ..._physics.materials import attenuations
from ..._results import derived
from ..._results.result import record_of
from .values import parse_materials

#: What computes one image from the basis images ``[material, x, y]``.
Quantity = Callable[[np.ndarray], np.ndarray]


def export(args: Namespace) -> None:
    """Write a result's images as TIFF or DICOM files."""
    result = osp.load_result(args.result)
    if args.format == "dicom":
        _export_dicom(result, args)
    else:
        _export_tiff(result, args)


def _export_dicom(result: osp.Result, args: Namespace) -> None:
    """Write one series for each material and each energy."""
    if args.fractions:
        raise InputError("DICOM has no unit for volume fractions; export them as TIFF files")
    if args.unit != "HU":
        raise InputError("DICOM's CT images are in HU; leave out --unit, or export TIFF files")
    for folder in write_dicom(record_of(result), args.energy, args.output, args.overwrite):
        print(f"wrote {folder}")


def _export_tiff(result: osp.Result, args: Namespace) -> None:
    """Write one file for each quantity, after checking that all can be written."""
    quantities = _quantities(result.materials, args.energy, args.unit)
    paths = [args.output / f"{safe_file_name(name)}.tif" for name in quantities]
    fractions = result.fractions(parse_materials(args.fractions)) if args.fractions else {}
    fraction_paths = [args.output / safe_file_name(f"{name}-fraction.tif") for name in fractions]
    for path in (*paths, *fraction_paths):
        check_writable(path, args.overwrite)

    for path, image in zip(fraction_paths, fractions.values(), strict=True):
        osp.save_tiff(image, path, overwrite=args.overwrite)
        print(f"wrote {path}")
    for path, quantity in zip(paths, quantities.values(), strict=True):
        write_planes(map(quantity, _basis_slices(result)), result.space, path, args.overwrite)
        print(f"wrote {path}")


def _quantities(materials: Sequence[osp.Material], energies: Sequence[float], unit: str) -> dict[str, Quantity]:
    """Return all that can be derived from these materials' images, by the names of their files."""
    quantities: dict[str, Quantity] = {}
    for material in materials:
        quantities[f"{material.name}-mg-ml"] = functools.partial(derived.concentration, materials, name=material.name)
    for energy in energies:
        attenuations(materials, energy)  # refuses one that a material's table does not cover
        name = f"{energy:g}keV-{'HU' if unit == 'HU' else 'per-cm'}"
        monochromatic = functools.partial(derived.monochromatic, materials, energy=energy, unit=unit)
        quantities[name] = monochromatic
        if derived.contrast_agents(materials):
            quantities[f"non-contrast-{name}"] = functools.partial(monochromatic, without=None)
    if all(material.fractions for material in materials):  # a table of attenuation does not tell the elements
        quantities["electron-density"] = functools.partial(derived.electron_density, materials)
        quantities["atomic-number"] = functools.partial(derived.effective_atomic_number, materials)
    return quantities


def _basis_slices(result: osp.Result) -> Iterator[np.ndarray]:
    """Read the basis images one slice at a time, since a stack may not fit into memory."""
    images = record_of(result).images
    if result.space.ndim == 2:
        yield images[...]
    else:
        for z in range(result.space.shape[2]):
            yield images[..., z]
