import numpy as np
import pytest

from odl_spectral._compute.lanczos import largest_eigenvalue


def test_the_largest_of_a_cluster_of_eigenvalues_is_found_from_below():
    eigenvalues = np.linspace(0, 5, 400)
    found = largest_eigenvalue(lambda x: eigenvalues * x, np.ones(400), settled=1e-7)
    assert 5 - 1e-4 < found < 5 + 1e-12


def test_a_start_that_is_an_eigenvector_ends_the_iteration():
    assert largest_eigenvalue(lambda x: 3 * x, np.ones(4), settled=0.0) == pytest.approx(3)
