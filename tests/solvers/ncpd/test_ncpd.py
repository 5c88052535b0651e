import numpy as np
import odl
import pytest
from helpers import DISC, DenseModel, flat, small_model, small_scan, true_gamma

import odl_spectral as osp
from odl_spectral._tomo.joseph import PlaneProjector


@pytest.fixture(scope="module")
def problem():
    model = small_model(8, 12, "float64", "switching")
    truth = DISC.basis(model.space)
    return model, truth, model(truth), 0.7 * true_gamma(model, truth)


def onto_l1_ball(values, radius):
    if values.sum() <= radius:
        return values
    levels = (np.cumsum(np.sort(values)[::-1]) - radius) / np.arange(1, values.size + 1)
    return np.maximum(values - levels.max(), 0)


def algorithm_1(dense, data, gamma, truth, iterations, correction=None):
    """The paper's pseudo-code and metrics, line by line. With a `correction` it is CPD."""
    H, U, V, norm = dense.H, dense.U, dense.V, np.linalg.norm
    alpha, beta = norm(H, 2) / norm(U, 2), norm(H, 2) / norm(V, 2)
    K = np.vstack([H, alpha * U, beta * V])
    sigma = tau = 1 / norm(K, 2)
    b = b_bar = np.zeros(H.shape[1])
    p, q, r = (np.zeros(len(block)) for block in (H, U, V))

    def delta(b):
        return dense.g(b) - H @ b if correction is None else correction

    def D(b):
        return norm(data - delta(b) - H @ b) ** 2 / 2

    def length(field):
        return np.hypot(*field.reshape(2, -1))

    rows = []
    for _ in range(iterations):
        old_b, old_y = b, np.concatenate([p, q, r])
        p = (p - sigma * (data - delta(b) - H @ b_bar)) / (1 + sigma)
        q = q + sigma * alpha * U @ b_bar
        q = q - sigma * q * np.tile(onto_l1_ball(length(q) / sigma, alpha * gamma) / np.maximum(length(q), 1e-300), 2)
        r = np.minimum(r + sigma * beta * V @ b_bar, 0)
        y = np.concatenate([p, q, r])
        b = b - tau * K.T @ y
        b_bar = 2 * b - old_b
        rows.append({
            "dD_g": abs(D(b) - D(old_b)) / norm(data),
            "D_TV": abs(length(U @ b).sum() - gamma) / gamma,
            "dD_b": norm(b - old_b) / (norm(old_b) or norm(b)),
            "cPD": D(b) + norm(p) ** 2 / 2 + (data - delta(b)) @ p + alpha * gamma * length(q).max(),
            "T": norm(K.T @ y),
            "S": norm((y - old_y) / sigma - K @ (b - old_b)),
            "D_g": D(b) / norm(data),
            "D_b": norm(b - truth) / norm(truth),
        })  # fmt: skip
    metrics = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return b, sigma, metrics | {name: metrics[name] / metrics[name][0] for name in ("cPD", "T", "S")}


@pytest.mark.parametrize("method", ["ncpd", "cpd", "cpd with a constant"])
def test_iterates_and_metrics_equal_the_papers_algorithm(problem, method):
    model, truth, data, gamma = problem
    correction = {"ncpd": None, "cpd": model.range.zero()}.get(method, -0.1 * data)
    b, step, metrics = algorithm_1(
        DenseModel(model), flat(data), gamma, flat(truth), 40, correction and flat(correction)
    )
    x, history = model.domain.zero(), osp.History(truth)
    options = {} if correction is None else {"linear": True, "correction": correction}
    osp.ncpd(x, *osp.tv_problem(model, data, gamma, **options), 40, step, step, history=history)
    assert flat(x) == pytest.approx(b, abs=1e-8)
    assert set(history) == {"iteration", *metrics}
    for name, values in metrics.items():
        assert history[name] == pytest.approx(values, rel=1e-5, abs=1e-9), name
    if method in ("ncpd", "cpd"):
        result = osp.reconstruct(osp.Scan(model, data), method, gamma, 40, tolerance=0)
        assert flat(result.basis) == pytest.approx(b, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"theta": 0.5}, {"gamma_dual": 0.1}, {"gamma_primal": 0.1}])
def test_ncpd_equals_pdhg_on_a_linear_operator(problem, options):
    model, truth, data, gamma = problem
    f, g, K = osp.tv_problem(model, data, gamma, linear=True)
    paths = []
    for solver in (osp.ncpd, odl.solvers.pdhg):
        store = odl.solvers.CallbackStore()
        solver(0.5 * truth, f, g, K, 15, tau=0.02, sigma=0.03, callback=store, **options)
        paths.append([flat(x) for x in store.results])
    assert np.array(paths[0]) == pytest.approx(np.array(paths[1]), abs=1e-12)


def test_ncpd_equals_pdhg_on_plain_vectors_with_odls_functionals():
    L = odl.MatrixOperator(np.random.default_rng(0).normal(size=(5, 3)))
    f, g = odl.functionals.L1Norm(L.domain), odl.functionals.L2NormSquared(L.range).translated([1, 2, 3, 4, 5])
    ours, theirs, step = L.domain.zero(), L.domain.zero(), 1 / float(np.linalg.norm(L.matrix, 2))
    osp.ncpd(ours, f, g, L, 20)
    odl.solvers.pdhg(theirs, f, g, L, 20, step, step)
    assert flat(ours) == pytest.approx(flat(theirs), abs=1e-9)


def test_passing_y_and_x_relax_again_resumes_a_run(problem):
    model, _, data, gamma = problem
    f, g, K = osp.tv_problem(model, data, gamma)
    whole, x, state = model.domain.zero(), model.domain.zero(), {"y": K.range.zero(), "x_relax": model.domain.zero()}
    osp.ncpd(whole, f, g, K, 20, 0.02, 0.02)
    for _ in range(2):
        osp.ncpd(x, f, g, K, 10, 0.02, 0.02, **state)
    assert flat(x) == pytest.approx(flat(whole), abs=1e-12)


def test_given_its_steps_an_iteration_costs_one_projection_and_nothing_else_does(monkeypatch):
    scan = small_scan()
    problem, calls = osp.tv_problem(scan.model, scan.data, 10.0), []
    for name in ("forward", "transpose"):
        original = getattr(PlaneProjector, name)
        monkeypatch.setattr(
            PlaneProjector, name, lambda *a, name=name, original=original: calls.append(name) or original(*a)
        )
    osp.ncpd(scan.model.domain.zero(), *problem, 7, 0.01, 0.01, history=osp.History())
    assert (calls.count("forward"), calls.count("transpose")) == (8, 7)


def test_divergence_is_an_error_and_leaves_x_as_it_was(problem):
    model, truth, data, gamma = problem
    x = truth.copy()
    with pytest.raises(osp.DivergenceError, match="steps are too large"):
        osp.ncpd(x, *osp.tv_problem(model, data, gamma), 500, 1.0, 1.0)
    assert x == truth
