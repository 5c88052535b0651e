"""Thresholds of single cells, pile-up and blur, as calibrations find them."""

import dataclasses

import cases
import numpy as np
import pytest
from helpers import turn
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._calibration.blur import estimate_blur
from odl_spectral._calibration.slabs import Slabs
from odl_spectral._odl.model import forward_of
from odl_spectral._odl.scan import array_scan_of

E = osp.Ellipse
KEV = np.arange(15.25, 120, 0.5)
TUBE = osp.Spectrum(KEV, (120 - KEV) / KEV * np.exp(-0.6 * osp.Material("Al").attenuation(KEV)))
BODY = osp.Phantom(["water", "bone"], [E((4, -3), 95, (1, 0)), E((45, 11), 18, (-1, 1))])
OTHER = osp.Phantom(["water", "bone"], [E((0, 0), (95, 75), (1, 0)), E((-40, 20), 20, (-0.5, 0.5))])
MM = np.array([(a, b) for a in (0, 60, 120, 200) for b in (0, 10, 25)], float)


def scanner(views=150, channels=None, **effects):
    rays = osp.fan_geometry(turn(views), source_to_axis=1000, source_to_detector=1500, bins=160, bin_size=2.3)
    channels = [osp.Channel(rays, tube, osp.Detector(**effects)) for tube in channels or ()]
    channels = channels or cases.counting(rays, TUBE, (25, 60, 120), **effects)
    return osp.SpectralModel(osp.image_space((96, 96), 2.3), ["water", "bone"], channels)


def with_calibration(scan, fitted):
    pairs = zip(scan.model.channels, fitted.model.channels, strict=True)
    channels = [dataclasses.replace(own, calibration=other.calibration) for own, other in pairs]
    return osp.Scan(
        osp.SpectralModel(scan.model.space, scan.model.materials, channels), scan.data.asarray(), photons=scan.photons
    )


def errors(result, phantom):
    """Of the insert and of water in HU at 70 keV, and of the insert's bone in mg/ml."""
    insert, water = phantom.ellipses[1].mask(result.space, margin=6), E((0, -35), 25, [1]).mask(result.space)
    error = result.monochromatic(70, "HU").data - cases.true_hu(phantom, result.space, 70)
    return (
        error[insert].mean(),
        error[water].mean(),
        1920 * (result.basis - phantom.basis(result.space))[1].data[insert].mean(),
    )


def counted(model, mm, materials, shifts, lost, photons):
    """Through `mm` ``[material, view, bin]``, with each cell's thresholds shifted."""
    above = [np.clip((KEV + 0.25 - keV - shifts[:, None]) / 0.5, 0, 1) for keV in (25, 60)]
    windows = np.array([above[0] - above[1], above[1]]) * TUBE.photons
    mu = [osp.Material(name).attenuation(KEV) for name in materials]
    air, counts = (
        windows.sum(axis=2)[:, None],
        np.einsum("wbe,vbe->wvb", windows, np.exp(-0.1 * np.tensordot(mm, mu, (0, 0)))),
    )
    air, counts = (n / (1 + lost / (1 - lost) * n.sum(axis=0) / air.sum(axis=0).max()) for n in (air, counts))
    noisy = np.random.default_rng(0).poisson(photons * counts / air)
    return osp.Scan(model, list(np.log(photons / noisy)), photons=[photons] * 2)


