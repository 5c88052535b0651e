"""Filters of each slice, by the cosine transform."""

import numpy as np
import scipy.fft

from . import threads


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Along x and y, in radians per pixel, of the cosine transform of each slice."""
    x, y, *_ = np.ix_(*(np.pi * (np.arange(n) + 0.5) / n for n in shape))
    return x, y


def filtered(images: np.ndarray, gains: np.ndarray, in_place: bool = False) -> np.ndarray:
    """`images` ``[any, *image]``, with each slice's cosine transform multiplied by `gains`."""
    options = {"axes": (1, 2), "workers": threads.thread_count(4 * images.size)}
    spectra = scipy.fft.dctn(images, overwrite_x=in_place, **options)
    spectra *= gains.astype(images.dtype)
    return scipy.fft.idctn(spectra, overwrite_x=True, **options)
