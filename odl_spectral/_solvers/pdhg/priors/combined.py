"""Several priors as one."""

from collections.abc import Sequence

import numpy as np

from ...._compute.arrays import mix
from ...state import prefixed
from ..terms.data_term import DataTerm
from .prior import Prior


class Combined(Prior):
    """The sum of its parts. Its proximal is one sweep of Dykstra's algorithm, which goes on from the sweep before.

    Each part sees the point as the others have already moved it. The last part has the last word.
    """

    def __init__(self, parts: Sequence[Prior], like: np.ndarray) -> None:
        self._parts = parts
        self._pulls = np.zeros(
            (len(parts) - 1, *like.shape), like.dtype
        )  # T⁻¹ times the move of each part but the first
        self.ends_approach = any(part.ends_approach for part in parts)
        self.is_stated = any(part.is_stated for part in parts)
        self.fixes_steps = any(part.fixes_steps for part in parts)
        self.blame = next(filter(None, (part.blame for part in parts)), None)
        super().__init__(parts[0].support)

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        first, *others = self._parts
        images = first.proximal(point - mix(metric, self._pulls.sum(axis=0)), metric)
        for part, pull in zip(others, self._pulls, strict=True):
            own = images + mix(metric, pull)
            images = part.proximal(own, metric)
            pull[...] = mix(np.linalg.inv(metric), (own - images) * self.support)
        return images

    def adapt(
        self, iteration: int, images: np.ndarray, term: DataTerm, residuals: Sequence[np.ndarray], whitening: np.ndarray
    ) -> None:
        for part in self._parts:
            part.adapt(iteration, images, term, residuals, whitening)

    def finished(self, images: np.ndarray) -> np.ndarray:
        for part in self._parts:
            images = part.finished(images)
        return images

    def dual_energy(self, metric: np.ndarray) -> float:
        return sum(part.dual_energy(metric) for part in self._parts)

    def mark(self) -> None:
        for part in self._parts:
            part.mark()

    def reset(self) -> None:
        self._pulls[...] = 0
        for part in self._parts:
            part.reset()

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"pulls": self._pulls}
        for n, part in enumerate(self._parts):
            arrays |= prefixed(f"part {n}", part.arrays())
        return arrays
