"""Penalties and denoisers of the user's own."""

import signal

import numpy as np
import odl
import pytest
from helpers import DISC, DenseModel, flat, huber_penalties, relative_error, small_scan, small_stack
from odl import functionals
from scipy import ndimage
from scipy.optimize import minimize

import odl_spectral as osp

N = 8


def minimiser(scan, penalty, bounds=None, weights=1.0):
    """L-BFGS-B on dense matrices. `penalty` gives a value and a gradient for fields [material, axis, pixel]."""
    dense = DenseModel(scan.model)
    data = flat(scan.data)

    def objective(b):
        residual = dense.g(b) - data
        value, slope = penalty((b.reshape(2, -1) @ dense.gradient.T).reshape(2, 2, -1))
        gradient = dense.jacobian(b).T @ (weights * residual) + (slope.reshape(2, -1) @ dense.gradient).ravel()
        return np.sum(weights * residual**2) / 2 + value, gradient

    options = {"ftol": 1e-16, "gtol": 1e-10, "maxiter": 20000, "maxfun": 40000, "maxcor": 40}
    return minimize(objective, np.full(2 * N * N, 0.2), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def huber(strength, width=0.05):
    def penalty(fields):
        lengths = np.linalg.norm(fields, axis=1, keepdims=True)
        values = np.where(lengths < width, lengths**2 / (2 * width), lengths - width / 2)
        return strength * values.sum(), strength * fields / np.maximum(lengths, width)

    return penalty


def solve(scan, **options):
    x = scan.model.domain.zero()
    osp.preconditioned(x, scan.model, scan.data, 400, support=None, tolerance=0, **options)
    return flat(x)


def assert_close(found, expected):
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def scan():
    return small_scan(2e4, pixels=N, views=24, dtype="float64")


def test_huber_and_a_box_reach_an_independent_minimiser(scan):
    box = functionals.IndicatorBox(scan.model.domain, 0, 0.9), odl.IdentityOperator(scan.model.domain)
    found = solve(scan, penalties=[*huber_penalties(scan.model, 2e-3), box])
    assert_close(found, minimiser(scan, huber(2e-3), [(0, 0.9)] * found.size))
    assert (found.min(), found.max()) == (0, 0.9)


@pytest.mark.slow
def test_a_nuclear_norm_across_materials_reaches_an_independent_minimiser(scan):
    def nuclear(fields):
        left, values, right = np.linalg.svd(np.moveaxis(fields, -1, 0))
        rounded = np.hypot(values, 1e-5)
        return 1e-3 * rounded.sum(), 1e-3 * np.moveaxis(left * (values / rounded)[:, None] @ right, 0, -1)

    L = odl.DiagonalOperator(osp.Gradient(scan.model.space), 2)
    assert_close(solve(scan, penalties=[(1e-3 * functionals.NuclearNorm(L.range, 1, 1), L)]), minimiser(scan, nuclear))


@pytest.mark.slow
def test_penalties_count_in_the_users_weighted_space_and_rays_by_their_weights(scan):
    space = odl.uniform_discr([-50, -50], [50, 50], (N, N))
    model = osp.SpectralModel(space, scan.model.materials, scan.model.channels)
    weights = np.exp(-flat(scan.data))
    found = solve(
        osp.Scan(model, scan.data),
        penalties=huber_penalties(model, 2e-3 / space.cell_volume),
        weights=list(weights.reshape(2, 24, -1)),
    )
    assert_close(found, minimiser(scan, huber(2e-3), weights=weights))


@pytest.mark.slow
def test_penalties_combine_with_given_bounds(scan):
    signs = [osp.Constraint(material=name, gamma=np.inf) for name in ("water", "bone")]
    found = solve(scan, penalties=huber_penalties(scan.model, 2e-3), constraints=signs)
    assert_close(found, minimiser(scan, huber(2e-3), [(0, None)] * found.size))


@pytest.mark.slow
def test_a_denoiser_that_changes_nothing_leaves_the_problem_as_it_is(scan):
    found = solve(scan, penalties=huber_penalties(scan.model, 2e-3), denoiser=lambda images: images)
    assert_close(found, minimiser(scan, huber(2e-3)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "denoiser", [lambda b: ndimage.gaussian_filter(b, (0, 0.8, 0.8)), lambda b: ndimage.median_filter(b, (1, 3, 3))]
)
def test_a_denoiser_replaces_the_automatic_prior_and_lowers_the_error(denoiser):
    scan = small_scan(2e4, pixels=48, views=90)
    cleaned = osp.reconstruct(scan, denoiser=denoiser, iterations=150, tolerance=0)
    plain = osp.reconstruct(scan, constraints=[], iterations=150, tolerance=0)
    truth = DISC.basis(scan.model.space)
    assert cleaned.constraints == () and relative_error(cleaned.basis, truth) < 0.7 * relative_error(plain.basis, truth)


@pytest.mark.parametrize(
    ("denoiser", "error", "message"),
    [
        (lambda b: b[0], osp.InputError, "denoiser returned the wrong shape: 24 x 24 for images of 2 x 24 x 24"),
        (lambda b: b * np.nan, osp.InputError, "denoiser returned 1152 values that are NaN"),
        (lambda b: None, osp.InputError, "denoiser must return an array of real numbers, not None"),
        (lambda b: 3 * b, osp.DivergenceError, "the denoiser makes the run diverge"),
        (lambda b: 1.1 * b, osp.DivergenceError, "the denoiser makes the run diverge"),
        ("median", osp.InputError, "denoiser must be a function"),
    ],
)
def test_a_bad_denoiser_is_named_and_x_is_kept(denoiser, error, message):
    scan = small_scan()
    x = 0.5 * scan.model.domain.one()
    with pytest.raises(error, match=message):
        osp.preconditioned(x, scan.model, scan.data, denoiser=denoiser)
    assert x == 0.5 * scan.model.domain.one()


def test_bad_penalties_are_named(scan):
    (g, L), _ = huber_penalties(scan.model, 1.0)

    class Mistaken(odl.ScalingOperator):
        adjoint = odl.IdentityOperator(L.domain)

    for penalties, message in [
        ((g, L), "list of pairs"),
        ([(L, g)], "g must be an ODL functional"),
        ([(functionals.L1Norm(scan.model.range), scan.model)], "L must be linear"),
        ([(g, osp.Gradient(scan.model.space))], "ComponentProjection"),
        ([(functionals.L1Norm(scan.model.space), L)], "g is defined on"),
        ([(g * L, odl.IdentityOperator(L.domain))], "g needs a proximal"),
        ([(functionals.L1Norm(L.domain), Mistaken(L.domain, 2.0))], "adjoint of L is wrong"),
    ]:
        with pytest.raises(osp.InputError, match=message):
            osp.reconstruct(scan, penalties=penalties)
    with pytest.raises(osp.InputError, match='"ncpd" takes no penalties'):
        osp.reconstruct(scan, "ncpd", penalties=[(g, L)])


def test_penalties_act_on_each_slice_of_a_stack():
    stack = small_stack()
    options = {"penalties": huber_penalties(stack.slice(0).model, 2e-3), "iterations": 25, "tolerance": 0}
    assert osp.reconstruct(stack, **options).slice(2).basis == osp.reconstruct(stack.slice(2), **options).basis


@pytest.mark.filterwarnings("ignore:the model does not fit")  # the blur is wide for these pixels
def test_a_checkpoint_resumes_only_under_the_same_priors(tmp_path):
    scan = small_scan()
    calls = []

    def blur(images):
        return ndimage.gaussian_filter(images, (0, 0.5, 0.5))

    def interrupting(images):
        calls.append(1)
        if len(calls) == 45:
            signal.raise_signal(signal.SIGINT)
        return blur(images)

    options = {"gamma": 18.0, "iterations": 60, "tolerance": 0, "penalties": huber_penalties(scan.model, 2e-3)}
    stored = options | {"output": tmp_path / "r.h5"}
    with pytest.raises(KeyboardInterrupt):
        osp.reconstruct(scan, denoiser=interrupting, **stored)
    for other in ({"denoiser": np.abs}, {"denoiser": blur, "penalties": huber_penalties(scan.model, 3e-3)}):
        with pytest.raises(osp.InputError, match="from other options"):
            osp.reconstruct(scan, **stored | other)
    resumed = osp.reconstruct(scan, denoiser=interrupting, **stored)
    assert resumed.basis == osp.reconstruct(scan, denoiser=blur, **options).basis
    assert len(calls) < 70
