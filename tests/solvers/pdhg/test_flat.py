"""The shortcuts on flat arrays give what ODL gives."""

import odl
import pytest
from helpers import flat, random_element, small_model

import odl_spectral as osp
from odl_spectral._solvers.pdhg.priors.flat import find_closed_form, flat_map

SPACE = osp.image_space((5, 4), 2.0, dtype="float64")
PAIR = SPACE**2
GRADIENT = osp.Gradient(SPACE)
SECOND = odl.ComponentProjection(PAIR, 1)


@pytest.mark.parametrize("operator", [3.0 * (GRADIENT * SECOND), odl.ScalingOperator(PAIR, -2.0), odl.Laplacian(SPACE)])
def test_an_operator_and_its_adjoint_give_what_odl_gives(operator):
    for one in (operator, operator.adjoint):
        x = random_element(one.domain)
        assert flat_map(one)(flat(x)) == pytest.approx(flat(one(x)))


def test_our_own_operators_are_not_called_through_odl(monkeypatch):
    model = small_model(4, 4, "float64")
    operator = osp.Gradient(model.space) * osp.Monochromatic(model, 70)
    x = random_element(operator.domain)
    expected = flat(operator.adjoint(operator(x)))
    monkeypatch.delattr(odl.Operator, "__call__")
    assert flat_map(operator.adjoint)(flat_map(operator)(flat(x))) == pytest.approx(expected)


@pytest.mark.parametrize(
    "g",
    [
        0.3 * odl.functionals.GroupL1Norm(GRADIENT.range),
        2.0 * odl.functionals.Huber(SPACE, 0.2),
        odl.functionals.IndicatorBox(PAIR, -0.1, 0.2),
    ],
)
def test_the_proximal_of_a_conjugate_meets_moreaus_identity(g):
    x = 3.0 * random_element(g.domain)
    moreau = x - 1.7 * g.proximal(1 / 1.7)(x / 1.7)
    assert find_closed_form(g)(1.7)(flat(x)) == pytest.approx(flat(moreau), abs=1e-6)
