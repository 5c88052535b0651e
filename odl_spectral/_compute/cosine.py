"""Filters of each slice, by the cosine transform."""

import numpy as np
import scipy.fft

from . import threads


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Along x and y, in radians per pixel, of the cosine transform of each slice."""
    x, y, *_ = np.ix_(*(np.pi * (np.arange(n) + 0.5) / n for n in shape))
    return x, y


def filtered(images: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """`images` ``[any, *image]``, with each slice's cosine transform multiplied by `gains`."""
    options = {"axes": (1, 2), "workers": threads.thread_count(4 * images.size)}
    return scipy.fft.idctn(scipy.fft.dctn(images, **options) * gains.astype(images.dtype), overwrite_x=True, **options)
