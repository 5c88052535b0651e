"""The two-step images of a sketch under a calibration, and their slopes by its terms.

Each ray's paths p are one step of weighted least squares from a point p₀::

    p = p₀ + S⁺ (d − g(p₀)),    ∂p/∂θ = −S⁺ ∂g/∂θ (p₀)

d are the ray's readings, S = ∂g/∂p at p₀, and S⁺ is its pseudo-inverse. The point has the total attenuation of the
readings, but it takes its mix of materials from images in which the bulk has no noise. Slopes that had the noise of
the images in them would lead the fit to whatever spectra make that noise least.
"""

from dataclasses import dataclass

import numpy as np

from ..._compute.arrays import combine, mix, solve_each
from ..._model.forward import ForwardModel
from ..._statistics.likelihood import Likelihood
from ..._tomo.fbp import fbp
from ..pile_up import undo_pile_up
from ..slopes import reading_slopes, with_calibrations
from ..terms import Terms
from .sketch import Sketch

_MODEL_ERROR = 0.003  # in -ln transmission: no reading counts as more exact, so that bright rays weigh alike
_RIDGE = 1e-3  # of a typical ray's curvature, for the images
_LEAST_RIDGE = 1e-7  # and for the misfit, which must not hold anything that paths could explain

_MOST_NEWTON_STEPS = 8  # by which the point gets the total attenuation of the readings
_LONGEST_STEP = 1.0  # in -ln transmission at the bulk's attenuation in air
_SETTLED = 0.003  # in the same unit
_MOST_HARDENING = 8  # a path is at most this many times as long as it would be without beam hardening and scatter


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A sketch under some values of the terms.

    Attributes
    ----------
    model
        The sketch's model under those.
    point
        p₀, ``[material, view, bin]`` in mm.
    weights
        W ``[channel, view, bin]``.
    path_slopes, inverse
        S ``[channel, material, view, bin]`` and S⁺ ``[material, channel, view, bin]``.
    images, image_slopes
        The filtered backprojections of p and of ∂p/∂θ: ``[material, x, y]`` and ``[material, term, x, y]``.
    misfit, misfit_slopes
        g(p) − d ``[channel, view, bin]``, and its slopes ``[channel, term, view, bin]``. The misfit is zero unless a
        ray is clear of the object, or there are more channels than materials.
    """

    model: ForwardModel
    point: np.ndarray
    weights: np.ndarray
    path_slopes: np.ndarray
    inverse: np.ndarray
    images: np.ndarray
    image_slopes: np.ndarray
    misfit: np.ndarray
    misfit_slopes: np.ndarray


class Decomposer:
    """What decomposes one sketch again and again. `likelihood` is that of the whole scan."""

    def __init__(self, sketch: Sketch, terms: Terms, likelihood: Likelihood) -> None:
        self._sketch = sketch
        self._terms = terms
        self._move_towards_water = likelihood.move_towards_water
        self._weights = 1 / (sketch.variances + _MODEL_ERROR**2)
        self._added_bulk = np.zeros(sketch.clear.shape)  # mm, kept as the start for the next point

    def decompose(self, values: np.ndarray, clean_images: np.ndarray, bulk: np.ndarray) -> Decomposition:
        """Decompose under these values of the terms, near `clean_images`. `bulk` has that material's basis values."""
        sketch = self._sketch
        calibrations = self._terms.calibrations(values)
        model = with_calibrations(sketch.model, calibrations)
        data = np.array(undo_pile_up(model, list(sketch.data), calibrations[0].pile_up))

        point = self._find_point(model, data, clean_images, bulk)
        expected, path_slopes = _linearise(model, point)
        residuals = sketch.residuals(expected, data)
        by_terms = self._reading_slopes(model, point)
        # The residuals and their slopes go through the same linear maps, with the residuals first.
        both = np.concatenate([residuals[:, None], by_terms], axis=1)

        inverse = _pseudo_inverse(path_slopes, self._weights, _RIDGE) * ~sketch.clear
        steps = -_apply(inverse, both)
        steps[:, 0] += point
        images = self._backproject(steps)

        exact_inverse = _pseudo_inverse(path_slopes, self._weights, _LEAST_RIDGE) * ~sketch.clear
        misfits = both - _apply(np.einsum("ck...,kd...->cd...", path_slopes, exact_inverse), both)
        return Decomposition(
            model=model,
            point=point,
            weights=self._weights,
            path_slopes=path_slopes,
            inverse=inverse,
            images=images[:, 0],
            image_slopes=images[:, 1:],
            misfit=misfits[:, 0],
            misfit_slopes=misfits[:, 1:],
        )

    def _find_point(self, model: ForwardModel, data: np.ndarray, images: np.ndarray, bulk: np.ndarray) -> np.ndarray:
        """Return the paths through the `images`, with as much of the `bulk` added as best explains the `data`."""
        is_object = ~self._sketch.clear
        projected = model.acquisition.paths(images.astype(model.grid.dtype))[0].astype(float)
        in_air = np.array([np.mean(mix(bulk, own.mean_attenuation)) for own in model.transmissions])
        attenuation = float(in_air.min())
        most = _MOST_HARDENING * np.maximum(data.max(axis=0), 0) / attenuation

        def add_bulk() -> np.ndarray:
            """Return the point for the present lengths of added bulk."""
            return self._move_towards_water((projected + np.multiply.outer(bulk, self._added_bulk)) * is_object)

        for _ in range(_MOST_NEWTON_STEPS):
            expected, path_slopes = _linearise(model, add_bulk())
            slopes = np.einsum("ck...,k->c...", path_slopes, bulk)
            weighted = self._weights * slopes
            step = -combine(weighted, self._sketch.residuals(expected, data)) / (combine(weighted, slopes) + 1e-30)
            step = np.clip(step * attenuation, -_LONGEST_STEP, _LONGEST_STEP) * is_object
            self._added_bulk = np.clip(self._added_bulk + step / attenuation, -most - 1 / attenuation, most)
            if np.quantile(np.abs(step), 0.9) < _SETTLED:
                break
        return add_bulk()

    def _reading_slopes(self, model: ForwardModel, point: np.ndarray) -> np.ndarray:
        """Return ∂g/∂θ ``[channel, term, view, bin]`` at the point."""
        names = self._terms.names_by_channel()
        slopes = np.zeros((len(names), len(self._terms), *point.shape[1:]))
        for channel, own in enumerate(reading_slopes(model, [point] * len(names), names)):
            slopes[channel, self._terms.of_channel(channel)] = own
        return slopes

    def _backproject(self, paths: np.ndarray) -> np.ndarray:
        """Return the images ``[*any, x, y]`` of paths ``[*any, view, bin]``."""
        grid = self._sketch.model.grid
        images = fbp(paths.reshape(-1, *paths.shape[-2:]), self._sketch.rays, grid, None)
        return images.reshape(*paths.shape[:-2], *grid.shape)


