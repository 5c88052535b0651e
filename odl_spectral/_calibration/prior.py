"""By how much real scanners usually differ from their descriptions.

The terms are no causes themselves: an unstated filter hardens all channels at once, and a wrong threshold moves two
windows. So the prior is θ = C z, where each column of C is what one independent cause of a usual size does to the
terms. The sizes z follow Student's t, so that data can still prove a cause to be many times larger than usual.
"""

import collections
from collections.abc import Iterator, Mapping

import numpy as np

from .._model.forward import ForwardModel
from .terms import Terms

#: What one cause does: the change of each term that it moves, by the term's channel and kind.
Cause = Mapping[tuple[int, str], float]

_DEGREES_OF_FREEDOM = 4
_REWEIGHTINGS = 5

# The usual sizes of the causes. Each is a standard deviation.
_OTHER_FILTER = 0.02  # its optical depth at `_FILTER_ENERGY`, which is that of about half a millimetre of aluminium
_FILTER_ENERGY = 50.0  # keV
_OWN_FILTER = 0.4  # mm of aluminium in one source
_VOLTAGE = 2.3  # kV of one source
_THRESHOLD = 1.7  # keV
_PILE_UP = 0.1
_IN_ALL_CHANNELS = {
    "aluminium": 1.7,
    "tilt": 0.3,  # a detector's efficiency that is not as stated
    "scatter": 0.015,
    "air_level": 0.02,
    "near scatter": 0.01,
    "middle scatter": 0.02,
    "wide scatter": 0.04,
    "far scatter": 0.08,
}
_IN_ONE_CHANNEL = {
    "hardening": 0.02,
    "tilt": 0.1,
    "voltage_shift": 0.1,
    "aluminium": 0.03,
    "scatter": 0.007,
    "air_level": 0.02,
    "near scatter": 0.003,
    "middle scatter": 0.006,
    "wide scatter": 0.012,
    "far scatter": 0.025,
    "low_shift": 0.3,  # two windows that share a threshold need not see it alike, since their edges are blurred
    "high_shift": 0.3,
}


class Prior:
    """The prior of the terms θ of an uncalibrated model."""

    def __init__(self, model: ForwardModel, terms: Terms) -> None:
        """Tabulate C ``[term, cause]``."""
        keys = [(term.channels[0], term.kind) for term in terms]
        causes = [*_causes_in_sources(model), *_causes_in_detectors(model)]
        self._causes = np.array([[cause.get(key, 0.0) for cause in causes] for key in keys])

    def precision(self, values: np.ndarray) -> np.ndarray:
        """Return the inverse covariance of the Gaussian that stands for the prior near the values θ.

        A cause whose likeliest size is z has the variance (ν + z²) / (ν + 1) there, for ν degrees of freedom.
        """
        causes = self._causes
        variances = np.ones(causes.shape[1])
        for _ in range(_REWEIGHTINGS):
            precision = np.linalg.inv((causes * variances) @ causes.T)
            sizes = variances * (causes.T @ precision @ values)
            variances = (_DEGREES_OF_FREEDOM + sizes**2) / (_DEGREES_OF_FREEDOM + 1)
        return precision


def _causes_in_sources(model: ForwardModel) -> Iterator[Cause]:
    """Yield for each source a filter of its own and an error of its voltage, and a filter that is no aluminium."""
    for group in model.simultaneous_channels():
        yield {(number, "aluminium"): _OWN_FILTER for number in group}
        yield {(number, "voltage_shift"): _VOLTAGE for number in group}
    # A photoelectric optical depth falls with the cube of the energy.
    yield {
        (number, "hardening"): _OTHER_FILTER * (_FILTER_ENERGY / spectrum.mean_energy) ** 3
        for number, spectrum in enumerate(model.spectra)
    }


def _causes_in_detectors(model: ForwardModel) -> Iterator[Cause]:
    """Yield the causes that each move one kind of term: in all channels, in one, or at one threshold."""
    numbers = range(len(model.channels))
    for kind, size in _IN_ALL_CHANNELS.items():
        yield {(number, kind): size for number in numbers}
    for kind, size in _IN_ONE_CHANNEL.items():
        for number in numbers:
            yield {(number, kind): size}
    yield {(0, "pile_up"): _PILE_UP}

    at_threshold: dict[float, dict[tuple[int, str], float]] = collections.defaultdict(dict)
    for number, channel in enumerate(model.channels):
        for threshold, kind in zip(channel.detector.window or (), ("low_shift", "high_shift"), strict=False):
            at_threshold[threshold][number, kind] = _THRESHOLD
    yield from at_threshold.values()
