"""Errors of the gains that change slowly along the detector, and so draw broad rings.

In the sinogram they look like the object. In its filtered backprojection they do not, since an object is flat between
its edges. So the errors are a sum of hat functions along the detector, and the rings that those draw are fitted to the
image's slope along the radius.
"""

import math

import numpy as np
from scipy import ndimage

from ..._compute.arrays import fill_gaps, rms
from ..._statistics.robust import robust_std
from ..._tomo.fbp import fbp
from ..._tomo.grid import Grid
from ..._tomo.rays import Rays
from .channel import ChannelCorrection

_MOST_BINS = 300  # for the image in which the rings are found
_MOST_VIEWS = 240  # likewise
_MOST_HATS = 128  # in the sum
_BINS_PER_HAT = 2  # of that image's bins, at least
_FITTED_PIXELS = 8000  # about so many are drawn, evenly over the radii
_PIXEL_SIZE = 1.25  # times the spacing of the rays
_INSIDE = 0.97  # of the scanned circle's radius; the rim is not fitted
_BLUR = 0.7  # pixels: the standard deviation of the Gaussian that smooths an image before its slope is taken
_LEAST_RADIUS = 1e-3  # of the scanned circle's, which keeps the chance of drawing a pixel on the axis finite
_ROWS_AT_ONCE = 16  # in one backprojection, which bounds the memory

_BROAD_OVER_WHITE = 2.0  # times the white errors' size, that is allowed for broad ones: real errors are correlated
_DEEP = 0.9  # the quantile of the readings that stands for the depth of the object's shadow
_DEEP_OVER_ENDS = 5  # if that is less than so many times the shadow at both ends, the object is truncated

_REWEIGHTINGS = 6  # of the robust fit
_OUTLIER = 2  # standard deviations of its misfit, beyond which a slope is taken for an edge
_LEAST_RELATIVE_SCALE = 2e-3  # of the RMS slope: the least for that limit, for data with hardly any noise
_LEAST_SCALE = 1e-9  # the same for an empty image
_EDGE_WIDTH = 5  # pixels, over which an edge lowers the weights
_BESIDE_EDGE = 10  # the pixels beside an edge count as having its squared misfit over this
_SINGULAR = 1e-12  # of the largest singular value, below which a combination of hats is not fitted


class _CoarseImage:
    """A small filtered backprojection of a detector row, and the pixels at which its slope is fitted.

    Attributes
    ----------
    radii
        ``[x, y]``: each pixel's distance from the axis, over the scanned circle's radius.
    fitted
        ``[x - 1, y - 1]``: which of the corners between the pixels are fitted.
    """

    def __init__(self, rays: Rays, views: np.ndarray, binning: int) -> None:
        self._binning = binning
        fan = rays.of_views(views).from_above()
        self._rays = fan.with_bins(self._bin(fan.along_detector()))
        scanned_radius = self._rays.scanned_radius

        self._side = _PIXEL_SIZE * float(np.median(np.abs(np.diff(self._rays.distances()))))
        pixels = int(2 * scanned_radius / self._side)
        self._positions = self._side * (np.arange(pixels) - (pixels - 1) / 2)  # from the axis, along x and y
        axes = tuple(centre + self._positions for centre in rays.axis)
        self._grid = Grid(axes, np.full(2, self._side), np.dtype("float32"))
        self.radii = self._grid.distance_from(rays.axis) / scanned_radius

        # A ring far from the axis has pixels to spare, so the chance of a pixel falls with its radius.
        radii = self.radii[1:, 1:]
        chances = np.minimum(_FITTED_PIXELS / (np.pi / 2 * pixels**2 * np.maximum(radii, _LEAST_RADIUS)), 1)
        is_drawn = np.random.default_rng(0).random(chances.shape) < chances
        self.fitted = is_drawn & (radii < _INSIDE)

    def reconstruct_rows(self, data: np.ndarray) -> np.ndarray:
        """Return the images ``[row, x, y]`` of a sinogram ``[view, row, bin]`` on the detector's own bins."""
        return fbp(self._bin(data).swapaxes(0, 1), self._rays, self._grid, cutoff=None)

    def reconstruct_stripes(self, profiles: np.ndarray) -> np.ndarray:
        """Return the rings ``[profile, x, y]`` that profiles ``[profile, bin]`` draw if they are in every view."""
        stripes = np.repeat(self._bin(profiles)[:, None], self._rays.view_count, axis=1)
        return fbp(stripes, self._rays, self._grid, cutoff=None)

    def radial_slopes(self, images: np.ndarray) -> np.ndarray:
        """Return the slopes ``[image, pixel]`` along the radius of images ``[image, x, y]``, where they are fitted."""
        corners = self._positions[1:] - self._side / 2
        x, y = np.ix_(corners, corners)
        radius = np.maximum(np.hypot(x, y), self._side / 9)  # any small length will do for the corner on the axis
        images = ndimage.gaussian_filter(images, _BLUR, axes=(1, 2))
        along_x = np.diff(images[:, :, 1:] + images[:, :, :-1], axis=1)
        along_y = np.diff(images[:, 1:] + images[:, :-1], axis=2)
        slopes = (x * along_x + y * along_y) / radius
        return slopes[:, self.fitted].astype(np.float32)

    def _bin(self, values: np.ndarray) -> np.ndarray:
        """Return the means over the image's wider bins, along the last axis."""
        kept = values.shape[-1] // self._binning * self._binning
        return values[..., :kept].reshape(*values.shape[:-1], -1, self._binning).mean(axis=-1)


