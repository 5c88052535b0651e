"""The deviance against SciPy's Poisson law, and its derivatives against finite differences."""

import numpy as np
import pytest
from scipy import stats

from odl_spectral._scan.resampling import Padding
from odl_spectral._statistics.deviance import Deviance, value_and_slopes

PHOTONS = 20


def poisson_deviance(counts, means):
    return np.sum(stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, means))


def poisson_counts(known, photons=PHOTONS):
    return np.random.default_rng(0).poisson(photons * known.transmissions())


def test_it_is_poissons_law_for_the_good_counts(known):
    counts = poisson_counts(known)
    assert (counts == 0).any()
    good = np.random.default_rng(1).random(counts[0].shape) > 0.3
    likelihood = known.likelihood(counts / PHOTONS, PHOTONS, masks=(good, None))
    means = PHOTONS * known.transmissions()
    wanted = poisson_deviance(counts[0][good], means[0][good]) + poisson_deviance(counts[1], means[1])
    assert value_and_slopes(likelihood, -np.log(known.transmissions()))[0] == pytest.approx(wanted)


def test_read_noise_shifts_the_counts_by_its_variance(known):
    counts = poisson_counts(known) + np.random.default_rng(1).integers(-12, 12, known.transmissions().shape)
    assert counts[0].min() < -9
    likelihood = known.likelihood(counts / PHOTONS, PHOTONS, read_noise=3)
    wanted = poisson_deviance(np.maximum(counts[0] + 9, 0), PHOTONS * known.transmissions()[0] + 9)
    assert Deviance(likelihood, 0, known.transmissions()).value() == pytest.approx(wanted)


@pytest.mark.parametrize("read_noise", [0, 2])
def test_nested_counts_have_the_law_of_their_difference(known, read_noise):
    outer_means, inner_means = known.transmissions() * np.reshape([100, 40], (2, 1, 1))
    rng = np.random.default_rng(0)
    inner = rng.poisson(inner_means)
    between = rng.poisson(outer_means - inner_means)
    likelihood = known.likelihood([(inner + between) / 100, inner / 40], 100, read_noise=read_noise, inner_share=0.4)
    shift = 2 * read_noise**2
    wanted = poisson_deviance(between + shift, outer_means - inner_means + shift)
    assert Deviance(likelihood, 0, known.transmissions()).value() == pytest.approx(wanted, rel=1e-3)


def test_a_bad_inner_reading_is_not_subtracted(known):
    counts = poisson_counts(known)
    masks = (None, np.zeros(counts[1].shape, bool))
    likelihood = known.likelihood(counts / PHOTONS, PHOTONS, masks=masks, inner_share=0.4)
    wanted = poisson_deviance(counts[0], PHOTONS * known.transmissions()[0])
    assert Deviance(likelihood, 0, known.transmissions()).value() == pytest.approx(wanted, rel=1e-3)


def test_extrapolated_readings_count_with_their_trust(known):
    likelihood = known.likelihood(np.full_like(known.transmissions(), 3 / PHOTONS), PHOTONS)
    scan = likelihood.scan.with_readings([readings.as_log(floor=1e-3) for readings in likelihood.readings])
    padded = likelihood.for_scan(scan.pad(Padding(5, 5, trust=0.1)))
    views, bins = known.paths.shape[1:]
    expected = [np.full((views, bins + 10), 5 / PHOTONS)] * 2
    assert Deviance(padded, 0, expected).value() == pytest.approx(views * (bins + 1) * poisson_deviance(3, 5))


@pytest.mark.parametrize("added", [0, 9], ids=["at the truth", "where hardly a photon is expected"])
@pytest.mark.parametrize("inner_share", [None, 0.4])
def test_the_slopes_are_the_derivatives_of_the_value(known, inner_share, added):
    likelihood = known.likelihood(poisson_counts(known) / PHOTONS, PHOTONS, inner_share=inner_share)
    g = added - np.log(known.transmissions())
    step = 1e-5 * np.random.default_rng(1).random(g.shape)
    change = value_and_slopes(likelihood, g + step)[0] - value_and_slopes(likelihood, g - step)[0]
    assert np.sum(value_and_slopes(likelihood, g)[1] * step) == pytest.approx(change / 2, rel=1e-4)


@pytest.mark.parametrize(("measured", "raised_by"), [(0.2, 1), (1, 1), (3, 3)])
def test_the_curvature_is_fishers_unless_more_is_measured_than_expected(known, measured, raised_by):
    expected = known.transmissions()
    deviance = Deviance(known.likelihood(measured * expected, PHOTONS), 0, expected)
    assert deviance.curvature() == pytest.approx(raised_by * PHOTONS / expected[0])


def test_it_is_finite_for_any_readings_of_the_model(known):
    likelihood = known.likelihood(poisson_counts(known) / PHOTONS, PHOTONS)
    for g in (-1e4, 1e4):
        value, slopes = value_and_slopes(likelihood, np.full(known.transmissions().shape, g, np.float32))
        assert np.isfinite(value) and np.isfinite(slopes).all()
