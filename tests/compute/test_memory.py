import pytest

import odl_spectral as osp
from odl_spectral._compute import memory


@pytest.mark.parametrize(("count", "text"), [(1.21e9, "1.3 GB"), (2e9, "2 GB"), (4.51e7, "0.046 GB")])
def test_amounts_are_rounded_up_to_two_digits(count, text):
    assert memory.gigabytes(count) == text


def test_a_job_beyond_the_allowed_memory_is_refused():
    memory.check_memory(1e9, allowed=2e9)
    with pytest.raises(osp.InputError, match="needs about 3 GB of memory, but 2 GB are allowed"):
        memory.check_memory(3e9, allowed=2e9)


def test_a_volume_needs_least_when_streamed_and_most_with_a_given_prior():
    job = {"image_shape": (256,) * 3, "data_shapes": [(360, 256, 384)] * 2, "ray_sets": 1, "materials": 2}
    solvers = ("streamed", "default", "given prior")
    needs = [memory.needed_bytes(**job, dtype="float32", solver=solver) for solver in solvers]
    assert memory.library_bytes() < needs[0] < needs[1] < needs[2]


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
    assert memory.machine_bytes() == 9e8
    assert memory.free_bytes() < 9e8


def test_a_resource_limit_is_seen():
    resource = pytest.importorskip("resource", reason="Windows has no such limits")
    before = resource.getrlimit(resource.RLIMIT_RSS)
    try:
        resource.setrlimit(resource.RLIMIT_RSS, (10**9, before[1]))
        assert memory.machine_bytes() == 1e9
    finally:
        resource.setrlimit(resource.RLIMIT_RSS, before)
