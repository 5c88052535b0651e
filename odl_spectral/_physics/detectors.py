"""How a detector turns photons into a signal."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._errors import InputError, finite_array, non_negative, one_of, positive, size_text
from .materials import Material, absorption_edges, as_material
from .spectra import transmission


@dataclass(frozen=True, eq=False)
class ResponseMatrix:
    """The chance ``values[detected, incident]`` that a photon is recorded at another energy (keV)."""

    values: np.ndarray
    detected: np.ndarray
    incident: np.ndarray

    def __post_init__(self) -> None:
        for name in ("values", "detected", "incident"):
            object.__setattr__(self, name, finite_array(name, getattr(self, name)))
        if self.values.ndim != 2 or self.values.shape != self.detected.shape + self.incident.shape:
            raise InputError(
                f"the response matrix is {size_text(self.values.shape)}, but there are {self.detected.size} "
                f"detected and {self.incident.size} incident energies"
            )
        if self.values.min() < 0:
            raise InputError("a response matrix cannot hold negative values")
        if (np.diff(self.incident) <= 0).any():
            raise InputError("the incident energies of a response matrix must increase")


@dataclass(frozen=True)
class Detector:
    """The response of one channel's detector.

    Parameters
    ----------
    response
        ``"integrating"`` weights each photon by its energy; ``"counting"`` does not.
    window
        ``(lo, hi)`` in keV: only photons recorded with lo <= E < hi count. `hi` may be infinite.
    sensor
        ``(material, mm)``: only the photons that this layer stops count. By default all do.
    front
        ``(material, mm)`` that photons cross first, such as the top layer of a dual-layer detector.
    matrix
        Spill-over between energies. The window then applies to the recorded energy.
    blur
        σ in mm, on the detector, of a Gaussian that spreads the intensities: focal spot and cross-talk together. The
        cells' own width is not part of it.
    pile_up
        The share of counts that is lost in the brightest cell of the flat field. Dead time is non-paralysable, and
        common to the channels that have the same rays and the same source spectrum.
    lag
        Pairs ``(share, views)``: that share of the signal follows h ← h + (signal - h) / views, in the order of the
        channel's data.
    lag_start
        ``"settled"`` on the first view, or ``"air"`` for a scan straight after the flat field.
    """

    response: str = "integrating"
    _: KW_ONLY
    window: tuple[float, float] | None = None
    sensor: tuple[Material | str, float] | None = None
    front: tuple[Material | str, float] | None = None
    matrix: ResponseMatrix | None = None
    blur: float = 0.0
    pile_up: float = 0.0
    lag: Sequence[tuple[float, float]] = ()
    lag_start: str = "settled"

    def __post_init__(self) -> None:
        object.__setattr__(self, "response", one_of("response", self.response, ("integrating", "counting")))
        if self.window is not None:
            low, high = _pair("window", self.window, "[lo, hi] in keV")
            window = non_negative("window", low), high if high == np.inf else positive("window", high)
            if window[0] >= window[1]:
                raise InputError(f"window must be [lo, hi] with lo < hi, not [{low}, {high}]")
            object.__setattr__(self, "window", window)
        for name in ("sensor", "front"):
            if getattr(self, name) is not None:
                material, mm = _pair(name, getattr(self, name), "(material, thickness in mm)")
                object.__setattr__(self, name, (as_material(material), positive(f"{name} thickness", mm)))
        object.__setattr__(self, "blur", non_negative("blur", self.blur))
        object.__setattr__(self, "pile_up", checked_pile_up(self.pile_up))
        if self.pile_up and self.response != "counting":
            raise InputError('pile_up needs response = "counting"')
        object.__setattr__(self, "lag", _checked_lag(self.lag))
        object.__setattr__(self, "lag_start", one_of("lag_start", self.lag_start, ("settled", "air")))


def checked_pile_up(share: object) -> float:
    if (lost := non_negative("pile_up", share)) >= 1:
        raise InputError(f"pile_up is the share of counts that is lost, such as 0.1, and must be below 1, not {share}")
    return lost


def _checked_lag(lag: object) -> tuple[tuple[float, float], ...]:
    form = "a list of pairs [share, views]"
    if not isinstance(lag, tuple | list | np.ndarray):
        raise InputError(f"lag must be {form}, not {lag!r}")
    pairs = [
        (non_negative("a share of lag", a), positive("its views", b)) for a, b in (_pair("lag", p, form) for p in lag)
    ]
    if sum(share for share, _ in pairs) >= 1 or any(views < 1 for _, views in pairs):
        raise InputError(
            f"lag must be {form}, with shares that add up to less than 1 and views of 1 or more, not {lag!r}"
        )
    return tuple(pair for pair in pairs if pair[0])


def _pair(name: str, value: object, form: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise InputError(f"{name} must be {form}, not {value!r}")
    return value[0], value[1]


def matrix_start(matrix: ResponseMatrix) -> float:
    """The lowest energy that the matrix says anything about."""
    return float(matrix.incident[0] - np.diff(matrix.incident[:2]).sum() / 2)


def jumps(detector: Detector) -> list[float]:
    """Energies at which the response is not continuous."""
    layers: list[Material] = [as_material(layer[0]) for layer in (detector.sensor, detector.front) if layer]
    return [*(detector.window or ()), *(edge for layer in layers for edge in absorption_edges(layer))]


def sensitivity(
    detector: Detector, energies: np.ndarray, shifts: np.ndarray | None = None, widths: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The chance that a photon of each energy is recorded, and the signal that it gives on average.

    With `shifts` ``[2, *cell]`` of the two thresholds, an energy stands for a bin that a threshold may cut, so that the
    result is continuous in them. The bins have the given `widths`, or else reach halfway to the next.
    """
    matrix = detector.matrix
    recorded = energies if matrix is None else matrix.detected
    low, high = np.moveaxis(
        np.moveaxis(np.zeros(2) if shifts is None else shifts, 0, -1) + (detector.window or (0.0, np.inf)), -1, 0
    )[..., None]
    counted = ((recorded >= low) & (recorded < high)).astype(float)
    if shifts is not None and recorded.size > 1:
        widths = np.maximum(np.abs(np.gradient(recorded)) if widths is None or matrix is not None else widths, 1e-6)
        counted = np.clip((recorded - low) / widths + 0.5, 0, 1) - np.clip((recorded - high) / widths + 0.5, 0, 1)
    curves = np.array([counted, counted * recorded if detector.response == "integrating" else counted])
    if matrix is not None:
        chances = np.array([np.interp(energies, matrix.incident, row) for row in matrix.values])
        curves = curves @ chances * (energies >= matrix_start(matrix))
    if detector.sensor:
        curves *= 1 - transmission(as_material(detector.sensor[0]), detector.sensor[1], energies)
    if detector.front:
        curves *= transmission(as_material(detector.front[0]), detector.front[1], energies)
    return curves[0], curves[1]


def seems_transposed(matrix: ResponseMatrix) -> bool:
    """Charge sharing and fluorescence lower the recorded energy. Only noise and pile-up raise it, and far less."""
    gain = np.subtract.outer(matrix.detected, matrix.incident) / np.add.outer(matrix.detected, matrix.incident).clip(
        1e-9
    )
    raised, lowered = (matrix.values[side * gain > 0.1].sum() for side in (1, -1))
    return bool(raised > max(4 * lowered, 0.02 * matrix.values.sum()))
