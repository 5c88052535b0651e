"""An outer iteration of the default method: steps of the memory gradient method on one linearisation."""

from typing import NamedTuple

import numpy as np

from ..._compute import scratch
from ..._compute.arrays import dot
from ..._compute.blockwise import advance, mix_in_blocks
from .certainty import estimate_certainty
from .data_term import DataTerm, require_finite
from .majoriser import Majoriser
from .passes import split_sums
from .penalty import make_penalty
from .preconditioner import Preconditioner
from .settings import Settings

INNER_ITERATIONS = 5  # steps on one linearisation

# The majoriser is too stiff at edges, which therefore sharpen slowly. These two make up for that.
_EXTRAPOLATION = 0.6  # a: how far ahead of the images the penalty is majorised, in units of the last step
_OVER_RELAXATION = 1.3  # o: the step that is taken, over the step to the minimum

_LEAST_SINGULAR_VALUE = 1e-5  # of the largest: below it, the two directions of the search count as parallel


class _Direction(NamedTuple):
    """A change of the whitened images, and H times it, for the data term's Hessian H.

    Both are ``[component, *image]``. Carrying the product along saves a pass over the rays wherever it is needed.
    """

    change: np.ndarray
    gradient_change: np.ndarray


class Round:
    """The quadratic data term of one linearisation, and the images on their way to its minimum under the penalty.

    It works on the whitened images z = L⁻¹ x. It holds all of the run's large arrays, so dropping it frees them.

    Parameters
    ----------
    data_term
        That of all views.
    images
        x at the start, ``[material, *image]``. It is not changed.
    whitening
        L, ``[material, component]``.
    object_levels
        For each material, the basis value that attenuates as the object does.
    settings
        Those of the run.
    excess_variance
        That of the residuals, over what the data term expects.

    Attributes
    ----------
    certainty
        L, h and σ².
    """

    def __init__(
        self,
        *,
        data_term: DataTerm,
        images: np.ndarray,
        whitening: np.ndarray,
        object_levels: np.ndarray,
        settings: Settings,
        excess_variance: float = 1.0,
    ) -> None:
        self._support = settings.support
        self._data_hessian, stacked_sums = settings.linearise(data_term, whitening, images)
        sums = split_sums(stacked_sums)
        self._data_gradient = sums.gradient
        self.certainty = estimate_certainty(sums, whitening, settings, excess_variance)

        materials = data_term.likelihood.model.materials
        penalty = make_penalty(materials, object_levels, self.certainty, settings.smoothing)
        self._majoriser = Majoriser(penalty, self.certainty)

        self._whitened = mix_in_blocks(np.linalg.inv(whitening), images)
        self._last_step = _Direction(
            change=scratch.zeros(images.shape, stacked_sums.dtype),
            gradient_change=scratch.zeros(images.shape, stacked_sums.dtype),
        )

    def images(self) -> np.ndarray:
        """Return the current x = L z as a new array, ``[material, *image]``."""
        return mix_in_blocks(self.certainty.whitening, self._whitened)

    def majorise(self, extrapolation: float = _EXTRAPOLATION, weight: float = 1.0) -> None:
        """Replace `weight` times the penalty by its quadratic majoriser at z + `extrapolation` · (the last step)."""
        ahead = scratch.copy(self._whitened)
        advance(ahead, 1, self._last_step.change, extrapolation)
        self._majoriser.update(ahead, weight)

    def descend(self) -> None:
        """Find the minimum in the plane of the preconditioned gradient and the last step, and go o times that far.

        That costs one projection and one backprojection.
        """
        gradient = self._gradient()
        search = Preconditioner(self._majoriser, self._support)(scratch.copy(gradient))
        slopes = np.array([dot(search, gradient), dot(self._last_step.change, gradient)])
        del gradient  # makes room for the pass over the rays

        direction = _Direction(search, self._data_hessian(search))
        curvatures = self._curvatures([direction, self._last_step])
        require_finite(slopes + curvatures)
        lengths = minimise_quadratic(curvatures, slopes) * _OVER_RELAXATION
        self._move(direction, length=float(lengths[0]), momentum=float(lengths[1]))

    def _gradient(self) -> np.ndarray:
        """Return the gradient in z of the data term plus the majoriser, which is zero outside the support."""
        gradient = self._majoriser.apply_hessian(self._whitened)
        gradient += self._data_gradient
        gradient *= self._support
        return gradient

    def _curvatures(self, directions: list[_Direction]) -> np.ndarray:
        """Return the matrix of d_iᵀ (H + R) d_j for the `directions` d, where R is the majoriser's Hessian."""
        count = len(directions)
        curvatures = np.zeros((count, count))
        for i, direction in enumerate(directions):
            product = self._majoriser.apply_hessian(direction.change)
            product += direction.gradient_change
            for j in range(i, count):
                curvatures[i, j] = dot(directions[j].change, product)
                curvatures[j, i] = curvatures[i, j]
        return curvatures

    def _move(self, direction: _Direction, length: float, momentum: float) -> None:
        """Take the step `length` · `direction` + `momentum` · (the last step), and update the data term's gradient."""
        step = self._last_step
        advance(step.change, momentum, direction.change, length)
        self._whitened += step.change
        advance(step.gradient_change, momentum, direction.gradient_change, length)
        self._data_gradient += step.gradient_change


def minimise_quadratic(curvatures: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the t that minimises ½ tᵀ `curvatures` t + tᵀ `slopes`.

    The directions are scaled to unit curvature first. One that has none, as the last step at the start of a round,
    gets t = 0.
    """
    diagonal = np.diag(curvatures)
    scales = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scaled_curvatures = curvatures / np.outer(scales, scales)
    scaled_solution = np.linalg.lstsq(scaled_curvatures, slopes / scales, _LEAST_SINGULAR_VALUE)[0]
    return -scaled_solution / scales
