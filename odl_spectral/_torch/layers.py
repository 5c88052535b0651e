"""The PyTorch module that `torch_module` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from .._errors import InputError, size_text
from .._model.forward import ForwardModel, Tangent
from .._odl.model import SpectralModel, forward_of, in_precision
from .._solvers.elements import inner_weights
from .autograd import Arrays, DerivativeRule, LinearRule, apply_rule

_PRECISIONS = {torch.float32: "float32", torch.float64: "float64"}
_HALF_PRECISIONS = (torch.float16, torch.bfloat16)


class Layer(torch.nn.Module):
    """A module that applies the model if `point` is None, and otherwise its derivative there, or that one's adjoint.

    It computes in the precision of its input, so it builds the model and the derivative once for each that it meets.
    """

    def __init__(self, model: SpectralModel, point: np.ndarray | None, is_adjoint: bool) -> None:
        super().__init__()
        self._model = model
        self._point = point
        self._is_adjoint = is_adjoint
        self._models: dict[str, SpectralModel] = {}
        self._tangents: dict[str, Tangent] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave the derivatives out of copies and pickles. They are built again when they are needed."""
        return self.__dict__ | {"_tangents": {}}

    def forward(self, *inputs: torch.Tensor | Sequence[torch.Tensor]) -> torch.Tensor | tuple[torch.Tensor, ...]:
        """Map images ``[batch, material, *image]`` to a tensor ``[batch, *rays]`` for each channel.

        The adjoint maps such tensors back, and takes them as one sequence or as separate arguments.
        """
        tensors = self._gather_tensors(inputs)
        precision = _PRECISIONS[tensors[0].dtype]
        model = self._model_in(precision)
        if self._point is None:
            return apply_rule(DerivativeRule(model), *tensors)

        if precision not in self._tangents:
            self._tangents[precision] = model.tangent(self._point.astype(model.grid.dtype))
        jacobian = self._weight_jacobian(self._tangents[precision], model.grid.dtype)
        if self._is_adjoint:
            return apply_rule(LinearRule(jacobian.transpose, jacobian.apply), *tensors)[0]
        return apply_rule(LinearRule(jacobian.apply, jacobian.transpose), *tensors)

    def _model_in(self, precision: str) -> ForwardModel:
        """Return the model on arrays, for input of this precision."""
        if precision not in self._models:
            self._models[precision] = in_precision(self._model, precision)
        return forward_of(self._models[precision])

    def _weight_jacobian(self, tangent: Tangent, dtype: np.dtype) -> "_WeightedJacobian":
        """Give the derivative its weights. As in ODL, the adjoint is that of the model's own inner products."""
        if self._is_adjoint:
            pixel_weights = inner_weights(self._model.space)
            ray_weights = [inner_weights(space) for space in self._model.range]
            return _WeightedJacobian(tangent, dtype, pixel_weights, ray_weights)
        return _WeightedJacobian(tangent, dtype, pixel_weights=1.0, ray_weights=[1.0] * len(self._model.range))

    def _gather_tensors(self, inputs: Sequence[torch.Tensor | Sequence[torch.Tensor]]) -> list[torch.Tensor]:
        """Return the arguments of a call as one list of tensors that fit the operator, or raise `InputError`."""
        tensors: list[torch.Tensor] = []
        for argument in inputs:
            if isinstance(argument, list | tuple):
                tensors.extend(argument)
            else:
                tensors.append(argument)

        shapes = self._item_shapes()
        if len(tensors) != len(shapes) or not all(isinstance(tensor, torch.Tensor) for tensor in tensors):
            wanted = f"{len(shapes)} tensors" if len(shapes) > 1 else "one tensor"
            raise InputError(f"this module takes {wanted}")
        if torch.is_autocast_enabled() or torch.is_autocast_enabled("cpu"):  # other layers then hand on half precision
            tensors = [tensor.float() if tensor.dtype in _HALF_PRECISIONS else tensor for tensor in tensors]
        for tensor, shape in zip(tensors, shapes, strict=True):
            if tensor.shape[1:] != shape or len(tensor) == 0 or len(tensor) != len(tensors[0]):
                raise InputError(f"a tensor is {size_text(tensor.shape)}, but must be batch x {size_text(shape)}")
            if tensor.dtype not in _PRECISIONS or tensor.dtype != tensors[0].dtype:
                raise InputError(f"tensors must all be float32 or all be float64, but one is {tensor.dtype}")
        return tensors

    def _item_shapes(self) -> list[tuple[int, ...]]:
        """Return the shape that each input must have, without the axis of the batch."""
        if self._is_adjoint:
            return [space.shape for space in self._model.range]
        return [(len(self._model.materials), *self._model.space.shape)]


@dataclass(frozen=True, eq=False)
class _WeightedJacobian:
    """The matrix W_rays J / W_pixels, for the model's Jacobian J, which computes in `dtype`.

    With the weights of two inner products, its transpose is the adjoint of J in those. With weights of 1 it is J.
    """

    tangent: Tangent
    dtype: np.dtype
    pixel_weights: float | np.ndarray
    ray_weights: Sequence[float | np.ndarray]  # for each channel

    def apply(self, item: Arrays) -> Arrays:
        """Map a list of one array ``[material, *image]`` to a sinogram for each channel."""
        images = (item[0] / self.pixel_weights).astype(self.dtype)
        sinograms = self.tangent(images)
        return [sinogram * weights for sinogram, weights in zip(sinograms, self.ray_weights, strict=True)]

    def transpose(self, item: Arrays) -> Arrays:
        """Map a sinogram for each channel to a list of one array ``[material, *image]``."""
        channels = zip(item, self.ray_weights, strict=True)
        sinograms = [(sinogram * weights).astype(self.dtype) for sinogram, weights in channels]
        return [self.tangent.transpose(sinograms) / self.pixel_weights]
