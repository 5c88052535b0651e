"""Functions on NumPy arrays that PyTorch can differentiate any number of times.

A *rule* is such a function together with its derivatives:

- `evaluate` computes it on the arrays of one item of a batch.
- `backward` is the reverse mode. From the gradients of the outputs it gives those of the inputs that are `needed`.
- `jvp` is the forward mode. From the changes of the inputs it gives those of the outputs.

Both modes are written with `apply_rule` and the three rules here, so they can be differentiated in their turn. Rules
are dataclasses and not named tuples, since `torch.func` would take a tuple apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch

from .._model.forward import ForwardModel
from .._model.higher_derivatives import apply_derivative, apply_derivative_transpose

#: The arrays of one item of a batch.
Arrays: TypeAlias = Sequence[np.ndarray]
#: Tensors whose first axis is the batch.
Tensors: TypeAlias = Sequence[torch.Tensor]
#: One gradient for each input, or None where none is needed.
Gradients: TypeAlias = Sequence[torch.Tensor | None]


@dataclass(frozen=True)
class LinearRule:
    """The rule of a linear map, which is given with its transpose."""

    evaluate: Callable[[Arrays], Arrays]
    transpose: Callable[[Arrays], Arrays]

    def backward(self, inputs: Tensors, gradients: Tensors, needed: Sequence[bool]) -> Gradients:
        """Apply the transpose to the gradients."""
        return apply_rule(LinearRule(self.transpose, self.evaluate), *gradients)

    def jvp(self, inputs: Tensors, changes: Tensors) -> Tensors:
        """Apply the map itself to the changes."""
        return apply_rule(self, *changes)


@dataclass(frozen=True)
class DerivativeRule:
    """The rule of (b, w₁, ..., w_k) ↦ ∂ᵏg(b)[w₁, ..., w_k], for the forward model g, images b and directions w.

    It has one output for each channel. With no directions it is the model itself.
    """

    model: ForwardModel

    def evaluate(self, item: Arrays) -> Arrays:
        """Return the derivative's sinograms."""
        arrays = [array.astype(self.model.grid.dtype) for array in item]
        return apply_derivative(self.model, images=arrays[0], directions=arrays[1:])

    def backward(self, inputs: Tensors, gradients: Tensors, needed: Sequence[bool]) -> Gradients:
        """Return the gradients of the images and of each direction.

        The derivative is symmetric and linear in its directions. So the gradient of one direction is that of the
        images in the derivative along all the others.
        """
        images = inputs[0]
        transpose = DerivativeTransposeRule(self.model)
        input_gradients: list[torch.Tensor | None] = [None] * len(inputs)
        for index in range(len(inputs)):
            if needed[index]:
                directions = _other_directions(inputs, first=1, left_out=index)
                input_gradients[index] = apply_rule(transpose, images, *gradients, *directions)[0]
        return input_gradients

    def jvp(self, inputs: Tensors, changes: Tensors) -> Tensors:
        """Return the change of the sinograms, which are linear in each direction."""
        directions = [slice(index, index + 1) for index in range(1, len(inputs))]
        return _apply_product_rule(self, inputs, changes, factors=directions)


