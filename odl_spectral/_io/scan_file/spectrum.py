"""A channel's `spectrum` in a scan file: a tube, one energy or a table, behind filters and bowties."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._errors import InputError, context, one_of, positive
from ..._physics.spectra import Spectrum
from ..._types import Toml
from ..formats.arrays import ArrayFile
from ..formats.section import Section, parse_array_file, parse_file_section
from ..formats.tables.energies import KEV_PER_UNIT
from ..formats.tables.spectra import load_spectrum
from .attachments import Attachments
from .lists import parse_list
from .materials import parse_layer

#: Returns the fan angle of each bin in radians, in the order in which the bins are stored. Only bowties ask for them.
FanAngles = Callable[[], np.ndarray]

_TUBE_KEYS = ("kvp", "anode", "anode_angle")
_TEXT_OPTIONS = ("unit", "column", "decimal", "per")
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".tif", ".tiff")
_MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3}
_OVERHANG = 0.02  # of a bowtie table's range of angles, by which the fan may be wider
_FEW_COLUMNS = 8  # an array with fewer columns and more rows than this looks like a table, and not like [row, bin]


def parse_spectrum(value: Toml, folder: Path, fan_angles: FanAngles) -> Spectrum:
    """Return the spectrum behind its filters. If it varies from cell to cell, its cells are all those stored."""
    if isinstance(value, dict) and "file" not in value:
        section = Section(value, (*_TUBE_KEYS, "filters", "energy", "file"), folder)
        spectrum = _compute_spectrum(section)
    else:
        section = parse_file_section(value, ("file", "filters", "energies", "variable", *_TEXT_OPTIONS), folder)
        spectrum = _read_spectrum(section)

    with context("filters"):
        for layer in _list_layers(section.get("filters", {})):
            material, thickness = parse_layer(layer, folder)
            if isinstance(thickness, str | dict):
                thickness = _read_thickness(thickness, folder, fan_angles)
            spectrum = spectrum.filtered(material, thickness)
    return spectrum


def is_bare_tube(value: Toml) -> bool:
    """Tell whether a spectrum is given as a tube with nothing in front of it."""
    if not isinstance(value, dict) or "kvp" not in value:
        return False
    filters = value.get("filters") or {}
    return isinstance(filters, dict) and all(thickness == 0 for thickness in filters.values())


def _compute_spectrum(section: Section) -> Spectrum:
    """Return the unfiltered spectrum of a tube, or of a beam of one energy."""
    if "energy" in section:
        section.refuse(_TUBE_KEYS, "does not apply to a beam of one energy")
        return Spectrum(np.array([positive("energy", section["energy"])]), np.ones(1))
    return Spectrum.tube(section["kvp"], **section.subset("anode", "anode_angle"))


def _read_spectrum(section: Section) -> Spectrum:
    """Return the unfiltered spectrum in a file: a text with its own energies, or an array with a list of them."""
    if "energies" in section:
        return _read_array_spectrum(section)
    if section.path("file").suffix.lower() in _BINARY_SUFFIXES:
        raise InputError("a spectrum in a binary file is an array of photons, and needs the key 'energies'")
    section.refuse(("variable",), "applies only to a spectrum in an array, which also needs 'energies'")
    return load_spectrum(section.path("file"), **section.subset(*_TEXT_OPTIONS))


def _read_array_spectrum(section: Section) -> Spectrum:
    """Return the spectrum whose photons are an array ``[*cell, energy]``, or one with its axes the other way round."""
    photons = parse_array_file(section.subset("file", "variable", "column", "decimal"), section.folder).read()
    if photons.ndim == 2:
        photons = np.atleast_1d(photons.squeeze())  # a single row or column is one spectrum for all cells
    energies = parse_list("energies", section["energies"], section.folder, photons.shape[-1])
    energies = energies * KEV_PER_UNIT[one_of("unit", section.get("unit", "keV"), KEV_PER_UNIT)]
    if photons.shape[-1] != energies.size and photons.shape[0] == energies.size:
        photons = photons.T

    spectrum = Spectrum(energies, photons)
    is_per_kev = one_of("per", section.get("per", "row"), ("row", "keV")) == "keV"
    if is_per_kev and energies.size > 1:
        bin_widths = np.abs(np.gradient(energies))
        return Spectrum(energies, spectrum.photons * bin_widths)
    return spectrum


def _list_layers(filters: Toml) -> list[Toml]:
    """Return filters as a list of tables ``{material, thickness}``, for which ``{Al = 6.0}`` is the short form."""
    if isinstance(filters, dict):
        return [{"material": name, "thickness": thickness} for name, thickness in filters.items()]
    return filters if isinstance(filters, list) else [filters]


def _read_thickness(value: Toml, folder: Path, fan_angles: FanAngles) -> np.ndarray:
    """Return a bowtie's thickness in mm, as ``[bin]`` or ``[row, bin]``."""
    file = parse_array_file(value, folder, ("unit", "fan_angle"))
    options = value if isinstance(value, dict) else {}
    mm_per_unit = _MM_PER_UNIT[one_of("unit", options.get("unit", "mm"), _MM_PER_UNIT)]
    if "fan_angle" in options:
        return mm_per_unit * _interpolate_bowtie(file, options["fan_angle"], fan_angles)

    thickness = np.squeeze(file.read())
    is_table = thickness.ndim == 2 and thickness.shape[1] < _FEW_COLUMNS < thickness.shape[0]
    if is_table and thickness[0, 0] < 0 < thickness[-1, 0]:
        raise InputError(
            f'{file.path} seems to hold thickness against fan angle; say fan_angle = "radians" or "degrees", '
            "with its column and unit"
        )
    return mm_per_unit * thickness


def _interpolate_bowtie(file: ArrayFile, angle_unit: Toml, fan_angles: FanAngles) -> np.ndarray:
    """Return the thickness ``[bin]``, in the file's unit, from a table whose first column is the fan angle."""
    table_angles = dataclasses.replace(file, column=1).read_list()
    if one_of("fan_angle", angle_unit, ("radians", "degrees")) == "degrees":
        table_angles = np.radians(table_angles)
    if file.column is None and file.read().shape[1:] != (2,):
        raise InputError(f"{file.path} has several columns beside the angles; choose one with column = 2, 3, ...")

    bin_angles = fan_angles()
    overhang = _OVERHANG * np.ptp(table_angles)
    is_too_narrow = bin_angles.min() < table_angles.min() - overhang or bin_angles.max() > table_angles.max() + overhang
    if is_too_narrow or np.abs(table_angles).max() > np.pi / 2:
        raise InputError(
            f"{file.path} runs {_range_text(table_angles)}, and the fan {_range_text(bin_angles)}; check fan_angle"
        )

    thickness = dataclasses.replace(file, column=file.column or 2).read_list()
    order = np.argsort(table_angles)
    return np.interp(bin_angles, table_angles[order], thickness[order])


def _range_text(angles: np.ndarray) -> str:
    """Return the range of some angles in radians as a message gives it, in degrees."""
    return f"from {np.degrees(angles.min()):.3g}° to {np.degrees(angles.max()):.3g}°"


def describe_spectrum(energies: np.ndarray, photons: np.ndarray, attachments: Attachments) -> Toml:
    """Return the value from which `parse_spectrum` builds the spectrum with these `photons` ``[*cell, energy]``."""
    if photons.ndim == 1:
        file = attachments.add_columns("spectrum.txt", "keV photons", energies, photons)
        return {"file": file, "unit": "keV", "per": "row"}
    return {
        "file": attachments.add("spectrum.npy", photons),
        "energies": attachments.add_columns("energies.txt", "keV", energies),
    }
