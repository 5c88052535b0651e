"""Channels that count the same photons are recognised, and no others."""

import functools

import numpy as np
import pytest
from helpers import HIGH, small_model

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._scan.readings import Readings
from odl_spectral._statistics.nested_thresholds import noise_correlation
from odl_spectral._statistics.noise import estimate_noise

ABOVE = ((20, np.inf), (72, np.inf))
BELOW = ((20, np.inf), (20, 87))
NARROW = 30  # mm, the radius of a disc that leaves some cells in air
WIDE = 70  # and of one that leaves none


@functools.cache
def expected_scan(windows, radius):
    """Return the model of a counting detector with these windows, and each channel's mean counts in air and behind."""
    plain = small_model(32, 120)
    rays = plain.channels[0].geometry
    channels = [osp.Channel(rays, HIGH, osp.Detector("counting", window=window)) for window in windows]
    model = osp.SpectralModel(plain.space, plain.materials, channels)
    disc = osp.Phantom(["water"], [osp.Ellipse((0, 0), radius, [1])])
    scan = array_scan_of(osp.simulate(model, disc)).as_transmission()
    in_air = [2e4 * share_between(*window) for window in windows]
    return scan.model, in_air, [air * own.transmission for air, own in zip(in_air, scan.readings, strict=True)]


def share_between(low, high):
    is_inside = (HIGH.energies >= low) & (HIGH.energies < high)
    return HIGH.photons[is_inside].sum() / HIGH.photons.sum()


def simulate_pair(windows, radius, *, is_nested, has_photons=True):
    """Return the model and the readings of two channels, from one exposure if they are nested, or else from two."""
    model, in_air, (outer, inner) = expected_scan(windows, radius)
    rng = np.random.default_rng(0)
    inner_counts = rng.poisson(inner)
    outer_counts = inner_counts + rng.poisson(outer - inner) if is_nested else rng.poisson(outer)
    readings = [
        Readings(counts / air, photons=np.array(air) if has_photons else None, is_log=False)
        for counts, air in zip((outer_counts, inner_counts), in_air, strict=True)
    ]
    return model, readings


@pytest.mark.parametrize("has_photons", [True, False])
@pytest.mark.parametrize(("windows", "radius"), [(ABOVE, NARROW), (ABOVE, WIDE), (BELOW, NARROW)])
def test_the_inner_channel_and_its_share_are_found(windows, radius, has_photons):
    outer, inner = estimate_noise(*simulate_pair(windows, radius, is_nested=True, has_photons=has_photons))
    assert outer.inner == 1
    assert outer.inner_share == pytest.approx(share_between(*windows[1]), rel=0.02)
    assert inner.inner is None


@pytest.mark.parametrize("radius", [NARROW, WIDE])
def test_separate_exposures_are_not_nested(radius):
    noises = estimate_noise(*simulate_pair(ABOVE, radius, is_nested=False))
    assert [noise.inner for noise in noises] == [None, None]


@pytest.mark.parametrize(("windows", "radius"), [(ABOVE, NARROW), (BELOW, WIDE)], ids=["air decides", "not likely"])
def test_the_traces_of_a_rough_object_are_no_evidence(windows, radius):
    model, readings = simulate_pair(windows, radius, is_nested=False, has_photons=False)
    is_shaded = readings[0].transmission < 0.9
    texture = 1 + np.random.default_rng(1).normal(0, 0.1, is_shaded.shape) * is_shaded
    rough = [Readings(own.transmission * texture, is_log=False) for own in readings]
    assert [noise.inner for noise in estimate_noise(model, rough)] == [None, None]


def test_the_counts_in_air_correct_the_share_of_the_spectra():
    model, (outer, inner) = simulate_pair(ABOVE, NARROW, is_nested=True)
    fewer = Readings(inner.transmission, photons=0.9 * inner.photons, is_log=False)
    assert estimate_noise(model, [outer, fewer])[0].inner_share == pytest.approx(0.9 * share_between(*ABOVE[1]))


@pytest.mark.parametrize("is_nested", [True, False])
def test_the_correlation_of_nested_counts_is_the_root_of_the_share(is_nested):
    _, readings = simulate_pair(ABOVE, NARROW, is_nested=is_nested)
    expected = np.sqrt(share_between(*ABOVE[1])) if is_nested else 0
    assert noise_correlation(*readings, bin_axis=-1) == pytest.approx(expected, abs=0.07)


def test_without_air_or_without_noise_there_is_no_correlation():
    _, readings = simulate_pair(ABOVE, WIDE, is_nested=True)
    assert noise_correlation(*readings, bin_axis=-1) == 0

    _, in_air, counts = expected_scan(ABOVE, NARROW)
    noiseless = [Readings(own / air, is_log=False) for own, air in zip(counts, in_air, strict=True)]
    assert noise_correlation(*noiseless, bin_axis=-1) == 0