def estimate_broad_errors(channel: ChannelCorrection, narrow: np.ndarray, size: float) -> np.ndarray:
    """Return the errors ``[row, bin]`` in -ln transmission that leave each row's filtered backprojection flattest.

    They come on top of the `narrow` errors that are known, and `size` is the standard deviation of white ones.
    """
    errors = np.zeros_like(narrow)
    if channel.rays is None or channel.rays.is_helical:
        return errors
    view_count, row_count, bin_count = channel.good.shape
    binning = math.ceil(bin_count / _MOST_BINS)
    views = channel.view_order[:: math.ceil(view_count / _MOST_VIEWS)]
    image = _CoarseImage(channel.rays, views, binning)
    data = _undo_beam_hardening(channel, views, narrow)

    # Truncation bends the image slowly, which is no ring. Two more terms take that up, and stand for no error.
    hats = _hat_functions(min(_MOST_HATS, bin_count // binning // _BINS_PER_HAT), bin_count)
    cupping = np.array([image.radii**2, image.radii**4])
    if not _is_truncated(data):
        cupping[:] = 0
    profiles = np.vstack([hats, np.zeros((len(cupping), bin_count))])
    design = image.radial_slopes(np.vstack([image.reconstruct_stripes(hats), cupping]))

    # The prior is that the whole errors, narrow and broad, are small.
    prior_variance = (_BROAD_OVER_WHITE * size) ** 2
    prior_hessian = profiles @ profiles.T / prior_variance
    for rows in np.array_split(range(row_count), math.ceil(row_count / _ROWS_AT_ONCE)):
        slopes = image.radial_slopes(image.reconstruct_rows(data[:, rows]))
        for row, observed in zip(rows, slopes, strict=True):
            prior_gradient = profiles @ narrow[row] / prior_variance
            errors[row] = _fit_slopes(design, observed, image.fitted, prior_hessian, prior_gradient) @ profiles
    return errors


def _hat_functions(count: int, bins: int) -> np.ndarray:
    """Return evenly spaced hat functions ``[hat, bin]`` that add up to 1."""
    positions = np.linspace(0, count - 1, bins)
    return np.maximum(1 - np.abs(positions - np.arange(count)[:, None]), 0)


def _undo_beam_hardening(channel: ChannelCorrection, views: np.ndarray, narrow: np.ndarray) -> np.ndarray:
    """Return these views ``[view, row, bin]`` without the `narrow` errors, and linear in the length of water.

    The lengths are scaled so that a small change of them is about that of -ln transmission.
    """
    half_a_photon = channel.shot.mean() / 2
    data = -np.log(np.maximum(channel.transmission[views], half_a_photon))
    fill_gaps(data[None], channel.good[views])
    lengths = channel.water_lengths(data - narrow.astype(data.dtype))

    data_slopes = np.gradient(data, axis=2)
    slope_product = np.sum(data_slopes * np.gradient(lengths, axis=2))
    return lengths * np.sum(data_slopes**2) / (slope_product or 1)


def _is_truncated(data: np.ndarray) -> bool:
    """Tell whether the object's shadow falls on both ends of the detector."""
    at_ends = np.median(data[..., [0, -1]], axis=(0, 1))
    return bool(at_ends.min() > np.quantile(data, _DEEP) / _DEEP_OVER_ENDS)


def _fit_slopes(
    design: np.ndarray, observed: np.ndarray, fitted: np.ndarray, prior_hessian: np.ndarray, prior_gradient: np.ndarray
) -> np.ndarray:
    """Return the coefficients of the `design` ``[term, pixel]`` that explain the `observed` slopes ``[pixel]``.

    The method is reweighted least squares with a quadratic prior, in which an edge and the pixels beside it hardly
    count. `fitted` is the mask of those pixels in the image.
    """
    misfit = observed
    squares = np.zeros(fitted.shape, observed.dtype)
    for _ in range(_REWEIGHTINGS):
        scale = max(_OUTLIER * float(robust_std(misfit)), _LEAST_RELATIVE_SCALE * rms(observed), _LEAST_SCALE)
        squares[fitted] = misfit**2
        widened = np.maximum(squares, ndimage.maximum_filter(squares, _EDGE_WIDTH) / _BESIDE_EDGE)
        root_weights = 1 / (scale + widened[fitted] / scale)

        weighted = design * root_weights
        matrix = weighted @ weighted.T + prior_hessian
        right_side = weighted @ (observed * root_weights) - prior_gradient
        coefficients = np.linalg.lstsq(matrix, right_side, rcond=_SINGULAR)[0]
        misfit = observed - coefficients.astype(observed.dtype) @ design
    return coefficients
