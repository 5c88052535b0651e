"""The compiled loops of `tensors`, `filters` and `kernels`, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from odl_spectral._solvers.pwls.filters import filter_three_points, laplacian
from odl_spectral._solvers.pwls.kernels import WeightedLaplacian, apply_laplacian
from odl_spectral._solvers.pwls.tensors import apply_to_eigenvalues


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_a_function_of_tensors_is_that_of_their_eigenvalues(order):
    factors = np.random.default_rng(order).standard_normal((700, order, order)) * np.logspace(0, -3, order)
    matrices = factors @ factors.swapaxes(1, 2)
    lower = np.tril_indices(order)
    found = apply_to_eigenvalues(lambda values: 1 / (1 + values), matrices[:, *lower].T.copy())
    expected = np.linalg.inv(np.eye(order) + matrices)[:, *lower].T
    assert np.abs(found - expected).max() <= 1e-6


def test_a_negative_eigenvalue_counts_as_zero():
    assert apply_to_eigenvalues(np.sqrt, np.array([[4.0], [0.0], [-1e-9]])).ravel() == pytest.approx([2, 0, 0])


@pytest.mark.parametrize("shape", [(2, 3), (37, 29), (9, 7, 11)])
def test_the_weighted_laplacian_is_that_of_plain_differences_up_to_every_edge(shape):
    rng = np.random.default_rng(0)
    z = rng.random((2, *shape))
    weights = rng.random((len(shape), 3, *shape))
    expected = np.zeros((2, *shape))
    for axis, entries in enumerate(weights, 1):
        np.moveaxis(entries, axis, 0)[-1] = 0
        matrices = entries[np.array([[0, 1], [1, 2]])]
        weighted_differences = np.einsum("ab...,b...->a...", matrices, np.diff(z, axis=axis, append=0))
        expected -= np.diff(weighted_differences, axis=axis, prepend=0)
    strides = tuple(stride // z.itemsize for stride in z.strides[1:])
    operator = WeightedLaplacian(weights.reshape(len(shape), 3, -1), strides, components=(0, 0))
    assert apply_laplacian(operator, z.reshape(2, -1)) == pytest.approx(expected.reshape(2, -1))


@pytest.mark.parametrize("shape", [(7, 2), (1, 6), (5, 4, 3)])
def test_the_three_point_filter_is_scipys_along_every_axis(shape):
    images = np.random.default_rng(0).random((2, *shape))
    expected = images
    for axis in range(1, images.ndim):
        expected = ndimage.correlate1d(expected, [0.11, 0.78, 0.11], axis, mode="nearest")
    assert filter_three_points(images, 0.11) == pytest.approx(expected)


def test_the_laplacian_is_scipys_in_each_slice():
    volumes = np.random.default_rng(0).random((1, 5, 4, 3))
    for z in range(3):
        assert laplacian(volumes)[0, ..., z] == pytest.approx(ndimage.laplace(volumes[0, ..., z], mode="nearest"))
