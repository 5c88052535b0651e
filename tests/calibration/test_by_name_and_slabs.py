"""Calibrating with no mask of the object, and the terms that released calibrations lacked."""

import dataclasses

import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, adjoint_error, flat, random_element, small_model, turn

import odl_spectral as osp

E = osp.Ellipse
BODY = osp.Phantom(["water", "bone"], [E((3, -2), (40, 33), (1, 0)), E((16, 8), 8, (-0.6, 0.6))])
RAYS = osp.fan_geometry(turn(120), **FAN, bins=128, bin_size=1.25)


def model_of(channels):
    return osp.SpectralModel(osp.image_space((64, 64), 1.6), BODY.materials, channels)


def with_terms(model, **terms):
    energies = [c.detected_spectrum() for c in model.channels]
    channels = [
        dataclasses.replace(c, calibration=osp.Calibration(energy=s.energies @ s.photons / s.photons.sum(), **terms))
        for c, s in zip(model.channels, energies, strict=True)
    ]
    return osp.SpectralModel(model.space, model.materials, channels)


def water_error(scan):
    result = osp.reconstruct(scan)
    spots = [E(centre, 5, [1]).mask(result.space) for centre in ((0, -5), (-28, 0), (5, 22))]
    return max(abs(osp.region_statistics(result.monochromatic(70, "HU"), spot).mean) for spot in spots)


@pytest.mark.filterwarnings("ignore:the model does not fit")
@pytest.mark.slow
def test_a_sample_calibrates_itself_from_the_name_of_its_bulk():
    stated, real = (
        model_of([osp.Channel(RAYS, osp.Spectrum.tube(kvp - less, filters={"Al": mm})) for kvp in (80, 140)])
        for less, mm in ((0, 3.0), (3, 4.5))
    )
    scan = osp.Scan(stated, osp.simulate(real, BODY, photons=1e6).data.asarray(), photons=[1e6] * 2)
    assert water_error(osp.calibrate(scan, made_of=["water"])) < 6 < 0.5 * water_error(scan)


def test_scatter_is_the_blurred_source_that_the_docs_state():
    plain = small_model(dtype="float64")
    x = BODY.basis(plain.space)
    primary = plain(x)[0].data
    places = np.arange(primary.shape[1]) * 85 / 24
    kernel = np.exp(-0.5 * ((places[:, None] - places) / 30) ** 2) * places[1] / (30 * np.sqrt(2 * np.pi))
    scattered = 0.2 * (primary**2 / (primary + 0.05) * np.exp(-primary)) @ kernel
    found = with_terms(plain, object_scatter=[(0.2, 30.0)])(x)[0].data
    assert np.abs(found - primary).max() > 0.1
    assert found == pytest.approx(-np.log(np.exp(-primary) + scattered), abs=1e-3)


@pytest.mark.parametrize("cone", [False, True])
def test_scatter_has_an_exact_derivative_and_adjoint(cone):
    model = small_model(pixels=12, views=9, dtype="float64")
    if cone:
        rays = osp.cone_geometry(turn(5), **FAN, bins=16, bin_size=9, rows=6, row_size=9)
        space = osp.image_space((10, 10, 4), 9.0, dtype="float64")
        model = osp.SpectralModel(space, BODY.materials, [osp.Channel(rays, s) for s in (LOW, HIGH)])
    model = with_terms(model, object_scatter=[(0.1, 5.0), (0.3, 60.0)], scatter=0.01, hardening=0.2)
    x, step = 0.3 * random_element(model.domain, low=0), random_element(model.domain, 5)
    differences = flat(model(x + 1e-6 * step) - model(x - 1e-6 * step)) / 2e-6
    assert flat(model.derivative(x)(step)) == pytest.approx(differences, abs=1e-6)
    assert adjoint_error(model.derivative(x)) < 1e-10


@pytest.mark.filterwarnings("ignore:the model does not fit")
@pytest.mark.slow
def test_shifted_thresholds_are_fitted():
    tube = osp.Spectrum.tube(120, filters={"Al": 3})
    stated, real = (
        model_of(
            [osp.Channel(RAYS, tube, osp.Detector("counting", window=w)) for w in ((30 + d, 60 + d), (60 + d, 130))]
        )
        for d in (0, 2)
    )
    scan = osp.Scan(stated, osp.simulate(real, BODY.basis(real.space), photons=1e7).data.asarray(), photons=[1e7] * 2)
    fitted = osp.calibrate(scan, BODY.basis(stated.space))
    assert water_error(fitted) < 0.3 * water_error(scan)
    low, high = (channel.calibration for channel in fitted.model.channels)
    assert [low.low_shift, low.high_shift, high.low_shift] == pytest.approx([2, 2, 2], abs=0.6)


def test_slabs_remove_the_errors_of_thresholds_that_differ_from_cell_to_cell(tmp_path):
    tube, bins = osp.Spectrum.tube(100, filters={"Al": 3}), 32
    thresholds = 50 + np.random.default_rng(0).normal(0, 1.5, bins)
    weights = tube.photons * np.clip(tube.energies - thresholds[:, None] + 0.5, 0, 1)
    lengths = np.hypot(450, (np.arange(bins) - 15.5) * 5) / 450

    def readings(acrylic, aluminium):
        depths = [0.1 * osp.Material(name).attenuation(tube.energies) for name in ("acrylic", "Al")]
        passed = np.exp(-np.multiply.outer(lengths, np.transpose([acrylic, aluminium]) @ depths))
        return -np.log(np.einsum("bse,be->sb", passed, weights) / weights.sum(axis=1))

    slabs = {"acrylic": [0, 30, 60, 90, 0, 0, 40, 80], "Al": [0, 0, 0, 0, 4, 10, 8, 3]}
    channel = osp.Channel(
        osp.fan_geometry(np.zeros(8), **FAN, bins=bins, bin_size=5), tube, osp.Detector("counting", window=(50, 120))
    )
    model = osp.SpectralModel(osp.image_space((60, 60), 4.0), ["acrylic"], [channel])
    fitted = osp.calibrate(osp.Scan(model, [readings(*slabs.values())]), slabs=slabs)
    osp.save_calibration(fitted, tmp_path / "cells.toml")
    assert list(osp.load_calibration(tmp_path / "cells.toml")) == [fitted.model.channels[0].calibration]

    other = np.zeros((1, 60, 60))
    other[:, :, 20:38] = 1  # 72 mm, which no slab had
    before, after = (np.abs(m(other)[0].data[0] - readings([72], [0])[0]).max() for m in (model, fitted.model))
    assert after < 1e-3 < 0.1 * before


@pytest.mark.parametrize(("share", "air", "words"), [(0.05, 0, "still misses"), (1, 1.05, "limit of air level")])
@pytest.mark.slow
def test_a_fit_that_explains_little_or_ends_on_a_limit_says_so(share, air, words):
    scan = osp.simulate(model_of([osp.Channel(RAYS, s) for s in (LOW, HIGH)]), BODY)
    with pytest.warns(osp.SpectralWarning) as heard:
        osp.calibrate(osp.Scan(scan.model, scan.data.asarray() + air), share * BODY.basis(scan.model.space))
    assert any(words in str(warning.message) for warning in heard)
