"""Ellipses, their basis images and their exact chords."""

import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, relative_error, turn

import odl_spectral as osp

TILTED = osp.Phantom(["water", "bone"], [osp.Ellipse((5, -8, 2), (35, 15, 25), (1, 0.2), angle=0.5)])
CELLS = {"bins": 40, "bin_size": 4.0, "offset": 1.0}


@pytest.mark.parametrize("kind", ["plane", "stack", "cone"])
def test_exact_chords_agree_with_projected_pixels(kind):
    if kind == "cone":
        geometry = osp.cone_geometry(turn(9), rows=12, **FAN, **CELLS)
    else:
        geometry = osp.fan_geometry(turn(9), **FAN, **CELLS)
    space = osp.image_space((100, 100) if kind == "plane" else (100, 100, 60), 1.0)
    model = osp.SpectralModel(space, ["water", "bone"], [osp.Channel(geometry, LOW), osp.Channel(geometry, HIGH)])

    from_chords = osp.simulate(model, TILTED).data
    from_pixels = model(TILTED.basis(space, samples=2))
    assert relative_error(from_chords, from_pixels) < 0.025


def test_an_ellipse_is_turned_anticlockwise_and_has_its_area():
    phantom = osp.Phantom(["water"], [osp.Ellipse((0, 0), (40, 10), [1], angle=np.pi / 4)])
    image = phantom.basis(osp.image_space((200, 200), 0.5))[0].data
    assert image.sum() * 0.5**2 == pytest.approx(np.pi * 40 * 10, rel=1e-3)
    assert image[140, 140] == 1
    assert image[140, 60] == 0


def test_the_mask_of_a_disc_in_a_volume_is_a_cylinder_less_the_margin():
    space = osp.image_space((20, 20, 3), 1.0)
    x, y, _ = space.meshgrid
    cylinder = np.broadcast_to(np.hypot(x - 2, y + 1) <= 5, space.shape)
    assert np.array_equal(osp.Ellipse((2, -1), 7, [1]).mask(space, margin=2), cylinder)


def test_an_ellipse_needs_a_value_for_each_material():
    with pytest.raises(osp.InputError, match="ellipse 0 has 1 values for 2 materials"):
        osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 5, [1])])