@dataclass(frozen=True)
class DerivativeTransposeRule:
    """The rule of (b, v, w₁, ..., w_k) ↦ the gradient of ⟨v, ∂ᵏg(b)[w₁, ..., w_k]⟩ with respect to the images b.

    The sinograms v are one input for each channel. There is one output.
    """

    model: ForwardModel

    @property
    def _first_direction(self) -> int:
        """Return the place of w₁ among the inputs, after the images and the sinograms."""
        return 1 + len(self.model.spectra)

    def evaluate(self, item: Arrays) -> Arrays:
        """Return the gradient ``[material, *image]``, as a list of one array."""
        arrays = [array.astype(self.model.grid.dtype) for array in item]
        first = self._first_direction
        gradient = apply_derivative_transpose(
            self.model, images=arrays[0], sinograms=arrays[1:first], directions=arrays[first:]
        )
        return [gradient]

    def backward(self, inputs: Tensors, gradients: Tensors, needed: Sequence[bool]) -> Gradients:
        """Return the gradients of the images, the sinograms and the directions.

        The inner product of the output with its gradient u is ⟨v, ∂ᵏ⁺¹g(b)[w₁, ..., w_k, u]⟩. So u is one more
        direction in each of them.
        """
        first = self._first_direction
        images = inputs[0]
        sinograms = inputs[1:first]
        input_gradients: list[torch.Tensor | None] = [None] * len(inputs)
        for index in (0, *range(first, len(inputs))):
            if needed[index]:
                directions = _other_directions(inputs, first=first, left_out=index)
                input_gradients[index] = apply_rule(self, images, *sinograms, *directions, *gradients)[0]
        if any(needed[1:first]):
            input_gradients[1:first] = apply_rule(DerivativeRule(self.model), images, *inputs[first:], *gradients)
        return input_gradients

    def jvp(self, inputs: Tensors, changes: Tensors) -> Tensors:
        """Return the change of the output, which is linear in the sinograms together, and in each direction."""
        sinograms = slice(1, self._first_direction)
        directions = [slice(index, index + 1) for index in range(self._first_direction, len(inputs))]
        return _apply_product_rule(self, inputs, changes, factors=[sinograms, *directions])


Rule: TypeAlias = LinearRule | DerivativeRule | DerivativeTransposeRule


def apply_rule(rule: Rule, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """Evaluate a rule on each item of a batch, so that PyTorch can differentiate the result."""
    return _RuleFunction.apply(rule, *inputs)


def _other_directions(inputs: Tensors, first: int, left_out: int) -> Tensors:
    """Return the directions, which are the inputs from `first` on, but not the input at `left_out`."""
    return [inputs[index] for index in range(first, len(inputs)) if index != left_out]


def _apply_product_rule(rule: Rule, inputs: Tensors, changes: Tensors, factors: Sequence[slice]) -> Tensors:
    """Return the change of a rule's outputs, as the sum of what the changes of the images and of each factor cause.

    The change of the images is one more direction. `factors` are the runs of inputs in which the rule is linear, so
    the change of one takes its place.
    """
    terms = [apply_rule(rule, *inputs, changes[0])]
    for factor in factors:
        changed_inputs = list(inputs)
        changed_inputs[factor] = changes[factor]
        terms.append(apply_rule(rule, *changed_inputs))
    return [sum(output_terms) for output_terms in zip(*terms, strict=True)]


class _RuleFunction(torch.autograd.Function):
    """The adapter from a rule to PyTorch, in the form that `torch.func` takes too. Its first input is the rule."""

    @staticmethod
    def forward(rule: Rule, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Evaluate the rule on the CPU, item by item, and return tensors with the type and device of the inputs."""
        batches = [tensor.detach().cpu().numpy() for tensor in inputs]
        results = [rule.evaluate(item) for item in zip(*batches, strict=True)]
        return tuple(torch.from_numpy(np.stack(output)).to(inputs[0]) for output in zip(*results, strict=True))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:
        """Keep the rule, and its inputs unless it is linear, since its derivatives then do not depend on them."""
        ctx.rule = inputs[0]
        kept = () if isinstance(ctx.rule, LinearRule) else inputs[1:]
        ctx.save_for_backward(*kept)
        ctx.save_for_forward(*kept)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        """Return the gradients of the inputs. The rule itself has none."""
        needed = ctx.needs_input_grad[1:]
        return None, *ctx.rule.backward(ctx.saved_tensors, gradients, needed)

    @staticmethod
    def jvp(ctx: Any, rule_change: None, *changes: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return the changes of the outputs."""
        return tuple(ctx.rule.jvp(ctx.saved_tensors, changes))

    @staticmethod
    def vmap(
        info: Any, mapped_axes: Sequence[int | None], rule: Rule, *inputs: torch.Tensor
    ) -> tuple[Tensors, tuple[int, ...]]:
        """Fold the axis that `torch.func.vmap` maps into the batch. Return the outputs, and where they have it."""
        folded = []
        for tensor, axis in zip(inputs, mapped_axes[1:], strict=True):
            mapped_first = tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
            folded.append(mapped_first.flatten(0, 1))
        outputs = tuple(output.unflatten(0, (info.batch_size, -1)) for output in apply_rule(rule, *folded))
        return outputs, (0,) * len(outputs)
