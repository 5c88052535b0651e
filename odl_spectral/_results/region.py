"""What the data say about the sum over a region, whatever the penalty made of it, and its error bars.

A regularised image x is biased. So its weighted residuals r = B (A x − p̂) are fitted, with no penalty, by a few
ramp-filtered copies of the region for each material. With those as the columns of V, and M = B A V::

    value = tᵀ (x + V c),    where c minimises ‖r + M c‖²
          = tᵀ x − uᵀ r,     where u = M (MᵀM)⁻¹ Vᵀ t

t sums the result over the region, and u is each ray's influence. The value is linear in the readings, which gives its
variance, and hardly depends on x. B and p̂ are those of the default method's `DataTerm`.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy.fft

from .._compute.arrays import mix, scaled_inverse
from .._errors import InputError
from .._model.acquisition import over_blocks
from .._solvers.pwls.data_term import DataTerm
from .._solvers.pwls.discretisation import Discretisation
from .._solvers.pwls.filters import laplacian
from .._statistics.likelihood import Likelihood
from .._statistics.typical_ray import typical_covariance
from .sensitivity import Changes, Sensitivity

_NOISE_FLOOR = 1000.0  # times a typical ray's noise: a floor C under which all but starved rays weigh the same
_EPSILON_UNCERTAINTY = 0.04  # by which ε may be off, since a detector's blur and the pixels' error look alike
_APERTURE = 0.55  # in cells: the standard deviation of a cell's aperture with a little blur
_RIDGE = 1e-9  # for a region so small that its filtered copies are not independent
_LEAST_FREQUENCY = 1e-9  # in cycles per pixel: stands for zero in a divisor


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """Sums over a region and their standard errors, with one entry for each mix of the basis images.

    Attributes
    ----------
    value
        The sum over the region's pixels.
    noise
        Its standard error from the noise.
    bias
        That from the size of pixels and cells. It is the same in neighbouring slices, so it does not average out.
    shifts
        For each of some `Changes` of the model, ``[mix, change]``: by how much they would move the value.
    """

    value: np.ndarray
    noise: np.ndarray
    bias: np.ndarray
    shifts: list[np.ndarray]


class RegionEstimator:
    """The data term at a result, from which one region after another can be estimated.

    Parameters
    ----------
    likelihood
        The readings, their noise and the forward model.
    images
        x, ``[material, *image]``, as the default method has them before it takes their pixel means.
    support
        A boolean image of the pixels that may differ from zero.
    discretisation
        ε and Γ of those images.
    """

    def __init__(
        self, likelihood: Likelihood, images: np.ndarray, support: np.ndarray, discretisation: Discretisation
    ) -> None:
        self._images = images
        self._support = support
        self._discretisation = discretisation
        self._equations = _Equations(likelihood, images, discretisation)

    def estimate(self, region: np.ndarray, mixes: np.ndarray, changes: Sequence[Changes] = ()) -> Estimate:
        """Return the sums over `region`, a boolean image, of the `mixes` ``[mix, material]`` of the basis images.

        They come with their shifts under any `changes` of the model.
        """
        mask = region.astype(self._images.dtype)
        copies = _filter_region(mask) * self._support
        # Summing the result over the region is summing x with these weights, since the filter is symmetric.
        summing_weights = self._discretisation.pixel_means(mask[None])[0]
        fit = _FitByCopies(self._equations, copies)

        normal = fit.normal_equations()
        if not np.diag(normal.matrix).all():
            raise InputError("no measured ray crosses the region")
        copy_sums = np.kron(mixes, _weighted_sums(copies, summing_weights))  # tᵀ V
        coefficients = copy_sums @ scaled_inverse(normal.matrix, _RIDGE)  # uᵀ = coefficients · Mᵀ
        correction, partial_volume_error = (coefficients @ normal.right_sides).T
        value = mixes @ _weighted_sums(self._images, summing_weights) - correction

        variances = fit.variances(coefficients)
        noise_variance = np.maximum(variances.noise, variances.observed - variances.discretisation)
        epsilon_error = _EPSILON_UNCERTAINTY * mixes @ _weighted_sums(self._images, laplacian(mask[None])[0])
        bias_variance = variances.discretisation + epsilon_error**2 + partial_volume_error**2

        shifts = []
        if changes:
            sample = enumerate(self._sensitivity.views)
            influences = [fit.influences(ray_set, views, coefficients) for ray_set, views in sample]
            shifts = [self._sensitivity.value_changes(influences, own) for own in changes]
        return Estimate(value, noise=np.sqrt(noise_variance), bias=np.sqrt(bias_variance), shifts=shifts)

    @functools.cached_property
    def _sensitivity(self) -> Sensitivity:
        """How the residuals answer to changes of the model."""
        data_term = self._equations.data_term
        return Sensitivity(data_term, data_term.acquisition.projector.forward(self._images))


class _Equations:
    """The weighted equations of all rays at the images.

    Rays weigh alike here, since only then does a filter of the region invert the data term's Hessian.

    Attributes
    ----------
    data_term
        That with such weights.
    factors
        B, ``[equation, material, *rays]`` for each set of rays.
    residuals
        ``[equation, 2, *rays]`` for each set: r, and by how much r would change if cells added intensities over
        their aperture. That change is the non-linear partial volume effect.
    """

    def __init__(self, likelihood: Likelihood, images: np.ndarray, discretisation: Discretisation) -> None:
        acquisition = likelihood.model.acquisition
        paths = acquisition.projector.forward(images)
        points = [likelihood.move_towards_water(set_paths) for set_paths in paths]
        noise_covariance = _NOISE_FLOOR * typical_covariance(likelihood, points)
        self.data_term = DataTerm(likelihood, noise_covariance, discretisation.covariance)
        with_apertures = DataTerm(_add_partial_volume(likelihood, points), noise_covariance, discretisation.covariance)

        self.factors = []
        self.residuals = []
        for ray_set, set_paths in enumerate(paths):
            rank = self.data_term.rank(ray_set)
            self.factors.append(np.empty((rank, *set_paths.shape), set_paths.dtype))
            self.residuals.append(np.empty((rank, 2, *set_paths.shape[1:]), set_paths.dtype))

        def linearise_views(ray_set: int, views: slice) -> None:
            """Fill in the equations of a block of views."""
            block_paths = np.ascontiguousarray(paths[ray_set][:, views])
            factors, residuals = self.data_term.linearise(ray_set, views, block_paths)
            aperture_change = with_apertures.linearise(ray_set, views, block_paths).residuals - residuals
            self.factors[ray_set][:, :, views] = factors
            self.residuals[ray_set][:, :, views] = np.stack([residuals, aperture_change], axis=1)

        over_blocks(linearise_views, acquisition.sets)


@dataclasses.dataclass(frozen=True, eq=False)
class _NormalEquations:
    """The `matrix` MᵀM, and as `right_sides` ``[column of M, 2]`` Mᵀ times both residuals of `_Equations`."""

    matrix: np.ndarray
    right_sides: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class _Variances:
    """Variances of uᵀ r, each ``[mix]``.

    Attributes
    ----------
    noise
        Σ_rays uᵀ B F⁻¹ Bᵀ u, by the noise model.
    discretisation
        Σ_rays uᵀ B Γ Bᵀ u.
    observed
        Σ_rays (uᵀ r)², which is both together as the residuals show them.
    """

    noise: np.ndarray
    discretisation: np.ndarray
    observed: np.ndarray


class _FitByCopies:
    """The least-squares fit of the residuals by `copies` ``[copy, *image]`` of a region in each material.

    Its matrix M is as large as many scans, so it is made anew for each block of views that needs it.
    """

    def __init__(self, equations: _Equations, copies: np.ndarray) -> None:
        self._equations = equations
        self._data_term = equations.data_term
        self._ray_sets = self._data_term.acquisition.sets
        paths = self._data_term.acquisition.projector.forward(copies)
        self._copy_paths = [self._data_term.blur(ray_set, set_paths) for ray_set, set_paths in enumerate(paths)]

    def normal_equations(self) -> _NormalEquations:
        """Return the normal equations of the fit."""
        augmented = np.sum(over_blocks(self._augmented_normal_matrix, self._ray_sets), axis=0)
        return _NormalEquations(matrix=augmented[:, :-2], right_sides=augmented[:, -2:])

    def variances(self, coefficients: np.ndarray) -> _Variances:
        """Return the variances for the influences uᵀ = `coefficients` · Mᵀ, which are ``[mix, column of M]``."""
        parts = over_blocks(lambda ray_set, views: self._block_variances(ray_set, views, coefficients), self._ray_sets)
        return _Variances(*np.maximum(np.sum(parts, axis=0), 0))

    def influences(self, ray_set: int, views: slice, coefficients: np.ndarray) -> np.ndarray:
        """Return the influences u ``[equation, mix, ray]`` of some views."""
        return coefficients @ self._columns(ray_set, views)

    def _columns(self, ray_set: int, views: slice) -> np.ndarray:
        """Return M for a block of views, ``[equation, material · copy, ray]``."""
        products = self._equations.factors[ray_set][:, :, None, views] * self._copy_paths[ray_set][:, views]
        equations, materials, copies = products.shape[:3]
        return products.reshape(equations, materials * copies, -1).astype(float)

    def _augmented_normal_matrix(self, ray_set: int, views: slice) -> np.ndarray:
        """Return a block's share of MᵀM, with its two right-hand sides as two more columns."""
        block_residuals = self._equations.residuals[ray_set][:, :, views]
        shares = []
        for columns, residuals in zip(self._columns(ray_set, views), block_residuals, strict=True):
            shares.append(columns @ np.vstack([columns, residuals.reshape(2, -1)]).T)
        return np.sum(shares, axis=0)

    def _block_variances(self, ray_set: int, views: slice, coefficients: np.ndarray) -> np.ndarray:
        """Return a block's share of the three `_Variances`, ``[3, mix]``."""
        # In the sums, e is an equation, m a material, k a mix and n a ray.
        influences = self.influences(ray_set, views, coefficients)
        factors = self._equations.factors[ray_set][:, :, views]
        factors = factors.reshape(*factors.shape[:2], -1).astype(float)
        path_influences = np.einsum("ekn,emn->mkn", influences, factors)  # Bᵀ u

        def propagate(covariance: np.ndarray) -> np.ndarray:
            """Return the variance ``[mix]`` that comes from this covariance of each ray's paths."""
            return np.einsum("mkn,mkn->k", mix(covariance, path_influences), path_influences)

        # B F⁻¹ Bᵀ = I − B (C + t Γ) Bᵀ
        noise = np.einsum("ekn,ekn->k", influences, influences) - propagate(self._data_term.floor)
        discretisation = propagate(self._data_term.discretisation_covariance)

        residuals = self._equations.residuals[ray_set][:, 0, views].reshape(len(influences), -1)
        contributions = np.einsum("ekn,en->kn", influences, residuals)
        observed = np.einsum("kn,kn->k", contributions, contributions)
        return np.array([noise, discretisation, observed])


