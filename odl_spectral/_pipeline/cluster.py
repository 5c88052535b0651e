"""Jobs on a Dask cluster. Workers need no access to the scan's files: each job carries its own data."""

import collections
import functools
import itertools
import pickle
from collections.abc import Iterable, Iterator

import cloudpickle
import numba

from .._errors import InputError
from .._operators.model import SpectralModel
from .._results.record import Record
from .._scanner.scan import Scan, channels_of, scan_from
from .._types import Client
from .job import Label, solve
from .options import Options

_CONNECT_SECONDS = 4


def connect(address: str) -> Client:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: install odl-spectral with the extra [dask]") from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def check_client(client: Client) -> None:
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}, not connected to a scheduler")
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS * 15)
    except TimeoutError:
        raise InputError(f"the Dask scheduler has had no workers for {_CONNECT_SECONDS * 15} seconds") from None


def check_portable(options: Options) -> None:
    try:
        cloudpickle.loads(cloudpickle.dumps(options))
    except Exception as error:  # whatever the user's objects raise
        raise InputError(
            f"the penalties or the denoiser cannot be pickled, so they cannot go to Dask workers ({error}); "
            "define them in a module that the workers can import, or give no client"
        ) from None


def solve_on(
    client: Client, model: SpectralModel, jobs: Iterable[tuple[Label, Scan, Options]]
) -> Iterator[tuple[Label, Record]]:
    """Yield each job's label and result as it ends. Only a few jobs are in flight, so memory stays level."""
    import distributed

    slots = collections.Counter[str]()
    for address, count in client.nthreads().items():
        slots[_host(address)] += count
    packed, pending, labels = pickle.dumps(model), iter(jobs), {}
    running = distributed.as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for label, scan, options in itertools.islice(pending, count):
            # As part of the task, and not scattered, so that the scheduler can repeat it if a worker dies.
            future = client.submit(_work, packed, packed_job(scan, options), dict(slots), pure=False)
            labels[future] = label
            running.add(future)

    try:
        submit(2 * max(slots.total(), 1))
        for future in running:
            result = future.result()
            submit(1)
            yield labels.pop(future), result
    finally:
        if labels:
            client.cancel(list(labels))


def packed_job(scan: Scan, options: Options) -> bytes:
    return cloudpickle.dumps((channels_of(scan), options))


def _host(address: str) -> str:
    return address.split("://")[-1].split("/")[0].rsplit(":", 1)[0]


def kernel_threads(slots: dict[str, int]) -> int:
    """This task's share of its machine's cores, and no more than its worker was given."""
    import dask.system
    import distributed

    worker = distributed.get_worker()
    tasks = max(slots.get(_host(worker.address), 0), worker.state.nthreads)
    return max(1, min(dask.system.cpu_count() // tasks, numba.config.NUMBA_NUM_THREADS))


@functools.lru_cache(maxsize=1)
def _model(packed: bytes) -> SpectralModel:
    """Kept between jobs, with its ray table and step estimates."""
    return pickle.loads(packed)


def _work(packed: bytes, readings: bytes, slots: dict[str, int]) -> Record:
    numba.set_num_threads(kernel_threads(slots))
    channels, options = pickle.loads(readings)
    return solve(scan_from(_model(packed), channels), options)
