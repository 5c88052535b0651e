"""No pixel amplifies photons of any energy."""

import numpy as np

from ..._compute import threads
from ..._compute.simd import kernel
from ..primal_dual.priors.prior import Prior

_SWEEPS = 4  # the multipliers carry over, so a few suffice
_RUN = 1024  # pixels handled together, so that they stay in the cache


class Physical(Prior):
    """The indicator of μ(E) · x >= 0 at the energies that `rows` stand for.

    This is weaker than keeping each basis image from going negative, which fat and metals would violate.
    """

    def __init__(self, rows: np.ndarray, support: np.ndarray, dtype: np.dtype) -> None:
        self._rows = rows
        super().__init__(support, [np.zeros((len(rows), support.size), dtype)], watched=())

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        images, moves = (point * self.support).reshape(len(point), -1), self._rows @ metric
        tables = (table.astype(point.dtype) for table in (self._rows, moves, 1 / np.sum(moves * self._rows, axis=1)))
        threads.run(_project, -(-images.shape[1] // _RUN), _SWEEPS * self.duals[0].size, *tables, self.duals[0], images)
        return images.reshape(point.shape)


@kernel
def _project(
    start: int, stop: int, rows: np.ndarray, moves: np.ndarray, steps: np.ndarray, duals: np.ndarray, images: np.ndarray
) -> None:
    """Hildreth's method: ascent on one multiplier after another."""
    change = np.empty(_RUN, images.dtype)
    for first in range(start * _RUN, stop * _RUN, _RUN):
        last = min(first + _RUN, images.shape[1])
        for sweep in range(_SWEEPS + 1):
            for c in range(len(rows)):
                dual = duals[c, first:last]
                if sweep == 0:
                    change[: last - first] = dual
                else:
                    change[:] = 0
                    for k in range(len(images)):
                        image, factor = images[k, first:last], rows[c, k] * steps[c]
                        for n in range(last - first):
                            change[n] -= factor * image[n]
                    for n in range(last - first):
                        change[n] = max(change[n], -dual[n])
                        dual[n] += change[n]
                for k in range(len(images)):
                    image, factor = images[k, first:last], moves[c, k]
                    for n in range(last - first):
                        image[n] += factor * change[n]
