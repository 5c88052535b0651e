import dataclasses
import math

import numpy as np
import odl
import pytest
from helpers import DISC, FAN, HIGH, LOW, DenseModel, flat, relative_error, small_model, small_scan, true_gamma, turn
from odl.applications import tomo
from scipy.optimize import minimize

import odl_spectral as osp


@pytest.mark.parametrize(("pattern", "cap"), [("full", 400), ("switching", 400), ("short", 700)])
def test_consistent_data_are_inverted_on_the_papers_small_case(pattern, cap):
    model = osp.paper_model("small", pattern=pattern, gap=np.radians(15), dtype="float64")
    truth = osp.paper_phantom("disc").basis(model.space)
    history, x = osp.History(truth), model.domain.zero()
    osp.preconditioned(x, model, model(truth), 400, gamma=true_gamma(model, truth), tolerance=0, history=history)
    assert history["iteration"][np.argmax(history["D_b"] < 1e-3)] <= cap
    assert relative_error(x, truth) < 2e-4


@pytest.mark.parametrize("weighted", [False, True])
def test_it_reaches_the_solution_of_slsqp_on_noisy_data(weighted):
    scan = small_scan(1e5, pixels=6, views=24, dtype="float64")
    model, data = scan.model, flat(scan.data)
    dense, gamma = DenseModel(model), 0.9 * true_gamma(model, DISC.basis(model.space))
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
    x, weights = model.domain.zero(), list(w.reshape(2, 24, 12))
    osp.preconditioned(
        x, model, scan.data, 1500, gamma=gamma, support=None, weights=weights if weighted else None, tolerance=0
    )
    assert objective(flat(x))[0] == pytest.approx(found.fun, rel=1e-3)
    assert np.linalg.norm(flat(x) - found.x[:72]) < 3e-3 * np.linalg.norm(found.x[:72])


def test_converged_means_close_to_a_much_longer_run():
    scan = small_scan(pixels=48, views=90)
    gamma = 0.98 * true_gamma(scan.model, DISC.basis(scan.model.space))
    result, longer = (
        osp.reconstruct(scan, gamma=gamma),
        osp.reconstruct(scan, gamma=gamma, iterations=1200, tolerance=0),
    )
    assert result.converged and result.iterations < 400 and not longer.converged
    assert np.std((result.monochromatic(100, "HU") - longer.monochromatic(100, "HU")).data) < 1
    assert osp.total_variation(result.monochromatic(100)) == pytest.approx(gamma, rel=5e-3)


def test_reaching_the_cap_warns():
    with pytest.warns(osp.SpectralWarning, match="cap of 25 iterations") as caught:
        assert not osp.reconstruct(small_scan(), iterations=25).converged
    assert caught[0].filename == __file__


def test_each_constraint_holds_on_its_own_image():
    scan = small_scan(2e3)
    bone = 0.9 * osp.total_variation(DISC.basis(scan.model.space)[1])
    constraints = [osp.Constraint(material="bone", gamma=bone), osp.Constraint(material="water", gamma=math.inf)]
    basis = osp.reconstruct(scan, constraints=constraints, iterations=300, tolerance=0).basis
    assert osp.total_variation(basis[1]) == pytest.approx(bone, rel=1e-2) and flat(basis).min() > -1e-3
    free = osp.reconstruct(scan, constraints=[], iterations=60, tolerance=0).basis
    assert osp.total_variation(free[1]) > 3 * bone and flat(free).min() < -0.1


def test_the_reported_bounds_give_the_same_images_again():
    scan = small_scan()
    chosen = osp.reconstruct(scan, weights="uniform", tolerance=1e-4)
    assert (
        relative_error(osp.reconstruct(scan, constraints=chosen.constraints, tolerance=1e-4).basis, chosen.basis) < 3e-3
    )


@pytest.mark.parametrize("photons", [2e4, 1e6])
@pytest.mark.parametrize("phantom", [DISC, osp.paper_phantom("disc"), osp.paper_phantom("de472")])
def test_chosen_bounds_are_near_the_best_of_a_sweep(phantom, photons):
    model = small_model(64, 80) if phantom is DISC else osp.paper_model("small", coarsen=2)
    truth = phantom.basis(model.space)
    scan, V = osp.simulate(model, truth, photons=photons), osp.Monochromatic(model, 70)

    def error(constraints):
        x = model.domain.zero()
        report = osp.preconditioned(x, model, scan.data, 150, constraints=constraints, tolerance=0)
        return V(x - truth).norm(), report.constraints

    chosen, bounds = error(
        [osp.Constraint(energy=c.energy) for c in osp.reconstruct(scan, iterations=1, tolerance=0).constraints]
    )
    best = min(error([dataclasses.replace(c, gamma=s * c.gamma) for c in bounds])[0] for s in (0.99, 1.01, 1.03, 1.1))
    assert chosen < 1.25 * best


def test_pixels_off_the_support_stay_zero():
    scan = small_scan(bins=38)
    x, y = scan.model.space.meshgrid
    options = {"iterations": 10, "tolerance": 0}
    radius = 300 * math.sin(math.atan(19 * 85 / 24 / 450))
    assert np.array_equal(osp.reconstruct(scan, **options).basis[0].data != 0, np.hypot(x, y) <= radius)
    assert not osp.reconstruct(scan, support=(x > -45) & (y < 99), **options).basis[0].data[0].any()
    assert osp.reconstruct(scan, support=None, **options).basis[0].data[0, 0] != 0


def test_a_script_gives_its_own_start_projector_and_callback():
    space = odl.uniform_discr([-50, -50], [50, 50], (24, 24), dtype="float32")
    A = 1.0 * tomo.RayTransform(space, tomo.parallel_beam_geometry(space, 40), impl="astra_cpu")
    model = osp.SpectralModel(space, ["water", "bone"], [osp.Channel(A, LOW), osp.Channel(A, HIGH)])
    truth, errors = DISC.basis(space), []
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


