"""The keys of ``[detector]`` that make a `Detector`: how it responds to each energy, and what effects it has."""

from collections.abc import Sequence
from pathlib import Path

from ..._errors import InputError, context, one_of, positive, size_text
from ..._physics.detectors import EFFECT_KEYS, Detector, ResponseMatrix, seems_transposed
from ..._physics.materials import as_material
from ..._types import Toml
from ..formats.section import Section, parse_array_file, parse_file_section
from .attachments import Attachments
from .lists import parse_list
from .materials import describe_material, parse_layer

_LAYER_KEYS = ("sensor", "front")
#: The keys that say which photons are recorded, and at what energy.
SENSITIVITY_KEYS = (*_LAYER_KEYS, "matrix")
RESPONSE_KEYS = ("response", *SENSITIVITY_KEYS, *EFFECT_KEYS)

_MATRIX_FILE_KEYS = ("file", "variable", "decimal")
_MATRIX_AXES = ["detected", "incident"]


def parse_detector(section: Section) -> Detector:
    """Return the detector that a ``[detector]`` table describes. `Detector` itself checks the effects' values."""
    options = section.subset(*EFFECT_KEYS)
    for key in _LAYER_KEYS:
        if key in section:
            with context(key):
                material, thickness = parse_layer(section[key], section.folder)
                options[key] = (material, positive("thickness", thickness))
    if "matrix" in section:
        with context("matrix"):
            options["matrix"] = _parse_matrix(section["matrix"], section.folder)
    if "response" not in section:
        raise InputError('the key \'response\' is missing; it is "integrating" or "counting"')
    return Detector(section["response"], **options)


def _parse_matrix(value: Toml, folder: Path) -> ResponseMatrix:
    """Read a response matrix and its two lists of energies."""
    section = parse_file_section(value, (*_MATRIX_FILE_KEYS, "axes", *_MATRIX_AXES), folder)
    values = parse_array_file(section.subset(*_MATRIX_FILE_KEYS), folder).read()
    if values.ndim != 2:
        raise InputError(f"it must be [detected, incident], not {size_text(values.shape)}")
    if "axes" in section and _states_transposed_axes(section["axes"]):
        values = values.T

    detected = parse_list("detected", section["detected"], folder, values.shape[0])
    incident = parse_list("incident", section["incident"], folder, values.shape[1])
    matrix = ResponseMatrix(values, detected, incident)
    if "axes" not in section and seems_transposed(matrix):
        raise InputError(
            "it records photons above their own energy far more often than below, so it seems to be stored the "
            'other way; say axes = ["incident", "detected"] (or ["detected", "incident"] if it is not)'
        )
    return matrix


def _states_transposed_axes(axes: Toml) -> bool:
    """Tell whether a matrix's `axes` say that it is stored as ``[incident, detected]``."""
    names = [one_of("an axis", name, _MATRIX_AXES) for name in axes] if isinstance(axes, list) else []
    if sorted(names) != _MATRIX_AXES:
        raise InputError('axes must be ["detected", "incident"] or ["incident", "detected"]')
    return names != _MATRIX_AXES


def describe_effects(detector: Detector, all_detectors: Sequence[Detector]) -> dict[str, Toml]:
    """Return a detector's value for each effect that any of the scan's detectors has.

    An effect that only the others have is stated too, because the channel would otherwise inherit theirs.
    """
    ideal = Detector()
    keys = {}
    for key in EFFECT_KEYS:
        if any(getattr(other, key) != getattr(ideal, key) for other in all_detectors):
            keys[key] = getattr(detector, key)
    return keys


def describe_sensitivity(detector: Detector, attachments: Attachments) -> dict[str, Toml]:
    """Return those of the `SENSITIVITY_KEYS` that a detector has, with their values."""
    keys: dict[str, Toml] = {}
    for key in _LAYER_KEYS:
        layer = getattr(detector, key)
        if layer is not None:
            material, thickness = layer
            keys[key] = {"material": describe_material(as_material(material), key, attachments), "thickness": thickness}
    if detector.matrix is not None:
        keys["matrix"] = {
            "file": attachments.add("matrix.npy", detector.matrix.values),
            "axes": _MATRIX_AXES,
            "detected": detector.matrix.detected.tolist(),
            "incident": detector.matrix.incident.tolist(),
        }
    return keys
