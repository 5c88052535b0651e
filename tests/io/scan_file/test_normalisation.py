"""Bad readings are masked and counted, and values that cannot be of their stated kind are refused."""

import numpy as np
import pytest

import odl_spectral as osp
from odl_spectral._io.scan_file.normalisation import RawValues, normalise

DATA = 'data = "low.npy"'


def test_bad_readings_are_masked_or_floored_and_counted(load, tmp_path, log_data):
    transmission = np.exp(-log_data)
    least = transmission.min()
    transmission[:, 3] = 0
    transmission[1, 20:22] = (0, -1)
    transmission[2, 9:12] = (np.nan, np.inf, -np.inf)
    np.save(tmp_path / "t.npy", transmission)
    with pytest.warns(osp.SpectralWarning) as caught:
        scan = load(DATA, 'data = "t.npy"\nkind = "transmission"')
    assert [str(warning.message).split()[2] for warning in caught] == ["3", "36", "2"]
    assert np.count_nonzero(~scan.mask[0]) == 39
    assert scan.data[0].data[1, 20] == pytest.approx(-np.log(least / 2))


def test_unsigned_counts_below_dark_do_not_wrap_around(load, tmp_path, log_data):
    counts = (100 + 1e4 * np.exp(-log_data)).astype(np.uint16)
    counts[4, 24] = 90
    np.save(tmp_path / "c.npy", counts)
    with pytest.warns(osp.SpectralWarning, match="1 of 1728 readings are zero or negative"):
        scan = load(DATA, 'data = "c.npy"\nkind = "counts"\nair = 10100\ndark = 100')
    assert scan.data[0].data.argmax() == 4 * 48 + 24


def test_starved_readings_keep_their_measured_transmission():
    counts = np.array([[[50.0, 8.0, 13.0]], [[60.0, 20.0, 10.0]]])
    with pytest.warns(osp.SpectralWarning, match="2 of 6 readings are zero or negative"):
        readings = normalise(RawValues("counts", counts.copy(), air=110.0, dark=10.0), "channel 1")
    assert readings.as_transmission().transmission == pytest.approx((counts - 10) / 100)


def test_a_cell_whose_flat_field_is_only_noise_is_masked():
    air = np.full((1, 1, 12), 1000.0)
    air[..., 4] = 5
    with pytest.warns(osp.SpectralWarning, match="3 of 36 readings have an air reading that is not above dark"):
        readings = normalise(RawValues("counts", np.full((3, 1, 12), 500.0), air=air), "channel 1")
    assert np.flatnonzero(~readings.mask[0]).tolist() == [4]


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        ("log", -2.0, "mostly negative"),
        ("log", np.nan, "no reading is usable"),
        ("transmission", 900.0, "far above 1"),
        ("transmission", 0.0, "no reading is positive"),
        ("counts", -30000.0, "read as signed"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not finite")
def test_values_that_cannot_be_of_their_kind_are_refused(kind, value, message):
    with pytest.raises(osp.InputError, match=message):
        normalise(RawValues(kind, np.full((4, 1, 8), value), air=100.0), "channel 1")


def test_transmissions_that_are_given_as_log_data_and_an_inverted_mask_are_doubted(log_data):
    values = log_data[:, None].astype(float)
    with pytest.warns(osp.SpectralWarning, match="1 at the edges and less inside"):
        normalise(RawValues("log", np.exp(-values)), "channel 1")
    with pytest.warns(osp.SpectralWarning, match="the mask leaves out 98%"):
        normalise(RawValues("log", values, mask=np.eye(48)[None, None, 24]), "channel 1")
