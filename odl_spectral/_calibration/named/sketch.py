"""A small copy of one slice of a scan, with all channels on the same rays."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._compute.arrays import bin_along, fill_gaps
from ..._errors import InputError
from ..._model.acquisition import Acquisition, RaySet
from ..._model.channel import ChannelModel
from ..._model.forward import ForwardModel
from ..._physics.detectors import Readout
from ..._physics.effective_spectrum import effective_spectrum
from ..._scan.resampling import Binning
from ..._scan.scan import ArrayScan
from ..._tomo.grid import Grid
from ..._tomo.orbit import TURN, Orbit, orbit_of
from ..._tomo.rays import Rays

_MOST_BINS = 200
_MOST_VIEWS = 240
_RIM = 3  # pixels inside the scanned circle, in which backprojection is not to be trusted
_SAME_PITCH = 0.05  # by which the cells of two channels may differ in width, as after a change of scale

_VIEW_SMOOTHING = 0.3  # of the step between the sketch's views: the Gaussian by which those between them count
_WIDEST_GAP = 3  # of a channel's usual steps, across which its views are interpolated
_MOST_MISSING = 0.1  # the share of the sketch's rays that a channel may lack, as at the ends of an offset detector

_FEW_PHOTONS = 10  # in a reading: with fewer, its logarithm is biased
_FEWEST_PHOTONS = 0.05  # in the mean of such readings, which is about one in all of them
_STARVED_SMOOTHING = 1.5  # views and bins, over which such readings are averaged before their logarithm is taken
_LINEAR_RANGE = 2.0  # in -ln transmission: a starved reading that is brighter than expected by more counts no more
_DARKEST = 1e-7  # transmission

_CLEAR = 0.02  # of the deepest shadow: a ray that is darker than air by less passes clear of the object
_METAL = 2  # times the usual shadow, beyond which one is of metal
_TRUNCATED = 0.15  # of the deepest shadow, in the mean of the outermost bin
_DARKEST_AIR = 0.1  # in -ln transmission
_AIR_QUANTILE = 0.01  # of the rays, that stands for the level of air
_AIR_MARGIN = 2  # bins beside a shadow that do not count as air


@dataclass(frozen=True, eq=False)
class Sketch:
    """The few rays and pixels on which a calibration is fitted.

    Attributes
    ----------
    model
        The uncalibrated model of those. Its grid covers the scanned circle.
    data, variances
        ``[channel, view, bin]``: -ln transmission, and the variance of its noise.
    excess
        Likewise. Where photons are few, `data` are of a local mean, and this is the share by which the reading itself
        exceeds that. Elsewhere it is zero.
    clear
        ``[view, bin]``: the rays that pass clear of the object.
    inside
        ``[x, y]``: the pixels in which filtered backprojection can be trusted.
    """

    model: ForwardModel
    data: np.ndarray
    variances: np.ndarray
    excess: np.ndarray
    clear: np.ndarray
    inside: np.ndarray

    @property
    def rays(self) -> Rays:
        """The rays that all channels share."""
        rays = self.model.acquisition.rays[0]
        assert rays is not None
        return rays

    @property
    def is_truncated(self) -> bool:
        """Whether the object is far wider than the scanned circle."""
        data = self.data.mean(axis=0)
        outermost = np.abs(self.rays.distances()).argmax()
        air = min(data.min(), 0)
        shadow_at_rim = data[:, outermost].mean() - air
        return bool(shadow_at_rim > _TRUNCATED * (data.max() - air))

    def residuals(self, expected: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return by how much the `expected` -ln transmissions exceed the `data`, from which pile-up may be taken.

        Where photons are few, it is the measured transmission over the expected one, less 1, which has no bias.
        """
        difference = expected - data
        linear = (1 + self.excess) * np.exp(np.minimum(difference, _LINEAR_RANGE)) - 1
        return np.where(self.excess != 0, linear, difference)


