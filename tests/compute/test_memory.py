import subprocess
import sys

import numpy as np
import pytest

import odl_spectral as osp
from odl_spectral._compute import memory, scratch


def test_arrays_in_files_keep_their_values_and_a_file_is_used_again_only_once_it_is_free(tmp_path):
    with scratch.within(1e6, tmp_path):
        first = scratch.copy(values := np.random.default_rng(0).random((600, 600)))
        part, second = first[5], scratch.zeros(values.shape, float)
        del first
        third, address = scratch.zeros(values.shape, float), second.ctypes.data
        del second
        assert scratch.empty(values.shape, float).ctypes.data == address
    assert np.array_equal(part, values[5]) and not third.any() and not list(tmp_path.iterdir())


def test_a_folder_that_cannot_take_the_files_is_named(tmp_path):
    with scratch.within(1e6, tmp_path / "absent"), pytest.raises(osp.InputError, match="absent cannot take"):
        scratch.zeros((600, 600), float)


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_a_process_stays_near_its_limit_with_twice_as_much_in_arrays():
    code = """from odl_spectral._compute import scratch
import time
with scratch.within(2e8):
    arrays = [time.sleep(0.02) or scratch.zeros((10**7,), "u1") for _ in range(40)]
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])"""
    assert 1024 * int(subprocess.check_output([sys.executable, "-c", code])) < 2.5e8


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"), ("5:memory:/a/b", "memory/a/memory.limit_in_bytes")],
)
def test_a_limit_on_a_control_group_above_the_processs_own_is_seen(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("900000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.machine_bytes() == 9e8 and memory.free_bytes() < 9e8


def test_a_resource_limit_is_seen():
    resource = pytest.importorskip("resource", reason="Windows has no such limits")
    before = resource.getrlimit(resource.RLIMIT_RSS)
    try:
        resource.setrlimit(resource.RLIMIT_RSS, (10**9, before[1]))
        assert memory.machine_bytes() == 1e9
    finally:
        resource.setrlimit(resource.RLIMIT_RSS, before)
