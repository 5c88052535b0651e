"""What the default method makes of real detectors' readings: nested thresholds, read noise, and zero counts."""

import dataclasses

import cases
import numpy as np
import pytest
import realistic
from helpers import DISC, flat, likelihood_for, relative_error, small_model, small_scan
from solvers.pwls.common import TUBE, agent_means, agent_scan

import odl_spectral as osp


def detector_readings(scan, air, gain, read_noise, rng):
    """Return each channel's readings by an integrating detector whose dark level is 100."""
    readings = []
    for part in scan.data:
        photons = rng.poisson(air * np.exp(-part.data.astype(float)))
        readings.append(gain * photons + rng.normal(100, read_noise, part.shape))
    return readings


def replace_text(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("has_photons", [pytest.param(True, marks=pytest.mark.slow), False])
def test_counts_above_thresholds_give_what_their_differences_do(has_photons):
    windows = agent_scan(cases.GADOLINIUM, lambda rays: cases.counting(rays, TUBE, (20, 50, 65, 85, 120)), 2e6)
    nested = cases.above_thresholds(windows)
    if not has_photons:
        nested = osp.Scan(nested.model, nested.data)
    assert [noise.inner for noise in likelihood_for(nested).noises] == [1, 2, 3, None]
    result = osp.reconstruct(nested)
    assert agent_means(result) == pytest.approx([10, 0, 5], abs=0.2)
    assert relative_error(result.basis, osp.reconstruct(windows).basis) < 0.01


def test_thresholds_from_separate_exposures_and_layers_are_not_taken_for_nested():
    def separate(rays):
        return [osp.Channel(rays, TUBE, osp.Detector("counting", window=(low, np.inf))) for low in (20, 50, 70)]

    for scan in (agent_scan(cases.GADOLINIUM, separate, 2e6), cases.random_case(49)[1], realistic.Case(2).scan()):
        assert len(scan.model.channels) > 1
        assert all(noise.inner is None for noise in likelihood_for(scan).noises)


@pytest.mark.parametrize("dark_frames", [True, False])
def test_an_integrating_detectors_gain_and_read_noise_are_found(tmp_path, dark_frames):
    rng = np.random.default_rng(0)
    clean = osp.simulate(small_model(64, 240), osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 42, (1, 0.8))]))
    np.save(tmp_path / "counts.npy", detector_readings(clean, air=3000, gain=7.0, read_noise=60, rng=rng)[0])
    np.save(tmp_path / "dark.npy", rng.normal(100, 60, (200, 128)))
    osp.save_scan(clean, tmp_path / "s.toml")
    dark = '"dark.npy"' if dark_frames else "100"
    replace_text(tmp_path / "s.toml", '"s-1-data.npy"', f'"counts.npy"\nkind = "counts"\nair = 21100\ndark = {dark}')
    with pytest.warns(osp.SpectralWarning, match="zero or negative"):
        noise = likelihood_for(osp.load_scan(tmp_path / "s.toml")).noises[0]
    assert np.mean(noise.shot) * 21000 == pytest.approx(7, rel=0.35)
    assert np.mean(noise.read) ** 0.5 * 21000 == pytest.approx(60, rel=0.03 if dark_frames else 0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*zero or negative")
@pytest.mark.parametrize(("method", "within"), [("preconditioned", 8), ("two-step", 20)])
def test_net_counts_below_zero_do_not_bias_the_image(tmp_path, method, within):
    model = small_model(48, 360)
    body = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 42, (1, 0.4))])
    rng = np.random.default_rng(1)
    readings = detector_readings(osp.simulate(model, body), air=1000, gain=1.0, read_noise=6, rng=rng)
    signals = [(values - 100) / 1000 for values in readings]
    assert (signals[0] < 0).sum() > 30
    osp.save_scan(osp.Scan(model, signals, photons=[1000, 1000]), tmp_path / "s.toml")
    replace_text(tmp_path / "s.toml", "photons =", 'kind = "transmission"\nphotons =')
    scan = osp.load_scan(tmp_path / "s.toml")

    osp.save_scan(scan, tmp_path / "again.toml")
    again = likelihood_for(osp.load_scan(tmp_path / "again.toml"))
    assert again.readings[0].transmission == pytest.approx(signals[0], abs=1e-6)

    error = osp.reconstruct(scan, method).monochromatic(70, "HU").data - cases.true_hu(body, model.space, 70)
    assert abs(error[osp.Ellipse((0, 0), 25, [1]).mask(model.space)].mean()) < within


@pytest.mark.parametrize("gain", [1, 1.07], ids=["whole counts", "counts that are not whole"])
def test_zero_counts_may_come_as_infinity_and_are_not_read_as_a_half(gain):
    scan = osp.simulate(small_model(), DISC, photons=15)
    counts = [gain * np.round(15 * np.exp(-part.data) - 0.01) for part in scan.data]
    assert (counts[0] == 0).any()
    air = 15 * gain
    with np.errstate(divide="ignore"):
        plain = osp.Scan(scan.model, [np.log(air / part) for part in counts], photons=[air, air])
    assert plain.mask == [None, None]
    assert air * likelihood_for(plain).readings[0].transmission == pytest.approx(counts[0], abs=1e-4)


def test_the_score_and_the_information_are_those_of_poisson_counts():
    scan = small_scan(1e7, pixels=8, views=40, dtype="float64")
    likelihood = likelihood_for(scan)
    poisson = [dataclasses.replace(noise, shot=np.array(1e-7), read=np.array(0.0)) for noise in likelihood.noises]
    likelihood = likelihood.for_scan(dataclasses.replace(likelihood.scan, noises=poisson))
    (paths,) = likelihood.model.acquisition.projector.forward(1.001 * DISC.basis(scan.model.space).asarray())
    score, information = likelihood.score_and_information(0, paths, slice(None))

    def counts(p):
        return np.array([1e7 * np.exp(-transmission(p)).ravel() for transmission in likelihood.model.transmissions])

    steps = 1e-4 * np.eye(2)[..., None, None]
    slopes = np.array([(counts(paths + step) - counts(paths - step)) / 2e-4 for step in steps])
    expected = counts(paths)
    measured = 1e7 * np.exp(-flat(scan.data)).reshape(2, -1)
    assert information == pytest.approx(np.einsum("ksj,lsj->klj", slopes / expected, slopes), rel=1e-6)
    assert score == pytest.approx(np.sum(slopes * (measured / expected - 1), axis=1), rel=0.01, abs=1.0)
