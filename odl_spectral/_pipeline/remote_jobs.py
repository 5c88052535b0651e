"""Whole jobs on a Dask cluster. Workers need no access to the scan's files, since each job carries its readings."""

import contextlib
import functools
import itertools
import pickle
from collections.abc import Iterable, Iterator

import cloudpickle

from .._compute import scratch, threads
from .._errors import InputError
from .._odl.model import SpectralModel
from .._results.record import Record
from .._types import Client, Future
from .cluster import LEAST_IN_FLIGHT, Cluster, kernel_threads
from .job import Job, Label
from .options import Options
from .solve import solve

_JOBS_PER_SLOT = 2  # in flight, so that the next one is there when a thread of a worker is free


def check_portable(options: Options) -> None:
    """Refuse options that cannot be sent to workers."""
    try:
        cloudpickle.loads(cloudpickle.dumps(options))
    except Exception as error:  # whatever the user's objects raise
        raise InputError(
            f"the penalties or the denoiser cannot be pickled, so they cannot go to Dask workers ({error}); "
            "define them in a module that the workers can import, or give no client"
        ) from None


def solve_on_cluster(client: Client, tasks: Iterable[tuple[Label, Job, Options]]) -> Iterator[tuple[Label, Record]]:
    """Yield each task's label and record as it ends. Only a few are in flight, so memory stays level.

    Tasks are sent before there are workers, since that is what makes an adaptive cluster start some.
    """
    cluster = Cluster(client)
    waiting = iter(tasks)
    in_flight: dict[Future, Label] = {}
    packed_model = b""
    try:
        while True:
            slots = cluster.slots()
            room = max(_JOBS_PER_SLOT * sum(slots.values()), LEAST_IN_FLIGHT) - len(in_flight)
            for label, job, options in itertools.islice(waiting, max(room, 0)):
                packed_model = packed_model or pickle.dumps(job.model)  # all jobs of a scan share it
                future = cluster.submit(solve_packed, packed_model, pack_job(job, options), slots)
                in_flight[future] = label
            if not in_flight:
                return
            for future in cluster.wait_briefly(in_flight):
                record = cluster.result(future)
                yield in_flight.pop(future), record
    finally:
        if in_flight and client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(list(in_flight))


def pack_job(job: Job, options: Options) -> bytes:
    """Pickle all of a job but its model."""
    return cloudpickle.dumps((job.readings, job.part, options))


def solve_packed(packed_model: bytes, packed_job: bytes, slots: dict[str, int]) -> Record:
    """Solve one job. This runs on a worker."""
    readings, part, options = pickle.loads(packed_job)
    with threads.at_most(kernel_threads(slots)), scratch.within(options.memory):
        return solve(Job(_unpack_model(packed_model), readings, part), options)


@functools.lru_cache(maxsize=1)
def _unpack_model(packed: bytes) -> SpectralModel:
    """Unpickle the model, and keep it between jobs with its ray table and its estimates of norms."""
    return pickle.loads(packed)
