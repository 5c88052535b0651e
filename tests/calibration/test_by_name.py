"""The smallest scan that calibrates itself. The studies are in `test_by_name_and_slabs.py`."""

import numpy as np
import pytest
from helpers import LOW, turn

import odl_spectral as osp


def test_a_water_disc_behind_an_unstated_filter_reads_as_water_once_it_is_named():
    rays = osp.parallel_geometry(turn(24) / 2, bins=48, bin_size=2.5)
    space = osp.image_space((24, 24), 5.0)
    real, stated = (osp.SpectralModel(space, ["water"], [osp.Channel(rays, s)]) for s in (LOW.filtered("Al", 12), LOW))
    disc = osp.Phantom(["water"], [osp.Ellipse((0, 0), 45, [1])])
    scan = osp.Scan(stated, osp.simulate(real, disc, rays_per_cell=3).data)
    inside = osp.Ellipse((0, 0), 30, [1]).mask(space)

    def density(scan):
        return np.mean(osp.reconstruct(scan, "two-step").basis[0].data[inside])

    assert density(scan) < 0.96
    assert density(osp.calibrate(scan, made_of=["water"])) == pytest.approx(1, abs=0.01)
