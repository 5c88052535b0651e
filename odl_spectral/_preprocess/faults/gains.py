"""Cells whose gains differ from the flat field's, which draws rings."""

import contextlib
import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy import ndimage

from ..._compute.arrays import fill_gaps, rms
from ..._errors import InputError
from ..._tomo.fbp import fbp
from ..._tomo.grid import Grid
from .sinogram import Sinogram, robust_std

_LEAST = 4e-4  # less draws no ring that shows
_EVIDENT = 2.0  # times the noise
_FEW = 40  # bins, on which twice that is needed, since a small object is rough all over
_UNEXPLAINED = 0.45  # of the roughness, which every witness must leave
_CLEAR = 0.1  # in -ln transmission: cells that are never darker see air, or next to nothing
_LEAST_CELLS = 8
_SMOOTH = 0.02  # the object's curvature over that of the gains' errors, on a detector of 200 bins
_BINS, _VIEWS, _KNOTS, _PIXELS = 300, 240, 128, 8000  # at most, for the image in which broad rings are found
_REWEIGHTINGS = 6
_BROAD = 2.0  # times the white errors' size, that is allowed for broad ones, since real errors are correlated
# Band-pass filters that keep white noise as it is, at 0.5 and 0.25 cycles per cell.
_BANDS = [np.array(taps) / np.linalg.norm(taps) for taps in ([1, -4, 6, -4, 1], [1, 0, -4, 0, 6, 0, -4, 0, 1])]


