"""The iteration, its preconditioner and its step sizes, against the formulas in dense matrices."""

import math
from unittest import mock

import numpy as np
import pytest
from helpers import DISC, DenseModel, flat, small_scan
from scipy import fft, linalg

from odl_spectral._compute.arrays import mix
from odl_spectral._odl.model import forward_of
from odl_spectral._solvers.pdhg.iteration import PrimalDual
from odl_spectral._solvers.pdhg.linearisation.least_squares import WeightedLeastSquares
from odl_spectral._solvers.pdhg.phases import Phases
from odl_spectral._solvers.pdhg.preconditioner import Preconditioner
from odl_spectral._solvers.pdhg.priors.prior import Prior
from odl_spectral._solvers.pdhg.step_sizes import BlowUpDetector, StepSizes
from odl_spectral._solvers.state import iterate
from odl_spectral._solvers.stopping import StoppingRule

PIXELS = 6
VIEWS = 10
BINS = 12
SUPPORT = np.ones((PIXELS, PIXELS), bool)
STRENGTH = 0.05


class Tikhonov(Prior):
    """The example in the docstring of the module `prior`."""

    def __init__(self, strength, support):
        super().__init__(support)
        self._strength = strength

    def proximal(self, point, metric):
        shrinkage = np.linalg.inv(np.eye(len(metric)) + self._strength * metric)
        return mix(shrinkage, point) * self.support


class TowardsNegative(Tikhonov):
    """The penalty ½ λ ‖x + 0.2‖²."""

    def proximal(self, point, metric):
        return super().proximal(point + 0.2, metric) - 0.2


@pytest.fixture(scope="module")
def scan():
    return small_scan(pixels=PIXELS, views=VIEWS, dtype="float64")


@pytest.fixture(scope="module")
def dense(scan):
    return DenseModel(scan.model)


@pytest.fixture
def term(scan):
    return WeightedLeastSquares(forward_of(scan.model), [part.data for part in scan.data], None)


def tikhonov_solver(scan, term, start, tolerance=0.0, prior=None):
    prior = prior or Tikhonov(STRENGTH, SUPPORT)
    rule = StoppingRule(scan.model.materials, [], tolerance, start, watch_all=True)
    return PrimalDual(forward_of(scan.model), term, prior, start=start, rule=rule)


def on_each_pixel(matrix):
    return np.kron(matrix, np.eye(PIXELS**2))


def model_matrix(dense, term):
    """Return B. The slopes are per mm, and the dense projectors give cm."""
    pairs = zip(term.slopes, dense.A, strict=True)
    return np.block([[slope.reshape(-1, 1) * 10 * A for slope in slopes] for slopes, A in pairs])


def filter_matrix(term, whitening, gains_of_ramp):
    """Return D G D, where the gains of G are a function of those of the ramp F."""
    slopes = np.hstack([part.reshape(2, -1) for part in term.slopes])
    steepness = np.sqrt(np.einsum("kr,kl,lr->r", slopes, whitening, slopes))
    typical = Preconditioner(term, SUPPORT)._typical_steepness
    D = np.diag(np.minimum(typical / steepness, 1))
    cosines = fft.dct(np.eye(BINS), axis=0, norm="ortho")
    ramp = np.clip(np.arange(BINS), 1, PIXELS) / PIXELS
    one_view = cosines.T @ np.diag(gains_of_ramp(ramp)) @ cosines
    return D @ np.kron(np.eye(2 * VIEWS), one_view) @ D


