"""The pose in which the edges of one image lie on those of another, whatever their contrasts.

Two spectra show the same edges, each with its own height. So in a small tile the gradient g₂ of the second image, taken
in the right pose, is a multiple of the gradient g₁ of the first, plus a constant for any cupping::

    g₂(pose(x)) = a g₁(x) + b

The pose minimises Σ_tiles ln(e + floor), where e is what the tile's own a and b leave of ‖g₂‖². The logarithm lets a
tile go in which two edges with different ratios meet, or which only one spectrum sees. The minimum is found by
reweighted Gauss–Newton steps, and the scatter among the tiles gives its error.

A thin wall of a denser material makes the whole outline look wider in the softer spectrum, as a scale would. So the
outline may also move outwards by a distance of its own, the *coat*, and the scale comes from the other edges.

Images may be slices or volumes. The axis ``xy`` of the arrays below then also has z.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._compute.arrays import probe
from .._tomo.grid import Grid
from .._tomo.pose import Pose

_TILE = 5  # blurs across: wide enough for the whole profile of an edge
_QUIET = 0.2  # the quantile of the pixels' |g₁|² that stands for noise
_EDGE_OVER_QUIET = 15  # times that, above which a tile's mean has an edge. The mean of noise is 4.5 times it
_FAINTEST_EDGE = 1e-3  # of the strongest tile's energy, below which an edge may be a mere streak
_FEWEST_TILES = 6  # with an edge, for the terms and their scatter
_MOST_OUTLINE_PIXELS = 10_000  # in the tiles that are used; a volume has far more than a pose needs
_MOST_INNER_PIXELS = 30_000
_COAT = -1  # the index of that term, after those of the pose
_AIR = 0.3  # of the object's usual value, below which a pixel is air
_COAT_REACH = 3.0  # blurs below the outline, to which a thin wall shapes the edge
_COAT_DAMPING = 0.1  # of `_DAMPING`: where the edges cannot tell the coat from the scale, it is the coat
_FLOOR = 1e-4  # of a tile's ‖g₂‖², so that no tile which happens to fit very well decides alone
_DAMPING = 1e-3  # of the best determined term's information: holds what the edges leave open, as a disc's turn
_MOST_STEPS = 20
_SETTLED = 1e-3  # pixels by which a step moves the edges, below which it is the last
_TINY = 1e-30  # stands for zero in a divisor


@dataclass(frozen=True)
class Match:
    """A pose, and the evidence for it. Distances are across the edges, in mm.

    Attributes
    ----------
    distance, error
        The RMS by which the pose moves the edges, and its standard error.
    gain, inner_gain
        The factor by which the pose lowers a typical tile's misfit e, and that for the tiles off the outline. The
        latter is 1 if there are too few of those.
    outline
        ``[tile]``: how far the second image's outline lies outside the first's.
    """

    pose: Pose
    distance: float
    error: float
    gain: float
    inner_gain: float
    outline: np.ndarray


def match_edges(
    first: np.ndarray, second: np.ndarray, grid: Grid, inside: np.ndarray, blur: float, start: Pose
) -> Match | None:
    """Return the pose of the `second` image against the `first`, or None if that has too few edges.

    Both are blurred by a Gaussian of `blur` pixels, and the pose is found if `start` is about that near to it. Only
    tiles count whose pixels are all `inside`.
    """
    edges = _Edges(first, grid, inside, blur)
    if len(edges.points) < _FEWEST_TILES:
        return None
    gradients = _Gradients(second, grid, blur)

    def fit_at(pose: Pose, coat: float) -> _TileFit:
        """Fit the tiles under this pose, with the outline moved outwards by `coat` mm besides."""
        return _TileFit(edges, gradients.at(edges.points + coat * edges.outwards, pose))

    pose = start
    coat = 0.0
    for _ in range(_MOST_STEPS):
        fit = fit_at(pose, coat)
        step = -fit.inverse_information @ fit.scores.sum(axis=0)
        pose = pose.after(edges.pose_of(step))
        coat += step[_COAT]
        if max(edges.distance(edges.pose_of(step)), abs(step[_COAT])) < _SETTLED * grid.cell_sides[0]:
            break

    fit = fit_at(pose, coat)
    influences = fit.scores @ fit.inverse_information  # of each tile on the terms
    error = np.sqrt(sum(edges.distance(edges.pose_of(influence)) ** 2 for influence in influences))
    log_gains = np.log(fit_at(Pose(), 0.0).misfits / fit.misfits)
    inner_log_gains = log_gains[~edges.is_outline]
    outwards = np.sum((pose.apply(edges.points) - edges.points) * edges.outwards, axis=-1).mean(axis=1) + coat
    return Match(
        pose,
        distance=edges.distance(pose),
        error=float(error),
        gain=float(np.exp(log_gains.mean())),
        inner_gain=float(np.exp(inner_log_gains.mean())) if len(inner_log_gains) >= _FEWEST_TILES else 1.0,
        outline=outwards[edges.is_outline],
    )


class _Edges:
    """The tiles of the first image that hold an edge.

    The terms of a small change are in mm: the shifts along each axis, how far the turn and the scale move a point
    at the edges' RMS distance from the origin, and the coat.

    Attributes
    ----------
    points, gradients
        x in mm and g₁, both ``[tile, pixel, xy]``.
    is_outline
        ``[tile]``: whether it lies beside air.
    outwards
        ``[tile, 1, xy]``: there the unit vector towards the air, and elsewhere zero.
    changes
        ``[term, tile, pixel, xy]``: the derivative of g₁ with respect to each term.
    """

    def __init__(self, image: np.ndarray, grid: Grid, inside: np.ndarray, blur: float) -> None:
        size = tuple(min(round(_TILE * blur), length) for length in grid.shape)
        gradients = _blurred_gradients(image, grid, blur)
        is_inside = np.all(_tiles(inside, size), axis=1)
        with_edges = np.flatnonzero(is_inside)[_have_edges(_tiles(gradients, size)[is_inside])]
        depths = _depth_below_outline(image, inside, blur)
        is_outline = _tiles(depths, size).min(axis=1) < _COAT_REACH * blur
        outer = _thin_out(with_edges[is_outline[with_edges]], _MOST_OUTLINE_PIXELS // math.prod(size))
        inner = _thin_out(with_edges[~is_outline[with_edges]], _MOST_INNER_PIXELS // math.prod(size))
        chosen = np.sort(np.concatenate([outer, inner]))

        positions = np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1)
        self.points = _tiles(positions, size)[chosen]
        self.gradients = _tiles(gradients, size)[chosen]
        self._radius = float(np.sqrt(np.sum(self.points**2) / max(self.points[..., 0].size, 1)))

        self.is_outline = is_outline[chosen]
        inwards = _tiles(_blurred_gradients(depths, grid, blur), size)[chosen].mean(axis=1, keepdims=True)
        lengths = np.linalg.norm(inwards, axis=-1, keepdims=True) + _TINY
        self.outwards = -inwards / lengths * self.is_outline[:, None, None]

        outward = self.points / max(self._radius, _TINY)
        around = np.zeros_like(outward)
        around[..., 0] = -outward[..., 1]
        around[..., 1] = outward[..., 0]
        motions = np.array(np.broadcast_arrays(*np.eye(grid.ndim), around, outward, self.outwards))
        hessians = np.stack(np.gradient(gradients, *grid.cell_sides, axis=tuple(range(grid.ndim))), axis=-1)
        self.changes = np.einsum("tpij,ktpj->ktpi", _tiles(hessians, size)[chosen], motions)

    def pose_of(self, terms: np.ndarray) -> Pose:
        """Return the small pose that these terms hold."""
        x, y, *z, along_circle, from_origin = terms[:_COAT].tolist()
        scale = float(np.exp(from_origin / self._radius))
        return Pose((x, y), turn=along_circle / self._radius, scale=scale, rise=z[0] if z else 0.0)

    def distance(self, pose: Pose) -> float:
        """Return the RMS in mm by which a pose moves the edges across themselves. Strong edges count more."""
        across = np.sum((pose.apply(self.points) - self.points) * self.gradients, axis=-1)
        return float(np.linalg.norm(across) / np.linalg.norm(self.gradients))


class _Gradients:
    """The gradient of the second image, anywhere between its pixels."""

    def __init__(self, image: np.ndarray, grid: Grid, blur: float) -> None:
        self._grid = grid
        components = np.moveaxis(_blurred_gradients(image, grid, blur), -1, 0)
        self._splines = [ndimage.spline_filter(component, mode="nearest") for component in components]

    def at(self, points: np.ndarray, pose: Pose) -> np.ndarray:
        """Return g₂ ``[..., xy]`` where the pose puts the `points`, turned back into the first image's frame."""
        indices = np.moveaxis((pose.apply(points) - self._grid.first) / self._grid.cell_sides, -1, 0)
        values = [ndimage.map_coordinates(spline, indices, mode="nearest", prefilter=False) for spline in self._splines]
        return np.stack(values, axis=-1) @ pose.rotation(self._grid.ndim)


