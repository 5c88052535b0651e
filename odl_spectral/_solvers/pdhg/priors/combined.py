"""Several priors as one."""

from collections.abc import Sequence

import numpy as np

from ...._compute.arrays import mix
from ...state import add_prefix
from ..linearisation.linear_map import LinearMap
from .prior import Prior


class Combined(Prior):
    """The sum of several priors. Its proximal is one sweep of Dykstra's algorithm, which goes on from the sweep before.

    Each part i but the first keeps a correction u_i. For the point z and the metric M, a sweep is::

        x = prox_0(z - M Σ u_i),    and for each i in turn:    v = x + M u_i,    x = prox_i(v),    u_i = M⁻¹ (v - x)

    So each part sees the point as the others have moved it, and the last part has the last word.
    """

    def __init__(self, parts: Sequence[Prior], like: np.ndarray) -> None:
        """Add up the `parts`, for basis images that have the shape and precision of `like`."""
        super().__init__(parts[0].support)
        self._parts = parts
        self._corrections = np.zeros((len(parts) - 1, *like.shape), like.dtype)  # u

        self.is_penalty = any(part.is_penalty for part in parts)
        self.depends_on_data_weights = any(part.depends_on_data_weights for part in parts)
        self.may_act_on_any_material = any(part.may_act_on_any_material for part in parts)
        self.needs_fixed_steps = any(part.needs_fixed_steps for part in parts)
        self.may_cycle = any(part.may_cycle for part in parts)
        messages = [part.divergence_message for part in parts if part.divergence_message is not None]
        self.divergence_message = messages[0] if messages else None

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Return the images after one sweep."""
        images = self._parts[0].proximal(point - mix(metric, self._corrections.sum(axis=0)), metric)
        for part, correction in zip(self._parts[1:], self._corrections, strict=True):
            own_point = images + mix(metric, correction)
            images = part.proximal(own_point, metric)
            correction[...] = mix(np.linalg.inv(metric), (own_point - images) * self.support)
        return images

    def adapt(self, iteration: int, linear: LinearMap, residuals: Sequence[np.ndarray], whitening: np.ndarray) -> None:
        """Let each part adapt to the data."""
        for part in self._parts:
            part.adapt(iteration, linear, residuals, whitening)

    def finish(self, images: np.ndarray) -> np.ndarray:
        """Return the `images` after each part in turn has finished them."""
        for part in self._parts:
            images = part.finish(images)
        return images

    def reset(self) -> None:
        """Forget the corrections, and the state of each part."""
        self._corrections[...] = 0
        for part in self._parts:
            part.reset()

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the corrections and the state of each part, by their names in a checkpoint."""
        arrays = {"pulls": self._corrections}
        for number, part in enumerate(self._parts):
            arrays |= add_prefix(f"part {number}", part.arrays())
        return arrays

    def mark_duals(self) -> None:
        """Have each part remember its duals."""
        for part in self._parts:
            part.mark_duals()

    def dual_energy(self, metric: np.ndarray) -> float:
        """Return the sum of the parts' dual energies."""
        return sum(part.dual_energy(metric) for part in self._parts)
