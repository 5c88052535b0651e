"""On a real cluster of worker processes on this machine."""

import os
import pickle
import signal
import socket
import threading
from unittest import mock

import distributed
import numpy as np
import pytest
from helpers import huber_penalties, small_scan, small_stack, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._pipeline import remote_jobs
from odl_spectral._pipeline.job import Job
from odl_spectral._pipeline.options import Request, check_options

pytestmark = pytest.mark.slow  # each worker imports the libraries anew

BRIEF = {"iterations": 30, "tolerance": 0}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
        yield client


def test_a_sweep_on_a_cluster_equals_one_process(client):
    scan = small_scan()
    for gamma, theirs in zip([8, 9, 12], osp.sweep(scan, [8, 9, 12], client=client, **BRIEF), strict=True):
        assert theirs.basis == osp.reconstruct(scan, gamma=gamma, **BRIEF).basis


def test_a_tasks_own_error_is_not_blamed_on_the_connection(client, tmp_path):
    with pytest.raises(FileNotFoundError, match="weights.npy"):
        osp.reconstruct(small_stack(), client=client, denoiser=lambda b: np.load(tmp_path / "weights.npy"))


def test_the_command_takes_a_schedulers_address(client, tmp_path):
    path = write_scan(tmp_path, scan=small_stack())
    options = ["--iterations", "30", "--tolerance", "0", "--scheduler", client.scheduler.address]
    assert main(["reconstruct", str(path), "-o", str(tmp_path), *options]) == 0
    assert osp.load_result(tmp_path / "result.h5").basis == osp.reconstruct(osp.load_scan(path), **BRIEF).basis


@pytest.mark.parametrize(("tasks", "expected"), [(1, 2), (2, 1), (16, 1)])
def test_workers_share_the_cores(client, tasks, expected):
    scan = small_scan()
    options = check_options(scan, Request(method="two-step", support=None, weights="uniform"))
    packed = pickle.dumps(scan.model)
    job = remote_jobs.pack_job(Job(scan.model, array_scan_of(scan).readings), options)

    def threads_of_a_job():
        with (
            mock.patch("dask.system.cpu_count", lambda: 2),
            mock.patch("numba.config.NUMBA_NUM_THREADS", 64),
            mock.patch("odl_spectral._compute.threads.at_most") as chosen,
        ):
            remote_jobs.solve_packed(packed, job, {"127.0.0.1": tasks})
        return chosen.call_args_list[0].args[0]

    assert client.submit(threads_of_a_job, pure=False).result() == expected


def test_priors_of_ones_own_go_to_the_workers_or_are_refused(client):
    stack, lock = small_stack(), threading.Lock()
    options = {"penalties": huber_penalties(stack.slice(0).model, 2e-3), "denoiser": lambda b: 0.99 * b, **BRIEF}
    assert osp.reconstruct(stack, client=client, **options).basis == osp.reconstruct(stack, **options).basis
    with pytest.raises(osp.InputError, match="cannot go to Dask workers"):
        osp.reconstruct(stack, client=client, denoiser=lambda b: lock and b)


def test_a_worker_killed_midway_changes_nothing(client, monkeypatch):
    stack, victim, read = small_stack(10), next(iter(client.run(os.getpid).values())), osp.Scan.slice
    expected = osp.reconstruct(stack, **BRIEF)

    def kill_on_the_way(scan, row):
        if row == 6:
            os.kill(victim, signal.SIGKILL)
        return read(scan, row)

    monkeypatch.setattr(osp.Scan, "slice", kill_on_the_way)
    assert osp.reconstruct(stack, client=client, **BRIEF).basis == expected.basis
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path, capsys):
    with socket.socket() as ours:  # bound, but not listening
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert main(["reconstruct", str(write_scan(tmp_path)), "-o", str(tmp_path), "--scheduler", address]) == 2
    assert f"cannot reach a Dask scheduler at {address}" in capsys.readouterr().err


def own_cluster():
    return distributed.LocalCluster(
        n_workers=0, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def test_an_adaptive_cluster_with_no_workers_yet_takes_the_jobs():
    with own_cluster() as local, distributed.Client(local, set_as_default=False) as client:
        local.adapt(minimum=0, maximum=1, interval="100ms")
        found = osp.reconstruct(small_stack(), client=client, **BRIEF)
    assert found.basis == osp.reconstruct(small_stack(), **BRIEF).basis


def test_a_lost_scheduler_is_named():
    with own_cluster() as local, distributed.Client(local, set_as_default=False, timeout=2) as client:
        threading.Timer(1, local.close).start()
        with pytest.raises(osp.InputError, match="scheduler was lost"):
            osp.reconstruct(small_stack(), client=client, **BRIEF)
