"""The polychromatic model of a whole scan, and its derivative."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute.arrays import combine
from .._errors import context
from .._physics.calibration import Calibration
from .._physics.materials import Material
from .._physics.scatter import ScatterTangent
from .._physics.transmission import EffectiveSpectrum, Transmission
from .._tomo.grid import Grid
from .acquisition import Acquisition


class ForwardModel:
    """Maps images ``[material, *image]`` to -ln transmission, one array for each channel.

    Attributes
    ----------
    acquisition
        From images to path lengths.
    spectra, transmissions
        For each channel what it detects in air, and the model from path lengths to readings.
    norms
        Estimates of operator norms, which all slices and all values of γ share.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        materials: Sequence[Material],
        spectra: Sequence[EffectiveSpectrum],
        calibrations: Sequence[Calibration | None],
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

    def on(self, grid: Grid) -> "ForwardModel":
        """The same scan with other pixels. It needs ``acquisition.can_change_grid``."""
        old = self.acquisition
        return ForwardModel(
            Acquisition(grid, old.sets, old.set_of, old.is_stack), self.materials, self.spectra, self.calibrations
        )

    def zeros(self) -> np.ndarray:
        return np.zeros((len(self.materials), *self.grid.shape), self.grid.dtype)

    def __call__(self, images: np.ndarray) -> list[np.ndarray]:
        """`images` is remembered, so it must be the caller's to give away. The same holds for `tangent`."""
        return self.readings(self.acquisition.remembered_paths(images))

    def readings(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [transmission(part) for transmission, part in zip(self.transmissions, paths, strict=True)]

    def tangent(self, images: np.ndarray) -> "Tangent":
        """The exact derivative at `images`. At zero this is the paper's H."""
        if not images.any():
            return Tangent(self.acquisition, self.slopes_at_zero)
        pairs = zip(self.transmissions, self.acquisition.remembered_paths(images), strict=True)
        _, slopes, scatters = zip(*(transmission.derivative(paths) for transmission, paths in pairs), strict=True)
        return Tangent(self.acquisition, slopes, scatters)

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
    """b ↦ Σ_k slopes_sk · A_s b_k for each channel s, and then what its scatter makes of that."""

    acquisition: Acquisition
    slopes: Sequence[np.ndarray]
    scatters: Sequence[ScatterTangent | None] = ()

    def __call__(self, images: np.ndarray) -> list[np.ndarray]:
        changes = map(combine, self.slopes, self.acquisition.remembered_paths(images))
        return [
            change if scatter is None else scatter(change)
            for change, scatter in itertools.zip_longest(changes, self.scatters)
        ]

    def transpose(self, values: Sequence[np.ndarray]) -> np.ndarray:
        values = [
            part if scatter is None else scatter.transpose(part)
            for part, scatter in itertools.zip_longest(values, self.scatters)
        ]
        return self.acquisition.backproject(self.slopes, values, self.acquisition.set_of)
