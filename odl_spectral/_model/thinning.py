"""A scan at half the resolution, whose solution is a start for the whole one."""

import copy
import dataclasses
from typing import Any

import numpy as np

from .._compute.arrays import merged
from .._tomo.grid import Grid
from .acquisition import Acquisition, RaySet
from .likelihood import Likelihood
from .noise import Readings

_FEWEST = 4  # slices, or rows, that are still halved
_LEAST_VIEWS = 1.0  # for each pixel across the new image, that must be left


def halved(likelihood: Likelihood) -> Likelihood:
    """With pixels and cells twice as wide, and every other view if there are plenty."""
    model, acquisition = likelihood.model, likelihood.model.acquisition
    steps = np.array([2, 2, *[1 + (n >= _FEWEST) for n in model.grid.shape[2:]]])
    axes = (
        axis[0] + side * ((step - 1) / 2 + step * np.arange(-(-len(axis) // step)))
        for axis, side, step in zip(model.grid.axes, model.grid.cell_sides, steps, strict=True)
    )
    grid = Grid(tuple(axes), model.grid.cell_sides * steps, model.grid.dtype)
    plans = [_Halving(part, grid, steps[-1]) for part in acquisition.sets]
    own = [plans[n] for n in acquisition.set_of]
    spectra = [
        dataclasses.replace(s, weights=plan.cells(s.weights, 1), efficiency=plan.cells(s.efficiency))
        for s, plan in zip(model.spectra, own, strict=True)
    ]
    calibrations = [
        c if c is None or c.cells is None else dataclasses.replace(c, cells=tuple(map(plan.cells, np.array(c.cells))))
        for c, plan in zip(model.calibrations, own, strict=True)
    ]
    other, sets = copy.copy(likelihood), [plan.ray_set() for plan in plans]
    other.model = model.changed(
        acquisition=Acquisition(grid, sets, acquisition.set_of, False), spectra=spectra, calibrations=calibrations
    )
    other.readings = [plan.readings(part) for part, plan in zip(likelihood.readings, own, strict=True)]
    other.noises = [
        dataclasses.replace(
            noise,
            shot=plan.values(noise.shot) / plan.size,
            read=plan.values(noise.read) / plan.size,
            inner_share=plan.values(noise.inner_share),
        )
        for noise, plan in zip(likelihood.noises, own, strict=True)
    ]
    return other


class _Halving:
    """What becomes of the arrays of one set of rays."""

    def __init__(self, part: RaySet, grid: Grid, slice_step: int) -> None:
        self._part, views = part, part.shape[0]
        self._views = slice(None, None, 1 + (views >= 2 * _LEAST_VIEWS * grid.shape[0]))
        self._steps = [*[slice_step if rows >= _FEWEST else 1 for rows in part.shape[1:-1]], 2]
        self.size = int(np.prod(self._steps))

    def cells(self, values: np.ndarray, last_axes: int = 0) -> np.ndarray:
        """`values` broadcast against the detector, but for some `last_axes` of their own."""
        for axis, step in zip(range(np.ndim(values) - last_axes)[::-1], self._steps[::-1], strict=False):
            values = merged(values, step, axis) if values.shape[axis] > 1 else values
        return values

    def values(self, values: np.ndarray | None) -> Any:
        """The same for anything that broadcasts against the sinogram."""
        if values is None:
            return None
        return self.cells(values[self._views] if np.ndim(values) == len(self._part.shape) else np.asarray(values))

    def readings(self, part: Readings) -> Readings:
        good = None if part.good is None else self.values(part.good) == 1
        return Readings(self.values(part.transmission), good, self.values(part.air))

    def ray_set(self) -> RaySet:
        assert self._part.rays is not None
        rays = self._part.rays.of_views(self._views)
        rays = rays.with_bins(merged(rays.along_detector(), 2, 0))
        if rays.heights:
            rays = dataclasses.replace(rays, heights=(*rays.heights[:2], merged(rays.heights[2], self._steps[0], 0)))
        return RaySet(rays, rays.shape, trust=self.values(self._part.trust))


def doubled(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Those of the `halved` grid, interpolated onto the grid of this shape."""
    for axis, count in enumerate(shape, 1):
        if images.shape[axis] < count:
            near = np.arange(count) // 2
            far = np.clip(near + 2 * (np.arange(count) % 2) - 1, 0, images.shape[axis] - 1)
            images = 0.75 * images.take(near, axis) + 0.25 * images.take(far, axis)
    return images


def halved_support(support: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    for axis, count in enumerate(shape):
        if count < support.shape[axis]:
            support = np.logical_or.reduceat(support, 2 * np.arange(count), axis)
    return support
