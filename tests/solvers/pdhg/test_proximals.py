"""Each prior's proximal, called until its inner iteration has settled, against an independent solution."""

import math

import numpy as np
import odl
import pytest
from helpers import small_model
from scipy.optimize import minimize

import odl_spectral as osp
from odl_spectral._odl.model import forward_of
from odl_spectral._solvers.pdhg.priors.bounds import Bounds
from odl_spectral._solvers.pdhg.priors.combined import Combined
from odl_spectral._solvers.pdhg.priors.denoiser import Denoiser
from odl_spectral._solvers.pdhg.priors.penalties import Penalties

METRIC = np.array([[2.0, -0.6], [-0.6, 0.5]])


@pytest.fixture(scope="module")
def model():
    """Bounds take only the materials and the precision from it."""
    return forward_of(small_model(4, 4, "float64"))


def random_point(shape):
    return np.random.default_rng(0).normal(0.5, 1, (2, *shape))


def settle(prior, point, calls=60):
    for _ in range(calls):
        images = prior.proximal(point, METRIC)
    return images


def total_variation(image):
    differences = [np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in range(image.ndim)]
    return np.sqrt(np.sum(np.square(differences), axis=0) + 1e-14).sum()


def proximal_by_slsqp(point, slack, penalty=lambda images: 0.0):
    """Minimise penalty(x) + ½‖x - point‖² in the inverse metric, subject to slack(x) >= 0."""

    def objective(values):
        move = values.reshape(2, -1) - point.reshape(2, -1)
        return np.sum(move * np.linalg.solve(METRIC, move)) / 2 + penalty(values.reshape(point.shape))

    constraint = {"type": "ineq", "fun": lambda values: slack(values.reshape(point.shape))}
    found = minimize(objective, point.ravel(), constraints=constraint, method="SLSQP", options={"ftol": 1e-10})
    return found.x.reshape(point.shape)


@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 2)])
def test_bounds_project_onto_the_images_that_meet_them(model, shape):
    point = random_point(shape)
    gamma = 0.8 * total_variation(point[1])
    constraints = [
        osp.Constraint(material="bone", gamma=gamma, nonnegative=False),
        osp.Constraint(material="water", gamma=math.inf),
    ]
    expected = proximal_by_slsqp(point, lambda x: np.append(x[0], gamma - total_variation(x[1])))
    assert settle(Bounds(model, constraints, np.ones(shape, bool), 1.0), point) == pytest.approx(expected, abs=2e-3)


def test_a_penalty_counts_by_the_cell_volume_of_its_space():
    domain = odl.uniform_discr([0, 0], [6, 6], (3, 4)) ** 2  # cells of volume 3
    penalty = (0.1 * odl.functionals.L2NormSquared(domain), odl.IdentityOperator(domain))
    point = random_point((3, 4))
    expected = np.linalg.solve(np.eye(2) + 2 * 0.1 * 3 * METRIC, point.reshape(2, -1))
    found = settle(Penalties([penalty], np.ones((3, 4), bool)), point, calls=3)
    assert found.reshape(2, -1) == pytest.approx(expected, abs=1e-4)


def test_combined_priors_give_the_proximal_of_their_sum(model):
    support = np.ones((3, 4), bool)
    point = random_point((3, 4))
    domain = osp.image_space((3, 4), 1.0, dtype="float64") ** 2
    penalty = (0.3 * odl.functionals.L2NormSquared(domain), odl.IdentityOperator(domain))
    sign = osp.Constraint(material="water", gamma=math.inf)
    prior = Combined([Penalties([penalty], support), Bounds(model, [sign], support, 1.0)], like=point)
    expected = proximal_by_slsqp(point, lambda x: x[0].ravel(), lambda x: 0.3 * np.sum(x**2))
    assert settle(prior, point, calls=15) == pytest.approx(expected, abs=2e-3)


def test_a_denoiser_is_averaged_with_the_identity_on_the_support():
    support = np.array([[True, False]])
    found = Denoiser(lambda images: images + 1, support).proximal(np.ones((2, 1, 2)), METRIC)
    assert found.tolist() == [[[1.5, 0.0]], [[1.5, 0.0]]]
