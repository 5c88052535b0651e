"""The noise model beside a user's own prior."""

import dataclasses

import cases
import numpy as np
import odl
import pytest
from helpers import (
    DISC,
    FAN,
    HIGH,
    LOW,
    flat,
    huber_penalties,
    random_element,
    relative_error,
    small_model,
    small_scan,
    small_stack,
    turn,
)
from scipy import ndimage, optimize, stats

import odl_spectral as osp
from odl_spectral._pipeline.planning import VolumePlan


def nested_scan():
    rays = small_model(16, 40).channels[0].geometry
    channels = cases.counting(rays, HIGH, (30, 70, 90, 121))
    model = osp.SpectralModel(osp.image_space((16, 16), 6.25, dtype="float64"), ["water", "bone"], channels)
    return cases.above_thresholds(osp.simulate(model, DISC.basis(model.space), photons=1e5))


def scatter_scan():
    model = small_model(16, 40, "float64")
    scatter = osp.Calibration(energy=60.0, object_scatter=[(0.05, 30.0)])
    channels = [dataclasses.replace(channel, calibration=scatter) for channel in model.channels]
    return osp.simulate(osp.SpectralModel(model.space, model.materials, channels), DISC.basis(model.space), photons=1e5)


TOO_STRONG = pytest.mark.filterwarnings("ignore:the model does not fit")
SCANS = {
    "slice": lambda: small_scan(1e4, pixels=16, dtype="float64"),
    "switching": lambda: small_scan(1e4, pixels=16, views=60, dtype="float64", pattern="switching"),
    "starved": lambda: small_scan(40, pixels=16, dtype="float64"),
    "nested": nested_scan,
    "scatter": scatter_scan,
}


def smooth(images):
    return ndimage.gaussian_filter(images, 0.6, axes=range(1, images.ndim), mode="nearest")


def least_value(objective, x):
    """What L-BFGS gets from `x`."""

    def value_and_gradient(values):
        point = x.space.element(list(values.reshape(len(x), *x[0].shape)))
        return objective(point), flat(objective.gradient(point))

    return optimize.minimize(value_and_gradient, flat(x), jac=True, method="L-BFGS-B", options={"maxiter": 150}).fun


@pytest.mark.parametrize("name", [*SCANS, "stack"])
def test_the_functionals_gradient_is_that_of_its_values(name):
    scan = (SCANS | {"stack": lambda: small_scan(slices=2, dtype="float64")})[name]()
    f = osp.NegativeLogLikelihood(scan)
    x = 0.9 * DISC.basis(scan.model.space)
    step = 1e-5 * random_element(scan.model.domain)
    assert f.gradient(x).inner(step) == pytest.approx((f(x + step) - f(x - step)) / 2, rel=1e-5)


def test_the_functional_is_poissons_up_to_a_constant():
    scan = small_scan(300, pixels=48, views=90, dtype="float64")
    f = osp.NegativeLogLikelihood(scan)
    truth = DISC.basis(scan.model.space)
    counts = np.round(300 * np.exp(-flat(scan.data)) - 0.01)

    def poisson(x):
        return -stats.poisson.logpmf(counts, 300 * np.exp(-flat(scan.model(x)))).sum()

    assert f(0.8 * truth) - f(truth) == pytest.approx(poisson(0.8 * truth) - poisson(truth), rel=0.03)
    assert f(truth) == pytest.approx(counts.size / 2, rel=0.05)


def test_a_stacks_functional_is_the_sum_over_its_slices_and_ignores_masked_readings():
    stack = small_stack()
    x = DISC.basis(stack.model.space)
    parts = [osp.NegativeLogLikelihood(stack.slice(n)) for n in range(3)]
    expected = sum(f(f.domain.element(list(x.asarray()[..., n]))) for n, f in enumerate(parts))
    assert osp.NegativeLogLikelihood(stack)(x) == pytest.approx(expected, rel=1e-5)

    scan = small_scan()
    good = np.arange(48) != 20 + np.zeros((36, 1))
    x = DISC.basis(scan.model.space)
    spoilt = [np.where(good, part.data, 7) for part in scan.data]
    a = osp.Scan(scan.model, scan.data, photons=scan.photons, mask=[good, good])
    b = osp.Scan(scan.model, spoilt, photons=scan.photons, mask=[good, good])
    assert osp.NegativeLogLikelihood(a)(x) == pytest.approx(osp.NegativeLogLikelihood(b)(x), rel=0.02)
    with pytest.raises(osp.InputError, match="must be a Scan"):
        osp.NegativeLogLikelihood(scan.model)


@pytest.mark.slow
@TOO_STRONG
@pytest.mark.filterwarnings("ignore:the data cannot determine")
@pytest.mark.parametrize("strength", [3.0, 3000.0])
@pytest.mark.parametrize("name", SCANS)
def test_penalties_reach_the_minimum_of_the_likelihood_plus_theirs(name, strength):
    scan = SCANS[name]()
    edges = odl.DiagonalOperator(osp.Gradient(scan.model.space), 2)
    g = strength * odl.functionals.L2NormSquared(edges.range)
    result = osp.reconstruct(scan, penalties=[(g, edges)], weights="likelihood", support=None, corrections=False)
    objective = osp.NegativeLogLikelihood(scan) + g * edges
    assert objective(result.basis) == pytest.approx(least_value(objective, result.basis), rel=1e-3)


