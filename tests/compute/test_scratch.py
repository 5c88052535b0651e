import subprocess
import sys

import numpy as np
import pytest

import odl_spectral as osp
from odl_spectral._compute import scratch

FILL_TWICE_THE_LIMIT = """
import time
from odl_spectral._compute import scratch

arrays = []
with scratch.within(2e8):
    for _ in range(40):
        time.sleep(0.02)
        arrays.append(scratch.zeros((10**7,), "u1"))
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def test_arrays_in_files_keep_their_values_and_a_file_is_used_again_only_once_it_is_free(tmp_path):
    values = np.random.default_rng(0).random((600, 600))
    with scratch.within(1e6, tmp_path):
        first = scratch.copy(values)
        row_of_first = first[5]
        second = scratch.zeros(values.shape, float)
        del first
        third = scratch.zeros(values.shape, float)
        address_of_second = second.ctypes.data
        del second
        assert scratch.empty(values.shape, float).ctypes.data == address_of_second
    assert np.array_equal(row_of_first, values[5])
    assert not third.any()
    assert not list(tmp_path.iterdir())


def test_arrays_start_on_a_cache_line():
    arrays = [scratch.empty((size,), np.float32) for size in range(1, 20)]
    assert {array.ctypes.data % 64 for array in arrays} == {0}


def test_a_folder_that_cannot_take_the_files_is_named(tmp_path):
    with scratch.within(1e6, tmp_path / "absent"), pytest.raises(osp.InputError, match="absent cannot take"):
        scratch.zeros((600, 600), float)


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_a_process_stays_near_its_limit_with_twice_as_much_in_arrays():
    peak_kilobytes = int(subprocess.check_output([sys.executable, "-c", FILL_TWICE_THE_LIMIT]))
    assert 1024 * peak_kilobytes < 2.5e8
