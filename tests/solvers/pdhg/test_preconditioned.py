"""Whole runs under bounds, through `preconditioned` and `reconstruct`."""

import math

import numpy as np
import odl
import pytest
from helpers import DISC, FAN, HIGH, LOW, DenseModel, flat, relative_error, small_model, small_scan, true_gamma, turn
from odl.applications import tomo
from scipy.optimize import minimize

import odl_spectral as osp

# With no prior, weights choose the primal-dual solver with automatic bounds, and none choose the default method.
BOTH_SOLVERS = pytest.mark.parametrize("weights", ["uniform", None])


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "cap"), [("full", 90), ("switching", 255), ("short", 255)])
def test_consistent_data_are_inverted_on_the_papers_small_case(pattern, cap):
    """The history has a row at each check. Each cap is two checks after the error first falls below 1e-3."""
    model = osp.paper_model("small", pattern=pattern, gap=np.radians(15), dtype="float64")
    truth = osp.paper_phantom("disc").basis(model.space)
    history = osp.History(truth)
    x = model.domain.zero()
    osp.preconditioned(x, model, model(truth), 400, gamma=true_gamma(model, truth), tolerance=0, history=history)
    assert history["D_b"][history["iteration"] <= cap].min() < 1e-3
    assert relative_error(x, truth) < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_it_reaches_the_solution_of_slsqp_on_noisy_data(weighted):
    scan = small_scan(1e5, pixels=6, views=24, dtype="float64")
    model = scan.model
    data = flat(scan.data)
    dense = DenseModel(model)
    gamma = 0.9 * true_gamma(model, DISC.basis(model.space))
    w = np.exp(-data) / np.exp(-data).mean() if weighted else np.ones_like(data)

    # In (b, t), with t >= |∇f| pixel by pixel, the problem is smooth.
    def objective(v):
        residual = dense.g(v[:72]) - data
        return w @ residual**2 / 2, np.concatenate([dense.jacobian(v[:72]).T @ (w * residual), np.zeros(36)])

    def slack(v):
        lengths = np.sqrt(((dense.U @ v[:72]).reshape(2, -1) ** 2).sum(axis=0) + 1e-14)
        return np.concatenate([v[72:] - lengths, [gamma - v[72:].sum()], dense.V @ v[:72]])

    start = np.concatenate([0.8 * flat(DISC.basis(model.space)) + 0.01, np.full(36, 0.05)])
    found = minimize(
        objective,
        start,
        jac=True,
        constraints={"type": "ineq", "fun": slack},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 400},
    )
    x = model.domain.zero()
    weights = list(w.reshape(2, 24, 12)) if weighted else None
    osp.preconditioned(x, model, scan.data, 1500, gamma=gamma, support=None, weights=weights, tolerance=0)
    assert objective(flat(x))[0] == pytest.approx(found.fun, rel=1e-3)
    assert np.linalg.norm(flat(x) - found.x[:72]) < 3e-3 * np.linalg.norm(found.x[:72])


@pytest.mark.slow
def test_converged_means_close_to_a_much_longer_run():
    scan = small_scan(pixels=48, views=90)
    gamma = 0.98 * true_gamma(scan.model, DISC.basis(scan.model.space))
    result = osp.reconstruct(scan, gamma=gamma)
    longer = osp.reconstruct(scan, gamma=gamma, iterations=1200, tolerance=0)
    assert result.converged and result.iterations < 400 and not longer.converged
    assert np.std((result.monochromatic(100, "HU") - longer.monochromatic(100, "HU")).data) < 1
    assert osp.total_variation(result.monochromatic(100)) == pytest.approx(gamma, rel=5e-3)


@BOTH_SOLVERS
def test_reaching_the_cap_warns(weights):
    with pytest.warns(osp.SpectralWarning, match="cap of 25 iterations") as caught:
        assert not osp.reconstruct(small_scan(), weights=weights, iterations=25).converged
    assert caught[0].filename == __file__


def test_each_constraint_holds_on_its_own_image():
    scan = small_scan(2e3)
    bone = 0.9 * osp.total_variation(DISC.basis(scan.model.space)[1])
    constraints = [osp.Constraint(material="bone", gamma=bone), osp.Constraint(material="water", gamma=math.inf)]
    basis = osp.reconstruct(scan, constraints=constraints, iterations=300, tolerance=0).basis
    assert osp.total_variation(basis[1]) == pytest.approx(bone, rel=1e-2) and flat(basis).min() > -1e-3
    free = osp.reconstruct(scan, constraints=[], iterations=60, tolerance=0).basis
    assert osp.total_variation(free[1]) > 3 * bone and flat(free).min() < -0.1


