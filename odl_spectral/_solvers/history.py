"""The table of convergence metrics that the solvers fill.

What only solvers do to it is in functions, since every method of `History` would be public.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._compute.arrays import distance, norm, ratio
from .._types import PartsLike, Space
from .elements import as_element, leaves


class History(Mapping[str, np.ndarray]):
    """A solver's convergence metrics by name, as arrays that run along ``history["iteration"]``.

    Give one to a solver to have it filled, and read it like a dictionary. `ncpd` records the metrics of its paper at
    each iteration. With the basis images b, the dual variable y, the data term D(b) = ½ ‖data − model(b)‖², and the γ,
    V and K of `tv_problem`, they are::

        dD_g   |D(b) − D(b_old)| / ‖data‖
        D_TV   |TV(V b) − γ| / γ
        dD_b   ‖b − b_old‖ / ‖b_old‖
        cPD    the conditional primal-dual gap
        T      the transversality ‖K₀ᵀ y‖, where K₀ is the derivative of K at zero
        S      the dual residual ‖(y − y_old) / σ − K₀ (b − b_old)‖
        D_g    D(b) / ‖data‖
        D_b    ‖b − truth‖ / ‖truth‖, if the truth is known

    ``cPD``, ``T`` and ``S`` are divided by their values at the first iteration. ``D_g`` and ``D_b`` tend to zero only
    on data that the model can fit exactly.

    `preconditioned` records ``D_g``, ``D_TV``, ``D_b`` and ``change``, which its stopping rule looks at. With no prior
    it records ``epsilon``, the size of the discretisation error, in place of ``D_TV``.

    Parameters
    ----------
    truth : element of ``model.domain`` or sequence of arrays, optional
        The true basis images, one for each material. By default they are unknown, and ``D_b`` is not recorded.

    Attributes
    ----------
    truth : element of ``model.domain``, sequence of arrays or None
        The true basis images. A solver turns them into an element.

    See Also
    --------
    ncpd, preconditioned

    Examples
    --------
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=8)
    >>> truth = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 90, (1, 0))]).basis(model.space)
    >>> f, g, K = osp.tv_problem(model, model(truth), gamma=7.0)
    >>> history = osp.History(truth)
    >>> osp.ncpd(model.domain.zero(), f, g, K, niter=50, history=history)
    >>> list(history)
    ['iteration', 'dD_g', 'D_TV', 'dD_b', 'cPD', 'T', 'S', 'D_g', 'D_b']
    >>> history["iteration"][-3:].tolist()
    [48, 49, 50]

    The data term falls from the first iteration to the last:

    >>> round(float(history["D_g"][0])), round(float(history["D_g"][-1]), 1)
    (19, 0.2)
    """

    def __init__(self, truth: PartsLike | None = None) -> None:
        self.truth = truth
        self._columns: dict[str, list[float]] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        """Return the values of one metric, as a new array."""
        return np.array(self._columns[name])

    def __iter__(self) -> Iterator[str]:
        """Iterate over the names of the metrics."""
        return iter(self._columns)

    def __len__(self) -> int:
        """Return the number of metrics, which is not the number of iterations."""
        return len(self._columns)


def check_truth(history: History | None, space: Space) -> None:
    """Turn the truth of a history, if it has one, into an element of `space`, or raise `InputError`."""
    if history is not None and history.truth is not None:
        history.truth = as_element("truth", space, history.truth, "materials")


def record_metrics(history: History, images: Iterable[np.ndarray], **values: float) -> None:
    """Append `values` to a history, and the relative error of the basis `images` if it has a truth.

    `check_truth` must have seen the history first.
    """
    if history.truth is not None:
        error = distance(images, leaves(history.truth))
        values["D_b"] = ratio(error, norm(leaves(history.truth)))
    for name, value in values.items():
        _columns_of(history).setdefault(name, []).append(value)


def restore_history(history: History, columns: Mapping[str, ArrayLike]) -> History:
    """Put stored metrics into a history, and return it."""
    for name, values in columns.items():
        _columns_of(history)[name] = np.asarray(values).tolist()
    return history


def _columns_of(history: History) -> dict[str, list[float]]:
    """Return the lists in which a history keeps its metrics."""
    return history._columns  # noqa: SLF001
