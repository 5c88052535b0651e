"""The estimate of an operator's norm, against dense matrices."""

import numpy as np
import odl
import pytest
from helpers import flat

import odl_spectral as osp
from odl_spectral._solvers.ncpd.norms import estimate_norm


def test_the_norm_of_the_gradient_is_its_largest_singular_value():
    gradient = osp.Gradient(osp.image_space((6, 5), 1.0, dtype="float64"))
    matrix = np.array([flat(gradient(unit)) for unit in np.eye(30).reshape(30, 6, 5)])
    assert estimate_norm(gradient) == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-5)


def test_the_norm_is_taken_in_the_inner_products_of_the_spaces():
    weights = np.linspace(0.2, 5, 12).reshape(4, 3)
    gradient = osp.Gradient(odl.uniform_discr([0, 0], [4, 3], (4, 3), weighting=weights))
    matrix = np.array([flat(gradient(unit)) for unit in np.eye(12).reshape(12, 4, 3)]).T
    roots = np.sqrt(weights).ravel()
    expected = np.linalg.norm(np.tile(roots, 2)[:, None] * matrix / roots, 2)
    assert estimate_norm(gradient) == pytest.approx(expected, rel=1e-5)
    assert estimate_norm(gradient.adjoint) == pytest.approx(expected, rel=1e-5)
