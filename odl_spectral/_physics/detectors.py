"""How a detector turns photons into a signal: its description, and its response to each energy.

What it does to a whole sinogram, such as blurring it, is in `effects.py`.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._errors import InputError, finite_array, non_negative, one_of, positive, size_text
from .materials import Material, absorption_edges, as_material
from .spectra import layer_transmission

_NARROWEST_BIN = 1e-6  # keV, for energies that are listed twice
_CLEAR_CHANGE = 0.1  # of the sum of the recorded and the incident energy: a change that is more than resolution
_RAISED_OVER_LOWERED = 4  # so many times more photons must gain energy than lose it, for a matrix to seem transposed
_LEAST_RAISED = 0.02  # and at least this share of all


@dataclass(frozen=True, eq=False)
class ResponseMatrix:
    """The chance that a detector records a photon at another energy than its own, as by charge sharing.

    Parameters
    ----------
    values : array, [detected, incident]
        The mean number of events at each detected energy, for one photon of each incident energy.
    detected : array
        The recorded energies, in keV. A detector's window applies to these.
    incident : array
        The photons' own energies, in keV and increasing. The matrix is interpolated between them.

    Examples
    --------
    A fifth of the photons of 60 keV are recorded at 30 keV, and so fall below this window:

    >>> import odl_spectral as osp
    >>> matrix = osp.ResponseMatrix([[1.0, 0.2], [0.0, 0.8]], detected=[30, 60], incident=[30, 60])
    >>> detector = osp.Detector("counting", window=(45, 120), matrix=matrix)
    >>> detector.matrix.values.shape
    (2, 2)
    """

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
    """The detector of one channel. By default it is ideal and integrates energy.

    `response`, `window`, `sensor`, `front` and `matrix` say how much each energy adds to the signal. The others act on
    the transmissions T that result, in this order::

        blur      T ← K T                            for a Gaussian K
        pile-up   T ← T (1 + l₀) / (1 + l)           for a load l in proportion to the cell's count rate, l₀ in air
        lag       T ← (1 - Σ share) T + Σ share · h  with h ← h + (T - h) / views

    Parameters
    ----------
    response : {"integrating", "counting"}, optional
        Whether each photon is weighted by its energy, as by default, or just counted.
    window : (float, float), optional
        ``(lo, hi)`` in keV: only photons that are recorded with lo <= E < hi count. `hi` may be infinite.
    sensor : (Material or str, float), optional
        A material and its thickness in mm: only the photons that this layer stops count. By default all do.
    front : (Material or str, float), optional
        The same for a layer that photons cross first, such as the top one of a dual-layer detector.
    matrix : ResponseMatrix, optional
        Spill-over between energies. The window then applies to the recorded energy.
    blur : float, optional
        σ in mm, on the detector, of the Gaussian that spreads the intensities: focal spot and cross-talk together. The
        cells' own width is not part of it. The default is 0.
    pile_up : float, optional
        The share of counts that is lost in the brightest cell of the flat field, by default 0. Dead time is
        non-paralysable, and common to the channels that have the same rays and the same source spectrum.
    lag : sequence of (float, float), optional
        Pairs ``(share, views)``: that share of the signal follows with a time constant of so many views, in the order
        of the channel's data.
    lag_start : {"settled", "air"}, optional
        Whether the lag has settled on the first view, as by default, or the scan comes straight after the flat field.

    Examples
    --------
    The upper window of a photon-counting detector with 1.6 mm of cadmium telluride sees only the harder photons:

    >>> import odl_spectral as osp
    >>> detector = osp.Detector("counting", window=(65, 120), sensor=("CdTe", 1.6))
    >>> rays = osp.parallel_geometry([0.0], bins=8, bin_size=1.0)
    >>> detected = osp.Channel(rays, osp.Spectrum.tube(120, filters={"Al": 6.0}), detector).detected_spectrum()
    >>> bool(detected.energies.min() > 65)
    True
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
        checked = {
            "response": one_of("response", self.response, ("integrating", "counting")),
            "window": _check_window(self.window),
            "sensor": _check_layer("sensor", self.sensor),
            "front": _check_layer("front", self.front),
            "blur": non_negative("blur", self.blur),
            "pile_up": check_pile_up(self.pile_up),
            "lag": _check_lag(self.lag),
            "lag_start": one_of("lag_start", self.lag_start, ("settled", "air")),
        }
        for name in EFFECT_KEYS:
            assert name in checked, f"Detector.__post_init__ must check the setting {name}"
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.pile_up and self.response != "counting":
            raise InputError('pile_up needs response = "counting"')

    def __repr__(self) -> str:
        fields = [field for field in dataclasses.fields(self) if field.kw_only]
        given = [field.name for field in fields if getattr(self, field.name) != field.default]
        arguments = [repr(self.response), *(f"{name}={getattr(self, name)!r}" for name in given)]
        return f"Detector({', '.join(arguments)})"


@dataclass(frozen=True)
class Readout:
    """The settings of one channel's detector effects, as the model applies them. The defaults are an ideal detector's.

    A field that `Detector` has too is taken from there, or else from a calibration, and is a key of scan files.

    Attributes
    ----------
    exposure
        Channels with the same number count the same beam in the same cells, and so share their dead time.
    adds_to_total
        Whether this channel's counts are part of that beam's total, which those of a nested window are not.
    """

    blur: float = 0.0
    pile_up: float = 0.0
    lag: tuple[tuple[float, float], ...] = ()
    lag_start: str = "settled"
    exposure: int = 0
    adds_to_total: bool = True


