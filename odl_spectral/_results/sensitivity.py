"""How the weighted residuals r of `region.py` answer to a change of the model's readings.

A region's value is tᵀ x − uᵀ r, so it then changes by −uᵀ δr. Each view adds about as much to that as its neighbours
do, so a sample of the views stands for all.
"""

import dataclasses
import math
import weakref
from collections.abc import Callable, Sequence

import numpy as np

from .._calibration.uncertainty import ReadingChanges
from .._model.forward import ForwardModel
from .._solvers.pwls.data_term import DataTerm


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """The views that stand for all: the `model`, each channel's `paths`, and what will `project` other images too."""

    model: ForwardModel
    paths: Sequence[np.ndarray]
    project: Callable[[np.ndarray], Sequence[np.ndarray]]


#: What gives some changes of a model's readings.
Changes = Callable[[Sample], ReadingChanges]

_RAYS = 100_000  # in the sample of each set of rays, unless that leaves fewer than `_FEWEST_VIEWS`
_FEWEST_VIEWS = 30
_STEP = 1e-3  # of the readings, for a finite difference


class Sensitivity:
    """The slopes of a data term's residuals by each channel's readings, at images that have these `paths` in each set.

    Attributes
    ----------
    views
        For each set of rays, the views of the sample.
    """

    def __init__(self, data_term: DataTerm, paths: Sequence[np.ndarray]) -> None:
        likelihood = data_term.likelihood
        self._acquisition = data_term.acquisition
        self._set_of = data_term.acquisition.set_of
        self.views = [_sample_views(ray_set.shape) for ray_set in data_term.acquisition.sets]
        samples = [np.ascontiguousarray(own[:, views]) for own, views in zip(paths, self.views, strict=True)]
        self._views_per_sample = [own.shape[1] / sample.shape[1] for own, sample in zip(paths, samples, strict=True)]
        points = [likelihood.move_towards_water(sample.astype(float)) for sample in samples]
        self._sample = Sample(likelihood.model, [points[ray_set] for ray_set in self._set_of], self._project)

        # To raise the model's -ln transmission by δ is to raise the measured transmission by the share δ.
        self._slopes = []
        for channel, ray_set in enumerate(self._set_of):
            place = (ray_set, self.views[ray_set], samples[ray_set])
            before = data_term.linearise(*place).residuals
            after = _raise_readings(data_term, channel).linearise(*place).residuals
            self._slopes.append((after - before).reshape(len(before), -1) / _STEP)
        self._changes: weakref.WeakKeyDictionary[Changes, ReadingChanges] = weakref.WeakKeyDictionary()

    def _project(self, images: np.ndarray) -> list[np.ndarray]:
        """Return each channel's paths through some images, in the sample's views."""
        paths = self._acquisition.projector.forward(images)
        return [paths[ray_set][:, self.views[ray_set]] for ray_set in self._set_of]

    def value_changes(self, influences: Sequence[np.ndarray], changes: Changes) -> np.ndarray:
        """Return −uᵀ δr ``[mix, change]``, for the `influences` u ``[equation, mix, ray]`` of each set's sample."""
        if changes not in self._changes:
            self._changes[changes] = changes(self._sample)
        of_readings = self._changes[changes]
        total = np.zeros(())
        for channel, ray_set in enumerate(self._set_of):
            by_readings = np.einsum("ekn,en->kn", influences[ray_set], self._slopes[channel])
            shapes = of_readings.shapes[channel].reshape(-1, by_readings.shape[1])
            total = total - self._views_per_sample[ray_set] * (by_readings @ shapes.T) @ of_readings.amounts[channel]
        return total


def _sample_views(shape: tuple[int, ...]) -> slice:
    """Return the views that stand for all of a sinogram of this shape."""
    stride = min(math.ceil(math.prod(shape) / _RAYS), shape[0] // _FEWEST_VIEWS)
    return slice(None, None, max(stride, 1))


def _raise_readings(data_term: DataTerm, channel: int) -> DataTerm:
    """Return the data term with one channel's transmissions raised by `_STEP`."""
    likelihood = data_term.likelihood
    readings = list(likelihood.readings)
    readings[channel] = dataclasses.replace(readings[channel], values=readings[channel].transmission * (1 + _STEP))
    raised = likelihood.for_scan(likelihood.scan.with_readings(readings))
    return DataTerm(raised, data_term.noise_covariance, data_term.discretisation_covariance)
