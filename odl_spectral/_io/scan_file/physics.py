"""The materials, spectra and detector responses of a scan file."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._errors import InputError, context, finite, finite_array, one_of, positive, size_text
from ..._physics.detectors import Detector, ResponseMatrix, seems_transposed
from ..._physics.materials import Material
from ..._physics.spectra import Spectrum
from ..._types import Toml
from ..formats.section import Section, array_file, file_section
from ..formats.tables import KEV, load_material, load_spectrum

_TEXT_OPTIONS = ("unit", "column", "decimal")
_MM = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3}
_OVERHANG = 0.02  # of a bowtie table's range, by which the fan may be wider
_BINARY = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".tif", ".tiff")


def material_from(value: Toml, folder: Path) -> Material:
    if isinstance(value, str):
        return Material(value)
    section = Section(value, ("name", "formula", "fractions", "table", "density"), folder)
    if "table" in section:
        section.refuse(("formula", "fractions"), "cannot be given beside 'table'")
        table = file_section(section["table"], ("file", *_TEXT_OPTIONS), folder)
        options = table.given(*_TEXT_OPTIONS)
        return load_material(table.path("file"), name=section["name"], density=section["density"], **options)
    if not isinstance(section.get("fractions", {}), dict):
        raise InputError("fractions must be a table such as {H2O = 0.99, I = 0.01}")
    if "formula" in section:
        section.text("formula")
    return Material(section["name"], **section.given("formula", "fractions", "density"))


def is_number(value: Toml) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def numbers_from(name: str, value: Toml, folder: Path, count: int | None = None) -> np.ndarray:
    """A list, a file, or ``{start, step}`` with a `count` of its own or the given one."""
    with context(name):
        if isinstance(value, list):
            if not all(map(is_number, value)):
                raise InputError("the list must hold only numbers")
            return finite_array("the list", value)
        if is_progression(value):
            section = Section(value, ("start", "step", "unit") if name == "angles" else ("start", "step"), folder)
            step = finite("step", section["step"])
            if step == 0 and name != "angles":  # slabs are scanned with the stage at rest
                raise InputError("step must not be 0")
            return finite("start", section["start"]) + step * np.arange(count or 0)
        file = array_file(value, folder, ("unit",) if name == "angles" else ())
        return finite_array(str(file.path), file.read_list())


def is_progression(value: Toml) -> bool:
    return isinstance(value, dict) and "file" not in value


def spectrum_from(value: Toml, folder: Path, fan_angles: Callable[[], np.ndarray]) -> Spectrum:
    """`fan_angles` gives those of the bins, in radians and in their stored order."""
    if isinstance(value, dict) and "file" not in value:
        section = Section(value, ("kvp", "anode", "anode_angle", "filters", "energy", "file"), folder)
        if "energy" in section:
            section.refuse(("kvp", "anode", "anode_angle"), "does not apply to a beam of one energy")
            spectrum = Spectrum(np.array([positive("energy", section["energy"])]), np.ones(1))
        else:
            spectrum = Spectrum.tube(section["kvp"], **section.given("anode", "anode_angle"))
    else:
        options = (*_TEXT_OPTIONS, "per")
        section = file_section(value, ("file", "filters", "energies", "variable", *options), folder)
        if "energies" in section:
            spectrum = _array_spectrum(section)
        elif section.path("file").suffix.lower() in _BINARY:
            raise InputError("a spectrum in a binary file is an array of photons, and needs the key 'energies'")
        else:
            section.refuse(("variable",), "applies only to a spectrum in an array, which also needs 'energies'")
            spectrum = load_spectrum(section.path("file"), **section.given(*options))
    filters = section.get("filters", {})
    with context("filters"):
        if isinstance(filters, dict):
            filters = [{"material": name, "thickness": mm} for name, mm in filters.items()]
        for layer in filters if isinstance(filters, list) else [filters]:
            material, mm = _layer(layer, folder)
            spectrum = spectrum.filtered(
                material, _thickness(mm, folder, fan_angles) if isinstance(mm, str | dict) else mm
            )
    return spectrum


def is_bare_tube(spectrum: Toml) -> bool:
    if not isinstance(spectrum, dict) or "kvp" not in spectrum:
        return False
    filters = spectrum.get("filters") or {}
    return isinstance(filters, dict) and all(mm == 0 for mm in filters.values())


def _array_spectrum(section: Section) -> Spectrum:
    photons = array_file(section.given("file", "variable", "column", "decimal"), section.folder).read()
    photons = np.atleast_1d(photons.squeeze()) if photons.ndim == 2 else photons
    energies = numbers_from("energies", section["energies"], section.folder, photons.shape[-1])
    energies = energies * KEV[one_of("unit", section.get("unit", "keV"), KEV)]
    spectrum = Spectrum(energies, photons.T if photons.shape[-1] != energies.size == len(photons) else photons)
    if one_of("per", section.get("per", "row"), ("row", "keV")) == "keV" and energies.size > 1:
        return Spectrum(energies, spectrum.photons * np.abs(np.gradient(energies)))
    return spectrum


def _thickness(value: Toml, folder: Path, fan_angles: Callable[[], np.ndarray]) -> np.ndarray:
    """In mm: one for each bin, or a table against the fan angle in its first column."""
    file, options = array_file(value, folder, ("unit", "fan_angle")), value if isinstance(value, dict) else {}
    mm = _MM[one_of("unit", options.get("unit", "mm"), _MM)]
    if "fan_angle" not in options:
        values = np.squeeze(file.read())
        if values.ndim == 2 and values.shape[1] < 8 < len(values) and values[0, 0] < 0 < values[-1, 0]:
            raise InputError(
                f'{file.path} seems to hold thickness against fan angle; say fan_angle = "radians" or "degrees", '
                "with its column and unit"
            )
        return mm * values
    angles = dataclasses.replace(file, column=1).read_list()
    if one_of("fan_angle", options["fan_angle"], ("radians", "degrees")) == "degrees":
        angles = np.radians(angles)
    if file.column is None and file.read().shape[1:] != (2,):
        raise InputError(f"{file.path} has several columns beside the angles; choose one with column = 2, 3, ...")
    wanted, order = fan_angles(), np.argsort(angles)
    reach = _OVERHANG * np.ptp(angles)
    if wanted.min() < angles.min() - reach or wanted.max() > angles.max() + reach or np.abs(angles).max() > np.pi / 2:
        low, high = np.degrees([[angles.min(), wanted.min()], [angles.max(), wanted.max()]])
        raise InputError(
            f"{file.path} runs from {low[0]:.3g}° to {high[0]:.3g}°, and the fan from {low[1]:.3g}° to "
            f"{high[1]:.3g}°; check fan_angle"
        )
    return mm * np.interp(wanted, angles[order], dataclasses.replace(file, column=file.column or 2).read_list()[order])


def _layer(value: Toml, folder: Path) -> tuple[Material, Toml]:
    section = Section(value, ("material", "thickness"), folder)
    return material_from(section["material"], folder), section["thickness"]


def detector_from(section: Section) -> Detector:
    options: dict[str, Toml] = section.given("blur", "pile_up", "lag", "lag_start")
    for key in ("sensor", "front"):
        if key in section:
            with context(key):
                material, mm = _layer(section[key], section.folder)
                options[key] = material, positive("thickness", mm)
    if "matrix" in section:
        with context("matrix"):
            options["matrix"] = _matrix(section["matrix"], section.folder)
    if "response" not in section:
        raise InputError('the key \'response\' is missing; it is "integrating" or "counting"')
    return Detector(section["response"], **options)


def _matrix(value: Toml, folder: Path) -> ResponseMatrix:
    names = ["detected", "incident"]
    section = file_section(value, ("file", "variable", "decimal", "axes", *names), folder)
    values = array_file(section.given("file", "variable", "decimal"), folder).read()
    if values.ndim != 2:
        raise InputError(f"it must be [detected, incident], not {size_text(values.shape)}")
    order = section.get("axes", names)
    if not isinstance(order, list) or sorted(order := [one_of("an axis", name, names) for name in order]) != names:
        raise InputError('axes must be ["detected", "incident"] or ["incident", "detected"]')
    values = values if order == names else values.T
    matrix = ResponseMatrix(
        values, *(numbers_from(name, section[name], folder, n) for name, n in zip(names, values.shape, strict=True))
    )
    if "axes" not in section and seems_transposed(matrix):
        raise InputError(
            "it records photons above their own energy far more often than below, so it seems to be stored the "
            'other way; say axes = ["incident", "detected"] (or ["detected", "incident"] if it is not)'
        )
    return matrix
