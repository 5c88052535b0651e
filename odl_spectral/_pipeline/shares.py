"""One volume on a Dask cluster: each worker keeps a share of the views, and the images stay with the client.

A pass over the rays is a sum over views, so only images travel. No task changes what another made, and so Dask can
repeat the work of a worker that dies.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compute import scratch, threads
from .._compute.memory import library_bytes, needed_bytes
from .._model.forward import ForwardModel
from .._scan.resampling import Selection
from .._solvers.pwls.data_term import DataTerm
from .._solvers.pwls.passes import linearise_locally
from .._statistics.likelihood import Likelihood
from .._types import Client, Future
from .cluster import LEAST_IN_FLIGHT, Cluster, kernel_threads, worker_bytes

_LEAST_WORK = 2e7  # voxels times views; a smaller pass takes less time than its messages
_LEAST_VIEWS = 8  # in a share
_SUMMED_HERE = 4  # backprojections that the client adds up itself; the workers add up any more
_RAY_ROOM = 2  # times the memory of a share's rays must be free on its worker


@dataclass(frozen=True)
class _OnWorker:
    """A value that stays on a worker, with its size in bytes, by which Dask knows to bring the work to it."""

    value: Any
    size: float

    def __sizeof__(self) -> int:
        return int(self.size)


class Shares:
    """A `Linearise` that works on a cluster."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._cluster = Cluster(client)
        self._dealt: Likelihood | None = None  # whose views the workers have
        self._shares: list[Future] = []
        self._homes: list[str | None] = []  # for each share, the worker that should keep it
        self._memory_limit: float | None = None  # of a worker that needs files for its arrays

    def __call__(
        self, data_term: DataTerm, whitening: np.ndarray, images: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """Return the Hessian and the sums over the rays that `linearise_locally` would."""
        views = sum(ray_set.shape[0] for ray_set in data_term.acquisition.sets)
        if data_term.points is not None or images[0].size * views < _LEAST_WORK:
            return linearise_locally(data_term, whitening, images)
        if data_term.likelihood is not self._dealt:
            self._deal(data_term.likelihood)

        linearise = functools.partial(
            _linearise_share,
            noise_covariance=data_term.noise_covariance,
            discretisation_covariance=data_term.discretisation_covariance,
            whitening=whitening,
        )
        linearisations = self._run_on_each(linearise, self._shares, images)
        sums = self._add_up([self._cluster.submit(_sums_of, one) for one in linearisations])
        return functools.partial(self._apply_hessian, linearisations), sums

    def _deal(self, likelihood: Likelihood) -> None:
        """Send each worker its shares of the views."""
        model = likelihood.model
        workers = list(self._cluster.workers())
        room = worker_bytes(self._client)
        ray_bytes = _bytes_for(model, (1, 1, 1), model.acquisition.shapes) - library_bytes()
        image_bytes = _bytes_for(model, model.grid.shape, [(0,)])
        count = _share_count(model, len(workers), ray_bytes, room)

        self._dealt = likelihood
        self._memory_limit = room if image_bytes + ray_bytes / max(len(workers), 1) > room else None
        self._homes = [workers[number % len(workers)] if workers else None for number in range(count)]
        self._shares = []
        for number, home in enumerate(self._homes):
            views = [Selection(_views_of_share(ray_set.shape[0], number, count)) for ray_set in model.acquisition.sets]
            share = likelihood.for_scan(likelihood.scan.select(views))
            self._shares.append(self._cluster.submit(_keep, _OnWorker(share, ray_bytes / count / 2), home=home))

    def _run_on_each(self, task: Callable[..., Any], held: Sequence[Future], images: np.ndarray) -> list[Future]:
        """Start ``task(value, images)`` for each value that the workers hold, where it is."""
        sent_images = self._cluster.submit(_keep, images)
        within_limits = functools.partial(_run_within_limits, task, self._memory_limit, self._cluster.slots())
        pairs = zip(held, self._homes, strict=True)
        return [self._cluster.submit(within_limits, value, sent_images, home=home) for value, home in pairs]

    def _apply_hessian(self, linearisations: Sequence[Future], whitened: np.ndarray) -> np.ndarray:
        """Return the sum of the shares' Hessians times these images."""
        return self._add_up(self._run_on_each(_apply_hessian_of_share, linearisations, whitened))

    def _add_up(self, futures: list[Future]) -> np.ndarray:
        """Add up the tasks' arrays, in an order that does not depend on which ends first."""
        while len(futures) > _SUMMED_HERE:
            futures = [*futures[2:], self._cluster.submit(operator.add, *futures[:2])]
        total = scratch.copy(self._cluster.result(futures.pop()))
        while futures:
            total += self._cluster.result(futures.pop())
        return total


def _bytes_for(model: ForwardModel, image_shape: Sequence[int], data_shapes: Sequence[Sequence[int]]) -> float:
    """Return the memory that the default method would take for images and sinograms of these shapes."""
    return needed_bytes(
        image_shape,
        data_shapes,
        ray_sets=len(model.acquisition.sets),
        materials=len(model.materials),
        dtype=model.grid.dtype,
        solver="default",
    )


def _share_count(model: ForwardModel, workers: int, ray_bytes: float, room: float) -> int:
    """Return into how many shares the views go: as many for each worker as leave it `room`, and none too small."""
    if workers:
        each = math.ceil(_RAY_ROOM * ray_bytes / workers / max(room - library_bytes(), 1))
        wanted = workers * max(each, 1)
    else:
        wanted = LEAST_IN_FLIGHT
    most = min(ray_set.shape[0] for ray_set in model.acquisition.sets) // _LEAST_VIEWS
    return max(min(wanted, most), 1)


def _views_of_share(views: int, share: int, count: int) -> np.ndarray:
    """Return the views of one of `count` shares.

    Views that lie a quarter or half turn apart stay together, since the projector traces them as one.
    """
    period = max(views // math.gcd(views, 4), count)
    return np.flatnonzero(np.arange(views) % period % count == share)


# What follows runs on the workers.


def _keep(value: Any) -> Any:
    """Return the value, which Dask then keeps on the worker."""
    return value


def _run_within_limits(
    task: Callable[..., Any], memory_limit: float | None, slots: dict[str, int], *arguments: Any
) -> Any:
    """Run a task with this worker's share of its machine's cores, and within its memory."""
    with threads.at_most(kernel_threads(slots, is_alone=True)), scratch.within(memory_limit):
        return task(*arguments)


def _linearise_share(
    share: _OnWorker,
    images: np.ndarray,
    *,
    noise_covariance: np.ndarray,
    discretisation_covariance: np.ndarray,
    whitening: np.ndarray,
) -> _OnWorker:
    """Linearise one share's data term, and keep its Hessian and its sums."""
    data_term = DataTerm(share.value, noise_covariance, discretisation_covariance)
    hessian, sums = linearise_locally(data_term, whitening, images)
    return _OnWorker((hessian, sums), share.size + sums.nbytes)


def _sums_of(linearisation: _OnWorker) -> np.ndarray:
    """Return a share's sums over its rays."""
    _, sums = linearisation.value
    return sums


def _apply_hessian_of_share(linearisation: _OnWorker, whitened: np.ndarray) -> np.ndarray:
    """Return a share's Hessian times these images."""
    hessian, _ = linearisation.value
    return hessian(whitened)