@pytest.mark.parametrize("lost", [0, 0.2])
@pytest.mark.slow
def test_a_dozen_slabs_tell_each_cells_thresholds_and_the_pile_up(lost, tmp_path):
    shifts, obliquity = np.random.default_rng(1).normal(3, 1.5, 160), np.hypot(1, (np.arange(160) - 79.5) * 2.3 / 1500)
    slabs = counted(scanner(12), MM.T[..., None] * obliquity, ["acrylic", "Al"], shifts, lost, 1e8)
    fitted = osp.calibrate(slabs, slabs={"acrylic": MM[:, 0], "Al": MM[:, 1]})
    assert fitted.model.channels[0].calibration.pile_up == pytest.approx(lost, abs=0.01)
    osp.save_calibration(fitted, tmp_path / "c.toml")
    assert osp.load_calibration(tmp_path / "c.toml") == [channel.calibration for channel in fitted.model.channels]

    model = scanner()
    paths = forward_of(model).acquisition.paths(BODY.basis(model.space).asarray())[0]
    scan = with_calibration(counted(model, paths, ["water", "bone"], shifts, lost, 1e7), fitted)
    insert, water, bone = errors(osp.reconstruct(scan), BODY)
    assert max(abs(insert), abs(water)) < 5 and abs(bone) < 20
    osp.save_scan(scan, tmp_path / "s.toml")
    x = BODY.basis(model.space)
    assert osp.load_scan(tmp_path / "s.toml").model(x).asarray() == pytest.approx(scan.model(x).asarray(), abs=2e-4)
    with pytest.warns(osp.SpectralWarning, match="thicker than the slabs"):
        osp.reconstruct(
            with_calibration(counted(model, 1.7 * paths, ["water", "bone"], shifts, lost, 1e8), fitted), "two-step"
        )


def test_slabs_with_no_edge_are_doubted_for_a_contrast_agent():
    model = osp.SpectralModel((plain := scanner(12)).space, ["water", "iodine"], plain.channels)
    data = counted(plain, MM.T[..., None] * np.ones(160), ["acrylic", "Al"], np.zeros(160), 0, 1e8).data
    with pytest.warns(osp.SpectralWarning, match="no K-edge.*iodine"):
        Slabs(array_scan_of(osp.Scan(model, data)), {"acrylic": MM[:, 0], "Al": MM[:, 1]})


@pytest.mark.parametrize(("lost", "how", "within"), [(0, "names", 5), (0.2, "names", 5), (0.2, "known", 10)])
@pytest.mark.slow
def test_an_object_tells_the_pile_up(lost, how, within):
    def scan(phantom):
        real = osp.simulate(scanner(pile_up=lost), phantom, photons=1e7, rays_per_cell=3)
        return osp.Scan(scanner(), real.data.asarray(), photons=real.photons)

    given = {"made_of": ["water", "bone"]} if how == "names" else {"known_basis": BODY.basis(scanner().space)}
    fitted = osp.calibrate(scan(BODY), **given)
    assert fitted.model.channels[1].calibration.pile_up == pytest.approx(lost, abs=0.03)
    assert np.abs(errors(osp.reconstruct(with_calibration(scan(OTHER), fitted)), OTHER)[:2]).max() < within


VOLTAGES = [osp.Spectrum.tube(kvp, filters={"Al": 6}) for kvp in (80, 140)]


@pytest.mark.parametrize("blur", [0, 1.2, 2.3])
@pytest.mark.slow
def test_an_outline_tells_the_blur(blur):
    real = osp.simulate(scanner(60, VOLTAGES, blur=blur), BODY, photons=1e6, rays_per_cell=8)
    fitted = osp.calibrate(osp.Scan(scanner(60, VOLTAGES), real.data.asarray()), BODY.basis(real.model.space))
    assert fitted.model.channels[0].calibration.blur == pytest.approx(blur, rel=0.1)


def test_an_object_with_no_outline_in_air_cannot_tell_the_blur():
    model, wide = scanner(60, VOLTAGES), osp.Phantom(["water", "bone"], [E((0, 0), 200, (1, 0))])
    assert (
        estimate_blur(forward_of(model), 0, array_scan_of(osp.simulate(model, wide, photons=1e6)).readings[0]) is None
    )


@pytest.mark.slow
def test_a_rod_that_scatter_puts_far_off_is_found():
    def scan(phantom):
        passed = np.exp(
            -osp.simulate(scanner(channels=VOLTAGES), phantom, rays_per_cell=3).data.asarray().astype(float)
        )
        passed += 0.05 * ndimage.gaussian_filter1d(-passed * np.log(passed), 160 / 6, mode="constant")
        return osp.Scan(
            scanner(channels=VOLTAGES),
            list(np.log(1e6 / np.random.default_rng(0).poisson(1e6 * passed))),
            photons=[1e6] * 2,
        )

    fitted = osp.calibrate(scan(BODY), made_of=["water", "bone"])
    assert np.abs(errors(osp.reconstruct(with_calibration(scan(OTHER), fitted)), OTHER)[:2]).max() < 12
