import numpy as np  # ALIAS

from .._compute.blockwise import compute_in_blocks
from .._tomo.grid import Grid
from .resampling import Binning, Selection


def of_some_views(likelihood, views):  # type: ignore
    return likelihood.for_scan(likelihood.scan.select([Selection(own) for own in views]))


def halved(likelihood):  # type: ignore
    model = likelihood.model
    steps = np.array([2, 2, *[1 + (n >= 4) for n in model.grid.shape[2:]]])
    axes = (
        axis[0] + side * ((step - 1) / 2 + step * np.arange(-(-len(axis) // step)))
        for axis, side, step in zip(model.grid.axes, model.grid.cell_sides, steps, strict=True)
    )
    grid = Grid(tuple(axes), model.grid.cell_sides * steps, model.grid.dtype)
    shapes = [s.shape for s in model.acquisition.sets]
    views = [Selection(slice(None, None, 1 + (s[0] >= 2 * grid.shape[0]))) for s in shapes]
    bins = [Binning(2, int(steps[-1]) if len(s) == 3 and s[1] >= 4 else 1) for s in shapes]
    return likelihood.for_scan(likelihood.scan.select(views).bin(bins, grid))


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

    return compute_in_blocks(some, shape, 1)


def halved_support(support: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    for axis, count in enumerate(shape):
        if count < support.shape[axis]:
            support = np.logical_or.reduceat(support, 2 * np.arange(count), axis)
    return support
