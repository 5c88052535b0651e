"""Faults of a detector, put into counts, and the images against those of the clean scan."""

import functools
import warnings

import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, turn

import odl_spectral as osp

E = osp.Ellipse
BODY = osp.Phantom(["water", "bone"], [E((3, -2), (40, 33), (1, 0)), E((16, 8), 8, (-0.6, 0.6))])
AIR = 60000.0


@functools.cache
def model(rows=None):
    rays = osp.fan_geometry(turn(120), **FAN, bins=128, bin_size=1.25)
    space = osp.image_space((64, 64, rows) if rows else (64, 64), 1.6)
    return osp.SpectralModel(space, ["water", "bone"], [osp.Channel(rays, spectrum) for spectrum in (LOW, HIGH)])


def counts(phantom=BODY):
    """With the noise of sixteen times as many photons."""
    scan = osp.simulate(model(), phantom, photons=16 * AIR)
    return np.round(AIR * np.exp(-scan.data.asarray().astype(float)))


def solved(readings, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = osp.reconstruct(osp.Scan(model(), list(np.log(AIR / readings)), photons=[AIR] * 2), **options)
    return result, " ".join(str(warning.message) for warning in heard)


@functools.cache
def clean():
    return solved(counts())[0]


def worst_change(result):
    flat = BODY.ellipses[0].mask(result.space, margin=5) & ~BODY.ellipses[1].mask(result.space, margin=-5)
    return np.abs((result.monochromatic(70, "HU") - clean().monochromatic(70, "HU")).data[flat]).max()


def hot(c):
    c[0, :, 45] *= 1.2


def weak(c):
    c[1, :, 80] *= 0.9


def stuck(c):
    c[:, :, 50] = 9000


def gap(c):
    c[:, :, 40:42] = 65535


def zingers(c):
    c[0][np.random.default_rng(0).random(c[0].shape) < 2e-3] *= 3


def drift(c):
    c[0] *= np.linspace(1, 0.96, len(c[0]))[:, None]


@pytest.mark.parametrize(
    ("fault", "words"),
    [(hot, "hot"), (weak, "weak"), (stuck, "stuck"), (gap, "gaps"), (zingers, "zingers"), (drift, "tube")],
)
def test_a_fault_is_corrected_reported_and_stored(fault, words, tmp_path):
    readings = counts()
    fault(readings)
    result, heard = solved(readings)
    assert worst_change(solved(readings, corrections=False)[0]) > 2 * worst_change(result)
    assert worst_change(result) < 8 and words in heard
    osp.save_result(result, tmp_path / "r.h5")
    assert words in " ".join(osp.load_result(tmp_path / "r.h5").corrections)


def test_the_rings_of_uneven_gains_fade():
    readings = counts() * np.random.default_rng(1).normal(1, 0.01, (2, 1, 128))
    result, heard = solved(readings)
    assert "gains" in heard and worst_change(result) < 0.3 * worst_change(solved(readings, corrections=False)[0])


@pytest.mark.parametrize(
    "ellipses",
    [BODY.ellipses, [E((0, 0), 40, (0, 1)), E((0, 0), 38, (0, -1))], [E((0, 0), 40, (1, 0)), E((0, 0), 2, (-1, 1))]],
    ids=["body", "tube", "rod"],
)
def test_a_clean_scan_is_left_as_it_is(ellipses):
    readings = counts(osp.Phantom(["water", "bone"], ellipses))
    on, off = (solved(readings, method="two-step", corrections=wanted)[0] for wanted in (True, False))
    assert not on.corrections and on.basis == off.basis


def test_each_slice_of_a_stack_has_its_own_bad_cells():
    readings = np.stack([counts()] * 2, axis=2)
    readings[0, :, 1, 45] *= 1.3
    with pytest.warns(osp.SpectralWarning, match="slice 1: .*hot"):
        result = osp.reconstruct(osp.Scan(model(2), list(np.log(AIR / readings)), photons=[AIR] * 2))
    assert not result.slice(0).corrections and worst_change(result.slice(1)) < 8


def test_a_hot_cell_of_a_cone_beam_is_left_out():
    rays = osp.cone_geometry(turn(60), **FAN, bins=48, bin_size=3.4, rows=18, row_size=3.4)
    cone = osp.SpectralModel(osp.image_space((24, 24, 8), 4.2), ["water"], [osp.Channel(rays, LOW)])
    x, y, z = cone.space.meshgrid
    data = osp.simulate(cone, [np.exp(-((((x - 4) ** 2 + y**2) / 900) ** 2) - z**2 / 200)], photons=1e6).data.asarray()
    healthy = osp.reconstruct(osp.Scan(cone, data.copy(), photons=[1e6]))
    data[0, :, 5, 15] -= 0.4
    with pytest.warns(osp.SpectralWarning, match="hot"):
        result = osp.reconstruct(osp.Scan(cone, data, photons=[1e6]))
    assert np.abs((result.basis - healthy.basis).asarray()).max() < 0.02