@BOTH_SOLVERS
def test_pixels_off_the_support_stay_zero(weights):
    scan = small_scan(bins=38)
    x, y = scan.model.space.meshgrid
    options = {"weights": weights, "iterations": 10, "tolerance": 0}
    radius = 300 * math.sin(math.atan(19 * 85 / 24 / 450))
    assert np.array_equal(osp.reconstruct(scan, **options).basis[0].data != 0, np.hypot(x, y) <= radius)
    assert not osp.reconstruct(scan, support=(x > -45) & (y < 99), **options).basis[0].data[0].any()
    assert osp.reconstruct(scan, support=None, **options).basis[0].data[0, 0] != 0


def test_a_script_gives_its_own_start_projector_and_callback():
    space = odl.uniform_discr([-50, -50], [50, 50], (24, 24), dtype="float32")
    A = 1.0 * tomo.RayTransform(space, tomo.parallel_beam_geometry(space, 40), impl="astra_cpu")
    model = osp.SpectralModel(space, ["water", "bone"], [osp.Channel(A, LOW), osp.Channel(A, HIGH)])
    truth = DISC.basis(space)
    errors = []
    x = 1.01 * truth
    report = osp.preconditioned(
        x,
        model,
        model(truth),
        gamma=true_gamma(model, truth),
        callback=lambda x: errors.append(relative_error(x, truth)),
    )
    assert report.converged and len(errors) == report.iterations and errors[0] < 0.1
    assert relative_error(x, truth) < 3e-3


@BOTH_SOLVERS
def test_masked_rays_have_no_influence(weights):
    scan = small_scan()
    mask = np.random.default_rng(0).random(scan.data[0].shape) > 0.05
    mask[:, 20] = False
    mask[5] = False
    spoilt = osp.Scan(scan.model, [np.where(mask, part.data, 30.0) for part in scan.data], mask=[mask, mask])
    truth = DISC.basis(scan.model.space)
    masked_error = relative_error(osp.reconstruct(spoilt, weights=weights).basis, truth)
    assert masked_error < 1.3 * relative_error(osp.reconstruct(scan, weights=weights).basis, truth)


def test_statistical_weights_lower_the_noise_behind_a_thick_object():
    model = osp.paper_model("small", coarsen=3)
    truth = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), (120, 50), (1, 0.4))]).basis(model.space)
    scan = osp.simulate(model, truth, photons=3e5)
    plain = osp.reconstruct(scan, constraints=[], weights="uniform", iterations=150, tolerance=0)
    weighted = osp.reconstruct(scan, constraints=[], weights="statistical", iterations=150, tolerance=0)
    assert relative_error(weighted.basis, truth) < 0.85 * relative_error(plain.basis, truth)


def test_it_backs_off_from_steps_that_are_far_too_long(monkeypatch):
    monkeypatch.setattr("odl_spectral._solvers.pdhg.step_sizes._MARGIN", 0.05)
    scan = small_scan()
    assert relative_error(osp.reconstruct(scan, weights="uniform").basis, DISC.basis(scan.model.space)) < 0.1


def test_it_raises_when_backing_off_cannot_help(monkeypatch):
    monkeypatch.setattr("odl_spectral._solvers.pdhg.step_sizes._MARGIN", 1e-6)
    model = small_model()
    x = model.domain.zero()
    with pytest.raises(osp.DivergenceError, match="also with steps 729 times shorter"):
        osp.preconditioned(x, model, model(DISC.basis(model.space)), gamma=20.0)
    assert not flat(x).any()


@BOTH_SOLVERS
def test_an_empty_scan_gives_empty_images(weights):
    model = small_model()
    result = osp.reconstruct(osp.Scan(model, model.range.zero()), weights=weights)
    assert result.converged and np.abs(flat(result.basis)).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["preconditioned", "ncpd"])
def test_a_cone_beam_goes_through_the_same_solvers(method):
    rays = osp.cone_geometry(turn(36), **FAN, bins=36, bin_size=4.5, rows=30, curved=True)
    model = osp.SpectralModel(
        osp.image_space((20, 20, 16), 5.0), ["water", "bone"], [osp.Channel(rays, s) for s in (LOW, HIGH)]
    )
    balls = [osp.Ellipse((0, 0, 0), 35, (1, 0)), osp.Ellipse((10, 0, 5), 14, (-0.5, 0.5))]
    truth = osp.Phantom(["water", "bone"], balls).basis(model.space)
    result = osp.reconstruct(osp.simulate(model, truth), method, true_gamma(model, truth), 200, tolerance=0)
    assert relative_error(result.basis, truth) < {"preconditioned": 2e-3, "ncpd": 0.35}[method]


def test_statistical_weights_do_not_let_rays_that_graze_the_object_rule():
    model = osp.paper_model("small", coarsen=2)
    phantom = osp.paper_phantom("disc")
    scan = osp.simulate(model, phantom, photons=2e4)
    truth = phantom.basis(model.space)
    plain = osp.reconstruct(scan, weights="uniform", iterations=30, tolerance=0)
    weighted = osp.reconstruct(scan, weights="statistical", iterations=30, tolerance=0)
    assert relative_error(weighted.basis, truth) < 1.3 * relative_error(plain.basis, truth)
