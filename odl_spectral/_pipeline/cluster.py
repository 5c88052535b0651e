"""Talking to a Dask cluster. Dask is optional and slow to load, so it is imported only where it is used."""

import collections
import math
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import numba

from .._compute.memory import library_bytes
from .._errors import InputError
from .._findings import warn
from .._types import Client, Future
from .._version import __version__

LEAST_IN_FLIGHT = 8  # tasks, so that an adaptive cluster sees a backlog
_CONNECT_SECONDS = 4  # after which a scheduler counts as unreachable
_POLL_SECONDS = 1  # between looks for workers that have joined
_SLEEP_SECONDS = 0.005  # between looks for tasks that have ended
_IDLE_SECONDS = 60  # with no worker, after which the user is told
_WORKER_SHARE = 0.8  # of its memory limit, above which Dask pauses a worker


def connect(address: str) -> Client:
    """Connect to the scheduler at this address."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: install odl-spectral with the extra [dask]") from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def worker_bytes(client: Client | None) -> float:
    """Return the memory that one job may take on the smallest worker so far. Dask stops one that goes far beyond."""
    if client is None:
        return math.inf
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}, not connected to a scheduler")

    least_room = math.inf
    for worker in client.scheduler_info()["workers"].values():
        if worker["memory_limit"]:
            room = _WORKER_SHARE * worker["memory_limit"] - library_bytes()
            least_room = min(least_room, room / worker["nthreads"])
    return library_bytes() + least_room


class Cluster:
    """Submits tasks and waits for them, and names what goes wrong on the way."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._known_workers: set[str] = set()
        self._idle_warning_due = time.monotonic() + _IDLE_SECONDS

    def workers(self) -> dict[str, int]:
        """Return the workers' threads, by address. Those that are new have their version checked."""
        with _naming_scheduler_errors(self._client):
            workers = self._client.nthreads()
            _check_versions(self._client, set(workers) - self._known_workers)
        self._known_workers |= set(workers)
        if not self._known_workers and time.monotonic() > self._idle_warning_due:
            self._idle_warning_due = math.inf
            warn(f"the Dask scheduler has had no workers for {_IDLE_SECONDS} seconds; the jobs wait for some")
        return workers

    def slots(self) -> dict[str, int]:
        """Return the workers' threads, by machine."""
        slots = collections.Counter[str]()
        for address, count in self.workers().items():
            slots[_host(address)] += count
        return dict(slots)

    def submit(self, task: Callable[..., Any], *arguments: Any, home: str | None = None) -> Future:
        """Start a task, on the worker `home` if that is given and alive.

        Data go as part of the task, and are not scattered, so that the scheduler can repeat it if a worker dies.
        """
        import dask

        placement = {"workers": [home], "allow_other_workers": True} if home else {}
        allow_large_tasks = {"distributed.admin.large-graph-warning-threshold": "1TB"}
        with _naming_scheduler_errors(self._client), dask.config.set(allow_large_tasks):
            return self._client.submit(task, *arguments, pure=False, **placement)

    def wait_briefly(self, futures: Collection[Future]) -> list[Future]:
        """Return those that have ended, after a short wait for any. Dask's `wait` needs the default client."""
        due = time.monotonic() + _POLL_SECONDS
        while time.monotonic() < due and not any(future.done() for future in futures):
            time.sleep(_SLEEP_SECONDS)
        return [future for future in futures if future.done()]

    def result(self, future: Future) -> Any:
        """Wait for a task, and return its value. Its own error is raised as it is."""
        import distributed

        while not self.wait_briefly([future]):
            self.workers()
        with _naming_scheduler_errors(self._client):
            if future.status != "error":
                return future.result()
            self.workers()  # one of another version is the likelier cause
            error = future.exception()
            if isinstance(error, distributed.KilledWorker):
                raise error
        raise error.with_traceback(future.traceback())


@contextmanager
def _naming_scheduler_errors(client: Client) -> Iterator[None]:
    """Turn a lost scheduler, and workers that die on a job, into errors that say what to do."""
    import distributed

    closed_client = getattr(distributed.client, "ClosedClientError", OSError)
    try:
        if client.status != "running":
            raise ConnectionError(f"the client is {client.status}")
        yield
    except (OSError, CancelledError, closed_client) as error:
        raise InputError(
            f"the connection to the Dask scheduler was lost ({error}); with an output file, the same call resumes"
        ) from None
    except distributed.KilledWorker as error:
        raise InputError(
            f"every Dask worker that took one of the jobs died, perhaps for lack of memory ({error})"
        ) from None


def _check_versions(client: Client, addresses: set[str]) -> None:
    """Refuse workers that have another version of this package, or none."""

    def installed_version() -> str:
        """Return the worker's version. A nested function is sent by value, so it runs without this package."""
        try:
            return __import__("odl_spectral").__version__
        except ImportError:
            return "no"

    if not addresses:
        return
    for address, version in client.run(installed_version, workers=list(addresses), on_error="ignore").items():
        if version != __version__:
            raise InputError(
                f"the Dask worker at {address} has {version} odl-spectral, but this is {__version__}; install the "
                "same there"
            )


def _host(address: str) -> str:
    """Return the machine in a worker's address, such as ``tcp://node7:40123``."""
    host_and_port = address.split("://")[-1].split("/")[0]
    return host_and_port.rsplit(":", 1)[0]


def kernel_threads(slots: dict[str, int], is_alone: bool = False) -> int:
    """Return this task's share of its machine's cores. One that `is_alone` on its worker has that of all its threads.

    `slots` has the workers' threads by machine.
    """
    import dask.system
    import distributed

    worker = distributed.get_worker()
    tasks_on_machine = max(slots.get(_host(worker.address), 0), worker.state.nthreads)
    own_slots = worker.state.nthreads if is_alone else 1
    cores = dask.system.cpu_count() * own_slots // tasks_on_machine
    return max(1, min(cores, numba.config.NUMBA_NUM_THREADS))
