import numpy as np
import pytest
from scipy import ndimage

from odl_spectral._compute.cosine import filter_slices, frequencies


def test_gains_act_as_a_convolution_of_each_slice_with_mirrored_borders():
    images = np.random.default_rng(0).random((2, 6, 5, 3))
    x, y = frequencies((6, 5, 3))
    half_step_x = np.pi / 12
    half_step_y = np.pi / 10
    gains = (2 + 2 * np.cos(x - half_step_x)) * (3 + 2 * np.cos(y - half_step_y))
    along_x = ndimage.convolve1d(images, [1, 2, 1], axis=1, mode="reflect")
    expected = ndimage.convolve1d(along_x, [1, 3, 1], axis=2, mode="reflect")
    assert filter_slices(images, gains) == pytest.approx(expected)
