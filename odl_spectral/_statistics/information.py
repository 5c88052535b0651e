"""How well a scan determines its materials."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._compute.arrays import scaled_inverse
from .._model.equivalent import waterlike
from .._physics.materials import Material
from .likelihood import Likelihood

_SAMPLE = 4000  # rays
_INSIDE = 0.2  # of the longest path: shorter rays only graze the object
_CENTRAL = 0.8  # of a view's longest path: longer rays cross the object's middle
_KEPT = 0.5  # of its weight, that a typical ray keeps under the floor
_REGION = 0.1  # of the object's width: the region in which a material must be determined
_EMPTY, _PLAIN = 1e-4, 0.3  # in -ln transmission
_CHANCE = 4.0  # standard deviations of a ray's path, which noise hardly reaches
_UNDETERMINED = 0.3  # of the object's attenuation: an error beyond this could be any tissue or concentration


def _samples(
    likelihood: Likelihood, points: Sequence[np.ndarray] | None
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each set of rays its number, and for some of its views the water lengths and the information."""
    sets = likelihood.model.acquisition.sets
    total = sum(math.prod(rays.shape) for rays in sets)
    for n, rays in enumerate(sets):
        views = slice(None, None, max(1, min(total // (10 * _SAMPLE), rays.shape[0] // 12)))
        paths = likelihood.water_paths(n, views) if points is None else np.ascontiguousarray(points[n][:, views])
        yield n, likelihood.water_lengths(paths).reshape(paths.shape[1], -1), likelihood.expand(n, paths, views)[1]


def typical_covariance(likelihood: Likelihood, points: Sequence[np.ndarray] | None = None) -> np.ndarray:
    """Σ such that, in every mix of materials, rays through the object keep half of Σ⁻¹ in (F⁻¹ + Σ)⁻¹."""
    rng, count = np.random.default_rng(0), len(likelihood.model.materials)
    sizes = [math.prod(rays.shape) for rays in likelihood.model.acquisition.sets]
    samples, rank = [], 0.0
    for n, lengths, information in _samples(likelihood, points):
        known = information.any(axis=(0, 1))
        inside = known & (lengths.ravel() >= _INSIDE * np.quantile(lengths, 0.98))
        if known.any():
            share = sizes[n] / sum(sizes)
            samples.append(
                information[
                    ..., rng.choice(np.flatnonzero(inside if inside.any() else known), max(int(_SAMPLE * share), 50))
                ]
            )
            rank += share * min(len(likelihood.model.acquisition.channels_of(n)), count)
    stack, eye = np.moveaxis(np.concatenate(samples, axis=-1), -1, 0), np.eye(count)
    root = np.linalg.cholesky(scaled_inverse(stack.mean(axis=0), 1e-9))
    for _ in range(25):
        kept = (eye - np.linalg.inv(eye + root.T @ stack @ root)).mean(axis=0)
        values, vectors = np.linalg.eigh(kept / (_KEPT * rank / count))
        root = root @ vectors / np.sqrt(np.clip(values, 0.25, 4))
        if np.abs(values - 1).max() < 0.03:
            break
    return root @ root.T


@dataclass(frozen=True, eq=False)
class Precision:
    """What the data alone say about the middle of the object.

    Attributes
    ----------
    covariance
        The inverse of the information per view and per mm of detector, summed over the views.
    width
        The object's, in mm.
    levels
        For each material, the basis value that attenuates as the object does on average.
    is_plain
        Whether the object's shadow is deep enough to be more than drift or noise.
    is_air
        Whether it is so faint that noise alone would cast it.
    """

    covariance: np.ndarray
    width: float
    levels: np.ndarray
    pixel: float
    is_plain: bool
    is_air: bool

    def errors(self, diameter: float) -> np.ndarray:
        """The standard error of each basis image's mean over a disc in one slice, with no smoothing.

        For a region with spectrum A, its variance is π · covariance · ∫ |A(ν)|² |ν| d²ν.
        """
        radius = max(diameter, self.pixel) / 2
        nu = (np.arange(4000) + 0.5) / 4000 / (2 * self.pixel)
        spectrum = special.j1(2 * np.pi * radius * nu) / (np.pi * radius * nu)
        return np.sqrt(np.diag(self.covariance) * 2 * np.pi**2 * np.mean((spectrum * nu) ** 2) / (2 * self.pixel))

    def relative_errors(self) -> np.ndarray:
        """Those of a region a tenth as wide as the object, as shares of the object's attenuation; 0 with no object."""
        return np.divide(
            self.errors(_REGION * self.width), self.levels, out=np.zeros_like(self.levels), where=self.levels > 0
        )

    def undetermined(self) -> np.ndarray:
        return self.relative_errors() > _UNDETERMINED


def precision(likelihood: Likelihood, points: Sequence[np.ndarray] | None = None) -> Precision:
    """At the paths `points`, or else at those through water."""
    acquisition, grid = likelihood.model.acquisition, likelihood.model.grid
    total, widths, longest = np.zeros((len(likelihood.model.materials),) * 2), [], []
    water, is_noise = waterlike(likelihood.model), True
    for n, lengths, information in _samples(likelihood, points):
        rays, shape = acquisition.sets[n].rays, acquisition.sets[n].shape
        bins = shape[acquisition.sets[n].bin_axis]
        spacing = float(
            grid.extent[0] / bins if rays is None or bins < 2 else np.median(np.abs(np.diff(rays.distances())))
        )
        density = (shape[0] if len(shape) > 1 else 1) / spacing
        if rays is not None and rays.heights and len(rays.heights[2]) > 1:
            magnification = np.hypot(*(rays.reference[0] - rays.source[0])) / np.hypot(*(rays.axis - rays.source[0]))
            density *= grid.cell_sides[2] * magnification / abs(rays.heights[2][1] - rays.heights[2][0])
        tops = np.quantile(lengths, 0.97, axis=1, keepdims=True)
        total += density * information[..., (lengths >= np.minimum(_CENTRAL * tops, tops)).ravel()].mean(axis=-1)
        widths.append(max(float(np.mean(lengths > _INSIDE * tops)) * bins, 1) * spacing)
        longest.append(float(tops.mean()))
        is_noise &= longest[-1] ** 2 * float(information[water, water].mean()) < _CHANCE**2
    depth = np.mean(longest) * likelihood.mean_attenuations[:, water].mean()
    level = (depth > _EMPTY) * float(np.mean(longest)) / max(widths) / likelihood.water_lengths(np.eye(len(total)))
    pixel, is_plain = float(grid.cell_sides[:2].mean()), bool(depth > _PLAIN)
    return Precision(scaled_inverse(total, 1e-12), max(widths), level, pixel, is_plain, is_noise and not is_plain)


def undetermined_message(materials: Sequence[Material], found: Precision) -> str | None:
    errors, diameter = found.errors(_REGION * found.width), _REGION * found.width
    poor = [
        f"'{material.name}' (± {1000 * material.density * error:.2g} mg/ml)"
        for material, error, is_poor in zip(materials, errors, found.undetermined(), strict=True)
        if is_poor
    ]
    if len(materials) < 2 or not poor or found.is_air:
        return None
    return (
        f"the data cannot determine {' and '.join(poor)}, even as the mean of a region {diameter:.2g} mm across. "
        "Do not trust those concentrations: use more photons, spectra that differ more, or fewer materials"
    )