#: The names of the settings that a user gives a `Detector` for its effects.
EFFECT_KEYS = tuple(field.name for field in dataclasses.fields(Readout) if hasattr(Detector, field.name))


def _check_window(window: object) -> tuple[float, float] | None:
    """Return a counting window as its two thresholds in keV."""
    if window is None:
        return None
    low, high = _check_pair("window", window, "[lo, hi] in keV")
    thresholds = (non_negative("window", low), high if high == np.inf else positive("window", high))
    if thresholds[0] >= thresholds[1]:
        raise InputError(f"window must be [lo, hi] with lo < hi, not [{low}, {high}]")
    return thresholds


def _check_layer(name: str, layer: object) -> tuple[Material, float] | None:
    """Return a layer as its material and its thickness in mm."""
    if layer is None:
        return None
    material, thickness = _check_pair(name, layer, "(material, thickness in mm)")
    return as_material(material), positive(f"{name} thickness", thickness)


def check_pile_up(share: object) -> float:
    """Return the share of counts that is lost, which must be at least 0 and below 1."""
    lost = non_negative("pile_up", share)
    if lost >= 1:
        raise InputError(f"pile_up is the share of counts that is lost, such as 0.1, and must be below 1, not {share}")
    return lost


def _check_lag(lag: object) -> tuple[tuple[float, float], ...]:
    """Return a lag as its pairs (share, views), without those that have no share."""
    form = "a list of pairs [share, views]"
    if not isinstance(lag, tuple | list | np.ndarray):
        raise InputError(f"lag must be {form}, not {lag!r}")
    pairs = []
    for pair in lag:
        share, views = _check_pair("lag", pair, form)
        pairs.append((non_negative("a share of lag", share), positive("its views", views)))
    if sum(share for share, _ in pairs) >= 1 or any(views < 1 for _, views in pairs):
        raise InputError(
            f"lag must be {form}, with shares that add up to less than 1 and views of 1 or more, not {lag!r}"
        )
    return tuple((share, views) for share, views in pairs if share > 0)


def _check_pair(name: str, value: object, form: str) -> tuple[Any, Any]:
    """Return the two entries of `value`, or say that it must have this `form`."""
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise InputError(f"{name} must be {form}, not {value!r}")
    return value[0], value[1]


def matrix_start(matrix: ResponseMatrix) -> float:
    """Return the lowest energy that the matrix says anything about, which is half a step below its first."""
    return float(matrix.incident[0] - np.diff(matrix.incident[:2]).sum() / 2)


def jumps(detector: Detector) -> list[float]:
    """Return the energies at which the response is not continuous: thresholds, and the layers' absorption edges."""
    energies = list(detector.window or ())
    for layer in (detector.sensor, detector.front):
        if layer is not None:
            energies += absorption_edges(as_material(layer[0]))
    return energies


def sensitivity(
    detector: Detector, energies: np.ndarray, shifts: np.ndarray | None = None, widths: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance that a photon of each energy is recorded, and the signal that it gives on average.

    With `shifts` ``[2, *cell]`` of the two thresholds in keV, an energy stands for a bin that a threshold may cut, so
    that the result is continuous in them. The bins have the given `widths`, or else reach halfway to the next.
    """
    matrix = detector.matrix
    if matrix is None:
        recorded = energies
        counted = _share_in_window(detector, recorded, shifts, widths)
    else:
        recorded = matrix.detected
        counted = _share_in_window(detector, recorded, shifts, widths=None)
    signal = counted * recorded if detector.response == "integrating" else counted

    both = np.array([counted, signal])
    if matrix is not None:  # from the recorded energies back to the incident ones
        chances = np.array([np.interp(energies, matrix.incident, row) for row in matrix.values])
        both = both @ chances * (energies >= matrix_start(matrix))
    if detector.sensor is not None:
        material, thickness = detector.sensor
        both *= 1 - layer_transmission(as_material(material), thickness, energies)
    if detector.front is not None:
        material, thickness = detector.front
        both *= layer_transmission(as_material(material), thickness, energies)
    return both[0], both[1]


def _share_in_window(
    detector: Detector, recorded: np.ndarray, shifts: np.ndarray | None, widths: np.ndarray | None
) -> np.ndarray:
    """Return ``[*cell, energy]``: how much of each recorded energy lies between the thresholds."""
    low, high = detector.window or (0.0, np.inf)
    if shifts is not None:
        low = low + shifts[0][..., None]
        high = high + shifts[1][..., None]
    if shifts is None or recorded.size == 1:
        return ((recorded >= low) & (recorded < high)).astype(float)
    bin_widths = np.maximum(np.abs(np.gradient(recorded)) if widths is None else widths, _NARROWEST_BIN)
    above_low = np.clip((recorded - low) / bin_widths + 0.5, 0, 1)
    above_high = np.clip((recorded - high) / bin_widths + 0.5, 0, 1)
    return above_low - above_high


def seems_transposed(matrix: ResponseMatrix) -> bool:
    """Tell whether a matrix records photons above their own energy far more often than below.

    Charge sharing and fluorescence lower the recorded energy. Only noise and pile-up raise it, and far less.
    """
    sums = np.add.outer(matrix.detected, matrix.incident).clip(1e-9)
    change = np.subtract.outer(matrix.detected, matrix.incident) / sums
    raised = matrix.values[change > _CLEAR_CHANGE].sum()
    lowered = matrix.values[change < -_CLEAR_CHANGE].sum()
    return bool(raised > max(_RAISED_OVER_LOWERED * lowered, _LEAST_RAISED * matrix.values.sum()))
