"""The evidence of an object whose basis images are known: the model must give its readings."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._compute.arrays import combine, ratio, rms
from .._errors import InputError
from .._model.forward import ForwardModel
from .._physics.calibration import Calibration
from .._physics.detectors import Readout
from .._preprocess.readout import undo_effects
from .._scan.lazy import LazyScan
from .._scan.readings import Readings
from .._scan.resampling import Selection
from .._scan.scan import ArrayScan
from .averages import Tiles
from .fit import Observations
from .pile_up import undo_pile_up
from .slopes import reading_slopes, with_calibrations
from .terms import Terms

_RAYS = 60_000  # of each channel; a few terms need no more
_FEWEST_VIEWS = 12
_MOST_RAYS = 1_000_000
_FEWEST_RAYS = 20
_TILES_ALONG_VIEWS = 6
_TILES_ALONG_BINS = 32

# The errors of the known images and of the model
_DENSITY_ERROR = 0.0005  # of each material
_OUTLINE_ERROR = 0.1  # pixels by which all edges may lie further out
_EDGE_ERROR = 0.1  # bins by which any one edge may be misplaced
_LEAST_ERROR = 1e-4  # of a tile's mean reading
_GUESSED_DENSITY_ERROR = 0.03
_GUESS_ERROR = 0.1  # of a tile's mean reading


class KnownObject:
    """An object with known path lengths, and its readings.

    Parameters
    ----------
    model
        The uncalibrated model.
    terms
        Those to fit.
    paths
        Each channel's, ``[material, *rays]`` in mm. They may be of fewer views than the model has.
    readings
        Each channel's in those views, with the detector's stated effects undone. A blur stays in them, and
        matters only at the edges, which count little.
    outline
        By how much each channel's `paths` may be off because all edges lie further out, if that is allowed for.
    is_guess
        Whether the paths are only roughly right, and serve to find a start.
    """

    def __init__(
        self,
        model: ForwardModel,
        terms: Terms,
        paths: Sequence[np.ndarray],
        readings: Sequence[Readings],
        outline: Sequence[np.ndarray] | None = None,
        is_guess: bool = False,
    ) -> None:
        self._model = model
        self._paths = [own.astype(float) for own in paths]
        self._good = [own.good for own in readings]
        self._outline = outline
        self.data = [own.data.astype(float) for own in readings]
        self.terms = terms
        self._is_guess = is_guess
        for number, good in enumerate(self._good):
            if np.count_nonzero(good) < _FEWEST_RAYS or not paths[number][:, good].any():
                raise InputError(f"channel {number + 1}: too few good rays cross known_basis")

    def observe(self, values: np.ndarray) -> list[Observations]:
        """Return for each channel by how much the model exceeds the readings, in tiles of the sinogram."""
        calibrations = self.terms.calibrations(values)
        model = with_calibrations(self._model, calibrations)
        data = undo_pile_up(model, self.data, calibrations[0].pile_up)
        term_slopes = reading_slopes(model, self._paths, self.terms.names_by_channel())

        groups = []
        for channel, paths in enumerate(self._paths):
            expected, path_slopes = model.transmissions[channel].linearise(paths)
            by_nuisances = (_GUESSED_DENSITY_ERROR if self._is_guess else _DENSITY_ERROR) * path_slopes * paths
            if self._outline is not None:
                by_nuisances = np.concatenate([by_nuisances, [combine(path_slopes, self._outline[channel])]])

            tiles, errors = self._tiles(channel, expected, data[channel])
            if self._is_guess:
                errors = np.hypot(errors, _GUESS_ERROR * tiles(data[channel]))
            slopes = np.zeros((len(tiles), len(self.terms)))
            slopes[:, self.terms.of_channel(channel)] = tiles(term_slopes[channel])
            slopes = np.hstack([slopes, tiles(by_nuisances)])
            residuals = tiles(expected - data[channel])
            scales = 1 / errors[:, None]
            groups.append(Observations(scales * residuals[:, None], (scales * slopes)[:, None], tiles.neighbours))
        return groups

    def _tiles(self, channel: int, expected: np.ndarray, data: np.ndarray) -> tuple[Tiles, np.ndarray]:
        """Return a channel's tiles, and the least error of each.

        A ray that grazes an edge depends on just where that is, so it has a large error and little weight.
        """
        good = self._good[channel]
        bin_axis = self._model.acquisition.bin_axes[channel] % data.ndim
        detector_axes = range(1, data.ndim) or [0]
        bends = sum(np.abs(ndimage.correlate1d(expected, [1, -2, 1], axis, mode="nearest")) for axis in detector_axes)
        near_edges = ndimage.maximum_filter1d(bends, 3, bin_axis)
        # The noise of -ln transmission grows as exp(g / 2). Its level shows in the roughness of the residual.
        noise_shape = np.exp(np.minimum(expected, data.max()) / 2)
        roughness = np.abs(ndimage.correlate1d((expected - data) / noise_shape, [-1, 1], bin_axis))
        noise = np.median(roughness[good]) * noise_shape

        counts = [1] * data.ndim
        counts[0] = _TILES_ALONG_VIEWS
        counts[bin_axis] = _TILES_ALONG_BINS
        variances = noise**2 + (_EDGE_ERROR * near_edges) ** 2 + _LEAST_ERROR**2
        tiles = Tiles(good, tuple(counts), 1 / variances)
        return tiles, np.sqrt(tiles.variances(noise**2) + tiles(_EDGE_ERROR * near_edges) ** 2 + _LEAST_ERROR**2)

    def expected_readings(self, calibrations: Sequence[Calibration]) -> list[np.ndarray]:
        """Return what the model expects of the `data` under these calibrations."""
        model = with_calibrations(self._model, calibrations)
        readouts = [
            Readout(
                blur=stated.blur or calibration.blur or 0.0,
                pile_up=calibration.pile_up or 0.0,
                exposure=stated.exposure,
                adds_to_total=stated.adds_to_total,
            )
            for stated, calibration in zip(model.readouts, calibrations, strict=True)
        ]
        return model.with_readouts(readouts).readings(self._paths)

    def misfits(self, calibrations: Sequence[Calibration]) -> list[float]:
        """Return by what share the calibrated model misses each channel's readings."""
        channels = zip(self.expected_readings(calibrations), self.data, self._good, strict=True)
        return [ratio(rms((expected - data)[good]), rms(data[good])) for expected, data, good in channels]


