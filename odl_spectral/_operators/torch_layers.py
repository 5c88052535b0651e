"""What `torch_module` builds."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from .._errors import InputError, size_text
from .._model.forward import ForwardModel, Tangent
from .model import SpectralModel, forward_of, in_precision
from .spaces import inner_weights

Arrays: TypeAlias = Sequence[np.ndarray]
Map: TypeAlias = Callable[[Arrays], Arrays]  # on one item of a batch
_PRECISIONS = {torch.float32: "float32", torch.float64: "float64"}


def _over_batch(function: Map, tensors: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    arrays = [tensor.detach().cpu().numpy() for tensor in tensors]
    items = [function(item) for item in zip(*arrays, strict=True)]
    return tuple(torch.from_numpy(np.stack(parts)).to(tensors[0]) for parts in zip(*items, strict=True))


class _Linear(torch.autograd.Function):
    """Its gradient is the transpose, which is again one of these, so it has derivatives of any order."""

    @staticmethod
    def forward(ctx: Any, function: Map, transpose: Map, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        ctx.maps = transpose, function
        return _over_batch(function, tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, None, *_Linear.apply(*ctx.maps, *gradients)


class _Model(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, model: ForwardModel, images: torch.Tensor) -> tuple[torch.Tensor, ...]:
        ctx.model = model
        ctx.save_for_backward(images)
        return _over_batch(lambda item: model(item[0].astype(model.grid.dtype)), [images])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[None, torch.Tensor]:
        def pull_back(item: Arrays) -> Arrays:
            images, *values = (part.astype(ctx.model.grid.dtype) for part in item)
            return [ctx.model.tangent(images).transpose(values)]

        return None, _over_batch(pull_back, [*ctx.saved_tensors, *gradients])[0]


class Layer(torch.nn.Module):
    """The model if `point` is None, and otherwise its derivative there, or the adjoint of that."""

    def __init__(self, model: SpectralModel, point: np.ndarray | None, is_adjoint: bool) -> None:
        super().__init__()
        self._model, self._point, self._is_adjoint = model, point, is_adjoint
        self._models: dict[str, SpectralModel] = {}
        self._tangents: dict[str, Tangent] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_tangents": {}}

    def forward(self, *inputs: torch.Tensor | Sequence[torch.Tensor]) -> torch.Tensor | tuple[torch.Tensor, ...]:
        tensors = self._checked(
            [t for given in inputs for t in (given if isinstance(given, list | tuple) else [given])]
        )
        precision = _PRECISIONS[tensors[0].dtype]
        if precision not in self._models:
            self._models[precision] = in_precision(self._model, precision)
        model = forward_of(self._models[precision])
        if self._point is None:
            return _Model.apply(model, *tensors)
        if precision not in self._tangents:
            self._tangents[precision] = model.tangent(self._point.astype(model.grid.dtype))
        tangent, dtype = self._tangents[precision], model.grid.dtype
        # The adjoint is that of the model's own inner products, as in ODL.
        cells = inner_weights(self._model.space) if self._is_adjoint else 1.0
        rays = [inner_weights(space) if self._is_adjoint else 1.0 for space in self._model.range]

        def there(item: Arrays) -> Arrays:
            return list(map(np.multiply, tangent((item[0] / cells).astype(dtype)), rays))

        def back(item: Arrays) -> Arrays:
            return [tangent.transpose([(part * w).astype(dtype) for part, w in zip(item, rays, strict=True)]) / cells]

        return _Linear.apply(back, there, *tensors)[0] if self._is_adjoint else _Linear.apply(there, back, *tensors)

    def _checked(self, tensors: list[Any]) -> list[torch.Tensor]:
        model = self._model
        shapes = (
            [space.shape for space in model.range] if self._is_adjoint else [(len(model.materials), *model.space.shape)]
        )
        if len(tensors) != len(shapes) or not all(isinstance(tensor, torch.Tensor) for tensor in tensors):
            raise InputError(
                f"this module takes {len(shapes)} tensors" if len(shapes) > 1 else "this module takes one tensor"
            )
        for tensor, shape in zip(tensors, shapes, strict=True):
            if tensor.shape[1:] != shape or not 0 < len(tensor) == len(tensors[0]):
                raise InputError(f"a tensor is {size_text(tensor.shape)}, but must be batch x {size_text(shape)}")
            if tensor.dtype not in _PRECISIONS or tensor.dtype != tensors[0].dtype:
                raise InputError(f"tensors must all be float32 or all be float64, but one is {tensor.dtype}")
        return tensors