def make_sketch(scan: ArrayScan) -> Sketch:
    """Make the sketch of a slice, or of the central row of a cone beam. The scan has transmissions and their noise."""
    model = scan.model
    orbits = [orbit_of(rays) for rays in model.acquisition.rays]
    _check_one_detector(model, orbits)
    merged = math.ceil(orbits[0].positions.size / _MOST_BINS)
    channels = [_bin_channel(scan, number, merged) for number in range(len(orbits))]

    order = np.argsort(orbits[0].angles)
    rays = channels[0].rays.of_views(order[:: math.ceil(len(order) / _MOST_VIEWS)])
    data, variances, excess = np.stack([_resample(channel, rays) for channel in channels], axis=1)

    side = float(np.median(np.abs(np.diff(rays.distances()))))
    count = int(2 * rays.scanned_radius / side)
    axes = tuple(centre + side * (np.arange(count) - (count - 1) / 2) for centre in rays.axis)
    grid = Grid(axes, np.full(2, side), np.dtype("float32"))
    acquisition = Acquisition(grid, [RaySet(rays, rays.shape)], [0] * len(channels))
    small_model = ForwardModel(acquisition, model.materials, [channel.model for channel in channels])
    inside = grid.distance_from(rays.axis) < rays.scanned_radius - _RIM * side
    return Sketch(small_model, data, variances, excess, _find_clear_rays(data.mean(axis=0)), inside)


def _check_one_detector(model: ForwardModel, orbits: list[Orbit]) -> None:
    """Refuse channels that cannot be decomposed ray by ray. Their offsets and their views may differ."""
    first = np.diff(orbits[0].positions)
    pitches = [np.diff(orbit.positions) for orbit in orbits]
    are_alike = all(own.shape == first.shape and np.allclose(own, first, rtol=_SAME_PITCH, atol=0) for own in pitches)
    if len(orbits) < len(model.materials) or not are_alike:
        raise InputError(
            "calibrating by names needs a channel for each material, all with the same detector; give known_basis"
        )


@dataclass(frozen=True, eq=False)
class _BinnedChannel:
    """One row of a channel with its cells merged: its `rays`, its `model`, and the `tables` of `_take_logarithm`."""

    rays: Rays
    model: ChannelModel
    tables: np.ndarray


def _bin_channel(scan: ArrayScan, number: int, merged: int) -> _BinnedChannel:
    """Take a channel's central row, and merge so many of its cells."""
    acquisition = scan.model.acquisition
    rays = acquisition.rays[number]
    assert rays is not None and scan.noises is not None
    readings = scan.readings[number]
    row = rays.central_row() if rays.is_cone else 0

    def of_row(values: np.ndarray) -> np.ndarray:
        """Return the central row ``[view, bin]`` of an array that broadcasts against the sinogram."""
        whole = np.moveaxis(np.broadcast_to(values, readings.shape), acquisition.bin_axes[number], -1)
        return whole[:, row] if rays.is_cone else whole

    transmission = of_row(readings.transmission).astype(float)
    fill_gaps(transmission[None], of_row(readings.good))
    shot = bin_along(of_row(scan.noises[number].shot), merged, 1) / merged
    read = bin_along(of_row(scan.noises[number].read), merged, 1) / merged
    tables = _take_logarithm(bin_along(transmission, merged, 1), shot, read)

    fan = rays.from_above()
    binned_rays = fan.with_bins(bin_along(fan.along_detector(), merged, 0))
    return _BinnedChannel(binned_rays, _model_of_row(scan.model, number, row, merged), tables)


def _take_logarithm(transmission: np.ndarray, shot: np.ndarray, read: np.ndarray) -> np.ndarray:
    """Return a `Sketch`'s data, variances and excess ``[3, view, bin]``, for noise of the variance shot · T + read."""
    smooth = np.maximum(ndimage.gaussian_filter(transmission, _STARVED_SMOOTHING), _FEWEST_PHOTONS * shot)
    variances = (shot * smooth + read) / smooth**2
    # Adding half the variance over the mean, which for counts is half a photon, cancels the bias to second order.
    unbiased = transmission + variances * smooth / 2
    is_starved = variances > 1 / _FEW_PHOTONS
    data = -np.log(np.maximum(np.where(is_starved, smooth, unbiased), _DARKEST))
    return np.array([data, variances, np.where(is_starved, transmission / smooth - 1, 0)])


