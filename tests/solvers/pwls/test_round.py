"""The steps within a round, against dense algebra."""

import numpy as np
import pytest
from solvers.pwls.common import WHITENING, matrix_of, tiny_data_term, tiny_images

from odl_spectral._solvers.pwls.passes import linearise_locally, split_sums
from odl_spectral._solvers.pwls.preconditioner import Preconditioner
from odl_spectral._solvers.pwls.round import Round, minimise_quadratic
from odl_spectral._solvers.pwls.settings import Settings

SHAPE = (2, 8, 8)
SUPPORT = np.hypot(*np.ogrid[-3.5:4, -3.5:4]) < 4


def test_each_step_goes_1_3_times_to_the_minimum_in_its_plane_under_a_majoriser_0_6_steps_ahead():
    data_term = tiny_data_term()
    start = tiny_images() * SUPPORT
    given = {"data_term": data_term, "images": start, "whitening": WHITENING, "object_levels": np.ones(2)}
    current = Round(**given, settings=Settings(support=SUPPORT, tolerance=0))
    majoriser = Round(**given, settings=Settings(support=SUPPORT, tolerance=0))._majoriser
    hessian, sums = linearise_locally(data_term, WHITENING, start)
    H = matrix_of(hessian, SHAPE)

    z_start = np.linalg.solve(WHITENING, start.reshape(2, -1)).ravel()
    z = z_start
    step = np.zeros_like(z)
    for _ in range(3):
        majoriser.update((z + 0.6 * step).reshape(SHAPE), 1.0)
        R = matrix_of(majoriser.apply_hessian, SHAPE)
        gradient = split_sums(sums).gradient.ravel() + H @ (z - z_start) + R @ z
        search = Preconditioner(majoriser, SUPPORT)(gradient.reshape(SHAPE) * SUPPORT)
        plane = np.column_stack([search.ravel(), step])
        step = -1.3 * plane @ np.linalg.pinv(plane.T @ (H + R) @ plane) @ plane.T @ gradient
        z = z + step

        current.majorise()
        current.descend()
        assert current.images().reshape(2, -1) == pytest.approx(WHITENING @ z.reshape(2, -1), abs=1e-8)


def test_directions_of_any_length_count_but_empty_and_parallel_ones_do_no_harm():
    assert minimise_quadratic(np.diag([1e12, 1e-12]), np.array([1e12, -2e-12])) == pytest.approx([-1, 2])
    assert minimise_quadratic(np.diag([2.0, 0.0]), np.array([4.0, 0.0])) == pytest.approx([-2, 0])
    nearly_parallel = np.array([[1, 1 - 1e-7], [1 - 1e-7, 1]])
    assert minimise_quadratic(nearly_parallel, np.array([1.001, 0.999])) == pytest.approx([-0.5, -0.5])
