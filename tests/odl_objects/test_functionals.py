import numpy as np
import odl
import pytest
from helpers import flat, random_element
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import odl_spectral as osp

FIELDS = odl.uniform_discr([0, 0], [1, 3], (2, 3)) ** 2  # weighted by its cell size


def terms(radius=1.5):
    weights = random_element(FIELDS, 8, low=0)
    weights[0].data[0, 0] = 0
    data = random_element(FIELDS, 7)
    return [
        osp.LeastSquares(data),
        osp.LeastSquares(data, weights=weights),
        osp.NonNegativity(FIELDS),
        osp.TVBall(FIELDS, radius),
    ]


def element(vector):
    return FIELDS.element(vector.reshape(2, 2, 3))


@given(seed=st.integers(0, 1000), step=st.floats(0.01, 100), radius=st.floats(0, 8))
def test_moreaus_identity_and_fenchels_equality(seed, step, radius):
    x = random_element(FIELDS, seed)
    for term in terms(radius):
        primal, dual = term.proximal(step)(x), term.convex_conj.proximal(1 / step)(x / step)
        assert flat(primal + step * dual) == pytest.approx(flat(x), abs=1e-12)
        assert term(primal) + term.convex_conj(dual) == pytest.approx(primal.inner(dual), abs=1e-9)


@pytest.mark.parametrize("which", range(4))
def test_proximals_agree_with_brute_force(which):
    term, x = terms()[which], random_element(FIELDS, 3)
    inside = {2: lambda v: v, 3: lambda v: 1.5 - np.sqrt((v.reshape(2, -1) ** 2).sum(axis=0) + 1e-12).sum()}.get(which)
    found = minimize(
        lambda v: (element(v) - x).norm() ** 2 / (2 * 0.7) + (0 if inside else term(element(v))),
        flat(x) / 10,
        constraints=[{"type": "ineq", "fun": inside}] if inside else [],
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 150},
    )
    assert flat(term.proximal(0.7)(x)) == pytest.approx(found.x, abs=2e-4)


def test_proximals_allow_an_aliased_output_and_flat_regions():
    for term in terms():
        for proximal in (term.proximal(0.5), term.convex_conj.proximal(0.5)):
            for x in (random_element(FIELDS), FIELDS.zero()):
                apart = proximal(x)
                proximal(x, out=x)
                assert x == apart and np.isfinite(flat(x)).all()


def test_indicators_are_infinite_outside():
    assert osp.TVBall(FIELDS, 8.4)(FIELDS.one()) == np.inf and osp.TVBall(FIELDS, 8.5)(FIELDS.one()) == 0
    assert osp.NonNegativity(FIELDS)(-FIELDS.one()) == np.inf


def test_the_gradient_of_least_squares_agrees_with_finite_differences():
    term, x, v = terms()[1], random_element(FIELDS), random_element(FIELDS, 1)
    assert term.gradient(x).inner(v) == pytest.approx((term(x + 1e-4 * v) - term(x - 1e-4 * v)) / 2e-4)


@pytest.mark.parametrize("kind", ["least squares", "ball", "sign"])
def test_a_step_for_each_entry_gives_the_minimiser_in_that_metric(kind):
    space = odl.ProductSpace(osp.image_space((3, 2), 1.0, dtype="float64"), 2)
    x, data = random_element(space, 1), random_element(space, 2)
    steps = space.element([random_element(space[0], 3, low=0.2)] * 2)
    term = {"least squares": osp.LeastSquares(data), "ball": osp.TVBall(space, 1.5), "sign": osp.NonNegativity(space)}[
        kind
    ]
    room = {"ball": lambda v: 1.5 - np.hypot(v[:6], v[6:] + 1e-12).sum(), "sign": lambda v: v}.get(kind, lambda v: 1.0)
    expected = minimize(
        lambda v: np.sum((v - flat(x)) ** 2 / flat(steps) + (kind == "least squares") * (v - flat(data)) ** 2),
        flat(x),
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-13, "maxiter": 1000},
    ).x
    assert flat(term.proximal(steps)(x)) == pytest.approx(expected, abs=2e-3)
    assert flat(steps * term.convex_conj.proximal(space.one() / steps)(x / steps)) == pytest.approx(
        flat(x) - expected, abs=2e-3
    )
