"""Grids, rays, the heights that they pass, and their sinogram coordinates."""

import dataclasses

import numpy as np
import pytest
from helpers import FAN, turn
from tomo.references import BEAMS, centred, centred_grid, make_rays

import odl_spectral as osp
from odl_spectral._tomo.heights import find_crossing_rays, height_ranges
from odl_spectral._tomo.orbit import orbit_of

CELLS = {"bins": 9, "bin_size": 10.0}


def test_a_padded_grid_holds_the_old_pixels_in_its_window():
    larger, window = centred_grid((3, 2), (1.0, 2.0)).pad([(1, 2), (0, 1)])
    assert [axis.tolist() for axis in larger.axes] == [[-2, -1, 0, 1, 2, 3], [-1, 1, 3]]
    assert window == np.s_[1:4, 0:2]


@pytest.mark.parametrize("beam", BEAMS)
def test_a_shifted_detector_is_one_with_that_offset(beam):
    rays = make_rays(turn(5), **BEAMS[beam], **CELLS)
    shifted = rays.shift_detector(7.0)
    assert shifted.along_detector() == pytest.approx(centred(9, 10.0) + 7)
    assert shifted.same_as(make_rays(turn(5), **BEAMS[beam], **CELLS, offset=7.0))
    assert not shifted.same_as(rays)


def test_the_scanned_circle_reaches_the_edge_of_the_detectors_longer_side():
    assert make_rays(turn(5), **CELLS, offset=-7.0).scanned_radius == pytest.approx(45 + 7)


def test_a_cone_beam_tells_its_rows_and_whether_it_is_helical():
    circle = make_rays(turn(6), **FAN, **CELLS, rows=4, row_size=2.0, row_offset=2.5)
    helix = dataclasses.replace(circle, heights=(np.arange(6.0), np.arange(6.0), circle.row_positions))
    assert circle.shape == (6, 4, 9)
    assert circle.rows_above_source == pytest.approx([-0.5, 1.5, 3.5, 5.5])
    assert circle.central_row() == 0
    assert circle.magnification == pytest.approx(1.5)
    assert circle.with_rows(np.zeros(2)).shape == (6, 2, 9)
    assert [rays.is_cone for rays in (circle.from_above(), circle, helix)] == [False, True, True]
    assert [rays.is_helical for rays in (circle.from_above(), circle, helix)] == [False, False, True]
    assert helix.of_views(slice(2, 4)).source_heights.tolist() == [2, 3]


def test_rows_cross_a_cylinder_at_the_heights_of_similar_triangles():
    rays = make_rays(turn(6), **FAN, **CELLS, rows=3, row_size=9.0)
    low, high = height_ranges(rays, radius=50.0)
    assert low[0] == pytest.approx([-7, 0, 5])
    assert high[0] == pytest.approx([-5, 0, 7])
    assert find_crossing_rays(rays, 50.0, low=-1.0, high=6.0) == np.s_[0:6, 1:3]
    assert find_crossing_rays(rays, 50.0, low=8.0, high=9.0) is None


def test_an_orbit_has_the_angles_that_the_fan_was_built_from():
    orbit = orbit_of(make_rays(turn(12) + 0.1, **FAN, **CELLS))
    assert orbit.angles == pytest.approx(turn(12) + 0.1)
    assert orbit.fan_angles == pytest.approx(np.arctan(centred(9, 10.0) / 450))
    assert orbit.radius == pytest.approx(300)


def test_half_a_turn_is_full_only_modulo_half_a_turn():
    orbit = orbit_of(make_rays(turn(24)[:12], **CELLS))
    assert orbit.is_full(np.pi)
    assert not orbit.is_full()


def test_a_source_that_leaves_its_circle_has_no_orbit():
    rays = make_rays(turn(3), **FAN, **CELLS)
    with pytest.raises(osp.InputError, match="turn rigidly"):
        orbit_of(dataclasses.replace(rays, source=rays.source * [[1], [1.01], [1]]))
