"""The model as a PyTorch module. PyTorch itself is imported only when one is asked for."""

from typing import TYPE_CHECKING

import odl

from .._odl.model import origin_of

if TYPE_CHECKING:
    import torch


def torch_module(operator: odl.Operator) -> "torch.nn.Module":
    """A model, its derivative at any point, or that derivative's adjoint, as a differentiable PyTorch module.

    The model and its derivative map a tensor ``[batch, material, *image]`` to a tuple with one tensor
    ``[batch, *rays]`` for each channel. The adjoint maps such a sequence back. The linear part of the model is
    ``model.derivative(model.domain.zero())``.

    The module computes on the CPU, in the precision of its input, and returns its result to the input's device.
    Under autocast it computes in float32. It has derivatives of any order, also through `torch.func`: the first is
    exact, and higher ones of the model are central differences of that in float64. It needs the extra ``[torch]``.
    """
    model, point, is_adjoint = origin_of(operator)
    try:
        from .layers import Layer
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise ImportError("torch_module needs PyTorch: install odl-spectral with the extra [torch]") from None
    return Layer(model, point, is_adjoint)
