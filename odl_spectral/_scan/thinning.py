"""Less of a scan: some of its views, some of its rows, or all at half the resolution."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._compute.arrays import merged
from .._compute.blockwise import gathered, of_views
from .._model.acquisition import Acquisition, RaySet
from .._model.forward import ForwardModel
from .._statistics.likelihood import Likelihood
from .._statistics.noise import Readings
from .._tomo.grid import Grid
from .._types import Views

_FEWEST = 4  # slices, or rows, that are still halved
_LEAST_VIEWS = 1.0  # for each pixel across the new image, that must be left


def of_some_views(likelihood: Likelihood, views: Sequence[Views]) -> Likelihood:
    """With these of each set of rays. It needs ``acquisition.can_change_grid``."""
    model, acquisition = likelihood.model, likelihood.model.acquisition
    all_rays = [part.rays.of_views(own) for part, own in zip(acquisition.sets, views, strict=True) if part.rays]
    sets = [RaySet(rays, rays.shape, trust=part.trust) for rays, part in zip(all_rays, acquisition.sets, strict=True)]
    other = likelihood.on(model.changed(acquisition=Acquisition(model.grid, sets, acquisition.set_of, False)))
    other.readings = [part.of_views(views[n]) for part, n in zip(likelihood.readings, acquisition.set_of, strict=True)]
    other.noises = [
        noise.changed(functools.partial(of_views, views=views[n], rank=model.grid.ndim))
        for noise, n in zip(likelihood.noises, acquisition.set_of, strict=True)
    ]
    return other


def of_some_rows(likelihood: Likelihood, rows: slice) -> Likelihood:
    """With these of a cone beam's detector. It needs ``acquisition.can_change_grid``."""
    acquisition = likelihood.model.acquisition

    def cells(values: np.ndarray, last_axes: int = 0) -> np.ndarray:
        axis = np.ndim(values) - last_axes - 2
        return values[(slice(None),) * axis + (rows,)] if axis >= 0 and values.shape[axis] > 1 else values

    whole = [part.rays for part in acquisition.sets if part.rays]
    cut = [dataclasses.replace(rays, heights=(*rays.heights[:2], rays.heights[2][rows])) for rays in whole]
    sets = [RaySet(rays, rays.shape) for rays in cut]
    other = likelihood.on(_with_cells(likelihood.model, acquisition.grid, sets, [cells] * len(acquisition.set_of)))
    other.readings = [part.changed(cells) for part in likelihood.readings]
    other.noises = [noise.changed(cells) for noise in likelihood.noises]
    return other


def _with_cells(
    model: ForwardModel, grid: Grid, sets: Sequence[RaySet], converts: Sequence[Callable[..., np.ndarray]]
) -> ForwardModel:
    """Each channel's values for its detector's cells are converted, given how many more axes they have."""
    spectra = [
        dataclasses.replace(s, weights=convert(s.weights, 1), efficiency=convert(s.efficiency))
        for s, convert in zip(model.spectra, converts, strict=True)
    ]
    calibrations = [
        c if c is None or c.cells is None else dataclasses.replace(c, cells=tuple(map(convert, np.array(c.cells))))
        for c, convert in zip(model.calibrations, converts, strict=True)
    ]
    acquisition = Acquisition(grid, sets, model.acquisition.set_of, False)
    return model.changed(acquisition=acquisition, spectra=spectra, calibrations=calibrations)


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
    other = likelihood.on(_with_cells(model, grid, [plan.ray_set() for plan in plans], [plan.cells for plan in own]))
    other.readings = [plan.readings(part) for part, plan in zip(likelihood.readings, own, strict=True)]
    other.noises = [noise.changed(plan.values, plan.size) for noise, plan in zip(likelihood.noises, own, strict=True)]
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
        if np.ndim(values) < len(self._part.shape):
            return self.cells(np.asarray(values))
        kept = values[self._views]
        return gathered(lambda views: self.cells(kept[views]), kept.shape)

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

    def some(run: slice) -> np.ndarray:
        part = images
        for axis, count in enumerate(shape, 1):
            places = np.arange(count)[run if axis == 1 else slice(None)]
            if images.shape[axis] < count:
                far = np.clip(places // 2 + 2 * (places % 2) - 1, 0, images.shape[axis] - 1)
                part = 0.75 * part.take(places // 2, axis) + 0.25 * part.take(far, axis)
        return part

    return gathered(some, shape, 1)


def halved_support(support: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    for axis, count in enumerate(shape):
        if count < support.shape[axis]:
            support = np.logical_or.reduceat(support, 2 * np.arange(count), axis)
    return support
