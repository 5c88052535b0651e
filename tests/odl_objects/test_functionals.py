"""The paper's functionals, against convex analysis and against brute force."""

import numpy as np
import odl
import pytest
from helpers import flat, random_element
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import odl_spectral as osp

FIELDS = odl.uniform_discr([0, 0], [1, 3], (2, 3)) ** 2  # weighted by its cell size
RADIUS = 1.5


def make_functionals(radius=RADIUS):
    data = random_element(FIELDS, 7)
    weights = random_element(FIELDS, 8, low=0)
    weights[0].data[0, 0] = 0
    return {
        "least squares": osp.LeastSquares(data),
        "weighted least squares": osp.LeastSquares(data, weights=weights),
        "non-negativity": osp.NonNegativity(FIELDS),
        "ball": osp.TVBall(FIELDS, radius),
    }


def as_field(vector):
    return FIELDS.element(vector.reshape(2, 2, 3))


def room_in_ball(vector):
    """Return the radius less the sum of the lengths, which are smoothed at zero for SciPy's sake."""
    squares = (vector.reshape(2, -1) ** 2).sum(axis=0)
    return RADIUS - np.sqrt(squares + 1e-12).sum()


#: The sets of the two indicators, as SciPy's constraints.
CONSTRAINTS = {
    "non-negativity": {"type": "ineq", "fun": lambda vector: vector},
    "ball": {"type": "ineq", "fun": room_in_ball},
}


@given(seed=st.integers(0, 1000), step=st.floats(0.01, 100), radius=st.floats(0, 8))
def test_proximals_satisfy_moreaus_identity_and_fenchels_equality(seed, step, radius):
    x = random_element(FIELDS, seed)
    for functional in make_functionals(radius).values():
        conjugate = functional.convex_conj
        primal = functional.proximal(step)(x)
        dual = conjugate.proximal(1 / step)(x / step)
        assert flat(primal + step * dual) == pytest.approx(flat(x), abs=1e-12)
        assert functional(primal) + conjugate(dual) == pytest.approx(primal.inner(dual), abs=1e-9)


@pytest.mark.parametrize("name", make_functionals())
def test_proximals_agree_with_brute_force(name):
    functional = make_functionals()[name]
    x = random_element(FIELDS, 3)
    step = 0.7

    def objective(vector):
        field = as_field(vector)
        proximity = (field - x).norm() ** 2 / (2 * step)
        return proximity if name in CONSTRAINTS else proximity + functional(field)

    options = {"ftol": 1e-12, "maxiter": 150}
    best = minimize(objective, flat(x) / 10, constraints=CONSTRAINTS.get(name, ()), method="SLSQP", options=options)
    assert flat(functional.proximal(step)(x)) == pytest.approx(best.x, abs=2e-4)


@pytest.mark.parametrize("name", ["least squares", "ball", "non-negativity"])
def test_a_step_for_each_entry_gives_the_minimiser_in_that_metric(name):
    space = odl.ProductSpace(osp.image_space((3, 2), 1.0, dtype="float64"), 2)
    x = random_element(space, 1)
    data = random_element(space, 2)
    steps = space.element([random_element(space[0], 3, low=0.2)] * 2)
    functionals = {
        "least squares": osp.LeastSquares(data),
        "ball": osp.TVBall(space, RADIUS),
        "non-negativity": osp.NonNegativity(space),
    }
    functional = functionals[name]

    def objective(vector):
        proximity = np.sum((vector - flat(x)) ** 2 / flat(steps))
        return proximity if name in CONSTRAINTS else proximity + np.sum((vector - flat(data)) ** 2)

    options = {"ftol": 1e-13, "maxiter": 1000}
    best = minimize(objective, flat(x), constraints=CONSTRAINTS.get(name, ()), method="SLSQP", options=options)
    assert flat(functional.proximal(steps)(x)) == pytest.approx(best.x, abs=2e-3)

    dual = functional.convex_conj.proximal(space.one() / steps)(x / steps)
    assert flat(steps * dual) == pytest.approx(flat(x) - best.x, abs=2e-3)


@pytest.mark.parametrize("name", make_functionals())
def test_proximals_allow_an_aliased_output_and_flat_regions(name):
    functional = make_functionals()[name]
    for proximal in (functional.proximal(0.5), functional.convex_conj.proximal(0.5)):
        for x in (random_element(FIELDS), FIELDS.zero()):
            expected = proximal(x)
            proximal(x, out=x)
            assert x == expected
            assert np.isfinite(flat(x)).all()


def test_indicators_are_infinite_outside():
    ones = FIELDS.one()  # six vectors of length √2, which add up to 8.49
    assert osp.TVBall(FIELDS, 8.4)(ones) == np.inf
    assert osp.TVBall(FIELDS, 8.5)(ones) == 0
    assert osp.NonNegativity(FIELDS)(-ones) == np.inf


def test_conjugates_are_infinite_outside_their_domains():
    functionals = make_functionals()
    assert functionals["weighted least squares"].convex_conj(FIELDS.one()) == np.inf
    assert functionals["non-negativity"].convex_conj(FIELDS.one()) == np.inf


def test_the_gradient_of_least_squares_agrees_with_finite_differences():
    functional = make_functionals()["weighted least squares"]
    x = random_element(FIELDS)
    direction = random_element(FIELDS, 1)
    difference = functional(x + 1e-4 * direction) - functional(x - 1e-4 * direction)
    assert functional.gradient(x).inner(direction) == pytest.approx(difference / 2e-4)


def test_steps_that_a_proximal_cannot_take_are_refused():
    ball = osp.TVBall(FIELDS, RADIUS)
    with pytest.raises(osp.InputError, match="must be positive everywhere"):
        ball.proximal(FIELDS.zero())
    with pytest.raises(osp.InputError, match="not between a pixel's components"):
        ball.proximal([1.0, 2.0])(FIELDS.one())
