import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, flat, relative_error, small_model, turn

import odl_spectral as osp

TILTED = osp.Phantom(["water", "bone"], [osp.Ellipse((5, -8, 2), (35, 15, 25), (1, 0.2), angle=0.5)])


@pytest.mark.parametrize("kind", ["plane", "stack", "cone"])
def test_exact_chords_agree_with_projected_pixels(kind):
    cells = FAN | {"bins": 40, "bin_size": 4.0, "offset": 1.0}
    rays = osp.cone_geometry(turn(9), rows=12, **cells) if kind == "cone" else osp.fan_geometry(turn(9), **cells)
    space = osp.image_space((100, 100) if kind == "plane" else (100, 100, 60), 1.0)
    model = osp.SpectralModel(space, ["water", "bone"], [osp.Channel(rays, LOW), osp.Channel(rays, HIGH)])
    assert relative_error(osp.simulate(model, TILTED).data, model(TILTED.basis(space, samples=2))) < 0.025


def test_an_ellipse_is_turned_anticlockwise_and_has_its_area():
    space = osp.image_space((200, 200), 0.5)
    image = osp.Phantom(["water"], [osp.Ellipse((0, 0), (40, 10), [1], angle=np.pi / 4)]).basis(space)[0].data
    assert image.sum() * 0.25 == pytest.approx(np.pi * 400, rel=1e-3) and image[140, 140] == 1 and image[140, 60] == 0


def test_noise_is_seeded_and_poisson():
    model = small_model(views=200)
    clean, (first, again, other) = (
        osp.simulate(model, DISC),
        (osp.simulate(model, DISC, photons=1e4, seed=s) for s in (1, 1, 2)),
    )
    assert first.data == again.data != other.data
    counts, mean = (1e4 * np.exp(-flat(scan.data)) for scan in (first, clean))
    assert np.mean((counts - mean) ** 2 / mean) == pytest.approx(1, abs=0.04)


def test_windows_share_the_photons():
    base = small_model()
    channels = [
        osp.Channel(base.channels[0].geometry, HIGH, osp.Detector("counting", window=w)) for w in ((0, 70), (70, 200))
    ]
    assert sum(
        osp.simulate(osp.SpectralModel(base.space, ["water"], channels), DISC, photons=1e4).photons
    ) == pytest.approx(1e4)
