import numpy as np
import pytest

from odl_spectral._compute.differences import gradient, gradient_norm, gradient_transpose, magnitude


def matrix_of(function, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([function(unit).ravel() for unit in units]).T


def test_differences_look_forward_and_vanish_at_the_far_end():
    field = gradient(np.array([[0.0, 4.0], [3.0, 9.0]]))
    assert field.tolist() == [[[3, 5], [0, 0]], [[4, 0], [6, 0]]]
    assert magnitude(field).tolist() == [[5, 5], [6, 0]]


@pytest.mark.parametrize("shape", [(4, 5), (3, 1, 4)])
def test_the_transpose_and_the_norm_are_those_of_the_gradients_matrix(shape):
    matrix = matrix_of(gradient, shape)
    assert np.array_equal(matrix_of(gradient_transpose, (len(shape), *shape)), matrix.T)
    assert gradient_norm(shape) == pytest.approx(np.linalg.norm(matrix, 2))
