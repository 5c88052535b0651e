"""Plug-and-play: a user's denoiser in the place of a proximal."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...._errors import InputError, size_text
from .prior import Prior

#: A function from basis images ``[material, *image]`` to cleaner ones.
Denoise: TypeAlias = Callable[[np.ndarray], ArrayLike]

#: The likely cause, in the error of a run that has a denoiser and diverges.
DENOISER_DIVERGENCE_MESSAGE = (
    "the denoiser makes the run diverge; it must not amplify differences between images, so try a weaker one"
)


class Denoiser(Prior):
    """The prior whose proximal takes z to (z + denoiser(z)) / 2.

    A proximal is firmly non-expansive, and the iteration relies on that. The average has this property for any
    denoiser that is merely non-expansive. A denoiser has no step size, so the solution depends on the solver's, which
    therefore stay as they start.
    """

    is_penalty = False
    depends_on_data_weights = False
    needs_fixed_steps = True
    may_cycle = True
    divergence_message = DENOISER_DIVERGENCE_MESSAGE

    def __init__(self, denoiser: Denoise, support: np.ndarray) -> None:
        super().__init__(support)
        self._denoiser = denoiser

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Return the mean of the `point` and its denoised copy, on the support. The `metric` has no effect."""
        point = point * self.support
        return (point + apply_denoiser(self._denoiser, point)) / 2 * self.support


def check_denoiser(denoiser: Denoise | None) -> Denoise | None:
    """Return the `denoiser`, or raise `InputError` if it is neither a function nor None."""
    if denoiser is not None and not callable(denoiser):
        raise InputError(f"denoiser must be a function of an array [material, *image], not {type(denoiser).__name__}")
    return denoiser


def apply_denoiser(denoiser: Denoise, images: np.ndarray) -> np.ndarray:
    """Return the denoised `images` in their own precision, or raise `InputError` if the result is unusable."""
    returned = denoiser(images.copy())  # it may work in place
    try:
        result = np.asarray(returned)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the denoiser must return an array, not this {type(returned).__name__}: {error}") from None

    if result.dtype.kind not in "fiu":
        found = None if returned is None else result.dtype
        raise InputError(f"the denoiser must return an array of real numbers, not {found}")
    if result.shape != images.shape:
        raise InputError(
            f"the denoiser returned the wrong shape: {size_text(result.shape)} for images of {size_text(images.shape)}"
        )
    # Images that have already blown up are not the denoiser's fault.
    if np.isfinite(images).all() and not np.isfinite(result).all():
        count = np.count_nonzero(~np.isfinite(result))
        raise InputError(f"the denoiser returned {count} values that are NaN or infinite")
    return result.astype(images.dtype, copy=False)
