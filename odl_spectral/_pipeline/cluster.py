"""Jobs on a Dask cluster. Workers need no access to the scan's files: each job carries its own data."""

import collections
import contextlib
import functools
import itertools
import math
import pickle
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numba

from .._compute import scratch, threads
from .._compute.memory import library_bytes
from .._errors import InputError, warn
from .._odl.model import SpectralModel
from .._odl.scan import Scan, channels_of, scan_from
from .._results.record import Record
from .._types import Client, Future
from .._version import __version__
from .job import Label, solve
from .options import Options

_CONNECT_SECONDS = 4
_POLL_SECONDS = 1  # between looks for workers that have joined
_IDLE_SECONDS = 60
_WORKER_SHARE = 0.8  # of its limit, above which Dask pauses a worker
LEAST_IN_FLIGHT = 8  # so that an adaptive cluster sees a backlog


def connect(address: str) -> Client:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: install odl-spectral with the extra [dask]") from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _check_client(client: Client) -> None:
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}, not connected to a scheduler")


def worker_bytes(client: Client | None) -> float:
    """The memory that one job may take on the smallest worker so far. Dask stops a worker that goes far beyond."""
    if client is None:
        return math.inf
    _check_client(client)
    workers = client.scheduler_info()["workers"].values()
    room = [(_WORKER_SHARE * w["memory_limit"] - library_bytes()) / w["nthreads"] for w in workers if w["memory_limit"]]
    return library_bytes() + min(room, default=math.inf)


def check_portable(options: Options) -> None:
    try:
        cloudpickle.loads(cloudpickle.dumps(options))
    except Exception as error:  # whatever the user's objects raise
        raise InputError(
            f"the penalties or the denoiser cannot be pickled, so they cannot go to Dask workers ({error}); "
            "define them in a module that the workers can import, or give no client"
        ) from None


class Cluster:
    """Submits tasks and waits for them, and names what goes wrong on the way."""

    def __init__(self, client: Client) -> None:
        self._client, self._checked = client, set[str]()
        self._idle_since: float | None = time.monotonic()

    def workers(self) -> dict[str, int]:
        """Their threads, by address. Those that are new have their version checked."""
        with _scheduler_errors(self._client):
            workers = self._client.nthreads()
            _check_versions(self._client, set(workers) - self._checked)
        self._checked |= set(workers)
        if self._idle_since is not None and not self._checked and time.monotonic() - self._idle_since > _IDLE_SECONDS:
            self._idle_since = None
            warn(f"the Dask scheduler has had no workers for {_IDLE_SECONDS} seconds; the jobs wait for some")
        return workers

    def slots(self) -> dict[str, int]:
        """The workers' threads, by machine."""
        slots = collections.Counter[str]()
        for address, count in self.workers().items():
            slots[_host(address)] += count
        return dict(slots)

    def submit(self, task: Callable[..., Any], *given: Any, home: str | None = None) -> Future:
        """Data go as part of a task, and are not scattered, so that the scheduler can repeat it if a worker dies."""
        import dask

        where = {"workers": [home], "allow_other_workers": True} if home else {}
        with (
            _scheduler_errors(self._client),
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}),
        ):
            return self._client.submit(task, *given, pure=False, **where)

    def ended(self, futures: Collection[Future]) -> list[Future]:
        """After a short wait for any. Dask's own `wait` works only with the default client."""
        due = time.monotonic() + _POLL_SECONDS
        while time.monotonic() < due and not any(future.done() for future in futures):
            time.sleep(0.005)
        return [future for future in futures if future.done()]

    def result(self, future: Future) -> Any:
        """A task's own error is raised as it is."""
        import distributed

        while not self.ended([future]):
            self.workers()
        with _scheduler_errors(self._client):
            if future.status != "error":
                return future.result()
            self.workers()
            if isinstance(error := future.exception(), distributed.KilledWorker):
                raise error
        raise error.with_traceback(future.traceback())


def solve_on(client: Client, jobs: Iterable[tuple[Label, Scan, Options]]) -> Iterator[tuple[Label, Record]]:
    """Yield each job's label and result as it ends. Only a few jobs are in flight, so memory stays level.

    Jobs are sent before there are workers, since that is what makes an adaptive cluster start some.
    """
    cluster, model, packed, pending = Cluster(client), None, b"", iter(jobs)
    labels: dict[Future, Label] = {}
    try:
        while True:
            slots = cluster.slots()
            wanted = max(2 * sum(slots.values()), LEAST_IN_FLIGHT) - len(labels)
            for label, scan, options in itertools.islice(pending, max(wanted, 0)):
                if scan.model is not model:  # slices share theirs
                    model, packed = scan.model, pickle.dumps(scan.model)
                labels[cluster.submit(_work, packed, packed_job(scan, options), slots)] = label
            if not labels:
                return
            for future in cluster.ended(labels):
                record = cluster.result(future)
                yield labels.pop(future), record
    finally:
        if labels and client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(list(labels))


@contextmanager
def _scheduler_errors(client: Client) -> Iterator[None]:
    import distributed

    try:
        if client.status != "running":
            raise ConnectionError(f"the client is {client.status}")
        yield
    except (OSError, CancelledError, getattr(distributed.client, "ClosedClientError", OSError)) as error:
        raise InputError(
            f"the connection to the Dask scheduler was lost ({error}); with an output file, the same call resumes"
        ) from None
    except distributed.KilledWorker as error:
        raise InputError(
            f"every Dask worker that took one of the jobs died, perhaps for lack of memory ({error})"
        ) from None


def _check_versions(client: Client, addresses: set[str]) -> None:
    def installed() -> str:  # sent by value, so it runs where this package is absent or older
        try:
            return __import__("odl_spectral").__version__
        except ImportError:
            return "no"

    for address, version in (
        client.run(installed, workers=list(addresses), on_error="ignore") if addresses else {}
    ).items():
        if version != __version__:
            raise InputError(
                f"the Dask worker at {address} has {version} odl-spectral, but this is {__version__}; install the "
                "same there"
            )


def packed_job(scan: Scan, options: Options) -> bytes:
    return cloudpickle.dumps((channels_of(scan), options))


def _host(address: str) -> str:
    return address.split("://")[-1].split("/")[0].rsplit(":", 1)[0]


def kernel_threads(slots: dict[str, int], is_alone: bool = False) -> int:
    """This task's share of its machine's cores. One that `is_alone` on its worker has that of all its threads."""
    import dask.system
    import distributed

    worker = distributed.get_worker()
    tasks = max(slots.get(_host(worker.address), 0), worker.state.nthreads)
    cores = dask.system.cpu_count() * (worker.state.nthreads if is_alone else 1) // tasks
    return max(1, min(cores, numba.config.NUMBA_NUM_THREADS))


@functools.lru_cache(maxsize=1)
def _model(packed: bytes) -> SpectralModel:
    """Kept between jobs, with its ray table and step estimates."""
    return pickle.loads(packed)


def _work(packed: bytes, readings: bytes, slots: dict[str, int]) -> Record:
    channels, options = pickle.loads(readings)
    with threads.at_most(kernel_threads(slots)), scratch.within(options.memory):
        return solve(scan_from(_model(packed), channels), options)