def test_masked_rays_have_no_influence():
    scan = small_scan()
    mask = np.random.default_rng(0).random(scan.data[0].shape) > 0.05
    mask[:, 20] = mask[5] = False
    spoilt = osp.Scan(scan.model, [np.where(mask, part.data, 30.0) for part in scan.data], mask=[mask, mask])
    truth = DISC.basis(scan.model.space)
    assert relative_error(osp.reconstruct(spoilt).basis, truth) < 1.3 * relative_error(
        osp.reconstruct(scan).basis, truth
    )


def test_statistical_weights_lower_the_noise_behind_a_thick_object():
    model = osp.paper_model("small", coarsen=3)
    truth = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), (120, 50), (1, 0.4))]).basis(model.space)
    scan = osp.simulate(model, truth, photons=3e5)
    plain, weighted = (
        osp.reconstruct(scan, constraints=[], weights=w, iterations=150, tolerance=0)
        for w in ("uniform", "statistical")
    )
    assert relative_error(weighted.basis, truth) < 0.85 * relative_error(plain.basis, truth)


def test_sparse_views_converge():
    scan = small_scan(1e6, pixels=48, views=30, pattern="switching")
    result = osp.reconstruct(scan)
    assert result.converged and relative_error(result.basis, DISC.basis(scan.model.space)) < 0.05


@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_metal_leaves_the_rest_of_the_image_usable():
    model = small_model(64, 120)
    steel = osp.Phantom(
        ["water", "iron"], [osp.Ellipse((0, 0), 40, (1, 0)), *(osp.Ellipse((x, 0), 4, (-1, 1)) for x in (-15, 15))]
    )
    result = osp.reconstruct(osp.simulate(model, steel, photons=1e6))
    water = osp.region_statistics(result.monochromatic(100, "HU"), osp.Ellipse((0, 22), 10, [1]).mask(model.space))
    assert result.converged and abs(water.mean) < 30 and water.std < 40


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


def test_an_empty_scan_gives_empty_images():
    model = small_model()
    result = osp.reconstruct(osp.Scan(model, model.range.zero()))
    assert result.converged and np.abs(flat(result.basis)).max() < 1e-4


@pytest.mark.parametrize("pattern", ["full", "short"])
def test_with_no_options_water_is_flat_at_every_energy(pattern):
    model, phantom = osp.paper_model("large", pattern=pattern, gap=np.radians(15), coarsen=2), osp.paper_phantom("disc")
    result = osp.reconstruct(osp.simulate(model, phantom))
    water = phantom.ellipses[0].mask(model.space, margin=5)
    for insert in phantom.ellipses[1:]:
        water &= ~insert.mask(model.space, margin=-5)
    for energy in (50, 70, 140):
        found = osp.region_statistics(result.monochromatic(energy, "HU"), water)
        assert abs(found.mean) < 5 and found.std < 5


def test_five_windows_find_gadolinium_and_do_not_take_bone_for_it():
    tube, rays = osp.Spectrum.tube(120, filters={"Al": 6}), osp.paper_model("small").channels[0].geometry
    windows = (25, 42), (42, 51), (51, 62), (62, 80), (80, 121)
    materials = ["water", "bone", osp.Material("gd", formula="Gd", density=0.01)]
    mixes = (0, 0, 1.0), (0, 0, 0.5), (0, 0, 0.2), (-1, 1, 0), (-0.5, 0.5, 0), (-0.3, 0.3, 0.5)
    inserts = [osp.Ellipse((60 * math.cos(n), 60 * math.sin(n)), 15, mix) for n, mix in enumerate(mixes)]
    channels = [osp.Channel(rays, tube, osp.Detector("counting", window=window)) for window in windows]
    model = osp.SpectralModel(osp.image_space((128, 128), 1.96), materials, channels)
    phantom = osp.Phantom(materials, [osp.Ellipse((0, 0), 100, (1, 0, 0)), *inserts])
    gadolinium = osp.reconstruct(osp.simulate(model, phantom, photons=1e6)).concentration("gd")
    found = [osp.region_statistics(gadolinium, insert.mask(model.space, margin=4)).mean for insert in inserts]
    assert found == pytest.approx([10 * mix[2] for mix in mixes], abs=0.3)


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
    model, phantom = osp.paper_model("small", coarsen=2), osp.paper_phantom("disc")
    scan, truth = osp.simulate(model, phantom, photons=2e4), phantom.basis(model.space)
    plain, weighted = (osp.reconstruct(scan, weights=w, iterations=30, tolerance=0) for w in ("uniform", "statistical"))
    assert relative_error(weighted.basis, truth) < 1.3 * relative_error(plain.basis, truth)


def test_a_second_detector_narrower_than_the_object_still_gives_a_fit():
    base, disc = osp.paper_model("small", coarsen=2), osp.paper_phantom("disc")
    narrow = osp.fan_geometry(
        base.channels[0].geometry.angles + 1.6, source_to_axis=1000, source_to_detector=1500, bins=76, bin_size=3.12
    )
    model = osp.SpectralModel(base.space, base.materials, [base.channels[0], osp.Channel(narrow, HIGH)])
    result = osp.reconstruct(osp.simulate(model, disc, photons=1e6))
    assert result.converged and result.iterations < 500 and max(fit.residual for fit in result.fit) < 0.06
    for at in ((0, 0), (0, 95)):
        water = osp.region_statistics(result.monochromatic(70, "HU"), osp.Ellipse(at, 8, [1]).mask(model.space))
        assert abs(water.mean) < 15