@pytest.mark.slow
@TOO_STRONG
@pytest.mark.parametrize("strength", [0.005, 0.5, 20.0])
def test_penalties_reach_the_minimum_of_least_squares_plus_theirs(strength):
    model = small_model(16, 40, "float64")
    scan = osp.simulate(model, DISC, photons=1e5)
    edges = odl.DiagonalOperator(osp.Gradient(model.space), 2)
    g = strength * odl.functionals.L2NormSquared(edges.range)
    result = osp.reconstruct(scan, penalties=[(g, edges)], support=None)
    objective = osp.LeastSquares(scan.data) * model + g * edges
    assert objective(result.basis) == pytest.approx(least_value(objective, result.basis), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the solver reached its cap")
def test_a_weak_penalty_on_a_thick_object_does_not_run_away():
    model = osp.paper_model("small", coarsen=3)
    channels = [osp.Channel(c.geometry[n::2], c.spectrum) for n, c in enumerate(model.channels)]
    model = osp.SpectralModel(model.space, model.materials, channels)
    scan = osp.simulate(model, osp.Phantom(["water"], [osp.Ellipse((0, 0), 100, [1])]), photons=1e4, rays_per_cell=3)
    edges = odl.DiagonalOperator(osp.Gradient(model.space), 2)
    g = odl.functionals.L2NormSquared(edges.range)
    result = osp.reconstruct(scan, penalties=[(g, edges)], weights="likelihood", iterations=300, support=None)
    assert osp.NegativeLogLikelihood(scan)(result.basis) < flat(scan.data).size


def test_a_run_that_has_to_keep_its_guard_says_that_it_missed_the_minimum(monkeypatch):
    monkeypatch.setattr("odl_spectral._solvers.pdhg.step_sizes._MARGIN", 0.03)
    scan = small_scan()
    with pytest.warns(osp.SpectralWarning, match="not the minimum"):
        osp.reconstruct(scan, penalties=huber_penalties(scan.model, 0.01), iterations=35, tolerance=0)


@pytest.mark.slow
def test_a_bound_under_the_likelihood_is_not_biased_by_few_counts():
    model = small_model(32, 400)
    body = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 42, (1, 0.4))])
    truth = body.basis(model.space)
    scan = osp.simulate(model, truth, photons=200)
    inner = osp.Ellipse((0, 0), 25, [1]).mask(model.space)
    bounds = []
    for energy in (50, 100):
        bounds.append(osp.Constraint(energy=energy, gamma=osp.total_variation(osp.Monochromatic(model, energy)(truth))))

    def bias(weights):
        image = osp.reconstruct(scan, constraints=bounds, weights=weights).monochromatic(50, "HU")
        return image.data[inner].mean() - cases.true_hu(body, model.space, 50)[inner].mean()

    plain = bias(None)
    likely = bias("likelihood")
    assert abs(likely) < 25 and abs(plain) > 3 * abs(likely)


@pytest.mark.parametrize("prior", [{"gamma": 60.0}, {"denoiser": smooth}])
def test_corrections_come_with_the_likelihood_only(prior):
    scan = small_scan(pixels=48, views=90)
    data = [part.data.copy() for part in scan.data]
    data[0][:, 40] = 4
    scan = osp.Scan(scan.model, data, photons=scan.photons)
    options = prior | {"iterations": 35, "tolerance": 0}
    with pytest.warns(osp.SpectralWarning, match="cell"):
        mended = osp.reconstruct(scan, weights="likelihood", **options)
    plain = osp.reconstruct(scan, **options)
    truth = DISC.basis(scan.model.space)
    assert mended.corrections and not plain.corrections
    assert relative_error(mended.basis, truth) < relative_error(plain.basis, truth) / 3


@pytest.mark.slow
def test_a_denoiser_works_on_a_long_object_and_in_parts():
    rays = osp.cone_geometry(turn(48), **FAN, bins=40, bin_size=4.2, rows=30)
    model = osp.SpectralModel(
        osp.image_space((24, 24, 12), 4.2), ["water", "bone"], [osp.Channel(rays, s) for s in (LOW, HIGH)]
    )
    scan = osp.simulate(model, DISC, photons=1e6)
    inner = osp.Ellipse((-12, -8), 14, [1]).mask(model.space)
    options = {"denoiser": smooth, "weights": "likelihood", "iterations": 60, "tolerance": 0}
    whole = osp.reconstruct(scan, **options)
    assert np.abs(whole.monochromatic(70, "HU").data[inner].reshape(-1, 12).mean(axis=0)).max() < 15
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("odl_spectral._pipeline.options.plan_volume", lambda *_: VolumePlan(parts=2, limit=None))
        parts = osp.reconstruct(scan, **options)
    assert parts.provenance.options["parts"] == 2 and relative_error(parts.basis, whole.basis) < 0.05


@pytest.mark.slow
def test_a_median_filter_settles():
    scan = osp.simulate(small_model(48, 90), DISC, photons=1e5)
    result = osp.reconstruct(scan, denoiser=lambda images: ndimage.median_filter(images, (1, 3, 3)), iterations=500)
    assert result.converged


@pytest.mark.slow
@TOO_STRONG
def test_a_smooth_denoiser_still_meets_the_tolerance():
    scan = small_scan()
    limit = osp.reconstruct(scan, denoiser=smooth, iterations=600, tolerance=0)
    assert relative_error(osp.reconstruct(scan, denoiser=smooth).basis, limit.basis) < 1e-3


@pytest.mark.parametrize("method", ["ncpd", "cpd"])
def test_the_papers_methods_refuse_the_likelihood(method):
    with pytest.raises(osp.InputError, match="least squares, as in the paper"):
        osp.reconstruct(small_scan(), method, 10.0, weights="likelihood")
