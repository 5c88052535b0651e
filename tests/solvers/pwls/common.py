"""Runs and small problems that the tests of the default method share."""

import numpy as np
from helpers import likelihood_for, small_scan, turn

import odl_spectral as osp
from odl_spectral._solvers.pwls.data_term import DataTerm
from odl_spectral._solvers.pwls.run import PWLS
from odl_spectral._solvers.pwls.settings import Settings
from odl_spectral._solvers.state import iterate

# Made-up covariances C and Γ in mm², and a whitening L.
NOISE = np.array([[4.0, -1.5], [-1.5, 0.7]])
GAMMA = np.array([[0.3, 0.05], [0.05, 0.1]])
WHITENING = np.array([[2.0, 0.0], [-0.7, 0.4]])

TUBE = osp.Spectrum.tube(120, filters={"Al": 6})
# 10 mg/ml of an agent, bone, and 5 mg/ml of the agent.
INSERTS = [
    osp.Ellipse((55, 0), 22, (0, 0, 1)),
    osp.Ellipse((-40, 35), 22, (-1, 1, 0)),
    osp.Ellipse((-20, -55), 22, (0, 0, 0.5)),
]


def agent_phantom(materials):
    return osp.Phantom(materials, [osp.Ellipse((0, 0), 100, (1, 0, 0)), *INSERTS])


def agent_scan(agent, make_channels, photons, pixels=48, seed=0):
    """Return a scan of the `INSERTS` in water, by the channels that `make_channels` gives for its rays."""
    rays = osp.fan_geometry(
        turn(2 * pixels), source_to_axis=600, source_to_detector=1000, bins=2 * pixels, bin_size=190 / pixels
    )
    space = osp.image_space((pixels, pixels), 220 / pixels)
    model = osp.SpectralModel(space, ["water", "bone", agent], make_channels(rays))
    return osp.simulate(model, agent_phantom(model.materials), photons=photons, seed=seed)


def agent_means(result):
    """Return the agent's concentration in each of the `INSERTS`, in mg/ml."""
    image = result.concentration(result.materials[2].name)
    return [osp.region_statistics(image, insert.mask(result.space, margin=8)).mean for insert in INSERTS]


def run_of(scan, steps=0, tolerance=0, history=None):
    """Return a run from zero, after so many steps."""
    likelihood = likelihood_for(scan)
    settings = Settings(support=likelihood.model.acquisition.scanned_circle(), tolerance=tolerance)
    run = PWLS(likelihood, likelihood.model.zeros(), settings, history)
    iterate(run, steps)
    return run


def tiny_likelihood():
    """Return the likelihood of 8 × 8 pixels of water and bone, which is small enough for dense matrices."""
    return likelihood_for(small_scan(1e5, pixels=8, dtype="float64"))


def tiny_data_term():
    return DataTerm(tiny_likelihood(), NOISE, GAMMA)


def tiny_images():
    """Return positive images for `tiny_likelihood`, which do not fit its readings."""
    return np.random.default_rng(0).uniform(0.5, 1, (2, 8, 8)) * np.array([0.6, 0.05])[:, None, None]


def projector_matrix(acquisition):
    """Return A, ``[ray, pixel]``, for a single set of rays."""
    pixels = np.prod(acquisition.grid.shape)
    (paths,) = acquisition.projector.forward(np.eye(pixels).reshape(pixels, *acquisition.grid.shape))
    return paths.reshape(pixels, -1).T


def stated_weights_and_estimates(likelihood, point, noise=NOISE, gamma=GAMMA):
    """Return the method page's W ``[ray, material, material]`` and p̂ ``[ray, material]`` at the `point` p₀."""
    score, information = likelihood.score_and_information(0, point, slice(None))
    covariance = np.linalg.inv(np.moveaxis(information, -1, 0))
    weights = np.linalg.inv(covariance + noise + 3 * gamma)
    estimates = point.reshape(len(point), -1).T + np.einsum("nab,bn->na", covariance, score)
    return weights, estimates


def matrix_of(function, shape):
    """Return the matrix of a linear `function` of arrays of this shape."""
    units = np.eye(np.prod(shape))
    return np.array([function(unit.reshape(shape)).ravel() for unit in units]).T