def read_known_object(scan: LazyScan, basis: np.ndarray) -> KnownObject:
    """Return the object with these `basis` images, in as few views as will do.

    The other views are not read, unless a lag is stated.
    """
    model = scan.model
    selections = [Selection(np.s_[:: _view_stride(shape)]) for shape in model.acquisition.shapes]
    if any(readout.lag for readout in model.readouts):
        whole = undo_effects(ArrayScan(model, scan.source.read([Selection()] * len(selections)))).readings
        readings = [selection.readings(own) for own, selection in zip(whole, selections, strict=True)]
    else:
        readings = list(undo_effects(ArrayScan(model, scan.source.read(selections))).readings)

    def project(images: np.ndarray) -> list[np.ndarray]:
        """Return each channel's paths in the selected views."""
        pairs = zip(model.acquisition.paths(images), selections, strict=True)
        return [paths[:, selection.views] for paths, selection in pairs]

    return KnownObject(model, Terms(model), project(basis), readings, project(_OUTLINE_ERROR * _grow_edges(basis)))


def _view_stride(shape: tuple[int, ...]) -> int:
    """Return of how many views of a sinogram one is used. A large detector still needs several, if they fit."""
    rays = math.prod(shape)
    return max(1, min(rays // _RAYS, shape[0] // _FEWEST_VIEWS), rays // _MOST_RAYS)


def _grow_edges(basis: np.ndarray) -> np.ndarray:
    """Return by how much the images ``[material, x, y(, z)]`` change if the object's outline moves out by a pixel."""
    in_plane = [1, 3, 3, 1][: basis.ndim]
    is_object = basis.any(axis=0)
    beside_air = ndimage.binary_dilation(is_object) & ~is_object
    return ndimage.grey_dilation(basis, in_plane) * beside_air
