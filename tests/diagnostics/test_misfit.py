"""A cause is named only where trying it explains the misfit."""

import dataclasses

import cases
import numpy as np
import pytest
from diagnostics.scans import BODY, E, kinds, scanner, solve, transmissions
from helpers import FAN, HIGH

import odl_spectral as osp

TIME = np.linspace(0, 1, 96)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")


def lagging():
    views = transmissions()
    held = np.ones((2, 96))
    for n in range(96):
        held += (views[:, n] - held) / 10
        views[:, n] += 0.05 * (held - views[:, n])
    return views


def moving():
    moved = osp.Phantom(
        BODY.materials, [dataclasses.replace(e, center=np.add(e.center, (4, 2))) for e in BODY.ellipses]
    )
    return np.where(TIME < 0.5, transmissions(), transmissions(phantom=moved))


@pytest.mark.parametrize(
    ("kind", "transmission"),
    [
        ("lag", lagging),
        pytest.param("motion", moving, marks=pytest.mark.slow),
        pytest.param("dark drift", lambda: transmissions() + 0.06 * TIME, marks=pytest.mark.slow),
        pytest.param(
            "tube current", lambda: transmissions() * (1 + 0.1 * np.cos(6 * np.pi * TIME)), marks=pytest.mark.slow
        ),
    ],
)
def test_a_misfit_gets_its_true_cause(kind, transmission):
    assert kinds(solve(transmission(), corrections=False)) - {"truncation", "offset"} == {"misfit", kind}


@pytest.mark.slow
def test_a_wrong_spectrum_is_named_where_more_channels_than_materials_show_it():
    stated = [osp.Spectrum.tube(kvp, filters={"Al": 0.01}) for kvp in (50, 80, 140)]
    real = [osp.Spectrum.tube(kvp, filters={"Al": 3}) for kvp in (50, 80, 140)]
    assert kinds(solve(transmissions(scanner(spectra=real)), scanner(spectra=stated))) == {"misfit", "spectrum"}


@pytest.mark.slow
def test_a_misfit_with_no_known_cause_says_where_it_sits():
    views = transmissions()
    views[1] *= 1 + 0.15 * np.sin(np.arange(96) / 4) * (np.arange(96) < 48)
    result = solve(views, corrections=False)
    text = next(finding.text for finding in result.findings if finding.kind == "misfit")
    assert "cause is unknown" in text and "channel 2" in text.split("unknown")[1] and "the cell" in text


@pytest.mark.slow
def test_pile_up_is_named():
    rays = scanner().channels[0].geometry
    model = osp.SpectralModel(scanner().space, ["water", "bone"], cases.counting(rays, HIGH, (45, 70, 85, 100, 121)))
    ideal = transmissions(model)
    shares = np.ravel(osp.simulate(model, BODY, photons=1.0).photons)
    live = 1.6 / (1 + 0.6 * np.tensordot(shares / shares.sum(), ideal, 1))
    result = solve(ideal * live, model)
    assert kinds(result) & {"pile-up", "spectrum"} == {"pile-up"}
    text = next(finding.text for finding in result.findings if finding.kind == "pile-up")
    assert float(text.split("pile_up = ")[1].split(")")[0]) == pytest.approx(0.6 / 1.6, rel=0.2)


def test_a_prior_that_is_too_strong_is_not_blamed_on_the_scanner():
    result = solve(transmissions(), gamma=12.0)
    assert kinds(result) == {"misfit"} and "prior" in result.findings[-1].text


@pytest.mark.parametrize("method", ["preconditioned", "two-step"])
def test_a_good_scan_has_no_finding(method):
    counts = np.random.default_rng(0).poisson(1e6 * transmissions())
    assert not osp.reconstruct(osp.Scan(scanner(), list(np.log(1e6 / counts)), photons=[1e6] * 2), method).findings


def helix(heights):
    angles = np.radians(9.0 * np.arange(120))
    rays = osp.cone_geometry(angles, **FAN, bins=32, bin_size=5, rows=6, heights=heights(angles - angles.mean()) * 2)
    return osp.SpectralModel(osp.image_space((20, 20, 8), 5.0), ["water"], [osp.Channel(rays, HIGH)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "heights"),
    [(None, lambda t: t), ("pitch", lambda t: -t), ("helix angles", lambda t: t % (2 * np.pi) - np.pi)],
)
def test_a_helix_that_is_stated_wrongly_is_named(kind, heights):
    balls = osp.Phantom(["water"], [E((0, 0, 0), (38, 32, 14), [1]), E((12, 5, 4), 8, [0.8])])
    found = kinds(solve(transmissions(helix(lambda t: t), balls), helix(heights)))
    assert {"misfit", kind} <= found if kind else not found
