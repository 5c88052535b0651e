"""The multiresolution start, and the initial rounds."""

from unittest import mock

import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, likelihood_for, small_model, small_scan, turn
from solvers.pwls.common import run_of

import odl_spectral as osp
from odl_spectral._odl.model import forward_of
from odl_spectral._solvers.pwls.round import Round
from odl_spectral._solvers.pwls.run import PWLS
from odl_spectral._solvers.pwls.settings import Settings
from odl_spectral._solvers.pwls.start import InitialRounds, can_halve, halve_resolution, upsample
from odl_spectral._solvers.state import iterate


def settings_for(shape):
    return Settings(support=np.ones(shape, bool), tolerance=0)


@pytest.mark.parametrize("shape", [(57, 60), (28, 28, 9)])
def test_at_half_the_resolution_a_smooth_object_still_fits_its_readings(shape):
    cells = FAN | {"bins": 75, "bin_size": 2.2}
    rays = osp.fan_geometry(turn(90), **cells) if len(shape) == 2 else osp.cone_geometry(turn(40), rows=9, **cells)
    bowtie = LOW.filtered("Al", np.linspace(-2, 2, 75) ** 2)
    model = osp.SpectralModel(osp.image_space(shape, 100 / shape[0]), ["water"], [osp.Channel(rays, bowtie)])

    def blob(axes):
        x, y, *z = np.ix_(*axes)
        slope = 1 + z[0] / 40 if z else 1
        return (np.exp(-((x - 6) ** 2 + y**2) / 500) * slope)[None].astype("f4")

    fine_images = blob(forward_of(model).grid.axes)
    coarse, _ = halve_resolution(likelihood_for(osp.simulate(model, fine_images, photons=1e9)), settings_for(shape))
    images = blob(coarse.model.grid.axes)
    assert np.abs(np.exp(-coarse.model(images)[0]) - coarse.readings[0].transmission).max() <= 0.015
    assert np.abs(upsample(images, shape) - fine_images)[..., 1:].max() <= 0.06


def test_upsampling_is_exact_for_a_ramp_and_leaves_an_axis_that_was_not_halved():
    x, y, z = np.ix_(2 * np.arange(4) + 0.5, 2 * np.arange(5) + 0.5, np.arange(3))
    fine = upsample((x + 10 * y + 100 * z)[None], (8, 9, 3))[0]
    x, y, z = np.ix_(np.clip(np.arange(8), 0.5, 6.5), np.clip(np.arange(9), 0.5, 8.5), np.arange(3))
    assert fine == pytest.approx(x + 10 * y + 100 * z)


def test_the_coarse_support_and_window_cover_the_fine_ones():
    support = np.zeros((9, 9), bool)
    support[[3, 8], [4, 8]] = True
    settings = Settings(support=support, tolerance=0, smoothing=3.0, window=np.s_[3:7, :])
    _, coarse = halve_resolution(likelihood_for(small_scan(pixels=9)), settings)
    assert np.argwhere(coarse.support).tolist() == [[1, 2], [4, 4]]
    assert coarse.window == np.s_[1:4, 0:5]
    assert (coarse.smoothing, coarse.tolerance) == (3.0, 0.002)


@pytest.mark.parametrize(("pixels", "bins", "expected"), [(56, 56, True), (55, 112, False), (56, 55, False)])
def test_only_56_pixels_and_bins_are_halved(pixels, bins, expected):
    assert can_halve(likelihood_for(small_scan(pixels=pixels, bins=bins, bin_size=170 / bins))) == expected


def test_a_run_starts_at_the_coarse_solution_with_a_quarter_of_its_covariance():
    scan = osp.simulate(small_model(56, 60), DISC, photons=1e6)
    run = run_of(scan, 1)
    likelihood, settings = halve_resolution(run._likelihood, run._settings)
    coarse = PWLS(likelihood, likelihood.model.zeros(), settings)
    iterate(coarse, 150)

    state = run.state()
    assert coarse.converged and coarse.discretisation.covariance.all()
    assert np.array_equal(state["images"], upsample(coarse.images, (56, 56)) * run._settings.support)
    assert state["covariance"] == pytest.approx(coarse.discretisation.covariance / 4)
    assert state["cold"] == 0