def _add_partial_volume(likelihood: Likelihood, paths: Sequence[np.ndarray]) -> Likelihood:
    """Return the likelihood of the readings, raised as by cells that add up intensities over their aperture.

    The mean intensity over a cell exceeds that of the mean path. It is taken as the mean of two rays, one standard
    deviation of the aperture to either side. `paths` are in mm, ``[material, *rays]`` for each set of rays.
    """
    acquisition = likelihood.model.acquisition
    raised_readings = []
    for channel, readings in enumerate(likelihood.readings):
        centre = paths[acquisition.set_of[channel]]
        bin_axis = 1 + acquisition.bin_axes[channel] % (centre.ndim - 1)
        offset = _APERTURE * np.gradient(centre, axis=bin_axis)
        left = _predict_transmission(likelihood, channel, centre - offset)
        middle = _predict_transmission(likelihood, channel, centre)
        right = _predict_transmission(likelihood, channel, centre + offset)
        raised = readings.transmission + (left + right) / 2 - middle
        raised_readings.append(dataclasses.replace(readings, values=raised))
    return likelihood.for_scan(likelihood.scan.with_readings(raised_readings))


def _predict_transmission(likelihood: Likelihood, channel: int, paths: np.ndarray) -> np.ndarray:
    """Return the transmission that a channel expects at the physical paths nearest to `paths`."""
    return np.exp(-likelihood.model.transmissions[channel](likelihood.move_towards_water(paths)))