@pytest.mark.parametrize("is_last_phase", [False, True])
def test_the_first_iterations_follow_the_formulas(scan, dense, term, is_last_phase):
    start = 0.5 * DISC.basis(scan.model.space).asarray()
    solver = tikhonov_solver(scan, term, start)
    solver._phases.is_last = is_last_phase
    B = model_matrix(dense, term)
    d = np.ravel(term.targets)
    T = solver._preconditioner.whitening
    rho = 3.0
    ramp_filter = filter_matrix(term, T, lambda F: rho * F)
    last_filter = filter_matrix(term, T, lambda F: rho * F / (1 + rho * F))

    x = start.ravel()
    p = ramp_filter @ (B @ x - d) / 2
    for iteration in range(1, 9):
        tau = 1 / (rho * 1.4 * solver.state()["steps: norm"])
        step = on_each_pixel(tau * T)
        new_x = np.linalg.solve(np.eye(x.size) + STRENGTH * step, x - step @ B.T @ p)
        residual = B @ (2 * new_x - x) - d
        if is_last_phase:
            new_p = p + last_filter @ (residual - p)
        else:
            new_p = (p + ramp_filter @ residual) / (1 + min(6 / (iteration + 1), 1))
        x = x + 1.5 * (new_x - x)
        p = p + 1.5 * (new_p - p)

        solver.step()
        assert solver.images.ravel() == pytest.approx(new_x, abs=1e-6)


def test_a_prior_that_has_only_a_proximal_ends_where_the_gradient_of_the_objective_vanishes(scan, dense, term):
    solver = tikhonov_solver(scan, term, np.zeros((2, PIXELS, PIXELS)), tolerance=1e-6)
    iterate(solver, 1000)
    x = solver.solution().ravel()
    data_gradient = dense.jacobian(x).T @ (dense.g(x) - flat(scan.data))
    assert solver.converged
    assert np.linalg.norm(data_gradient + STRENGTH * x) < 1e-3 * np.linalg.norm(STRENGTH * x)


def test_a_penalty_ends_at_its_minimum_also_where_the_paths_are_unphysical(scan, dense, term):
    start = np.full((2, PIXELS, PIXELS), -0.2)
    solver = tikhonov_solver(scan, term, start, tolerance=1e-6, prior=TowardsNegative(3000, SUPPORT))
    iterate(solver, 1000)
    x = solver.solution().ravel()
    data_gradient = dense.jacobian(x).T @ (dense.g(x) - flat(scan.data))
    assert x.max() < 0
    assert np.linalg.norm(data_gradient + 3000 * (x + 0.2)) < 1e-3 * np.linalg.norm(data_gradient)


def test_after_a_blow_up_the_run_starts_afresh_with_a_third_of_the_step(scan, term):
    start = 0.5 * DISC.basis(scan.model.space).asarray()
    prior = Tikhonov(STRENGTH, SUPPORT)
    solver = tikhonov_solver(scan, term, start, prior=prior)
    prior.proximal = mock.Mock(return_value=np.full_like(start, 1e6))
    prior.reset = mock.Mock()
    solver.step()
    assert np.array_equal(solver.images, start)
    prior.reset.assert_called_once()

    solver.step()
    first_metric, second_metric = [call.args[1] for call in prior.proximal.call_args_list]
    assert second_metric == pytest.approx(first_metric / 3)


def test_the_prior_marks_its_duals_at_each_check(scan, term):
    prior = Tikhonov(STRENGTH, SUPPORT)
    solver = tikhonov_solver(scan, term, np.zeros((2, PIXELS, PIXELS)), prior=prior)
    iterations = []
    prior.mark_duals = lambda: iterations.append(solver.iteration)
    iterate(solver, 45)
    assert iterations == [20, 30, 40]


def test_a_run_does_not_stop_in_its_first_phase(scan, term):
    solver = tikhonov_solver(scan, term, np.zeros((2, PIXELS, PIXELS)), tolerance=10.0)
    iterate(solver, 100)
    assert solver.iteration == 30  # the checks at 20 and 30 both meet this tolerance


def test_a_restored_solver_goes_on_exactly_as_the_stored_one(scan, term):
    start = np.zeros((2, PIXELS, PIXELS))
    stored = tikhonov_solver(scan, term, start)
    iterate(stored, 43)
    fresh_term = WeightedLeastSquares(forward_of(scan.model), [part.data for part in scan.data], None)
    restored = tikhonov_solver(scan, fresh_term, start)
    restored.restore({name: np.array(value) for name, value in stored.state().items()})
    iterate(stored, 65)
    iterate(restored, 65)
    np.testing.assert_equal(restored.state(), stored.state())


