"""The detector's offset and tilt."""

import numpy as np
import pytest
from helpers import small_scan, write_scan

from odl_spectral._cli.main import main


def test_an_automatic_offset_is_the_simulated_one(load):
    scan = load("bins = 48", 'bins = 48\noffset = "auto"', scan=small_scan(offset=5.0))
    low, high = [channel.geometry.det_params.mid_pt[0] for channel in scan.model.channels]
    assert low == high == pytest.approx(5.0, abs=0.35)


def test_the_readings_of_a_tilted_detector_are_turned_upright(load, tmp_path):
    """The data are in proportion to the height of each cell, so that upright ones are the same along each row."""
    angle = np.radians(3)
    rows, bins = np.meshgrid(np.arange(16) - 7.5, np.arange(48) - 23.5, indexing="ij")
    heights = rows * np.cos(angle) + bins * np.sin(angle)
    np.save(tmp_path / "a.npy", np.broadcast_to(2 + 0.1 * heights, (36, 16, 48)))
    scan = load("bins = 48", "bins = 48\ntilt = 3", "low.npy", "a.npy", "high.npy", "a.npy")
    assert scan.slice(9).data[0].data == pytest.approx(2 + 0.1 * 1.5, abs=1e-3)
    assert scan.data[0].data[:, 9] == pytest.approx(2 + 0.1 * 1.5, abs=1e-3)


@pytest.mark.parametrize("offset", ["0", '"auto"'])
def test_check_sees_data_that_are_stored_by_bin_and_view(tmp_path, capsys, offset):
    path = write_scan(tmp_path, "bins = 48", f"bins = 36\noffset = {offset}", '"angles.txt"', "{start = 0, step = 2}")
    for name in ("low.npy", "high.npy"):
        np.save(tmp_path / name, np.load(tmp_path / name).T)
    main(["check", str(path)])
    assert "[bin, view]" in capsys.readouterr().err
