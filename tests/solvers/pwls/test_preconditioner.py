"""The preconditioner and Chebyshev's iteration, against dense matrices."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from helpers import small_scan
from solvers.pwls.common import matrix_of, run_of

from odl_spectral._solvers.pwls.kernels import System
from odl_spectral._solvers.pwls.preconditioner import Preconditioner, solve_by_chebyshev

SHAPE = (2, 8, 8)
SHIFT = 2.7 / 0.7
EVERYWHERE = np.ones((8, 8), bool)


@pytest.fixture(scope="module")
def majoriser():
    return run_of(small_scan(pixels=8, dtype="float64"), 13)._round._majoriser


@pytest.fixture(scope="module")
def matrix(majoriser):
    """Return m h + R."""
    h = np.tile(majoriser.certainty.curvature.ravel(), 2)
    return np.diag(SHIFT * h) + matrix_of(majoriser.apply_hessian, SHAPE)


@pytest.fixture(scope="module")
def inverse_diagonal(matrix):
    """Return the inverse of each pixel's own block of that matrix, ``[pixel, component, component]``."""
    return np.linalg.inv(np.einsum("anbn->nab", matrix.reshape(2, 64, 2, 64)))


def solve(majoriser, inverse_diagonal, right_side, degree):
    system = System(
        shift=np.float64(SHIFT),
        curvature=majoriser.certainty.curvature.ravel(),
        laplacian=majoriser.hessian,
        right_side=right_side.reshape(2, 64),
        inverse_diagonal=inverse_diagonal[:, *np.tril_indices(2)].T.copy(),
    )
    return solve_by_chebyshev(system, degree).ravel()


@pytest.mark.parametrize("degree", [0, 1, 2, 7])
def test_the_error_against_a_direct_solve_is_chebyshevs_polynomial(majoriser, matrix, inverse_diagonal, degree):
    right_side = np.random.default_rng(0).standard_normal(128)
    exact = np.linalg.solve(matrix, right_side)
    diagonal = np.einsum("nab,nm->anbm", np.linalg.inv(inverse_diagonal), np.eye(64)).reshape(128, 128)
    eigenvalues, vectors = scipy.linalg.eigh(matrix, diagonal)
    assert eigenvalues.max() < 2
    chebyshev = np.polynomial.Chebyshev.basis(degree + 1, domain=(3 / (degree + 1) ** 2, 2))
    error = vectors @ (chebyshev(eigenvalues) / chebyshev(0) * np.linalg.solve(vectors, exact))
    assert solve(majoriser, inverse_diagonal, right_side, degree) == pytest.approx(exact - error)


def test_the_preconditioner_is_near_to_the_stated_one(majoriser, matrix, inverse_diagonal):
    frequencies = np.pi * (np.arange(8) + 0.5) / 8
    omega = np.hypot(*np.meshgrid(frequencies, frequencies))
    gains = np.sqrt(omega / (omega + 0.7))
    Q = matrix_of(lambda z: scipy.fft.idctn(gains * scipy.fft.dctn(z, axes=(1, 2)), axes=(1, 2)), SHAPE)

    preconditioner = Preconditioner(majoriser, EVERYWHERE)

    found = matrix_of(preconditioner, SHAPE)
    ratios = scipy.linalg.eigvalsh(found, Q @ np.linalg.inv(matrix) @ Q)
    assert 0.5 < ratios.min() < ratios.max() < 1.3
    polynomial = matrix_of(lambda b: solve(majoriser, inverse_diagonal, b, preconditioner._degree), SHAPE)
    assert np.abs(found - Q @ polynomial @ Q).max() < 1e-9 * found.max()


def test_the_preconditioner_is_symmetric_and_positive_and_stays_inside_the_support(majoriser):
    support = np.hypot(*np.ogrid[-3.5:4, -3.5:4]) < 4
    inside = np.tile(support.ravel(), 2)
    columns = matrix_of(Preconditioner(majoriser, support), SHAPE)[:, inside]
    assert not columns[~inside].any()
    assert np.abs(columns[inside] - columns[inside].T).max() < 1e-9 * columns.max()
    assert np.linalg.eigvalsh(columns[inside])[0] > 0
