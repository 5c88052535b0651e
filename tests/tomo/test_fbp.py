import numpy as np
import pytest
from helpers import FAN, ball_chords, design_rays, turn
from tomo.references import BEAMS, centred, centred_grid, cone_lines, make_rays

import odl_spectral as osp
from odl_spectral._tomo.fbp import fbp

CELLS = {"bins": 120, "bin_size": 1.2}
CENTRE = np.array([9.0, -5.0])


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(
    ("angles", "offset"), [(turn(120), 0.0), (turn(120)[:75], 0.0), (turn(120), 50.0)], ids=["full", "short", "offset"]
)
def test_the_chords_of_a_disc_give_the_disc(beam, angles, offset):
    options = BEAMS[beam] | CELLS | {"offset": offset}
    chords = ball_chords(*design_rays(angles, **options), CENTRE, 25)
    grid = centred_grid((32, 32), 2.0)
    (image,) = fbp(chords[None], make_rays(angles, **options), grid, cutoff=None)
    distances = grid.distance_from(CENTRE)
    assert image[distances < 18] == pytest.approx(1, abs=0.01)
    assert abs(image[distances > 32].mean()) < 0.005


def test_the_chords_of_a_sphere_give_the_sphere_and_bands_of_rows_add_up():
    centre = np.array([9.0, -5.0, 4.0])
    lines = cone_lines(turn(60), centred(40, 2.0), **FAN, **CELLS)
    chords = ball_chords(*lines, centre, 18).swapaxes(1, 2)[None].astype(np.float32)
    rays = make_rays(turn(60), **FAN, **CELLS, rows=40, row_size=2.0)
    grid = centred_grid((24, 24, 24), 2.0)
    (volume,) = fbp(chords, rays, grid, cutoff=None)
    voxels = np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1)
    assert volume[np.linalg.norm(voxels - centre, axis=-1) < 12] == pytest.approx(1, abs=0.01)

    lower = fbp(chords[:, :, :23], rays.with_rows(rays.row_positions[:23]), grid, None, cuts=(False, True))
    upper = fbp(chords[:, :, 23:], rays.with_rows(rays.row_positions[23:]), grid, None, cuts=(True, False))
    assert lower[0] + upper[0] == pytest.approx(volume, abs=1e-5)


@pytest.mark.parametrize(
    ("angles", "cells", "message"),
    [
        (turn(120)[:60], CELLS, "the views cover 180°, but filtered backprojection needs 198°"),
        (turn(120), CELLS | {"offset": 80.0}, "covers the axis"),
        (turn(120), CELLS | {"bins": 1}, "at least two bins"),
    ],
)
def test_a_scan_that_misses_some_lines_is_refused(angles, cells, message):
    rays = make_rays(angles, **FAN, **cells)
    with pytest.raises(osp.InputError, match=message):
        fbp(np.zeros((1, *rays.shape)), rays, centred_grid((8, 8), 2.0), cutoff=None)