class _TileFit:
    """The fit of a and b in each tile to the `moved` gradients g₂, and what it says about a further small pose.

    Attributes
    ----------
    misfits
        ``[tile]``: e + floor.
    scores, inverse_information
        Each tile's gradient ``[tile, term]`` of half its loss, and the inverse of the whole loss's Gauss–Newton matrix.
    """

    def __init__(self, edges: _Edges, moved: np.ndarray) -> None:
        first = _without_constant(edges.gradients)
        second = _without_constant(moved)
        energies = np.sum(first**2, axis=1)
        ratios = np.sum(first * second, axis=1) / energies  # a
        residuals = second - ratios[:, None] * first
        self.misfits = np.sum(residuals**2 + _FLOOR * second**2, axis=1) + _TINY

        # g₂ changes as a g₁ does, but for what another a would take up.
        changes = _without_constant(edges.changes)
        changes -= (np.sum(changes * first, axis=2) / energies)[..., None] * first
        changes *= ratios[:, None]
        weighted = changes / self.misfits[:, None]
        self.scores = np.einsum("ktn,tn->tk", weighted, residuals)
        information = np.einsum("ktn,ltn->kl", weighted, changes)
        damping = np.full(len(information), _DAMPING * information.diagonal().max() + _TINY)
        damping[_COAT] *= _COAT_DAMPING
        self.inverse_information = np.linalg.inv(information + np.diag(damping))


