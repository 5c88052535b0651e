"""The keys that select a part of a scanner's arrays, and that name its flat and dark fields."""

import numpy as np
import pytest

import odl_spectral as osp

DATA = 'data = "low.npy"'


def test_views_and_rows_can_be_selected_and_bins_reversed(load, tmp_path, log_data):
    np.save(tmp_path / "a.npy", np.stack([0 * log_data, log_data[:, ::-1], 2 * log_data], axis=1))
    scan = load(DATA, 'data = {file = "a.npy", frames = [4, 30, 2], rows = 1}\ndetector.reverse = true')
    assert np.array_equal(scan.data[0].data, log_data[4:30:2])
    assert np.degrees(scan.model.channels[0].geometry.angles) == pytest.approx(np.arange(40, 300, 20))


@pytest.mark.parametrize("reverse", ["false", "true"])
@pytest.mark.parametrize("chosen", [(6, 44, 1), (1, 40, 3)])
def test_selected_bins_keep_their_places_flat_field_and_bowtie(load, tmp_path, log_data, reverse, chosen):
    air = np.linspace(1e4, 2e4, 48)
    np.save(tmp_path / "air.npy", air)
    np.save(tmp_path / "a.npy", air * np.exp(-log_data))
    np.save(tmp_path / "bowtie.npy", np.linspace(0, 3, 48))
    bowtie = '"low.txt"', '{file = "low.txt", filters = {Al = "bowtie.npy"}}'
    offset = "bins = 48", "bins = 48\noffset = 1.5"
    keys = f'kind = "counts"\nair = "air.npy"\ndetector.reverse = {reverse}'
    whole = load(DATA, f'data = "a.npy"\n{keys}', *bowtie, *offset)
    part = load(DATA, f'data = {{file = "a.npy", bins = {list(chosen)}}}\n{keys}', *bowtie, *offset)

    kept = np.arange(*chosen) if reverse == "false" else 47 - np.arange(*chosen)[::-1]
    image = whole.model.domain.one()
    assert part.data[0].data == pytest.approx(whole.data[0].data[:, kept], abs=1e-6)
    assert part.model(image)[0].data == pytest.approx(whole.model(image)[0].data[:, kept], abs=1e-4)


def test_one_table_gives_a_channel_for_each_window(load, tmp_path, log_data):
    np.save(tmp_path / "a.npy", np.stack([log_data, 0.9 * log_data, 0.8 * log_data], axis=2))
    keys = 'data = {file = "a.npy", axes = ["view", "bin", "energy"]}\nwindows = [30, 45, 60, 80]'
    other_letter_case = '"integrating"', '"Counting"', '"fan"', '"Fan"'
    scan = load(DATA, keys, *other_letter_case)
    assert [channel.detector.window for channel in scan.model.channels] == [(30, 45), (45, 60), (60, 80), None]
    assert scan.data[2].data == pytest.approx(0.8 * log_data)


@pytest.mark.parametrize("air", ["[9000, 4000]", '"air.npy"'])
def test_each_threshold_has_its_own_flat_field(load, tmp_path, log_data, air):
    np.save(tmp_path / "a.npy", np.multiply.outer([9000, 4000], np.exp(-log_data)))
    np.save(tmp_path / "air.npy", np.outer([9000, 4000], np.ones(48)))
    data = 'data = {file = "a.npy", axes = ["energy", "view", "bin"]}'
    scan = load(DATA, f'{data}\nthresholds = [30, 50]\nkind = "counts"\nair = {air}')
    assert [channel.detector.window for channel in scan.model.channels[:2]] == [(30, np.inf), (50, np.inf)]
    assert scan.data[0].data == pytest.approx(log_data, abs=1e-6)
    assert scan.data[1].data == pytest.approx(log_data, abs=1e-6)


@pytest.mark.parametrize("frames", [(), (5,), (36,)])
def test_counts_are_corrected_by_air_and_dark(load, tmp_path, log_data, frames):
    air = np.linspace(4e4, 5e4, 48)
    dark = np.linspace(90, 110, 48)
    np.save(tmp_path / "counts.npy", dark + air * np.exp(-log_data.astype(float)))
    np.save(tmp_path / "air.npy", np.broadcast_to(air + dark, (*frames, 48)))
    np.savetxt(tmp_path / "dark.txt", dark)
    scan = load(DATA, 'data = "counts.npy"\nkind = "counts"\nair = "air.npy"\ndark = "dark.txt"')
    assert scan.data[0].data == pytest.approx(log_data, abs=1e-6)
    assert scan.photons[0][0] == pytest.approx(air)


def test_each_view_gets_its_flat_field_between_those_before_and_after_the_scan(load, tmp_path, log_data):
    np.save(tmp_path / "a.npy", np.linspace(1e4, 9e3, 36)[:, None] * np.exp(-log_data))
    scan = load(DATA, 'data = {file = "a.npy", frames = [5, 30]}\nkind = "counts"\nair = 1e4\nair_after = 9e3')
    assert scan.data[0].data == pytest.approx(log_data[5:30], abs=1e-6)


def test_image_keys_tell_views_from_flats_and_darks(load, tmp_path, log_data):
    views = np.linspace(1e4, 9e3, 36)[:, None] * np.exp(-log_data)
    frames = np.concatenate([np.zeros((1, 48)), np.full((2, 48), 1e4), views, np.full((2, 48), 9e3), np.ones((1, 48))])
    np.save(tmp_path / "a.npy", 100 + frames)
    image_keys = [2, 1, 1, *[0] * 36, 1, 1, 3]
    scan = load(DATA, f'data = {{file = "a.npy", image_key = {image_keys}}}')
    assert scan.data[0].data == pytest.approx(log_data, abs=1e-6)


def test_a_flat_field_of_another_size_is_refused(load, tmp_path):
    np.save(tmp_path / "air.npy", np.ones(47))
    with pytest.raises(osp.InputError, match="air.npy is 47, which does not fit data of 36 x 48"):
        load(DATA, DATA + '\nkind = "counts"\nair = "air.npy"')