def test_a_start_that_is_given_is_kept():
    scan = small_scan(pixels=56)
    start = DISC.basis(scan.model.space).asarray()
    run = PWLS(likelihood_for(scan), start.copy(), settings_for((56, 56)))
    run.step()
    assert np.array_equal(run.state()["images"], start)


def test_the_first_round_keeps_a_weak_majoriser_and_the_second_does_not_extrapolate():
    run = run_of(small_scan(pixels=8))
    calls = {}
    with mock.patch.object(Round, "majorise", autospec=True, side_effect=Round.majorise) as majorise:
        for iteration in range(11):
            majorise.reset_mock()
            run.step()
            if majorise.called:
                calls[iteration] = majorise.call_args.kwargs
    second_round = dict.fromkeys(range(5, 10), {"extrapolation": 0})
    assert calls == {0: {"extrapolation": 0, "weight": 0.1}, **second_round, 10: {}}


def test_two_rounds_are_linearised_at_each_rays_own_estimate_which_is_then_freed():
    scan = small_scan(1e9, pixels=8)
    run = run_of(scan)
    (true_paths,) = run._likelihood.model.acquisition.projector.forward(DISC.basis(scan.model.space).asarray())
    for steps in (1, 6):
        iterate(run, steps)
        assert np.abs(run._round._data_hessian.data_term.points[0] - true_paths).max() < 0.5
    iterate(run, 11)
    assert run._round._data_hessian.data_term.points is None
    assert run._initial_rounds._fit_rays.cache_info().currsize == 0


def test_the_unseen_ends_of_a_volume_are_filled_after_the_first_round_only():
    rounds = InitialRounds(likelihood_for(small_scan(pixels=8)), support=np.ones((1, 2, 5), bool))
    volumes = np.arange(10.0).reshape(1, 1, 2, 5)
    is_seen = np.array([[[0, 1, 0, 1, 0], [0, 0, 1, 1, 1]]], bool)
    assert rounds.end_round(volumes, is_seen, 4).ravel().tolist() == [1, 1, 2, 3, 3, 7, 7, 7, 8, 9]
    assert rounds.end_round(volumes, is_seen, 9).ravel().tolist() == list(range(10))


def dual_source_scan():
    """Return a scan whose second channel sees a circle of about 30 mm."""
    wide = osp.Channel(osp.fan_geometry(turn(36), **FAN, bins=48, bin_size=3.5), LOW)
    narrow = osp.Channel(osp.fan_geometry(turn(36), **FAN, bins=26, bin_size=3.5), HIGH)
    model = osp.SpectralModel(osp.image_space((24, 24), 100 / 24), ["water", "bone"], [wide, narrow])
    return osp.simulate(model, DISC, photons=1e6)


def test_beyond_the_narrowest_channel_the_images_become_water_of_the_same_attenuation():
    scan = dual_source_scan()
    likelihood = likelihood_for(scan)
    radii = np.hypot(*scan.model.space.meshgrid)
    everywhere = np.ones((24, 24), bool)
    images = InitialRounds(likelihood, everywhere).end_round(np.ones((2, 24, 24)), everywhere, 9)

    mu_water, mu_bone = likelihood.mean_attenuations[0]
    assert (images[:, radii < 28] == 1).all()
    assert images[0, radii > 32] == pytest.approx(1 + mu_bone / mu_water)
    assert not images[1, radii > 32].any()


def test_the_round_after_a_filled_rim_starts_from_the_filled_images_as_a_resumed_one_does():
    scan = dual_source_scan()
    run = run_of(scan, 10)
    assert not run.images[1, np.hypot(*scan.model.space.meshgrid) > 32].any()
    resumed = run_of(scan)
    resumed.restore(run.state())
    run.step()
    resumed.step()
    assert np.array_equal(run.images, resumed.images)