def _blurred_gradients(image: np.ndarray, grid: Grid, blur: float) -> np.ndarray:
    """Return the gradient ``[*image, xy]`` per mm of an image after a Gaussian of `blur` pixels."""
    blurred = ndimage.gaussian_filter(image.astype(float), blur, mode="nearest")
    return np.stack(np.gradient(blurred, *grid.cell_sides), axis=-1)


def _tiles(values: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Cut `values` ``[*image, ...]`` into boxes ``[tile, pixel, ...]``. What is left at the far ends is dropped."""
    rank = len(size)
    counts = [length // side for length, side in zip(values.shape, size, strict=False)]
    kept = values[tuple(slice(count * side) for count, side in zip(counts, size, strict=True))]
    split = kept.reshape(*np.column_stack([counts, size]).ravel(), *values.shape[rank:])
    by_tile = np.moveaxis(split, range(0, 2 * rank, 2), range(rank))
    return by_tile.reshape(math.prod(counts), math.prod(size), *values.shape[rank:])


def _thin_out(tiles: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of these tiles, picked by a fixed lot so that they follow no pattern of the image."""
    return tiles[np.argsort(probe(len(tiles)))[:most]]


def _have_edges(gradients: np.ndarray) -> np.ndarray:
    """Tell for each tile whether its `gradients` ``[tile, pixel, xy]`` stand out from noise and streaks."""
    if not len(gradients):
        return np.zeros(0, bool)
    quiet = np.quantile(np.sum(gradients**2, axis=-1), _QUIET)
    energies = np.sum(_without_constant(gradients) ** 2, axis=1) / gradients.shape[1]
    return energies > max(_EDGE_OVER_QUIET * quiet, _FAINTEST_EDGE * energies.max())


def _depth_below_outline(image: np.ndarray, inside: np.ndarray, blur: float) -> np.ndarray:
    """Return each pixel's distance in pixels from the air around the object, which is negative in that air."""
    blurred = ndimage.gaussian_filter(image, blur, mode="nearest") * inside
    amounts = np.maximum(blurred, 0)
    usual_value = np.sum(amounts**2) / (amounts.sum() + _TINY)
    in_plane = ndimage.generate_binary_structure(2, 1).reshape(3, 3, *[1] * (image.ndim - 2))
    is_object = ndimage.binary_fill_holes(blurred > _AIR * usual_value, in_plane)
    return ndimage.distance_transform_edt(is_object) - ndimage.distance_transform_edt(~is_object)


def _without_constant(gradients: np.ndarray) -> np.ndarray:
    """Return `gradients` ``[..., pixel, xy]`` less their mean in each tile, with the last two axes as one."""
    centred = gradients - gradients.mean(axis=-2, keepdims=True)
    return centred.reshape(*centred.shape[:-2], math.prod(centred.shape[-2:]))
