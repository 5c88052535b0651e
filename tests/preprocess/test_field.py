"""Objects that reach beyond the image, the scanned circle or the ends of a volume."""

import numpy as np
import pytest
from diagnostics.scans import BODY, BODY_WITH_HOLE, E, fan, kinds, solve, transmissions
from helpers import FAN, turn

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._preprocess.field import enlarge_problem
from odl_spectral._preprocess.reach import measure_reach, reach_finding


def water_scan(space, rays, ellipse):
    model = osp.SpectralModel(space, ["water"], [osp.Channel(rays, osp.Spectrum([70], [1]))])
    return array_scan_of(osp.simulate(model, osp.Phantom(["water"], [ellipse])))


def enlarge(scan):
    return enlarge_problem(scan, np.ones(scan.model.grid.shape, bool), measure_reach(scan))


def test_an_image_that_is_too_small_grows_to_hold_the_object():
    rays = osp.parallel_geometry(turn(36), bins=100, bin_size=1.0)
    scan = water_scan(osp.image_space((20, 20), 2.0), rays, E((0, 0), 35, [1]))
    reach = measure_reach(scan)
    assert reach.radius == pytest.approx(35, abs=1) and not reach.is_truncated
    assert reach_finding(scan.model, reach, is_handled=True).kind == "small image"
    problem = enlarge(scan)
    grid = problem.scan.model.grid
    assert problem.support[grid.distance_from(np.zeros(2)) < 35].all() and 70 < grid.extent[0] < 80
    assert grid.axes[0][problem.window[0]] == pytest.approx(scan.model.grid.axes[0])


def test_the_views_of_a_truncated_ellipse_are_continued_by_its_chords():
    ellipse = E((4, -3), (42, 34), [1], angle=0.5)
    space = osp.image_space((20, 20), 3.0)
    narrow = water_scan(space, osp.parallel_geometry(turn(36), bins=60, bin_size=1.0), ellipse)
    whole = water_scan(space, osp.parallel_geometry(turn(36), bins=160, bin_size=1.0), ellipse).readings[0].data
    continued = enlarge(narrow).scan.readings[0].data
    beyond = (160 - continued.shape[1]) // 2
    assert not whole[:, :beyond].any()
    assert np.abs(continued - whole[:, beyond:-beyond]).mean() < 2e-3


def test_a_volume_grows_only_at_the_end_that_the_object_passes():
    rays = osp.cone_geometry(turn(24), **FAN, bins=32, bin_size=5, rows=16)
    scan = water_scan(osp.image_space((16, 16, 4), 6.0), rays, E((0, 0, 60), (35, 35, 62), [1]))
    below, above = measure_reach(scan).more_slices
    assert below == 0 and 12 + 6 * above > 37.5 / 1.5  # the top row's height at the axis
    assert enlarge(scan).scan.model.grid.shape[2] == 4 + above


def test_an_object_wider_than_the_scanned_circle_is_right_inside_it():
    scan = osp.simulate(fan(turn(120), bins=72), BODY_WITH_HOLE, photons=1e6)  # 60 of its 80 mm
    with pytest.warns(osp.SpectralWarning, match="less sure"):
        result = osp.reconstruct(scan)
    image = result.monochromatic(70, "HU")
    for centre in ((0, 0), (0, 20), (15, -15), (-15, 12)):
        assert abs(osp.region_statistics(image, E(centre, 4, [1]).mask(result.space)).mean) < 20


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.slow
def test_a_table_beyond_the_scanned_circle_costs_little():
    table = [E((x, -42 + x * x / 600), 1.0, (1, 0)) for x in np.arange(-75, 75, 1.3)]
    with_table = solve(transmissions(phantom=osp.Phantom(BODY.materials, [*BODY.ellipses, *table])))
    apart = (with_table.monochromatic(70, "HU") - solve(transmissions()).monochromatic(70, "HU")).data
    assert kinds(with_table) == {"truncation"} and abs(apart[E((-10, -12), 12, [1]).mask(with_table.space)].mean()) < 5