def _weighted_sums(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the sum of each of the `images` ``[any, *image]`` times an image of `weights`."""
    return np.array([np.sum(image * weights, dtype=float) for image in images])


def _filter_region(mask: np.ndarray) -> np.ndarray:
    """Return filtered copies of `mask`, ``[copy, *image]``, that between them about invert the data term's Hessian.

    The filters are the ramp, two ramps that vary with direction, and a steeper one. A region that varies along z also
    gets the second difference of the first copy along z.
    """
    width, height = mask.shape[:2]
    padded_shape = [scipy.fft.next_fast_len(2 * length, real=True) for length in (width, height)]
    slice_axes = (1,) * (mask.ndim - 2)
    x = scipy.fft.fftfreq(padded_shape[0]).reshape(-1, 1, *slice_axes)
    y = scipy.fft.rfftfreq(padded_shape[1]).reshape(1, -1, *slice_axes)
    ramp = np.maximum(np.hypot(x, y), _LEAST_FREQUENCY)
    filters = [ramp, (x * x - y * y) / ramp, x * y / ramp, ramp**3]

    spectrum = scipy.fft.rfft2(mask, padded_shape, axes=(0, 1))
    copies = [scipy.fft.irfft2(spectrum * gains, padded_shape, axes=(0, 1))[:width, :height] for gains in filters]
    if mask.ndim == 3 and np.diff(mask, axis=2).any():
        extended = np.pad(copies[0], [(0, 0), (0, 0), (1, 1)], mode="edge")
        copies.append(np.diff(extended, n=2, axis=2))
    return np.array(copies, mask.dtype)
