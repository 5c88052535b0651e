"""The polychromatic model of a whole scan, and its derivative."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compute import scratch
from .._compute.arrays import combine
from .._errors import context
from .._physics.calibration import Calibration
from .._physics.materials import Material
from .._physics.readout import Linear, Readout
from .._physics.scatter import ScatterTangent
from .._physics.transmission import EffectiveSpectrum, Transmission
from .._tomo.grid import Grid
from .acquisition import Acquisition
from .detection import Detection


class ForwardModel:
    """Maps images ``[material, *image]`` to -ln transmission, one array for each channel.

    Attributes
    ----------
    acquisition
        From images to path lengths.
    spectra, transmissions
        For each channel what it detects in air, and the model from path lengths to readings.
    detection
        The channels' `readouts` together, or None if all detectors are ideal.
    norms
        Estimates of operator norms, which all slices and all values of γ share.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        materials: Sequence[Material],
        spectra: Sequence[EffectiveSpectrum],
        calibrations: Sequence[Calibration | None],
        readouts: Sequence[Readout],
    ) -> None:
        self.acquisition, self.grid = acquisition, acquisition.grid
        self.materials, self.spectra, self.calibrations = tuple(materials), tuple(spectra), tuple(calibrations)
        self.transmissions: list[Transmission] = []
        self.norms: dict[object, float] = {}
        for n, (spectrum, calibration) in enumerate(zip(spectra, calibrations, strict=True)):
            with context(f"channel {n + 1}"):
                self.transmissions.append(
                    acquisition.sets[acquisition.set_of[n]].transmission(spectrum, materials, calibration)
                )
        self.readouts = tuple(readouts)
        self.detection = Detection(acquisition, readouts, spectra) if any(readouts) else None

    def changed(self, **parts: Any) -> "ForwardModel":
        """With some other arguments."""
        names = "acquisition", "materials", "spectra", "calibrations", "readouts"
        return ForwardModel(**{name: getattr(self, name) for name in names} | parts)

    def with_blur_only(self) -> "ForwardModel":
        """For readings whose pile-up and lag are undone."""
        return self.changed(readouts=[Readout(readout.blur) for readout in self.readouts])

    def on(self, grid: Grid) -> "ForwardModel":
        """The same scan with other pixels. It needs ``acquisition.can_change_grid``."""
        old = self.acquisition
        return self.changed(acquisition=Acquisition(grid, old.sets, old.set_of, old.is_stack))

    def zeros(self) -> np.ndarray:
        return scratch.zeros((len(self.materials), *self.grid.shape), self.grid.dtype)

    def __call__(self, images: np.ndarray) -> list[np.ndarray]:
        """`images` is remembered, so it must be the caller's to give away. The same holds for `tangent`."""
        return self.readings(self.acquisition.remembered_paths(images))

    def readings(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.detected([transmission(part) for transmission, part in zip(self.transmissions, paths, strict=True)])

    def detected(self, ideal: list[np.ndarray]) -> list[np.ndarray]:
        """What blur, pile-up and lag make of an ideal detector's readings."""
        return ideal if self.detection is None else self.detection(ideal)[0]

    def tangent(self, images: np.ndarray) -> "Tangent":
        """The exact derivative at `images`. At zero this is the paper's H."""
        if not images.any() and self.detection is None:
            return Tangent(self.acquisition, self.slopes_at_zero)
        return self.tangent_at(self.acquisition.remembered_paths(images))

    def tangent_at(self, paths: Sequence[np.ndarray]) -> "Tangent":
        pairs = zip(self.transmissions, paths, strict=True)
        ideal, slopes, scatters = zip(*(transmission.derivative(own) for transmission, own in pairs), strict=True)
        return Tangent(
            self.acquisition, slopes, scatters, self.detection(ideal)[1:] if self.detection else (list, list)
        )

    @functools.cached_property
    def slopes_at_zero(self) -> list[np.ndarray]:
        """The paper's μ_sjk for each channel, with axes that broadcast against ``[material, *rays]``."""
        slopes = []
        for transmission, shape in zip(self.transmissions, self.acquisition.shapes, strict=True):
            mu = transmission.mean_attenuation.astype(self.grid.dtype)
            slopes.append(np.expand_dims(mu, tuple(range(1, len(shape) + 2 - mu.ndim))))
        return slopes


@dataclass(frozen=True, eq=False)
class Tangent:
    """b ↦ Σ_k slopes_sk · A_s b_k for each channel s, and then what scatter and the readout make of that."""

    acquisition: Acquisition
    slopes: Sequence[np.ndarray]
    scatters: Sequence[ScatterTangent | None] = ()
    readout: tuple[Linear, Linear] = list, list  # its derivative, and the transpose

    def __call__(self, images: np.ndarray) -> list[np.ndarray]:
        return self.of_paths(self.acquisition.remembered_paths(images))

    def of_paths(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        pairs = itertools.zip_longest(map(combine, self.slopes, paths), self.scatters)
        return self.readout[0]([change if scatter is None else scatter(change) for change, scatter in pairs])

    def transpose(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return self.acquisition.backproject(self.slopes, self.to_primary(values), self.acquisition.set_of)

    def to_primary(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The transpose of the readout and of scatter."""
        pairs = itertools.zip_longest(self.readout[1](values), self.scatters)
        return [part if scatter is None else scatter.transpose(part) for part, scatter in pairs]
