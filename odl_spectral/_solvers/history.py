"""Convergence metrics, as the solvers record them."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._compute.arrays import distance, norm, ratio
from .._types import PartsLike, Space
from .elements import checked_element, leaves


class History(Mapping[str, np.ndarray]):
    """Convergence metrics by name, as arrays that run along ``history["iteration"]``.

    Give one to a solver to have it filled. `ncpd` records the paper's ``dD_g``, ``D_TV``, ``dD_b``, ``cPD``,
    ``T``, ``S`` and ``D_g``, and with a known `truth` also ``D_b``. `preconditioned` records ``D_g``, ``D_TV``,
    ``D_b`` and ``change``, which its stopping rule looks at. With no prior it records ``epsilon``, the size of the
    discretisation error, in place of ``D_TV``.
    """

    def __init__(self, truth: PartsLike | None = None) -> None:
        self.truth = truth
        self._columns: dict[str, list[float]] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array(self._columns[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def _columns(history: History) -> dict[str, list[float]]:
    return history._columns  # noqa: SLF001


def check_truth(history: History | None, space: Space) -> None:
    if history is not None and history.truth is not None:
        history.truth = checked_element("truth", space, history.truth, "materials")


def record_metrics(history: History, images: Iterable[np.ndarray], **values: float) -> None:
    """Add a row, with the error of `images` if `check_truth` found a truth."""
    if history.truth is not None:
        values["D_b"] = ratio(distance(images, leaves(history.truth)), norm(leaves(history.truth)))
    for name, value in values.items():
        _columns(history).setdefault(name, []).append(value)


def restored(history: History, columns: Mapping[str, ArrayLike]) -> History:
    _columns(history).update({name: np.asarray(values).tolist() for name, values in columns.items()})
    return history
