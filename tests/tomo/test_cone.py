"""The projector for cone beams. The quick tests keep to two materials in float32, as the rest of the suite does."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from helpers import FAN, adjoint_error, ball_chords, random_element, turn
from tomo.references import (
    SCATTERED,
    ball,
    centred,
    centred_grid,
    cone_lines,
    make_rays,
    plain_joseph,
    transform,
    transpose_error,
)

import odl_spectral as osp
from odl_spectral._tomo import cone_symmetry
from odl_spectral._tomo.cone_symmetry import ConeProjector

FAN_OF_NINE = FAN | {"bins": 9, "bin_size": 6.0, "offset": 2.0}


@pytest.mark.parametrize(
    ("shape", "angles", "rows", "lift", "copies"),
    [
        ((9, 9, 6), turn(8) + 0.1, centred(4, 7.0), 0.0, 4),
        ((8, 9, 5), turn(6) + 0.1, centred(5, 7.0), 0.0, 4),
        ((8, 8, 5), turn(8) + 0.1, centred(4, 7.0) + 2, 0.0, 4),
        ((40, 5, 6), turn(19), centred(4, -9.0), 0.7, 1),
    ],
    ids=["mirrored", "middle row", "quarter turns", "helix with falling rows"],
)
def test_a_scan_equals_a_plain_joseph_projector_and_has_its_transpose(shape, angles, rows, lift, copies):
    heights = centred(len(angles), lift)
    rays = dataclasses.replace(make_rays(angles, **FAN_OF_NINE), heights=(heights, heights, rows))
    grid = centred_grid(shape, (3.0, 3.0, 2.5))
    projector = ConeProjector([rays], grid)
    images = np.random.default_rng(0).random((2, *shape), np.float32)
    sources, directions = cone_lines(angles, rows, **FAN_OF_NINE)
    sources[..., 2] = heights[:, None, None]
    expected = [plain_joseph(image, grid.cell_sides, sources, directions).swapaxes(1, 2) for image in images]
    assert len(projector._copies) == copies
    assert projector.forward(images)[0] == pytest.approx(np.array(expected), abs=5e-5)
    assert transpose_error(projector, images) < 1e-6


def test_a_detector_absurdly_far_above_the_volume_is_refused():
    rays = make_rays(turn(4), **FAN_OF_NINE, rows=2, row_offset=1e7)
    with pytest.raises(osp.InputError, match="check row_size, row_offset and pitch"):
        ConeProjector([rays], centred_grid((4, 4, 4), 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
def test_spheres_project_to_their_chords_in_a_cone_beam(curved):
    space = osp.image_space((192, 180, 160), (0.5, 0.5, 0.55))
    options = FAN | {"bins": 50, "bin_size": 3.0, "offset": 2.0, "curved": curved}
    rays = osp.cone_geometry(SCATTERED, rows=40, row_size=4.0, row_offset=-5.0, **options)
    found = transform(space, rays)(ball(space, (6, -4, 7), 33)).data
    exact = ball_chords(*cone_lines(SCATTERED, centred(40, 4.0) - 5, **options), (6, -4, 7), 33)
    assert found[exact > 50] == pytest.approx(exact[exact > 50], rel=3e-3)
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
def test_a_cone_beam_equals_a_plain_joseph_projector_in_double_precision(curved):
    space = osp.image_space((11, 14, 9), (2.0, 1.5, 2.5), dtype="float64")
    options = FAN_OF_NINE | {"curved": curved}
    x = random_element(space)
    found = transform(space, osp.cone_geometry(SCATTERED, rows=7, row_size=7.0, row_offset=-5.0, **options))(x)
    lines = cone_lines(SCATTERED, centred(7, 7.0) - 5, **options)
    assert found.data == pytest.approx(plain_joseph(x.data, space.cell_sides, *lines), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-6), ("float64", 1e-13)])
@pytest.mark.parametrize("rows", [1, 30])
def test_the_cone_beam_transpose_is_exact(dtype, tolerance, rows):
    rays = osp.cone_geometry(SCATTERED, **FAN, bins=15, bin_size=3.0, rows=rows, row_offset=1.0)
    assert adjoint_error(transform(osp.image_space((13, 10, 7), 2.0, dtype=dtype), rays)) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "views", "rows", "row_offset", "copies"),
    [((9, 9, 6), 12, 8, 0, 4), ((8, 9, 5), 10, 7, 0, 4), ((8, 8, 5), 12, 6, 2, 4), ((8, 8, 4), 7, 5, 0, 2)],
)
def test_the_symmetries_of_a_cone_beam_change_nothing(shape, views, rows, row_offset, copies):
    rng = np.random.default_rng(0)
    cells = {"bins": 13, "bin_size": 4.0, "offset": 1.0, "rows": rows, "row_offset": row_offset}
    rays = make_rays(rng.permutation(turn(views)) + 0.1, **FAN, **cells)
    grid = centred_grid(shape, 3.0, float)
    symmetric = ConeProjector([rays], grid)
    with mock.patch.multiple(cone_symmetry, _MOST_COPIES=1, _is_mirrored=lambda *_: False):
        plain = ConeProjector([rays], grid)
    x = rng.random((3, *shape))
    y = rng.random((3, *rays.shape))
    assert len(plain._copies) == 1
    assert len(symmetric._copies) == copies
    assert symmetric.forward(x)[0] == pytest.approx(plain.forward(x)[0], abs=1e-6)
    assert symmetric.transpose([y]) == pytest.approx(plain.transpose([y]), abs=1e-6)
