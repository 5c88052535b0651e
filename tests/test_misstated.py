"""The test bed's wrong scan files are wrong by what they say, and by nothing else."""

import cases
import misstated
import numpy as np
import pytest
from realistic import Case

import odl_spectral as osp


def first_small_seed(kind):
    setups = ((seed, cases.random_setup(seed)) for seed in range(200))
    return next(seed for seed, setup in setups if setup[0] == kind and setup[1].space.shape[0] < 80)


@pytest.mark.parametrize("kind", ["voltages", "windows"])
def test_wrong_spectra_leave_the_stated_scanner_as_it_is(kind):
    case = misstated.WrongSpectra(first_small_seed(kind))
    real = case.real_scanner(case.model)
    for stated, twin, own in zip(
        case.scan().model.channels, Case(case.seed).model.channels, real.channels, strict=True
    ):
        assert np.array_equal(stated.spectrum.photons, twin.spectrum.photons)
        assert not np.array_equal(own.spectrum.photons, twin.spectrum.photons)
        assert abs(own.spectrum.energies.max() - twin.spectrum.energies.max()) <= misstated.VOLTAGE + 1
        if kind == "windows":
            assert 0 < np.abs(np.subtract(own.detector.window, twin.detector.window)).max() <= misstated.THRESHOLD


def test_the_scatter_is_its_share_of_the_primary_behind_the_thickest_part():
    case = misstated.WrongSpectra(first_small_seed("voltages"))
    primaries = case.simulate(case.real_scanner(case.model), case.phantom)
    primary, total = (np.exp(-data[0].data) for data in (primaries, case.add_scatter(primaries)))
    is_thick = primary <= np.quantile(primary, 0.2)
    assert total[is_thick].mean() / primary[is_thick].mean() - 1 == pytest.approx(case.scatter, rel=1e-3)


def test_a_moved_object_is_the_first_channels_object_in_another_pose():
    case = misstated.MovedObject(first_small_seed("voltages"))
    case.cells = "thin rays"
    case.phantom = osp.Phantom(case.model.materials, [osp.Ellipse((1, 0), 0.5, np.eye(len(case.model.materials))[0])])
    case.shift, case.turn, case.scale = np.array([0.5, 0]), np.pi / 2, 2.0
    moved = osp.Phantom(case.model.materials, [osp.Ellipse((0.5, 2), 1, np.divide(case.phantom.ellipses[0].values, 2))])
    first, second, *_ = case.noiseless_data(case.model)
    assert first.data == pytest.approx(osp.simulate(case.model, case.phantom).data[0].data)
    assert second.data == pytest.approx(osp.simulate(case.model, moved).data[1].data, abs=1e-6)


def test_air_reads_as_the_flat_field_until_the_dark_level_rises():
    case = misstated.DarkLevel(first_small_seed("voltages"))
    case.floor, case.rise = 0.04, 0.052
    assert case.detect(np.ones((3, 8)))[:, 0] == pytest.approx([1, 1.025, 1.05])
    assert case.detect(np.zeros((3, 8)))[0, 0] == pytest.approx(0.04 / 1.04)


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_nested_thresholds_that_are_not_as_stated_give_an_image_and_no_crash():
    case = misstated.WrongSpectra(5)
    assert case.kind == "thresholds"
    water = osp.reconstruct(case.scan(), iterations=10).monochromatic(70, "HU").data
    assert abs(np.median(water[40:64, 40:64])) < 300
