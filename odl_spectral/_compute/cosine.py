"""Filters that act on each slice of an image through the discrete cosine transform."""

import numpy as np
import scipy.fft

from . import threads


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies along x and along y that stand for the terms of each slice's cosine transform.

    They are in radians per pixel, lie half a step above the terms' own so that none is zero, and broadcast against
    images of this `shape`.
    """
    along_each_axis = np.ix_(*(np.pi * (np.arange(length) + 0.5) / length for length in shape))
    return along_each_axis[0], along_each_axis[1]


def filter_slices(images: np.ndarray, gains: np.ndarray, in_place: bool = False) -> np.ndarray:
    """Return `images` ``[any, x, y(, z)]`` with each slice's cosine transform multiplied by `gains`.

    With `in_place`, the given images may be overwritten.
    """
    workers = threads.transform_thread_count(images.size)
    spectra = scipy.fft.dctn(images, axes=(1, 2), overwrite_x=in_place, workers=workers)
    spectra *= gains.astype(images.dtype)
    return scipy.fft.idctn(spectra, axes=(1, 2), overwrite_x=True, workers=workers)
