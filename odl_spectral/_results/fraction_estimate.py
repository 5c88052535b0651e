"""Volume fractions in a region, freed of what the basis cannot represent.

Iodine in a basis of water and bone reads a little differently on each ray, and leaves faint streaks. Fat and water
differ by so little that this can move their fractions by a tenth. The maps of the fractions tell what each ray has
missed, and the region's value is corrected by what that does to it.
"""

from collections.abc import Sequence

import numpy as np

from .._calibration.uncertainty import ReadingChanges
from .._errors import InputError
from .fractions import Mixture
from .region import Estimate
from .residual_fit import ResidualFit
from .sensitivity import Changes, Sample

_CORRECTION_ERROR = 0.15  # of the correction, since the maps that it rests on are not exact


class FractionEstimator:
    """What estimates the fractions of a `mixture` in the basis `images` of a `fit`, with their shifts by `changes`."""

    def __init__(self, fit: ResidualFit, mixture: Mixture, images: np.ndarray, changes: Sequence[Changes]) -> None:
        self._fit = fit
        self._mixture = mixture
        self._images = images
        # Where there is something else, such as bone, the fractions mean nothing.
        fractions = fit.embed(mixture.fractions(images) * ~mixture.find_unexplained(images))

        def missed_readings(sample: Sample) -> ReadingChanges:
            """Return what the basis misses, as one change of the readings."""
            missed = mixture.missed_readings(sample.model, sample.paths, sample.project(fractions))
            return ReadingChanges([own[None] for own in missed], [np.ones((1, 1))] * len(missed))

        self._changes = [missed_readings, *changes]

    def estimate(self, region: np.ndarray) -> Estimate:
        """Estimate the sums of the fractions over a region."""
        if self._mixture.holds_air(self._images, region):
            raise InputError("the region holds air or lies beside it, so its fractions do not add up to one")
        plain = self._fit.estimate(region, self._mixture.matrix, self._changes)
        correction = plain.shifts[0][:, 0]
        return Estimate(
            value=plain.value + region.sum() * self._mixture.constant + correction,
            noise=plain.noise,
            bias=np.hypot(plain.bias, _CORRECTION_ERROR * correction),
            shifts=plain.shifts[1:],
        )
