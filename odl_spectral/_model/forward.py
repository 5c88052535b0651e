"""The polychromatic model of a whole scan, and its derivative."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute import scratch
from .._compute.arrays import combine
from .._errors import context
from .._physics.detectors import Readout
from .._physics.effects import Linear
from .._physics.materials import Material
from .._physics.scatter import ScatterTangent
from .._physics.transmission import Transmission
from .._tomo.grid import Grid
from .acquisition import Acquisition
from .channel import ChannelModel
from .detection import Detection, has_effects


class ForwardModel:
    """The map from basis images ``[material, *image]`` to -ln transmission, with one array for each channel.

    Ray j of channel s measures g_sj(b) = -ln Σ_m q_sjm exp(-Σ_k μ_mk (A_s b_k)_j). That is three steps:

    1. `acquisition` projects the images b to path lengths A_s b.
    2. `transmissions` turn each channel's path lengths into an ideal detector's readings.
    3. `detection` applies the real detector's effects, such as blur. It is None if all detectors are ideal.

    Attributes
    ----------
    spectra, calibrations, readouts
        Those of the `channels`, where `spectra` are the effective ones.
    norms
        Estimates of operator norms, which all slices and all values of γ share.
    """

    def __init__(
        self, acquisition: Acquisition, materials: Sequence[Material], channels: Sequence[ChannelModel]
    ) -> None:
        self.acquisition = acquisition
        self.grid = acquisition.grid
        self.materials = tuple(materials)
        self.channels = tuple(channels)
        self.spectra = tuple(channel.effective for channel in channels)
        self.calibrations = tuple(channel.calibration for channel in channels)
        self.readouts = tuple(channel.readout for channel in channels)
        self.norms: dict[object, float] = {}

        self.transmissions: list[Transmission] = []
        for number, channel in enumerate(channels):
            ray_set = acquisition.set_of_channel(number)
            with context(f"channel {number + 1}"):
                self.transmissions.append(ray_set.transmission(channel.effective, materials, channel.calibration))
        self.detection = Detection(acquisition, channels) if has_effects(self.readouts) else None

    def with_readouts(self, readouts: Sequence[Readout]) -> "ForwardModel":
        """Return this model with other detector effects, one `Readout` for each channel."""
        pairs = zip(self.channels, readouts, strict=True)
        channels = [dataclasses.replace(channel, readout=readout) for channel, readout in pairs]
        return ForwardModel(self.acquisition, self.materials, channels)

    def with_blur_only(self) -> "ForwardModel":
        """Return the model for readings in which all other effects have been undone."""
        return self.with_readouts(
            [Readout(blur=own.blur, exposure=own.exposure, adds_to_total=own.adds_to_total) for own in self.readouts]
        )

    def on_grid(self, grid: Grid) -> "ForwardModel":
        """Return the model of the same rays through other pixels. It needs ``acquisition.can_change_grid``."""
        old = self.acquisition
        return ForwardModel(Acquisition(grid, old.sets, old.set_of, old.is_stack), self.materials, self.channels)

    def simultaneous_channels(self) -> list[list[int]]:
        """Group the channels with the same rays and source, such as windows and layers, which are measured at once."""
        groups: dict[tuple[int, bytes], list[int]] = {}
        for number, channel in enumerate(self.channels):
            groups.setdefault((self.acquisition.set_of[number], channel.spectrum.photons.tobytes()), []).append(number)
        return list(groups.values())

    def zeros(self) -> np.ndarray:
        """Return empty basis images."""
        return scratch.zeros((len(self.materials), *self.grid.shape), self.grid.dtype)

    def __call__(self, images: np.ndarray) -> list[np.ndarray]:
        """Return each channel's readings. `images` is remembered, so the caller must not change it afterwards."""
        return self.readings(self.acquisition.remembered_paths(images))

    def readings(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return each channel's readings for its path lengths ``[material, *rays]``."""
        ideal = [transmission(own) for transmission, own in zip(self.transmissions, paths, strict=True)]
        return self.detect(ideal)

    def detect(self, ideal: list[np.ndarray]) -> list[np.ndarray]:
        """Return what the real detectors make of an ideal detector's readings."""
        return ideal if self.detection is None else self.detection(ideal).values

    def tangent(self, images: np.ndarray) -> "Tangent":
        """Return the exact derivative at `images`, which are remembered. At zero it is the paper's H."""
        if not images.any() and self.detection is None:
            return Tangent(self.acquisition, self.slopes_at_zero)
        return self.tangent_at(self.acquisition.remembered_paths(images))

    def tangent_at(self, paths: Sequence[np.ndarray]) -> "Tangent":
        """Return the exact derivative at the images that have these path lengths in each channel."""
        ideal = []
        slopes = []
        scatters = []
        for transmission, own in zip(self.transmissions, paths, strict=True):
            readings, own_slopes, scatter = transmission.derivative(own)
            ideal.append(readings)
            slopes.append(own_slopes)
            scatters.append(scatter)
        if self.detection is None:
            return Tangent(self.acquisition, slopes, scatters)
        response = self.detection(ideal)
        return Tangent(self.acquisition, slopes, scatters, response.derivative, response.transpose)

    @functools.cached_property
    def slopes_at_zero(self) -> list[np.ndarray]:
        """The paper's μ_sjk for each channel, with axes that broadcast against ``[material, *rays]``."""
        slopes = []
        for transmission, shape in zip(self.transmissions, self.acquisition.shapes, strict=True):
            mu = transmission.mean_attenuation.astype(self.grid.dtype)
            missing_axes = 1 + len(shape) - mu.ndim
            slopes.append(np.expand_dims(mu, tuple(range(1, 1 + missing_axes))))
        return slopes


@dataclass(frozen=True, eq=False)
class Tangent:
    """The model's derivative: b ↦ Σ_k slopes_sk · A_s b_k for each channel s, and then scatter and the readout.

    Attributes
    ----------
    slopes
        For each channel, the derivative of its primary readings by the path lengths, ``[material, *rays]``.
    scatters
        For each channel, the derivative of its scatter, or None. It may be empty if no channel has any.
    readout, readout_transpose
        The derivative of the detectors' effects, which maps all channels' sinograms together, and its transpose.
    """

    acquisition: Acquisition
    slopes: Sequence[np.ndarray]
    scatters: Sequence[ScatterTangent | None] = ()
    readout: Linear = list
    readout_transpose: Linear = list

    def __call__(self, images: np.ndarray) -> list[np.ndarray]:
        """Return the change of each channel's readings for this change of the images."""
        return self.of_paths(self.acquisition.remembered_paths(images))

    def of_paths(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the change of each channel's readings for this change of its path lengths."""
        changes = [combine(slopes, own) for slopes, own in zip(self.slopes, paths, strict=True)]
        for channel, scatter in enumerate(self.scatters):
            if scatter is not None:
                changes[channel] = scatter(changes[channel])
        return self.readout(changes)

    def transpose(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Apply the transpose to one sinogram for each channel, which gives images."""
        return self.acquisition.backproject(self.slopes, self.to_primary(values), self.acquisition.set_of)

    def to_primary(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Apply the transposes of the readout and of scatter, which leads back to the primary readings."""
        primary = list(self.readout_transpose(values))
        for channel, scatter in enumerate(self.scatters):
            if scatter is not None:
                primary[channel] = scatter.transpose(primary[channel])
        return primary
