"""Plug-and-play: a denoiser in the place of a proximal."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...._errors import InputError, size_text
from .prior import Prior

Denoise: TypeAlias = Callable[[np.ndarray], ArrayLike]


def checked_denoiser(denoiser: Denoise | None) -> Denoise | None:
    if denoiser is not None and not callable(denoiser):
        raise InputError(f"denoiser must be a function of an array [material, *image], not {type(denoiser).__name__}")
    return denoiser


def denoised(denoiser: Denoise, images: np.ndarray) -> np.ndarray:
    returned = denoiser(images.copy())  # it may work in place
    try:
        result = np.asarray(returned)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the denoiser must return an array, not this {type(returned).__name__}: {error}") from None
    if result.dtype.kind not in "fiu":
        raise InputError(
            f"the denoiser must return an array of real numbers, not {returned if returned is None else result.dtype}"
        )
    if result.shape != images.shape:
        raise InputError(
            f"the denoiser returned the wrong shape: {size_text(result.shape)} for images of {size_text(images.shape)}"
        )
    if np.isfinite(images).all() and not np.isfinite(result).all():
        raise InputError(
            f"the denoiser returned {np.count_nonzero(~np.isfinite(result))} values that are NaN or infinite"
        )
    return result.astype(images.dtype, copy=False)


class Denoiser(Prior):
    """x = (z + denoiser(z)) / 2.

    A proximal is firmly non-expansive, and the iteration relies on that. The average has this property for
    any denoiser that is merely non-expansive. A denoiser has no step size, so the solution depends on the
    solver's, which therefore stay as they start.
    """

    fixes_steps = True
    blame: str = (
        "the denoiser makes the run diverge; it must not amplify differences between images, so try a weaker one"
    )

    def __init__(self, denoiser: Denoise, support: np.ndarray) -> None:
        self._denoiser = denoiser
        super().__init__(support)

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        point = point * self.support
        return (point + denoised(self._denoiser, point)) / 2 * self.support
