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
from .._scan.thinning import of_some_views
from .._solvers.pwls.data_term import RobustLikelihood
from .._solvers.pwls.passes import linearised
from .._statistics.likelihood import Likelihood
from .._types import Client, Future
from .cluster import LEAST_IN_FLIGHT, Cluster, kernel_threads, worker_bytes

_LEAST_WORK = 2e7  # voxels times views; a smaller pass takes less time than its messages
_GATHERED = 4  # sums that the client adds up itself
_LEAST_VIEWS = 8  # in a share


@dataclass(frozen=True)
class _Held:
    """A value with its size, by which Dask knows to bring the work to it."""

    value: Any
    size: float

    def __sizeof__(self) -> int:
        return int(self.size)


class Shares:
    """A `Linearise` that works on the cluster."""

    def __init__(self, client: Client) -> None:
        self._client, self._cluster = client, Cluster(client)
        self._of: Likelihood | None = None
        self._shares: list[Future] = []
        self._homes: list[str | None] = []
        self._limit: float | None = None

    def __call__(
        self, term: RobustLikelihood, root: np.ndarray, images: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        if term.points is not None or images[0].size * sum(s.shape[0] for s in term.acquisition.sets) < _LEAST_WORK:
            return linearised(term, root, images)
        if term.likelihood is not self._of:
            self._deal(term.likelihood)
        held = self._on_each(_linearised, self._shares, images, term.noise, term.grid_error, root)
        return functools.partial(self._apply, held), self._sum([self._cluster.submit(_sums, one) for one in held])

    def _deal(self, likelihood: Likelihood) -> None:
        acquisition, grid = likelihood.model.acquisition, likelihood.model.grid
        workers, room = list(self._cluster.workers()), worker_bytes(self._client)
        sizes = len(acquisition.sets), len(likelihood.model.materials), grid.dtype
        rays = needed_bytes((1, 1, 1), acquisition.shapes, *sizes, "default") - library_bytes()
        each = max(len(workers), 1)
        count = each * max(math.ceil(2 * rays / each / max(room - library_bytes(), 1)), 1)
        count = max(
            min(count if workers else LEAST_IN_FLIGHT, *(s.shape[0] // _LEAST_VIEWS for s in acquisition.sets)), 1
        )
        is_tight = needed_bytes(grid.shape, [(0,)], *sizes, "default") + rays / each > room
        self._of, self._limit = likelihood, room if is_tight else None
        self._homes = [workers[n % each] if workers else None for n in range(count)]
        self._shares = []
        for n, home in enumerate(self._homes):
            share = of_some_views(likelihood, [_views(part.shape[0], n, count) for part in acquisition.sets])
            self._shares.append(self._cluster.submit(_same, _Held(share, rays / count / 2), home=home))

    def _on_each(
        self, task: Callable[..., Any], held: Sequence[Future], images: np.ndarray, *more: Any
    ) -> list[Future]:
        given, slots = self._cluster.submit(_same, images), self._cluster.slots()
        return [
            self._cluster.submit(_within, self._limit, slots, task, one, given, *more, home=home)
            for one, home in zip(held, self._homes, strict=True)
        ]

    def _apply(self, held: Sequence[Future], components: np.ndarray) -> np.ndarray:
        return self._sum(self._on_each(_curved, held, components))

    def _sum(self, futures: list[Future]) -> np.ndarray:
        """In an order that does not depend on who is first."""
        while len(futures) > _GATHERED:
            futures = [*futures[2:], self._cluster.submit(operator.add, *futures[:2])]
        total = scratch.copy(self._cluster.result(futures.pop()))
        while futures:
            total += self._cluster.result(futures.pop())
        return total


def _views(total: int, share: int, count: int) -> np.ndarray:
    """Views that lie a quarter or half turn apart stay together, since the projector traces them as one."""
    period = max(total // math.gcd(total, 4), count)
    return np.flatnonzero(np.arange(total) % period % count == share)


def _same(value: Any) -> Any:
    return value


def _within(limit: float | None, slots: dict[str, int], task: Callable[..., Any], *given: Any) -> Any:
    with threads.at_most(kernel_threads(slots, is_alone=True)), scratch.within(limit):
        return task(*given)


def _linearised(share: _Held, images: np.ndarray, noise: np.ndarray, grid_error: np.ndarray, root: np.ndarray) -> _Held:
    hessian, sums = linearised(RobustLikelihood(share.value, noise, grid_error), root, images)
    return _Held((hessian, sums), share.size + sums.nbytes)


def _sums(held: _Held) -> np.ndarray:
    return held.value[1]


def _curved(held: _Held, components: np.ndarray) -> np.ndarray:
    return held.value[0](components)
