"""NCPD and its metrics, against the paper's pseudo-code and against ODL's PDHG."""

from typing import NamedTuple
from unittest import mock

import numpy as np
import odl
import pytest
from helpers import DISC, DenseModel, flat, random_element, small_model, small_scan, true_gamma
from numpy.linalg import norm

import odl_spectral as osp
from odl_spectral._solvers.ncpd.iteration import NCPD
from odl_spectral._tomo.joseph import PlaneProjector


class Problem(NamedTuple):
    model: osp.SpectralModel
    truth: object
    data: object
    gamma: float

    def terms(self, **options):
        return osp.tv_problem(self.model, self.data, self.gamma, **options)


@pytest.fixture(scope="module")
def problem():
    """Consistent data, under a bound that is too tight for the truth, so that it acts."""
    model = small_model(8, 12, "float64", "switching")
    truth = DISC.basis(model.space)
    return Problem(model, truth, model(truth), 0.7 * true_gamma(model, truth))


@pytest.fixture(scope="module")
def dense(problem):
    return DenseModel(problem.model)


def project_onto_l1_ball(values, radius):
    if values.sum() <= radius:
        return values
    levels = (np.cumsum(np.sort(values)[::-1]) - radius) / np.arange(1, values.size + 1)
    return np.maximum(values - levels.max(), 0)


def lengths(field):
    return np.hypot(*field.reshape(2, -1))


class PaperResult(NamedTuple):
    images: np.ndarray
    step: float
    metrics: dict


def run_algorithm_1(dense, problem, iterations, correction=None, weights=1.0):
    """Run the paper's pseudo-code and metrics, line by line. With a `correction` it is CPD.

    The paper has no `weights`, so their default gives its formulas.
    """
    data = flat(problem.data)
    truth = flat(problem.truth)
    gamma = problem.gamma
    alpha = norm(dense.H, 2) / norm(dense.U, 2)
    beta = norm(dense.H, 2) / norm(dense.V, 2)
    K = np.vstack([dense.H, alpha * dense.U, beta * dense.V])
    sigma = 1 / norm(K, 2)
    tau = sigma
    data_norm = norm(np.sqrt(weights) * data)

    def corrected_data(b):
        delta_g = dense.g(b) - dense.H @ b if correction is None else flat(correction)
        return data - delta_g

    def data_term(b):
        return np.sum(weights * (corrected_data(b) - dense.H @ b) ** 2) / 2

    b = np.zeros(truth.size)
    b_bar = b
    p = np.zeros(len(dense.H))
    q = np.zeros(len(dense.U))
    r = np.zeros(len(dense.V))
    rows = []
    for _ in range(iterations):
        old_b = b
        old_y = np.concatenate([p, q, r])
        p = weights * (p - sigma * (corrected_data(b) - dense.H @ b_bar)) / (weights + sigma)
        q = q + sigma * alpha * dense.U @ b_bar
        projected = project_onto_l1_ball(lengths(q) / sigma, alpha * gamma)
        q = q - sigma * q * np.tile(projected / np.maximum(lengths(q), 1e-300), 2)
        r = np.minimum(r + sigma * beta * dense.V @ b_bar, 0)
        y = np.concatenate([p, q, r])
        b = b - tau * K.T @ y
        b_bar = 2 * b - old_b

        conjugate = np.sum(p**2 / np.maximum(weights, 1e-300)) / 2 + corrected_data(b) @ p
        row = {
            "dD_g": abs(data_term(b) - data_term(old_b)) / data_norm,
            "D_TV": abs(lengths(dense.U @ b).sum() - gamma) / gamma,
            "dD_b": norm(b - old_b) / (norm(old_b) or norm(b)),
            "cPD": data_term(b) + conjugate + alpha * gamma * lengths(q).max(),
            "T": norm(K.T @ y),
            "S": norm((y - old_y) / sigma - K @ (b - old_b)),
            "D_g": data_term(b) / data_norm,
            "D_b": norm(b - truth) / norm(truth),
        }
        rows.append(row)

    metrics = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    for name in ("cPD", "T", "S"):
        metrics[name] = metrics[name] / metrics[name][0]
    return PaperResult(b, sigma, metrics)


