"""The Cramér–Rao bound against repeated noise, and what it says about the object."""

import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, likelihood_for, small_model, turn

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._statistics.cramer_rao import cramer_rao_bound, undetermined_message
from odl_spectral._statistics.ray_fit import fit_by_least_squares

WATER = osp.Phantom(["water"], [osp.Ellipse((0, 0), 40, [1])])
NOTHING = osp.Phantom(["water"], [osp.Ellipse((0, 0), 40, [0])])


def bound_for(model, phantom=WATER, photons=1e5):
    return cramer_rao_bound(likelihood_for(osp.simulate(model, phantom, photons=photons)))


def region_weights(views, bins, radius):
    """Return the weights ``[bin]`` by which parallel rays 1 mm apart give the mean over a disc about the axis.

    They are the disc's own projection under Ramachandran and Lakshminarayanan's ramp filter, with no window.
    """
    positions = np.arange(bins) - (bins - 1) / 2
    chords = 2 * np.sqrt(np.maximum(radius**2 - positions**2, 0))
    lags = np.abs(np.subtract.outer(np.arange(bins), np.arange(bins)))
    ramp = np.where(lags % 2, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0) + np.eye(bins) / 4
    return np.pi / views * ramp @ chords / chords.sum()


def test_the_bound_is_the_scatter_of_a_regions_mean_under_repeated_noise():
    views = 24
    repeats = 200
    rays = osp.parallel_geometry(turn(views), bins=100, bin_size=1.0)
    channels = [osp.Channel(rays, LOW), osp.Channel(rays, HIGH)]
    model = osp.SpectralModel(osp.image_space((96, 96), 1.0), ["water", "bone"], channels)
    noiseless = array_scan_of(osp.simulate(model, WATER)).as_transmission()
    expected = 1e6 * np.array([np.tile(readings.transmission, (repeats, 1)) for readings in noiseless.readings])

    data = np.log(1e6 / np.random.default_rng(0).poisson(expected)).astype(np.float32)
    paths = fit_by_least_squares(noiseless.model, data, np.ones_like(data))
    means = (paths @ region_weights(views, 100, radius=5)).reshape(2, repeats, views).sum(axis=-1)
    assert means.mean(axis=1) == pytest.approx([1, 0], abs=0.005)
    assert bound_for(model, photons=1e6).errors(10) == pytest.approx(means.std(axis=1, ddof=1), rel=0.15)


def test_a_slice_of_a_cone_beam_gains_from_each_row_that_crosses_it():
    fan = small_model(24, 36)
    row_height = 85 / 24
    cone = osp.cone_geometry(turn(36), **FAN, bins=48, bin_size=row_height, rows=4)
    space = osp.image_space((24, 24, 2), (100 / 24, 100 / 24, 2 * row_height / 1.5))  # two rows to a slice
    volume = osp.SpectralModel(space, fan.materials, [osp.Channel(cone, LOW), osp.Channel(cone, HIGH)])
    assert bound_for(volume).covariance == pytest.approx(bound_for(fan).covariance / 2, rel=0.03)


def test_the_objects_width_and_level_are_those_of_a_disc_of_water():
    bound = bound_for(small_model())
    assert bound.width == pytest.approx(80, rel=0.05)
    assert bound.levels[0] == pytest.approx(1, rel=0.05)
    assert 0.25 < bound.levels[1] < 0.45
    assert bound.has_clear_shadow and not bound.is_air


@pytest.mark.parametrize("photons", [None, 100])
def test_an_empty_scan_is_air_and_gets_no_warning(photons):
    model = small_model()
    bound = bound_for(model, NOTHING, photons)
    assert bound.is_air and not bound.has_clear_shadow
    assert undetermined_message(model.materials, bound) is None


def test_materials_are_called_undetermined_only_with_few_photons():
    model = small_model()
    assert undetermined_message(model.materials, bound_for(model, photons=1e6)) is None
    message = undetermined_message(model.materials, bound_for(model, photons=300))
    assert message.startswith("the data cannot determine 'water' (± ")
    assert "and 'bone'" in message
