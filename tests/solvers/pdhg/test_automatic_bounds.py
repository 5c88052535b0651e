"""Bounds that are chosen from the data."""

import dataclasses
import math

import numpy as np
import pytest
from helpers import DISC, ENERGIES, FAN, HIGH, LOW, relative_error, small_model, small_scan, turn

import odl_spectral as osp
from odl_spectral._odl.model import forward_of
from odl_spectral._solvers.pdhg.automatic_bounds import choose_constraints, estimate_multipliers
from odl_spectral._solvers.pdhg.linearisation.linear_map import LinearMap

IODINE = osp.Material("iodine", formula="I", density=0.01)
MEAN_ENERGY = np.mean([np.average(ENERGIES, weights=spectrum.photons * ENERGIES) for spectrum in (LOW, HIGH)])


def constraints_for(materials, second_detector_bins=16):
    channels = [
        osp.Channel(osp.fan_geometry(turn(4), **FAN, bins=bins, bin_size=10.0), spectrum)
        for bins, spectrum in ((16, LOW), (second_detector_bins, HIGH))
    ]
    return choose_constraints(forward_of(osp.SpectralModel(osp.image_space((8, 8), 12.5), materials, channels)))


def test_two_energies_are_bounded_and_then_the_contrast_agents():
    low, high, agent = constraints_for(["water", IODINE, "bone"])
    assert low.energy == pytest.approx(0.75 * MEAN_ENERGY, abs=2.5)
    assert high.energy == pytest.approx(1.5 * MEAN_ENERGY, abs=2.5)
    assert agent == osp.Constraint(material="iodine", nonnegative=False)
    assert constraints_for(["water", "bone"]) == [low, high]


def test_a_narrow_second_detector_adds_only_the_sign_of_a_soft_image():
    soft = constraints_for(["water", "bone"], second_detector_bins=10)[-1]
    assert soft.energy == pytest.approx(MEAN_ENERGY / 3, abs=2.5)
    assert soft.gamma == math.inf and soft.nonnegative


def test_the_multiplier_is_the_rms_of_the_backprojected_noise_whatever_smooth_misfit_is_added():
    acquisition = forward_of(small_model(32, 48, "float64")).acquisition
    linear = LinearMap(acquisition, [np.ones((1, *shape)) for shape in acquisition.shapes])
    noise = np.random.default_rng(1).standard_normal((2, 48, 64))
    expected = np.sqrt(np.mean(linear.transpose(list(noise)) ** 2))
    found = estimate_multipliers(
        linear,
        list(noise + 10),
        mixing=np.array([[2.0]]),
        whitening=np.eye(1),
        support=np.ones((32, 32), bool),
        water=0,
    )
    assert found == pytest.approx([expected / 2], rel=0.1)


def test_more_smoothing_gives_tighter_bounds():
    scan = small_scan()
    options = {"weights": "uniform", "iterations": 40, "tolerance": 0}
    plain = osp.reconstruct(scan, **options).constraints[0]
    smooth = osp.reconstruct(scan, smoothing=4, **options).constraints[0]
    assert smooth.gamma < plain.gamma


def test_the_reported_bounds_give_the_same_images_again():
    scan = small_scan()
    chosen = osp.reconstruct(scan, weights="uniform", tolerance=1e-4)
    again = osp.reconstruct(scan, constraints=chosen.constraints, tolerance=1e-4)
    assert relative_error(again.basis, chosen.basis) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("photons", [2e4, 1e6])
@pytest.mark.parametrize("phantom", [DISC, osp.paper_phantom("disc"), osp.paper_phantom("de472")])
def test_chosen_bounds_are_near_the_best_of_a_sweep(phantom, photons):
    model = small_model(64, 80) if phantom is DISC else osp.paper_model("small", coarsen=2)
    truth = phantom.basis(model.space)
    scan = osp.simulate(model, truth, photons=photons)
    monochromatic = osp.Monochromatic(model, 70)

    def error_and_bounds(constraints):
        x = model.domain.zero()
        report = osp.preconditioned(x, model, scan.data, 150, constraints=constraints, tolerance=0)
        return monochromatic(x - truth).norm(), report.constraints

    energies = [bound.energy for bound in osp.reconstruct(scan, iterations=1, tolerance=0).constraints]
    chosen_error, bounds = error_and_bounds([osp.Constraint(energy=energy) for energy in energies])
    errors = []
    for factor in (0.99, 1.01, 1.03, 1.1):
        error, _ = error_and_bounds([dataclasses.replace(bound, gamma=factor * bound.gamma) for bound in bounds])
        errors.append(error)
    assert chosen_error < 1.25 * min(errors)