def _linearise(model: ForwardModel, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return g ``[channel, view, bin]`` and S ``[channel, material, view, bin]`` at the paths."""
    readings, slopes = zip(*(transmission.linearise(paths) for transmission in model.transmissions), strict=True)
    return np.array(readings), np.array(slopes)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each ray's matrix ``[i, j, view, bin]`` with its vectors ``[j, any, view, bin]``."""
    return np.einsum("ijvb,jtvb->itvb", matrices, vectors)


def _pseudo_inverse(slopes: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """Return S⁺ = (Sᵀ W S + R)⁻¹ Sᵀ W of each ray, for the `weights` ``[channel, view, bin]``.

    Some rays cannot tell the materials apart, as when a channel is starved. So R is a small share of a typical ray's
    Sᵀ W S, scaled to this one's size. It keeps those rays near their point.
    """
    weighted = np.einsum("ck...,c...->kc...", slopes, weights)
    curvature = np.einsum("kc...,cl...->kl...", weighted, slopes)
    typical_slopes = np.mean(slopes, axis=(2, 3))
    typical = typical_slopes.T @ (np.median(weights, axis=(1, 2))[:, None] * typical_slopes)
    curvature += ridge * np.multiply.outer(typical / np.trace(typical), np.trace(curvature) + 1e-100)
    return solve_each(curvature[:, :, None], weighted)
