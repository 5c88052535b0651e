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


@pytest.mark.parametrize("rows", [None, 3])
def test_a_cell_with_several_rays_reads_the_mean_intensity_of_smaller_cells(rows):
    def data(split, rays_per_cell):
        cells = {"bins": 10 * split, "bin_size": 15 / split, **FAN}
        rays = (
            osp.cone_geometry(turn(5), rows=rows * split, **cells)
            if rows
            else osp.fan_geometry(turn(5), curved=True, **cells)
        )
        space = osp.image_space((8, 8, 4) if rows else (8, 8), 12.0)
        ball = osp.Phantom(["bone"], [osp.Ellipse((9, 4, 5), 17, [1])])
        model = osp.SpectralModel(space, ["bone"], [osp.Channel(rays, LOW)])
        return osp.simulate(model, ball, rays_per_cell=rays_per_cell).data[0].data

    small = np.exp(-data(4, 1)).reshape(5, rows or 1, -1, 10, 4)
    assert np.exp(-data(1, 4)).ravel() == pytest.approx(small.mean(axis=(2, 4)).ravel(), rel=1e-4)


def test_several_rays_fill_the_thickness_of_a_stacks_slices_and_need_a_phantom():
    model = small_model(slices=1)
    sliver = osp.Phantom(["water"], [osp.Ellipse((0, 0, 1.5), (30, 30, 1), [1])])
    assert osp.simulate(model, sliver).data[0].data.max() < 1e-6
    assert osp.simulate(model, sliver, rays_per_cell=4).data[0].data.max() > 0.2
    with pytest.raises(osp.InputError, match="rays_per_cell needs a Phantom"):
        osp.simulate(model, model.domain.zero(), rays_per_cell=2)
