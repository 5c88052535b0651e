"""The materials, spectra and detector responses of a scan file."""

from pathlib import Path

import numpy as np

from .._errors import InputError, context, finite, finite_array, positive, size_text
from .._physics.detectors import Detector, ResponseMatrix
from .._physics.materials import Material
from .._physics.spectra import Spectrum
from .._types import Toml
from .section import Section, array_file, file_section
from .tables import load_material, load_spectrum

_TEXT_OPTIONS = ("unit", "column", "decimal")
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
            if step == 0:
                raise InputError("step must not be 0")
            return finite("start", section["start"]) + step * np.arange(count or 0)
        file = array_file(value, folder, ("unit",) if name == "angles" else ())
        return finite_array(str(file.path), file.read_list())


def is_progression(value: Toml) -> bool:
    return isinstance(value, dict) and "file" not in value


def spectrum_from(value: Toml, folder: Path) -> Spectrum:
    if isinstance(value, dict) and "file" not in value:
        section = Section(value, ("kvp", "anode", "anode_angle", "filters", "file"), folder)
        spectrum = Spectrum.tube(section["kvp"], **section.given("anode", "anode_angle"))
    else:
        options = (*_TEXT_OPTIONS, "per")
        section = file_section(value, ("file", "filters", "energies", "variable", *options), folder)
        if "energies" in section:
            photons = array_file(section.given("file", "variable", "column", "decimal"), folder).read()
            photons = np.atleast_1d(photons.squeeze()) if photons.ndim == 2 else photons
            energies = numbers_from("energies", section["energies"], folder, photons.shape[-1])
            spectrum = Spectrum(energies, photons.T if photons.shape[-1] != energies.size == len(photons) else photons)
        elif section.path("file").suffix.lower() in _BINARY:
            raise InputError("a spectrum in a binary file is an array of photons, and needs the key 'energies'")
        else:
            spectrum = load_spectrum(section.path("file"), **section.given(*options))
    filters = section.get("filters", {})
    with context("filters"):
        if isinstance(filters, dict):
            filters = [{"material": name, "thickness": mm} for name, mm in filters.items()]
        for layer in filters if isinstance(filters, list) else [filters]:
            material, mm = _layer(layer, folder)
            if isinstance(mm, str | dict):
                mm = np.squeeze(array_file(mm, folder).read())
            spectrum = spectrum.filtered(material, mm)
    return spectrum


def _layer(value: Toml, folder: Path) -> tuple[Material, Toml]:
    section = Section(value, ("material", "thickness"), folder)
    return material_from(section["material"], folder), section["thickness"]


def detector_from(section: Section, window: Toml) -> Detector:
    options: dict[str, Toml] = {}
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
    return Detector(section["response"], window=window, **options)


def _matrix(value: Toml, folder: Path) -> ResponseMatrix:
    section = file_section(value, ("file", "variable", "decimal", "detected", "incident"), folder)
    values = array_file(section.given("file", "variable", "decimal"), folder).read()
    if values.ndim != 2:
        raise InputError(f"it must be [detected, incident], not {size_text(values.shape)}")
    names = ("detected", "incident")
    axes = [numbers_from(name, section[name], folder, n) for name, n in zip(names, values.shape, strict=True)]
    return ResponseMatrix(values, *axes)
