"""The data term, linearised ray by ray (Gauss-Newton)."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...._compute.arrays import combine, norm
from ...._errors import InputError
from ...._model.acquisition import Acquisition, over_blocks
from ...._model.equivalent import equivalent_paths, waterlike
from ...._model.forward import ForwardModel
from ...state import numbered

# A ray whose beam seems this much softer than in air has paths that no object can have.
_SOFT, _TOO_SOFT = 1.05, 1.25


class LinearMap:
    """B: images ↦ Σ_k slopes_rk · A_r b_k, for rows r that each belong to one of the acquisition's sets of rays."""

    def __init__(self, acquisition: Acquisition, slopes: Sequence[np.ndarray], set_of: Sequence[int]) -> None:
        self.acquisition, self.slopes, self.set_of = acquisition, slopes, set_of
        self.sets = [acquisition.sets[n] for n in set_of]

    def paths(self, images: np.ndarray) -> list[np.ndarray]:
        """``[material, *rays]`` for each set of rays."""
        return self.acquisition.projector.forward(images)

    def along(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        """B's rows, from the images' paths."""
        return self.rows_of(lambda row, views: self.along_views(paths, row, views))

    def along_views(self, paths: Sequence[np.ndarray], row: int, views: slice) -> np.ndarray:
        return combine(self.slopes[row][:, views], paths[self.set_of[row]][:, views])

    def rows_of(self, function: Callable[[int, slice], np.ndarray]) -> list[np.ndarray]:
        """Whole rows, from a `function` of a row's number and some of its views."""
        rows = [np.empty(rays.shape, self.slopes[0].dtype) for rays in self.sets]
        over_blocks(lambda row, views: np.copyto(rows[row][views], function(row, views)), self.sets)
        return rows

    def total(self, function: Callable[[int, slice], float]) -> float:
        """The sum of such a function over all rows and views."""
        return sum(over_blocks(function, self.sets))

    def transpose(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return self.acquisition.backproject(self.slopes, values, self.set_of)


class DataTerm(LinearMap):
    """½‖B x - targets‖².

    Attributes
    ----------
    size
        The norm of the weighted data: the misfit of empty images.
    """

    targets: list[np.ndarray]
    size: float

    def residuals(self, paths: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.rows_of(lambda row, views: self.residual(paths, row, views))

    def residual(self, paths: Sequence[np.ndarray], row: int, views: slice) -> np.ndarray:
        residual = self.along_views(paths, row, views)
        residual -= self.targets[row][views]
        return residual


class MovingTerm(DataTerm):
    """One that `update` moves towards the tangent of the real data term. It starts at water-equivalent paths."""

    def tangents(self, paths: Sequence[np.ndarray], is_guarded: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each row's slopes and targets at `paths`.

        A negative path amplifies soft photons exponentially, so that far from the solution its tangent is useless.
        If `is_guarded`, such rays get the tangent at paths that an object can have.
        """
        raise NotImplementedError

    def standard(self) -> LinearMap | None:
        """A map of the same preconditioned norm that depends only on the model, if there is one."""
        return None

    def update(self, paths: Sequence[np.ndarray], share: float, is_guarded: bool) -> None:
        """Move the given share of the way to the tangent at `paths`, and less on rays whose slopes would double."""
        for row, (slopes, targets) in enumerate(self.tangents(paths, is_guarded)):
            slopes -= self.slopes[row]
            targets -= self.targets[row]
            size, change = (np.abs(part).sum(axis=0) for part in (self.slopes[row], slopes))
            shares = share * np.divide(size, change, out=np.ones_like(size), where=(change > size) & (size > 0))
            self.slopes[row][...] += np.nan_to_num(shares * slopes, copy=False, posinf=0, neginf=0)
            self.targets[row] += np.nan_to_num(shares * targets, copy=False, posinf=0, neginf=0)

    def reset(self, paths: Sequence[np.ndarray]) -> None:
        """To the guarded tangent at `paths`."""
        for row, (slopes, targets) in enumerate(self.tangents(paths, True)):
            self.slopes[row][...], self.targets[row][...] = slopes, targets

    def misfit(self, paths: Sequence[np.ndarray]) -> float:
        """The norm of the residuals."""
        return math.sqrt(self.total(lambda row, views: norm([self.residual(paths, row, views)]) ** 2))

    def arrays(self) -> dict[str, np.ndarray]:
        return numbered("slopes", self.slopes) | numbered("targets", self.targets)


class WeightedLeastSquares(MovingTerm):
    """½‖√w (model(x) - data)‖², with one row for each channel."""

    def __init__(self, model: ForwardModel, data: Sequence[np.ndarray], weights: Sequence[np.ndarray] | None) -> None:
        if weights is not None and not all(weight.any() for weight in weights):
            raise InputError("the weights of a channel are all zero")
        self._model, self._data, self._water = model, data, waterlike(model)
        self._roots = None if weights is None else [np.sqrt(weight) for weight in weights]
        self._safe = []
        for transmission, values in zip(model.transmissions, data, strict=True):
            paths = equivalent_paths(transmission, values, self._water, len(model.materials))
            g, slopes = transmission.linearise(paths)
            self._safe.append((slopes, values - g + combine(slopes, paths)))
        pairs = list(zip(self._safe, self._roots or [1] * len(data), strict=True))
        super().__init__(model.acquisition, [slopes * root for (slopes, _), root in pairs], model.acquisition.set_of)
        self.targets = [targets * root for (_, targets), root in pairs]
        self.size = norm(data if self._roots is None else map(np.multiply, data, self._roots))

    def standard(self) -> LinearMap | None:
        """The preconditioner takes out most of what depends on the object, but not what depends on weights."""
        if self._roots is not None:
            return None
        pairs = zip(self._model.slopes_at_zero, self.slopes, strict=True)
        return LinearMap(self.acquisition, [np.broadcast_to(mu, like.shape) for mu, like in pairs], self.set_of)

    def tangents(self, paths: Sequence[np.ndarray], is_guarded: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for n, (transmission, data) in enumerate(zip(self._model.transmissions, self._data, strict=True)):
            along = paths[self.set_of[n]]
            g, slopes = transmission.linearise(along)
            blur = 0 if self._model.detection is None else self._model.detection.blur_of(n, g)
            targets = data - g - blur + combine(slopes, along)
            if is_guarded:
                softness = slopes[self._water] / transmission.mean_attenuation[self._water].astype(g.dtype)
                odd = np.nonzero(softness > _SOFT)
                fade = np.minimum((softness[odd] - _SOFT) / (_TOO_SOFT - _SOFT), 1)
                for new, safe in zip([*slopes, targets], [*self._safe[n][0], self._safe[n][1]], strict=True):
                    new[odd] = (1 - fade) * new[odd] + fade * safe[odd]
            yield (slopes, targets) if self._roots is None else (slopes * self._roots[n], targets * self._roots[n])
