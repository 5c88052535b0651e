import numpy as np
import pytest
from helpers import DISC, FAN, LOW, turn

import odl_spectral as osp


def model(offset, angles, beam):
    build = osp.fan_geometry if beam else osp.parallel_geometry
    channel = osp.Channel(build(angles, bins=200, bin_size=0.9, offset=offset, **beam), LOW)
    return osp.SpectralModel(osp.image_space((32, 32), 3.0), ["water"], [channel])


@pytest.mark.parametrize("beam", [{}, FAN, FAN | {"curved": True}])
@pytest.mark.parametrize("bins", [0.0, 0.27, -3.6, 41.3])
def test_a_simulated_offset_is_found_to_a_tenth_of_a_bin(beam, bins):
    angles = np.random.default_rng(0).permutation(turn(181))
    data = osp.simulate(model(0.9 * bins, angles, beam), DISC, photons=2e4).data
    mask = np.arange(200) != 77
    (found,) = osp.estimate_offset(osp.Scan(model(0.0, angles, beam), [data[0].data * mask], mask=[mask]))
    assert found / 0.9 == pytest.approx(bins, abs=0.1)


def test_a_scan_that_measures_no_line_twice_is_refused():
    quarter = model(0.0, turn(120)[:30], FAN)
    with pytest.raises(osp.InputError, match="half turn"):
        osp.estimate_offset(osp.Scan(quarter, quarter(quarter.domain.one())))
