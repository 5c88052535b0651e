"""What `torch_module` builds."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch

from .._errors import InputError, size_text
from .._model.forward import ForwardModel, Tangent
from .._model.higher_derivatives import pulled, pushed
from .._odl.model import SpectralModel, forward_of, in_precision
from .._solvers.elements import inner_weights

Arrays: TypeAlias = Sequence[np.ndarray]
Tensors: TypeAlias = Sequence[Any]
Map: TypeAlias = Callable[[Arrays], Arrays]  # on one item of a batch
_PRECISIONS = {torch.float32: "float32", torch.float64: "float64"}


@dataclass(frozen=True)
class _Linear:
    """Its gradient is the transpose, which is again one of these."""

    value: Map
    transpose: Map

    def backward(self, inputs: Tensors, gradients: Tensors, needed: Sequence[bool]) -> Tensors:
        return _Apply.apply(_Linear(self.transpose, self.value), *gradients)

    def forward(self, inputs: Tensors, changes: Tensors) -> Tensors:
        return _Apply.apply(self, *changes)


@dataclass(frozen=True)
class _Push:
    """`pushed`, of the images and then the directions. The derivatives of this and of `_Pull` are again such."""

    model: ForwardModel

    def value(self, item: Arrays) -> Arrays:
        images, *directions = (part.astype(self.model.grid.dtype) for part in item)
        return pushed(self.model, images, directions)

    def backward(self, inputs: Tensors, gradients: Tensors, needed: Sequence[bool]) -> Tensors:
        images, *directions = inputs
        others = [directions, *(directions[:n] + directions[n + 1 :] for n in range(len(directions)))]
        return [
            _Apply.apply(_Pull(self.model), images, *gradients, *rest)[0] if is_needed else None
            for rest, is_needed in zip(others, needed, strict=True)
        ]

    def forward(self, inputs: Tensors, changes: Tensors) -> Tensors:
        return _product_rule(self, inputs, changes, [slice(n, n + 1) for n in range(1, len(inputs))])


@dataclass(frozen=True)
class _Pull:
    """`pulled`, of the images, one array for each channel, and then the directions."""

    model: ForwardModel

    def value(self, item: Arrays) -> Arrays:
        images, *rest = (part.astype(self.model.grid.dtype) for part in item)
        return [pulled(self.model, images, rest[: len(self.model.spectra)], rest[len(self.model.spectra) :])]

    def backward(self, inputs: Tensors, gradients: Tensors, needed: Sequence[bool]) -> Tensors:
        first, found = 1 + len(self.model.spectra), [None] * len(inputs)
        for n in (n for n in (0, *range(first, len(inputs))) if needed[n]):
            (found[n],) = _Apply.apply(self, *(t for m, t in enumerate(inputs) if m != n or not n), *gradients)
        if any(needed[1:first]):
            found[1:first] = _Apply.apply(_Push(self.model), inputs[0], *inputs[first:], *gradients)
        return found

    def forward(self, inputs: Tensors, changes: Tensors) -> Tensors:
        ends = [1, *range(1 + len(self.model.spectra), len(inputs) + 1)]
        return _product_rule(self, inputs, changes, [slice(*pair) for pair in itertools.pairwise(ends)])


Rule: TypeAlias = _Linear | _Push | _Pull


def _product_rule(rule: Rule, inputs: Tensors, changes: Tensors, factors: Sequence[slice]) -> Tensors:
    """The images' change is one more direction, and the rule is linear in each of its `factors`."""
    terms = [_Apply.apply(rule, *inputs, changes[0])]
    terms += [_Apply.apply(rule, *inputs[: own.start], *changes[own], *inputs[own.stop :]) for own in factors]
    return [sum(parts) for parts in zip(*terms, strict=True)]


class _Apply(torch.autograd.Function):
    """A rule's value for each item of a batch, in the form that `torch.func` takes too."""

    @staticmethod
    def forward(rule: Rule, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        arrays = [tensor.detach().cpu().numpy() for tensor in tensors]
        items = [rule.value(item) for item in zip(*arrays, strict=True)]
        return tuple(torch.from_numpy(np.stack(parts)).to(tensors[0]) for parts in zip(*items, strict=True))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:
        ctx.rule, *tensors = inputs
        kept = [] if isinstance(ctx.rule, _Linear) else tensors
        ctx.save_for_backward(*kept)
        ctx.save_for_forward(*kept)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, *ctx.rule.backward(ctx.saved_tensors, gradients, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(ctx.rule.forward(ctx.saved_tensors, changes))

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], rule: Rule, *tensors: torch.Tensor) -> tuple[Tensors, Tensors]:
        pairs = zip(tensors, axes[1:], strict=True)
        stacked = [t.expand(info.batch_size, *t.shape) if axis is None else t.movedim(axis, 0) for t, axis in pairs]
        found = _Apply.apply(rule, *(tensor.flatten(0, 1) for tensor in stacked))
        return tuple(part.unflatten(0, (info.batch_size, -1)) for part in found), (0,) * len(found)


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
            return _Apply.apply(_Push(model), *tensors)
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

        found = _Apply.apply(_Linear(back, there) if self._is_adjoint else _Linear(there, back), *tensors)
        return found[0] if self._is_adjoint else found

    def _checked(self, tensors: list[Any]) -> list[torch.Tensor]:
        model = self._model
        shapes = (
            [space.shape for space in model.range] if self._is_adjoint else [(len(model.materials), *model.space.shape)]
        )
        if len(tensors) != len(shapes) or not all(isinstance(tensor, torch.Tensor) for tensor in tensors):
            raise InputError(
                f"this module takes {len(shapes)} tensors" if len(shapes) > 1 else "this module takes one tensor"
            )
        if torch.is_autocast_enabled() or torch.is_autocast_enabled("cpu"):  # other layers then hand on half precision
            tensors = [t.float() if t.dtype in (torch.float16, torch.bfloat16) else t for t in tensors]
        for tensor, shape in zip(tensors, shapes, strict=True):
            if tensor.shape[1:] != shape or not 0 < len(tensor) == len(tensors[0]):
                raise InputError(f"a tensor is {size_text(tensor.shape)}, but must be batch x {size_text(shape)}")
            if tensor.dtype not in _PRECISIONS or tensor.dtype != tensors[0].dtype:
                raise InputError(f"tensors must all be float32 or all be float64, but one is {tensor.dtype}")
        return tensors