def test_the_preconditioner_estimates_its_norm_and_evens_out_the_singular_values(dense, term):
    preconditioner = Preconditioner(term, SUPPORT)
    B = model_matrix(dense, term)
    root = on_each_pixel(linalg.sqrtm(preconditioner.whitening))
    normal = root @ B.T @ filter_matrix(term, preconditioner.whitening, lambda F: F) @ B @ root
    assert preconditioner.estimate_squared_norm() == pytest.approx(np.linalg.eigvalsh(normal)[-1], rel=0.15)
    assert np.linalg.cond(normal) < np.linalg.cond(B.T @ B) / 100


def test_the_metric_of_the_duals_is_the_inverse_of_that_of_the_data(term):
    preconditioner = Preconditioner(term, SUPPORT)
    values = np.random.default_rng(0).standard_normal((VIEWS, BINS))
    views = slice(None)
    filtered = preconditioner.filter(0, views, values)
    assert preconditioner.dual_energy(0, views, filtered) == pytest.approx(preconditioner.data_energy(0, views, values))


def test_the_duals_of_rays_that_grow_steeper_shrink_with_the_square_of_their_scale(term):
    preconditioner = Preconditioner(term, SUPPORT)
    duals = [np.ones((VIEWS, BINS)), np.ones((VIEWS, BINS))]
    term.slopes[0] *= 10
    preconditioner.update_ray_scales()
    term.slopes[0] *= 2
    preconditioner.update_ray_scales(duals)
    assert duals[0] == pytest.approx(0.25)
    assert duals[1] == pytest.approx(1.0)


def test_a_move_shrinks_only_steps_that_are_too_long(term):
    preconditioner = Preconditioner(term, SUPPORT)
    steps = StepSizes(preconditioner, squared_norm=10.0)
    move = np.ones((2, PIXELS, PIXELS))
    before = steps.primal_metric()
    steps.shrink_if_too_long(move, move, data_energy=5 * preconditioner.image_energy(move))
    assert steps.primal_metric() == pytest.approx(before)
    steps.shrink_if_too_long(move, move, data_energy=40 * preconditioner.image_energy(move))
    assert steps.primal_metric() == pytest.approx(before / 4)


@pytest.mark.parametrize(("distance_ratio", "rho"), [(0.75, 1.5), (3.0, 3.0), (1000.0, math.sqrt(3 * 8))])
def test_the_dual_step_moves_halfway_to_the_ratio_of_the_distances(term, distance_ratio, rho):
    preconditioner = Preconditioner(term, SUPPORT)
    steps = StepSizes(preconditioner, squared_norm=1 / 1.4)
    move = np.ones((2, PIXELS, PIXELS))
    steps.balance(move, distance_ratio**2 * preconditioner.image_energy(move), Prior(SUPPORT))
    assert steps.rho == pytest.approx(rho)


def test_a_blow_up_is_a_misfit_far_above_the_start_or_a_relapse():
    detector = BlowUpDetector(np.zeros(1))
    detector.set_start([np.zeros(4)], data_norm=100.0)
    assert not detector.has_blown_up(200.0, iteration=5)
    assert detector.has_blown_up(200.0, iteration=25)
    assert detector.has_blown_up(math.nan, iteration=5)

    detector.keep_if_best(np.ones(1), misfit=1.0)
    detector.keep_if_best(np.full(1, 2.0), misfit=3.0)
    assert detector.best_images == 1
    assert not detector.has_blown_up(40.0, iteration=25)
    assert detector.has_blown_up(60.0, iteration=25)


def test_the_first_phase_goes_on_while_the_misfit_falls_unless_the_prior_depends_on_the_weights():
    penalty = Prior(SUPPORT)
    bound = Prior(SUPPORT)
    bound.depends_on_data_weights = False
    phases = Phases()
    assert not phases.is_first_over(1.0, False, penalty)
    phases.last_misfit = 1.0
    assert phases.is_first_over(0.5, False, penalty)
    assert not phases.is_first_over(0.5, False, bound)
    assert phases.is_first_over(0.9, False, bound)
