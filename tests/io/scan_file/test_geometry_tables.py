"""The tables that say where the rays run."""

import numpy as np
import pytest
from helpers import FAN, turn

import odl_spectral as osp
from odl_spectral._io.scan_file.geometry_tables import (
    DetectorTable,
    GeometryTable,
    build_geometry,
    describe_cells,
    describe_geometry,
)
from odl_spectral._odl.geometry_rays import rays_of

CONE = GeometryTable(beam="cone", **FAN, axis_offset=2.0)
CELLS = DetectorTable(bins=12, bin_size=3.0, offset=1.0, rows=8, row_size=2.0, row_offset=-0.5)


def test_the_tables_come_back_from_their_geometry():
    geometry = build_geometry(turn(6), CONE, CELLS, middle_angle=0.0)
    assert describe_geometry(geometry, rays_of(geometry), pitch=0.0) == CONE
    assert describe_cells(geometry) == CELLS


def test_selected_cells_stay_where_they_were():
    selected = CELLS.select_bins(range(1, 10, 3)).select_rows(range(2, 8, 2))
    bins, rows = build_geometry(turn(6), CONE, selected, middle_angle=0.0).det_partition.coord_vectors
    assert bins == pytest.approx((np.arange(1, 10, 3) - 5.5) * 3 + 1)
    assert rows == pytest.approx((np.arange(2, 8, 2) - 3.5) * 2 - 0.5)


def test_a_helix_rises_by_its_pitch_and_passes_zero_at_the_middle_angle():
    helix = GeometryTable(beam="cone", **FAN, pitch=12.0)
    geometry = build_geometry(np.radians([0, 180, 540]), helix, CELLS, middle_angle=np.pi)
    assert rays_of(geometry).source_heights == pytest.approx([-6, 0, 12])


@pytest.mark.parametrize(
    "wrong", [{"offset": "left"}, {"rows": 0}, {"row_size": -1}, {"reverse": 1}, {"tilt": 90}, {"shape": "bent"}]
)
def test_a_wrong_value_is_refused_by_the_name_of_its_key(wrong):
    (key,) = wrong
    with pytest.raises(osp.InputError, match=f"^{key}"):
        DetectorTable(bins=12, bin_size=3.0, **wrong)


def test_one_channel_may_be_a_parallel_beam_among_fans(load):
    scan = load('"high.txt"', '"high.txt"\ngeometry.beam = "parallel"')
    assert [rays_of(channel.geometry).parallel for channel in scan.model.channels] == [False, True]


def test_every_other_bin_leaves_the_rows_as_high_as_they_were():
    selected = DetectorTable(bins=24, bin_size=0.5, rows=6).select_bins(range(0, 24, 2))
    table = GeometryTable(beam="cone", source_to_axis=300, source_to_detector=450)
    geometry = build_geometry(np.zeros(1), table, selected, middle_angle=0.0)
    assert geometry.det_partition.cell_sides == pytest.approx([1.0, 0.5])
