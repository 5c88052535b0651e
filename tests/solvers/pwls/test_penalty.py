"""The penalty and its majoriser, against the method page's formula with the page's own numbers."""

import dataclasses

import cases
import numpy as np
import pytest
from helpers import small_model, small_scan
from scipy import ndimage
from solvers.pwls.common import run_of

from odl_spectral._solvers.pwls import majoriser as majoriser_module
from odl_spectral._solvers.pwls.certainty import Certainty
from odl_spectral._solvers.pwls.majoriser import Majoriser
from odl_spectral._solvers.pwls.penalty import Penalty, make_penalty
from odl_spectral._solvers.pwls.tensors import apply_to_eigenvalues

MATERIALS = [*small_model().materials, cases.IODINE]
LEVELS = np.array([1.0, 0.4, 2.0])
WHITENING = np.array([[1.0, 0, 0], [-0.5, 0.3, 0], [0.4, -1.0, 0.6]])


def phi(v):
    """Return an antiderivative of ½ (1 + v/δ²)^−q."""
    delta = 0.007
    q = 0.65
    return delta**2 / (2 - 2 * q) * (1 + v / delta**2) ** (1 - q)


def psi(v, gamma, kappa):
    """Return an antiderivative of ½ γ (1 + v/δ′²)^−½ (1 + v/κ²)^−½."""
    delta = 0.002
    return gamma * delta * kappa * np.log(np.sqrt(v + delta**2) + np.sqrt(v + kappa**2))


def stated_penalty(z, certainty, smoothing=1.0):
    """Return the penalty of whitened images, with SciPy's filter and LAPACK's eigenvalues."""
    dimensions = z.ndim - 1
    lengths = np.linalg.norm(certainty.whitening, axis=1)
    total = 0
    for axis in range(1, z.ndim):
        differences = np.diff(z, axis=axis, append=z.take([-1], axis))
        products = np.einsum("a...,b...->...ab", differences, differences)
        S = ndimage.uniform_filter(products, [3] * dimensions + [1, 1], mode="nearest")
        T = S / certainty.variance[..., None, None]
        f = phi(np.linalg.eigvalsh(T)).sum(axis=-1)
        if len(z) == 3:
            r = np.max(certainty.typical_noise * lengths / LEVELS)
            eta = max(r**4 / (1 + r**4), 0.09)
            u = certainty.whitening / lengths[:, None]
            v = np.einsum("ka,...ab,kb->...k", u, T, u)
            f += eta * psi(v, gamma=np.array([10, 10, 13]), kappa=np.array([0.01, 0.01, 0.05])).sum(axis=-1)
        total += np.sum(certainty.curvature * certainty.variance * f)
    return 400 * smoothing**2 / dimensions * total


def made_up_problem(materials, shape, noise=1.0):
    """Return a certainty, and images whose differences run from far below δ σ to far above κ σ."""
    rng = np.random.default_rng(0)
    certainty = Certainty(
        whitening=WHITENING[:materials, :materials],
        curvature=rng.uniform(1, 3, shape),
        variance=rng.uniform(0.5, 2, shape),
        least_curvature=0.0,
        typical_noise=np.float64(noise),
    )
    z = rng.standard_normal((materials, *shape)) * np.logspace(-3.5, -0.5, shape[-1])
    return certainty, z


def majoriser_at(z, certainty, smoothing=1.0, weight=1.0):
    majoriser = Majoriser(make_penalty(MATERIALS[: len(z)], LEVELS[: len(z)], certainty, smoothing), certainty)
    majoriser.update(z, weight)
    return majoriser


@pytest.mark.parametrize(
    ("materials", "shape", "smoothing", "noise"),
    [(2, (4, 9), 1.0, 1.0), (2, (3, 3, 7), 0.5, 1.0), (3, (4, 9), 2.0, 0.8), (3, (4, 9), 1.0, 0.1)],
    ids=["two materials", "a volume", "a noisy third material", "the least eta"],
)
def test_the_majorisers_gradient_is_that_of_the_stated_penalty_in_every_pixel(materials, shape, smoothing, noise):
    certainty, z = made_up_problem(materials, shape, noise)
    expected = np.empty(z.size)
    for n, unit in enumerate(np.eye(z.size).reshape(-1, *z.shape)):
        above = stated_penalty(z + 1e-6 * unit, certainty, smoothing)
        below = stated_penalty(z - 1e-6 * unit, certainty, smoothing)
        expected[n] = (above - below) / 2e-6
    gradient = majoriser_at(z, certainty, smoothing).apply_hessian(z)
    assert gradient.ravel() == pytest.approx(expected, rel=1e-4, abs=1e-4)


def test_in_a_run_the_majoriser_touches_the_stated_penalty_and_lies_above_it():
    current = run_of(small_scan(1e4, dtype="float64"), 13)._round
    current.majorise(extrapolation=0.0)
    z = current._whitened
    move = np.random.default_rng(0).standard_normal(z.shape)
    slope = np.vdot(current._majoriser.apply_hessian(z), move)
    curvature = np.vdot(current._majoriser.apply_hessian(move), move)

    def rise(t):
        return stated_penalty(z + t * move, current.certainty) - stated_penalty(z, current.certainty)

    step = 1e-6 * z.std()
    assert (rise(step) - rise(-step)) / (2 * step) == pytest.approx(slope, rel=1e-3)
    for t in z.std() * np.array([-0.1, -1e-3, 1e-4, 1e-2]):
        assert rise(t) <= t * slope + t**2 * curvature / 2


def test_a_weight_scales_the_majoriser():
    certainty, z = made_up_problem(2, (4, 9))
    whole = majoriser_at(z, certainty).hessian.weights
    assert majoriser_at(z, certainty, weight=0.1).hessian.weights == pytest.approx(0.1 * whole)


def test_tiles_give_the_weights_of_the_whole_image(monkeypatch):
    certainty, z = made_up_problem(3, (17, 14))
    whole = majoriser_at(z, certainty).hessian.weights
    monkeypatch.setattr(majoriser_module, "_TILE_PIXELS", 25)
    monkeypatch.setattr(majoriser_module, "_LEAST_TILE_SIDE", 5)
    assert len(majoriser_module._cut_into_tiles((17, 14))) == 12
    assert majoriser_at(z, certainty).hessian.weights == pytest.approx(whole)


def test_a_new_term_needs_only_its_weights():
    class Tikhonov:
        """The term ½ tr T, which smooths edges with the full strength of a flat area."""

        def weights(self, tensors):
            return apply_to_eigenvalues(np.ones_like, tensors)

    certainty, z = made_up_problem(2, (4, 9))
    certainty = dataclasses.replace(certainty, curvature=np.ones((4, 9)))
    usual = make_penalty(MATERIALS[:2], LEVELS[:2], certainty, 1.0)
    extended = Majoriser(Penalty(usual.strength, [*usual.terms, Tikhonov()]), certainty)
    extended.update(z, 1.0)
    added = extended.apply_hessian(z) - majoriser_at(z, certainty).apply_hessian(z)
    assert added == pytest.approx(-200 * np.array([ndimage.laplace(image, mode="nearest") for image in z]))
