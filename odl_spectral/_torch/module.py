"""The model as a PyTorch module. PyTorch itself is imported only when one is asked for."""

from typing import TYPE_CHECKING

import odl

from .._odl.model import origin_of

if TYPE_CHECKING:
    import torch


def torch_module(operator: odl.Operator) -> "torch.nn.Module":
    """Wrap a model, its derivative or that derivative's adjoint as a differentiable PyTorch module.

    The module computes on the CPU, in the precision of its input, and returns its result to the input's device. Under
    autocast it computes in float32. It has derivatives of any order, also through `torch.func`: the first is exact,
    and higher ones of the model are central differences of that in float64.

    Parameters
    ----------
    operator : odl.Operator
        A `SpectralModel`, ``model.derivative(point)`` at any point, or ``model.derivative(point).adjoint``. The linear
        part of the model is ``model.derivative(model.domain.zero())``.

    Returns
    -------
    torch.nn.Module
        A module with no trainable parameters. That of the model or its derivative maps a tensor
        ``[batch, material, *image]`` to a tuple with one tensor ``[batch, *rays]`` for each channel. That of the
        adjoint maps such a sequence back. Tensors must all be float32, or all be float64.

    Raises
    ------
    InputError
        If `operator` is none of the three.
    ImportError
        If PyTorch is not installed. It comes with the extra ``[torch]``.

    See Also
    --------
    SpectralModel

    Examples
    --------
    Project a batch of three objects, and take the gradient of a loss:

    >>> import odl_spectral as osp
    >>> import torch
    >>> module = osp.torch_module(osp.paper_model("small", coarsen=8))
    >>> images = torch.zeros(3, 2, 16, 16, requires_grad=True)
    >>> low, high = module(images)
    >>> tuple(low.shape)
    (3, 20, 32)
    >>> (low.sum() + high.sum()).backward()

    Bone attenuates more than water, so the loss is steeper in its image:

    >>> water, bone = images.grad[0]
    >>> bool(bone[8, 8] > water[8, 8] > 0)
    True
    """
    model, point, is_adjoint = origin_of(operator)
    try:
        from .layers import Layer
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise ImportError("torch_module needs PyTorch: install odl-spectral with the extra [torch]") from None
    return Layer(model, point, is_adjoint)
