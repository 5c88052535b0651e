"""Weighted least squares on the readings as the data term."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...._compute.arrays import combine, norm
from ...._errors import InputError
from ...._model.equivalent import equivalent_paths, waterlike
from ...._model.forward import ForwardModel
from .data_term import ChannelTangent, DataTerm
from .linear_map import LinearMap

# A ray's softness is its slope for water, over the same in air. Any real object hardens the beam, which lowers it.
_SOFT = 1.05  # above this softness, a ray has paths that no object can have, and the safeguard fades in
_TOO_SOFT = 1.25  # from this softness on, the safeguarded tangent has taken over


class WeightedLeastSquares(DataTerm):
    """The term ½‖√w (g(x) - data)‖², for the forward model g.

    With the Jacobian J of g at the paths p, its tangent has::

        slopes = √w J,    targets = √w (data - g(p) + J p)

    It starts at each ray's water-equivalent path, and that first tangent is also the safeguarded one.
    """

    def __init__(self, model: ForwardModel, data: Sequence[np.ndarray], weights: Sequence[np.ndarray] | None) -> None:
        """Take each channel's `data`, as -ln transmission, and its `weights` w. None means that all are 1."""
        if weights is not None and not all(weight.any() for weight in weights):
            raise InputError("the weights of a channel are all zero")
        self._model = model
        self._data = data
        self._water = waterlike(model)
        self._root_weights = None if weights is None else [np.sqrt(weight) for weight in weights]
        self._safe_tangents = [self._linearise_at_water_equivalent(channel) for channel in range(len(data))]

        if self._root_weights is None:
            start = [ChannelTangent(np.copy(safe.slopes), np.copy(safe.targets)) for safe in self._safe_tangents]
            data_norm = norm(data)
        else:
            start = [self._apply_weights(channel, safe) for channel, safe in enumerate(self._safe_tangents)]
            data_norm = norm(values * root for values, root in zip(data, self._root_weights, strict=True))
        super().__init__(model.acquisition, start, data_norm)

    def tangents(self, paths: Sequence[np.ndarray], is_safeguarded: bool) -> Iterator[ChannelTangent]:
        """Yield each channel's weighted tangent at `paths`."""
        for channel, ray_set in enumerate(self.acquisition.set_of):
            tangent = self._linearise(channel, paths[ray_set])
            if is_safeguarded:
                self._safeguard(channel, tangent)
            yield self._apply_weights(channel, tangent)

    def stand_in_for_norm(self) -> LinearMap | None:
        """Return the model's tangent at zero, unless there are weights.

        The preconditioner takes out most of what depends on the object, but not what depends on weights.
        """
        if self._root_weights is not None:
            return None
        pairs = zip(self._model.slopes_at_zero, self.slopes, strict=True)
        return LinearMap(self.acquisition, [np.broadcast_to(at_zero, slopes.shape) for at_zero, slopes in pairs])

    def _linearise_at_water_equivalent(self, channel: int) -> ChannelTangent:
        """Return a channel's unweighted tangent at the paths through water alone that explain its data."""
        transmission = self._model.transmissions[channel]
        data = self._data[channel]
        paths = equivalent_paths(transmission, data, self._water, len(self._model.materials))
        readings, slopes = transmission.linearise(paths)
        return ChannelTangent(slopes, data - readings + combine(slopes, paths))

    def _linearise(self, channel: int, paths: np.ndarray) -> ChannelTangent:
        """Return a channel's unweighted tangent at its `paths`. The effect of a detector's blur is held fixed."""
        readings, slopes = self._model.transmissions[channel].linearise(paths)
        unexplained = self._data[channel] - readings
        if self._model.detection is not None:
            unexplained = unexplained - self._model.detection.blur_of(channel, readings)
        return ChannelTangent(slopes, unexplained + combine(slopes, paths))

    def _safeguard(self, channel: int, tangent: ChannelTangent) -> None:
        """Fade the unweighted `tangent` into the safe one, in place, on rays whose beam seems softer than in air."""
        slope_in_air = self._model.transmissions[channel].mean_attenuation[self._water]
        softness = tangent.slopes[self._water] / slope_in_air.astype(tangent.slopes.dtype)
        soft_rays = np.nonzero(softness > _SOFT)
        fade = np.minimum((softness[soft_rays] - _SOFT) / (_TOO_SOFT - _SOFT), 1)

        safe = self._safe_tangents[channel]
        sinograms = [*tangent.slopes, tangent.targets]
        safe_sinograms = [*safe.slopes, safe.targets]
        for values, safe_values in zip(sinograms, safe_sinograms, strict=True):
            values[soft_rays] = (1 - fade) * values[soft_rays] + fade * safe_values[soft_rays]

    def _apply_weights(self, channel: int, tangent: ChannelTangent) -> ChannelTangent:
        """Return a channel's `tangent` times √w. With no weights, that is the tangent itself."""
        if self._root_weights is None:
            return tangent
        root = self._root_weights[channel]
        return ChannelTangent(tangent.slopes * root, tangent.targets * root)
