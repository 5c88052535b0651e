"""Any part of a stack that stayed on disk is the same as that part of the whole."""

import numpy as np
import pytest
from helpers import small_stack

from odl_spectral._odl.scan import lazy_scan_of
from odl_spectral._scan.resampling import Selection


@pytest.mark.filterwarnings("ignore:.*zero or negative")
@pytest.mark.parametrize("read_together", [10**6, 100])
def test_selected_readings_are_the_measured_ones_with_one_floor(load, tmp_path, monkeypatch, read_together):
    rng = np.random.default_rng(0)
    air = rng.uniform(900, 1100, (3, 48))
    counts = rng.uniform(100, 900, (36, 3, 48))
    counts[2, 1, 5] = -3
    counts[4, 2, 9] = 0
    counts[6, 2, 7] = 20
    np.save(tmp_path / "air.npy", air)
    np.save(tmp_path / "counts.npy", counts)
    scan = load('data = "low.npy"', 'data = "counts.npy"\nkind = "counts"\nair = "air.npy"', scan=small_stack())
    monkeypatch.setattr("odl_spectral._io.scan_file.source._READ_TOGETHER", read_together)
    readings, _ = lazy_scan_of(scan).source.read([Selection(views=slice(0, 36, 2), rows=slice(1, 3))] * 2)

    assert readings.first_row == 1
    assert readings.as_transmission().transmission == pytest.approx((counts / air)[::2, 1:], abs=1e-6)
    floor = 20 / air[2, 7] / 2
    assert readings.data[readings.deficit > 0] == pytest.approx([-np.log(floor)] * 2)