def assert_ncpd_gives(expected, problem, **options):
    x = problem.model.domain.zero()
    history = osp.History(problem.truth)
    osp.ncpd(x, *problem.terms(**options), niter=40, tau=expected.step, sigma=expected.step, history=history)
    assert flat(x) == pytest.approx(expected.images, abs=1e-8)
    assert set(history) == {"iteration", *expected.metrics}
    assert history["iteration"].tolist() == list(range(1, 41))
    for name, values in expected.metrics.items():
        assert history[name] == pytest.approx(values, rel=1e-5, abs=1e-9), name


@pytest.mark.parametrize("method", ["ncpd", "cpd"])
def test_iterates_and_metrics_equal_the_papers_algorithm(problem, dense, method):
    correction = problem.model.range.zero() if method == "cpd" else None
    expected = run_algorithm_1(dense, problem, 40, correction)
    assert_ncpd_gives(expected, problem, linear=method == "cpd", correction=correction)

    result = osp.reconstruct(osp.Scan(problem.model, problem.data), method, problem.gamma, 40, tolerance=0)
    assert flat(result.basis) == pytest.approx(expected.images, abs=1e-4)


def test_cpd_with_a_constant_correction_equals_the_papers_algorithm(problem, dense):
    correction = -0.1 * problem.data
    expected = run_algorithm_1(dense, problem, 40, correction)
    assert_ncpd_gives(expected, problem, linear=True, correction=correction)


def test_weights_enter_the_iterates_and_the_metrics(problem, dense):
    weights = 2 * random_element(problem.model.range, low=0.1)
    weights[0].data[1] = 0
    expected = run_algorithm_1(dense, problem, 40, weights=flat(weights))
    assert_ncpd_gives(expected, problem, weights=weights)


@pytest.mark.parametrize("options", [{}, {"theta": 0.5}, {"gamma_dual": 0.1}, {"gamma_primal": 0.1}])
def test_ncpd_equals_pdhg_on_a_linear_operator(problem, options):
    f, g, K = problem.terms(linear=True)

    def iterates_of(solver):
        store = odl.solvers.CallbackStore()
        solver(0.5 * problem.truth, f, g, K, 15, tau=0.02, sigma=0.03, callback=store, **options)
        return np.array([flat(x) for x in store.results])

    assert iterates_of(osp.ncpd) == pytest.approx(iterates_of(odl.solvers.pdhg), abs=1e-12)


def lasso():
    """Return f, g and L of a problem on plain vectors, with ODL's own functionals."""
    L = odl.MatrixOperator(np.random.default_rng(0).normal(size=(5, 3)))
    f = odl.functionals.L1Norm(L.domain)
    g = odl.functionals.L2NormSquared(L.range).translated([1, 2, 3, 4, 5])
    return f, g, L


@pytest.mark.parametrize(("given", "tau_factor"), [(None, 1.0), ("tau", 0.5), ("sigma", 0.5)])
def test_ncpd_equals_pdhg_on_plain_vectors_and_chooses_the_steps_that_are_not_given(given, tau_factor):
    f, g, L = lasso()
    size = float(norm(L.matrix, 2))
    steps = {"tau": tau_factor / size, "sigma": 1 / (tau_factor * size)}
    ours = L.domain.zero()
    theirs = L.domain.zero()
    osp.ncpd(ours, f, g, L, 20, **({given: steps[given]} if given else {}))
    odl.solvers.pdhg(theirs, f, g, L, 20, **steps)
    assert flat(ours) == pytest.approx(flat(theirs), abs=1e-9)


@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_passing_y_and_x_relax_again_resumes_a_run(problem, theta):
    f, g, K = problem.terms()
    options = {"tau": 0.02, "sigma": 0.02, "theta": theta}
    at_once = K.domain.zero()
    osp.ncpd(at_once, f, g, K, 20, **options)

    resumed = K.domain.zero()
    state = {"y": K.range.zero(), "x_relax": K.domain.zero()}
    for _ in range(2):
        osp.ncpd(resumed, f, g, K, 10, **options, **state)
    assert flat(resumed) == pytest.approx(flat(at_once), abs=1e-12)


