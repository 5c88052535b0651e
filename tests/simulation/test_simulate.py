"""The noise of simulated scans, and cells of finite size."""

import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, flat, small_model, turn

import odl_spectral as osp


def test_noise_is_seeded():
    model = small_model()
    first = osp.simulate(model, DISC, photons=1e4, seed=1)
    assert osp.simulate(model, DISC, photons=1e4, seed=1).data == first.data
    assert osp.simulate(model, DISC, photons=1e4, seed=2).data != first.data


def test_the_variance_of_the_counts_is_their_mean():
    model = small_model(views=200)
    mean = 1e4 * np.exp(-flat(osp.simulate(model, DISC).data))
    counts = 1e4 * np.exp(-flat(osp.simulate(model, DISC, photons=1e4, seed=1).data))
    assert np.mean((counts - mean) ** 2 / mean) == pytest.approx(1, abs=0.04)


def test_a_cell_that_counts_nothing_reads_half_a_photon():
    scan = osp.simulate(small_model(), DISC, photons=3)
    assert flat(scan.data).max() == pytest.approx(np.log(3 / 0.5))


def test_windows_share_the_photons():
    base = small_model()
    detectors = [osp.Detector("counting", window=window) for window in ((0, 70), (70, 200))]
    channels = [osp.Channel(base.channels[0].geometry, HIGH, detector) for detector in detectors]
    scan = osp.simulate(osp.SpectralModel(base.space, ["water"], channels), DISC, photons=1e4)
    assert sum(scan.photons) == pytest.approx(1e4)


def intensities_behind_a_ball(rows, split, rays_per_cell):
    """Return the intensities in a cone beam, or in a fan if `rows` is None, with each cell split into smaller ones."""
    cells = {"bins": 10 * split, "bin_size": 15 / split, **FAN}
    if rows is None:
        geometry = osp.fan_geometry(turn(5), curved=True, **cells)
        space = osp.image_space((8, 8), 12.0)
    else:
        geometry = osp.cone_geometry(turn(5), rows=rows * split, **cells)
        space = osp.image_space((8, 8, 4), 12.0)
    model = osp.SpectralModel(space, ["bone"], [osp.Channel(geometry, LOW)])
    ball = osp.Phantom(["bone"], [osp.Ellipse((9, 4, 5), 17, [1])])
    return np.exp(-osp.simulate(model, ball, rays_per_cell=rays_per_cell).data[0].data)


@pytest.mark.parametrize("rows", [None, 3])
def test_a_cell_with_several_rays_reads_the_mean_intensity_of_smaller_cells(rows):
    large = intensities_behind_a_ball(rows, split=1, rays_per_cell=4)
    small = intensities_behind_a_ball(rows, split=4, rays_per_cell=1)
    by_large_cell = small.reshape(5, rows or 1, -1, 10, 4)  # view, row, part of the row, bin, part of the bin
    assert large.ravel() == pytest.approx(by_large_cell.mean(axis=(2, 4)).ravel(), rel=1e-4)


def test_several_rays_fill_the_thickness_of_a_stacks_slices():
    model = small_model(slices=1)
    above_the_middle = osp.Phantom(["water"], [osp.Ellipse((0, 0, 1.5), (30, 30, 1), [1])])
    assert osp.simulate(model, above_the_middle).data[0].data.max() < 1e-6
    assert osp.simulate(model, above_the_middle, rays_per_cell=4).data[0].data.max() > 0.2


def test_several_rays_need_a_phantom():
    model = small_model(slices=1)
    with pytest.raises(osp.InputError, match="rays_per_cell needs a Phantom"):
        osp.simulate(model, model.domain.zero(), rays_per_cell=2)
