"""The data term as the solver sees it: linear least squares, which follow the tangent of the real data term."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...._compute.arrays import norm
from ...._model.acquisition import Acquisition
from ...state import number_arrays
from .linear_map import LinearMap


class ChannelTangent(NamedTuple):
    """One channel's residual as a linear function of its paths p: r = Σ_k slopes_k p_k - targets."""

    slopes: np.ndarray  # [material, *rays]
    targets: np.ndarray  # [*rays]


class DataTerm(LinearMap):
    """The term ½‖B x - d‖². A subclass stands for a real data term, and gives that term's `tangents`.

    Attributes
    ----------
    targets
        d, a sinogram for each channel.
    data_norm
        The norm of the weighted data, which is the misfit of empty images.
    """

    def __init__(self, acquisition: Acquisition, start: Sequence[ChannelTangent], data_norm: float) -> None:
        """Take over the arrays of the tangents at the `start`, which will change in place."""
        super().__init__(acquisition, [tangent.slopes for tangent in start])
        self.targets = [tangent.targets for tangent in start]
        self.data_norm = data_norm

    def tangents(self, paths: Sequence[np.ndarray], is_safeguarded: bool) -> Iterator[ChannelTangent]:
        """Yield each channel's tangent at `paths`, in new arrays.

        A negative path amplifies soft photons exponentially, so that far from the solution its tangent is useless.
        If `is_safeguarded`, such rays get the tangent at paths that an object can have.
        """
        raise NotImplementedError

    def stand_in_for_norm(self) -> LinearMap | None:
        """Return a map with the same preconditioned norm as B that does not depend on the data, if there is one."""
        return None

    def residual(self, paths: Sequence[np.ndarray], channel: int, views: slice) -> np.ndarray:
        """Return B x - d on some views of a channel, from the `paths` of x."""
        residual = self.apply_to_paths(paths, channel, views)
        residual -= self.targets[channel][views]
        return residual

    def residuals(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return B x - d for each channel, from the `paths` of x."""
        return self.assemble(lambda channel, views: self.residual(paths, channel, views))

    def misfit(self, paths: Sequence[np.ndarray]) -> float:
        """Return ‖B x - d‖ from the `paths` of x, without storing the residuals."""
        squares = self.map_blocks(lambda channel, views: norm([self.residual(paths, channel, views)]) ** 2)
        return math.sqrt(sum(squares))

    def move_towards_tangent(self, paths: Sequence[np.ndarray], share: float, is_safeguarded: bool) -> None:
        """Move B and d the given `share` of the way to the tangent at `paths`, and less where slopes would double."""
        for channel, (slope_changes, target_changes) in enumerate(self.tangents(paths, is_safeguarded)):
            slopes = self.slopes[channel]
            targets = self.targets[channel]
            # The new tangent's arrays become the changes, in place.
            slope_changes -= slopes
            target_changes -= targets
            shares = share * _limit_to_doubling(slopes, slope_changes)
            slopes += _zero_if_not_finite(shares * slope_changes)
            targets += _zero_if_not_finite(shares * target_changes)

    def reset_tangent(self, paths: Sequence[np.ndarray]) -> None:
        """Set B and d to the safeguarded tangent at `paths`."""
        for channel, tangent in enumerate(self.tangents(paths, is_safeguarded=True)):
            self.slopes[channel][...] = tangent.slopes
            self.targets[channel][...] = tangent.targets

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays of B and d, by their names in a checkpoint. They are not copies."""
        return number_arrays("slopes", self.slopes) | number_arrays("targets", self.targets)


def _limit_to_doubling(slopes: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return each ray's factor, at most 1, that makes its `changes` no larger than its `slopes` in the ℓ₁ norm."""
    size = np.abs(slopes).sum(axis=0)
    change = np.abs(changes).sum(axis=0)
    is_limited = (change > size) & (size > 0)
    return np.divide(size, change, out=np.ones_like(size), where=is_limited)


def _zero_if_not_finite(values: np.ndarray) -> np.ndarray:
    """Set NaN and infinite `values` to zero, in place, and return them."""
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0)