def _model_of_row(model: ForwardModel, number: int, row: int, merged: int) -> ChannelModel:
    """Return a channel's source and detector for the merged cells of one row. Its effects are taken as undone."""
    channel = model.channels[number]
    photons = channel.spectrum.photons
    if photons.ndim == 3:
        photons = photons[min(row, len(photons) - 1)]
    spectrum = dataclasses.replace(channel.spectrum, photons=Binning(merged).array(photons, rank=2, own_axes=1))
    effective = effective_spectrum(spectrum, channel.detector, model.materials)
    readout = Readout(exposure=channel.readout.exposure, adds_to_total=channel.readout.adds_to_total)
    return ChannelModel(spectrum, channel.detector, None, effective, readout)


def _resample(channel: _BinnedChannel, rays: Rays) -> np.ndarray:
    """Return a channel's tables along the lines of other rays.

    A line that the channel does not measure in the same direction is taken from the opposite one.
    """
    orbit = orbit_of(channel.rays)
    gaps = orbit.gaps()
    one_view_for_each_angle = np.unique(gaps.angle_of_view, return_index=True)[1]
    tables = channel.tables[:, one_view_for_each_angle]
    thinning = len(gaps.angles) / rays.view_count
    if thinning > 1.5:
        tables = ndimage.gaussian_filter1d(
            tables, _VIEW_SMOOTHING * thinning, axis=1, mode="wrap" if orbit.is_full() else "nearest"
        )
        tables[1] /= thinning

    point, direction = rays.lines()
    places, is_measured = _locate_lines(channel.rays, point, direction)
    opposite_places, is_opposite_measured = _locate_lines(channel.rays, point, -direction)
    places = np.where(is_opposite_measured & ~is_measured, opposite_places, places)
    if np.mean(is_measured | is_opposite_measured) < 1 - _MOST_MISSING:
        raise InputError("calibrating by names needs all channels over the same arc; give known_basis")
    with_first_view_again = np.concatenate([tables, tables[:, :1]], axis=1)
    return np.array(
        [ndimage.map_coordinates(table, places, order=1, mode="nearest") for table in with_first_view_again]
    )


def _locate_lines(rays: Rays, point: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find lines, given as ``[xy, *lines]``, among some `rays` whose views are sorted by their distinct angles.

    Returns their fractional view and bin ``[2, *lines]``, and whether the rays measure them.
    """
    orbit = orbit_of(rays)
    gaps = orbit.gaps()
    x, y = point - rays.axis[:, None, None]
    heading = np.arctan2(-direction[0], direction[1])
    distance = x * np.cos(heading) + y * np.sin(heading)
    position = np.arcsin(np.clip(distance / orbit.radius, -1, 1)) if orbit.radius else distance
    angle = heading + position if orbit.radius else heading

    first = gaps.angles[0]
    # The offset keeps a line of the first view from falling, by rounding, into the gap before it.
    turned = (angle - first + 1e-6) % TURN
    view = np.interp(turned, np.append(gaps.angles - first, TURN) + 1e-6, np.arange(len(gaps.angles) + 1))
    ascending = np.argsort(orbit.positions)
    bin_ = np.interp(position, orbit.positions[ascending], ascending)

    gap = gaps.steps[np.minimum(view.astype(int), len(gaps.steps) - 1)]
    to_nearest_view = gap * np.abs(view - np.round(view))
    is_in_arc = (gap <= _WIDEST_GAP * np.median(gaps.steps)) | (to_nearest_view < np.median(gaps.steps) / 10)
    half_bin = np.abs(np.diff(orbit.positions)).max() / 2
    is_on_detector = np.abs(position - np.clip(position, orbit.positions.min(), orbit.positions.max())) < half_bin
    return np.array([view, bin_]), is_in_arc & is_on_detector


def _depth_of_shadow(data: np.ndarray) -> float:
    """Return how far the deepest shadow lies below the brightest ray, leaving out that of any metal."""
    depths = data - data.min()
    usual = np.median(depths[depths >= _CLEAR * depths.max()])
    return float(min(depths.max(), _METAL * usual))


def _find_clear_rays(data: np.ndarray) -> np.ndarray:
    """Return the mask of the rays that pass clear of the object, from the mean ``[view, bin]`` of all channels."""
    darkness = ndimage.uniform_filter1d(data, 3, axis=0)
    air_level = min(float(np.quantile(darkness, _AIR_QUANTILE)), _DARKEST_AIR)
    is_bright = darkness < air_level + _CLEAR * _depth_of_shadow(darkness)
    return ndimage.binary_erosion(is_bright, np.ones((1, 2 * _AIR_MARGIN + 1)), border_value=1)