def _roughness(g: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What lasts through the blocks ``[band, row, bin]``, and its standard error."""
    bands = np.array([ndimage.correlate1d(g, taps, 2, mode="nearest")[..., 4:-4] for taps in _BANDS])
    lasting = np.median(bands, axis=1)
    noise = np.maximum(robust_std(bands - lasting[:, None], 1), np.median(errors, axis=0)[:, 4:-4])
    return lasting, 1.25 * noise / len(g) ** 0.5


def gain_errors(sinograms: Sequence[Sinogram]) -> list[float]:
    """For each channel the standard deviation of its gains, or 0 if an object could explain its roughness.

    Such errors are white, so that every band and every part of the detector shows the same size. Centred layers are
    rough too, but not in air, and alike across the axis, in neighbouring rows and, by a factor, in other channels.
    """
    means = [sinogram.block_means() for sinogram in sinograms]
    found, sizes = [_roughness(*part) for part in means], []
    for sinogram, (g, _), (own, noise) in zip(sinograms, means, found, strict=True):
        if np.median(np.abs(own[0]) / noise[0]) < 0.6745 * _EVIDENT * (1 + _FEW / len(noise.T)):
            sizes.append(0.0)
            continue
        size, left = float(robust_std(own[0])), [own[1]]
        bins, mirror = np.arange(own.shape[2]), sinogram.mirror[4:-4] - 4
        if (twice := (mirror >= 0) & (mirror <= bins[-1]) & (np.abs(mirror - bins) > 8)).sum() > 2 * _LEAST_CELLS:
            opposite = np.array([ndimage.map_coordinates(row, [mirror[twice]], mode="mirror") for row in own[1]])
            left.append((own[1][:, twice] - opposite) / 2**0.5)
        if own.shape[1] > 1:
            left.append(np.diff(own, axis=1) / 2**0.5)
        for other, (theirs, _) in zip(sinograms, found, strict=True):
            if sinogram.shares_cells_with(other) and robust_std(own - theirs) > _EVIDENT * 2**0.5 * np.median(noise):
                left.append(own - theirs * np.vdot(own, theirs) / np.vdot(theirs, theirs))  # no object is grey
        in_air = ndimage.maximum_filter1d(np.abs(ndimage.median_filter(g.max(axis=0), (1, 5))), 5)[:, 4:-4] < _CLEAR
        least = np.hypot(_UNEXPLAINED * size, 1.5 * np.median(noise))
        sizes.append(size if min(map(robust_std, left)) > least else 0.0)
        if in_air.sum() >= _LEAST_CELLS:
            in_air_size = float(robust_std(own[0][in_air]))
            if in_air_size > max(_LEAST, 2 * _EVIDENT * np.median(noise[0][in_air])):
                sizes[-1] = sizes[-1] or min(in_air_size, size)
            elif len(left) == 1:  # rings may grow with the thickness, but there is no witness to that
                sizes[-1] = 0.0
    return [size * (size > _LEAST) for size in sizes]


def even_gains(sinogram: Sinogram, size: float) -> None:
    """By the most probable errors, given their `size` and an object that is smooth between its edges."""
    errors = _narrow_errors(sinogram, size)
    with contextlib.suppress(InputError):  # filtered backprojection needs a half turn on a circle
        errors += _broad_errors(sinogram, errors, size)
    text = f"the cells' gains differ from the flat field's by about {size:.2%}, which draws rings; they are evened out"
    sinogram.scale(np.exp(errors)[None], "gains", text)


def _narrow_errors(sinogram: Sinogram, size: float) -> np.ndarray:
    """``[row, bin]``: those whose curvature is the one that lasts through the views."""
    bends = np.diff(sinogram.block_means(120)[0], 2)
    lasting, errors = np.median(bends, axis=0), np.zeros(sinogram.good.shape[1:])
    noise = 1.25 * robust_std(bends - lasting, 0) / len(bends) ** 0.5
    smooth = _SMOOTH * min(1, 200 / len(lasting.T)) ** 2 * size**2
    for row, bend in enumerate(lasting):
        trust = 1 / (smooth + noise[row] ** 2 + np.maximum(bend**2 - 6 * (3 * size) ** 2, 0))
        bands = np.zeros((3, len(errors.T)))
        for a, b in itertools.combinations_with_replacement(range(3), 2):
            bands[2 - (b - a), b : b + len(trust)] += trust * (1, -2, 1)[a] * (1, -2, 1)[b]
        bands[2] += 1 / size**2
        errors[row] = scipy.linalg.solveh_banded(bands, np.convolve(trust * bend, [1, -2, 1]))
    return errors


def _broad_errors(sinogram: Sinogram, known: np.ndarray, size: float) -> np.ndarray:
    """``[row, bin]``: those that leave each row's filtered backprojection flattest, by a robust regression."""
    rays, count = sinogram.rays, sinogram.good.shape[2]
    if rays is None or (rays.heights and np.ptp(rays.heights[0])):
        return np.zeros_like(known)
    merged, views = -(-count // _BINS), sinogram.view_order[:: -(-len(sinogram.good) // _VIEWS)]

    def binned(values: np.ndarray) -> np.ndarray:
        return values[..., : count // merged * merged].reshape(*values.shape[:-1], -1, merged).mean(axis=-1)

    flat = rays.of_views(views).from_above()
    flat = flat.with_bins(binned(flat.along_detector()))
    side = 1.25 * float(np.median(np.abs(np.diff(flat.distances()))))
    axis = side * (np.arange(pixels := int(2 * flat.scanned_radius / side)) - (pixels - 1) / 2)
    grid = Grid(tuple(centre + axis for centre in rays.axis), np.full(2, side), np.dtype("float32"))
    radii = grid.distance_from(rays.axis) / flat.scanned_radius
    # A ring far from the axis has pixels to spare.
    share = np.minimum(_PIXELS / (np.pi / 2 * pixels**2 * np.maximum(radii[1:, 1:], 1e-3)), 1)
    inside = (radii[1:, 1:] < 0.97) & (np.random.default_rng(0).random(share.shape) < share)

    def slopes(images: np.ndarray) -> np.ndarray:
        """Along the radius, ``[any, pixel]``."""
        x, y = np.ix_(*[axis[1:] - side / 2] * 2)
        images = ndimage.gaussian_filter(images, 0.7, axes=(1, 2))
        along_x, along_y = np.diff(images[..., 1:] + images[..., :-1], axis=1), np.diff(images[:, 1:] + images[:, :-1])
        return ((x * along_x + y * along_y) / np.maximum(np.hypot(x, y), side / 9))[:, inside]

    knots = min(_KNOTS, count // merged // 2)
    shapes = np.maximum(1 - np.abs(np.linspace(0, knots - 1, count) - np.arange(knots)[:, None]), 0)
    stripes = np.repeat(binned(shapes)[:, None], len(views), axis=1)
    g = -np.log(np.maximum(sinogram.transmission[views], sinogram.shot.mean() / 2))
    fill_gaps(g[None], sinogram.good[views])
    lengths = sinogram.water_lengths(g - known.astype(g.dtype))
    g = (
        lengths
        * np.sum(np.gradient(g, axis=2) ** 2)
        / (np.sum(np.gradient(g, axis=2) * np.gradient(lengths, axis=2)) or 1)
    )
    # Truncation bends the image slowly, which is no ring.
    is_truncated = np.median(g[..., [0, -1]], axis=(0, 1)).min() > np.quantile(g, 0.9) / 5
    columns = slopes(np.vstack([fbp(stripes, flat, grid, None), [radii**2 * is_truncated, radii**4 * is_truncated]]))
    shapes, columns = np.vstack([shapes, np.zeros((2, count))]), columns.astype("f4")
    prior, errors = shapes @ shapes.T / (_BROAD * size) ** 2, np.zeros_like(known)
    for rows in np.array_split(range(len(known)), -(-len(known) // 16)):
        images = slopes(fbp(binned(g[:, rows]).swapaxes(0, 1), flat, grid, None))
        for row, observed in zip(rows, images.astype("f4"), strict=True):
            pull = shapes @ known[row] / (_BROAD * size) ** 2
            errors[row] = _robust_fit(columns, observed, inside, prior, pull) @ shapes
    return errors


def _robust_fit(
    columns: np.ndarray, observed: np.ndarray, pixels: np.ndarray, prior: np.ndarray, pull: np.ndarray
) -> np.ndarray:
    """Reweighted least squares, in which an edge and the `pixels` beside it hardly count."""
    misfit, squares = observed, np.zeros(pixels.shape, observed.dtype)
    for _ in range(_REWEIGHTINGS):
        scale = max(2 * float(robust_std(misfit)), 2e-3 * rms(observed), 1e-9)
        squares[pixels] = misfit**2
        roots = 1 / (scale + np.maximum(squares, ndimage.maximum_filter(squares, 5) / 10)[pixels] / scale)
        weighted = columns * roots
        terms = np.linalg.lstsq(weighted @ weighted.T + prior, weighted @ (observed * roots) - pull, 1e-12)[0]
        misfit = observed - terms.astype(observed.dtype) @ columns
    return terms