def test_a_restored_state_continues_the_iterates_and_the_metrics(problem):
    f, g, K = problem.terms()
    whole_history = osp.History()
    later_history = osp.History()
    original = NCPD(K.domain.zero(), f, g, K, tau=0.02, sigma=0.02, history=whole_history)
    resumed = NCPD(K.domain.zero(), f, g, K, tau=0.02, sigma=0.02, history=later_history)
    for _ in range(3):
        original.step()
    resumed.restore(original.state())
    original.step()
    resumed.step()
    assert resumed.x == original.x
    for name, values in whole_history.items():
        assert later_history[name].tolist() == [values[-1]], name


def test_given_its_steps_an_iteration_costs_one_projection_and_nothing_else_does():
    scan = small_scan()
    f, g, K = osp.tv_problem(scan.model, scan.data, 10.0)

    def count_calls(name):
        return mock.patch.object(PlaneProjector, name, autospec=True, side_effect=getattr(PlaneProjector, name))

    with count_calls("forward") as forward, count_calls("transpose") as transpose:
        osp.ncpd(K.domain.zero(), f, g, K, 7, tau=0.01, sigma=0.01, history=osp.History())
    assert forward.call_count == 8  # one is that of the start
    assert transpose.call_count == 7


def test_divergence_is_an_error_and_leaves_x_as_it_was(problem):
    x = problem.truth.copy()
    with pytest.raises(osp.DivergenceError, match="steps are too large"):
        osp.ncpd(x, *problem.terms(), niter=500, tau=1.0, sigma=1.0)
    assert x == problem.truth


def test_divergence_is_reported_long_before_the_iterates_overflow():
    f, g, L = lasso()
    sizes = []
    with pytest.raises(osp.DivergenceError):
        osp.ncpd(L.domain.zero(), f, g, L, 500, tau=1.0, sigma=1.0, callback=lambda x: sizes.append(x.norm()))
    assert sizes[-1] < 1e30


def test_a_late_departure_from_zero_is_not_divergence():
    f, g, L = lasso()
    sizes = []
    osp.ncpd(L.domain.zero(), f, g, L, 60, tau=0.1, sigma=0.005, callback=lambda x: sizes.append(x.norm()))
    assert sizes[15] == 0
    assert sizes[-1] > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"L": np.eye(3)}, "L must be an ODL operator"),
        ({"x": None}, "x must be an element"),
        ({"x_relax": np.zeros(3)}, "x_relax must be an element"),
        ({"y": odl.rn(3).zero()}, "y must be an element"),
        ({"g": odl.functionals.L1Norm(odl.rn(3))}, "g on its range"),
        ({"theta": 1.5}, "between 0 and 1"),
        ({"gamma_primal": 1, "gamma_dual": 1}, "only one of"),
        ({"callback": 3}, "must be callable"),
        ({"tau": -1}, "tau must be positive"),
        ({"history": osp.History()}, "needs the g and K of tv_problem"),
    ],
)
def test_a_wrong_argument_is_named(change, message):
    f, g, L = lasso()
    arguments = {"x": L.domain.zero(), "f": f, "g": g, "L": L, "niter": 1}
    with pytest.raises(osp.InputError, match=message):
        osp.ncpd(**arguments | change)


def test_the_metrics_refuse_the_papers_terms_in_another_order(problem):
    f, g, K = problem.terms()
    swapped = odl.BroadcastOperator(K[0], K[2], K[1])
    g_swapped = odl.functionals.SeparableSum(g[0], g[2], g[1])
    with pytest.raises(osp.InputError, match="needs the g and K of tv_problem"):
        osp.ncpd(K.domain.zero(), f, g_swapped, swapped, 1, tau=0.02, sigma=0.02, history=osp.History())
