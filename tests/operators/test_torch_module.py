import copy
import subprocess
import sys

import numpy as np
import odl
import pytest
from helpers import FAN, HIGH, LOW, flat, random_element, turn

import odl_spectral as osp

torch = pytest.importorskip("torch", reason="PyTorch is the extra [torch]")


def uneven_model(space):
    channels = [
        osp.Channel(osp.fan_geometry(turn(5), **FAN, bins=7, bin_size=9.0), LOW),
        osp.Channel(osp.parallel_geometry(turn(3), bins=4, bin_size=8.0), HIGH),
    ]
    return osp.SpectralModel(space, ["water", "bone"], channels)


MODEL = uneven_model(osp.image_space((4, 3), 9.0))
WEIGHTED = uneven_model(odl.uniform_discr([-18, -12], [18, 12], (4, 3), nodes_on_bdry=True))


def operators(model):
    H = model.derivative(model.domain.zero())
    return [model, H, H.adjoint, model.derivative(random_element(model.domain, low=0)).adjoint]


def batch(operator, elements, dtype):
    parts = [torch.tensor(np.array([x[n].data for x in elements]), dtype=dtype) for n in range(len(operator.domain))]
    return [torch.stack(parts, 1)] if operator.domain.is_power_space else parts


@pytest.mark.parametrize("operator", operators(MODEL) + operators(WEIGHTED))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_item_of_a_batch_gets_the_operators_value(operator, dtype):
    elements = [random_element(operator.domain, seed, low=0) for seed in range(3)]
    output = copy.deepcopy(osp.torch_module(operator))(batch(operator, elements, dtype))
    output = output if isinstance(output, tuple) else [output]
    assert all(part.dtype == dtype for part in output)
    for n, x in enumerate(elements):
        assert np.concatenate([part[n].ravel() for part in output]) == pytest.approx(
            flat(operator(x)), rel=1e-4, abs=1e-6
        )


@pytest.mark.parametrize("operator", operators(MODEL) + operators(WEIGHTED))
def test_gradients_agree_with_finite_differences(operator):
    elements = [random_element(operator.domain, seed, low=0) for seed in range(2)]
    inputs = [tensor.requires_grad_() for tensor in batch(operator, elements, torch.float64)]
    assert torch.autograd.gradcheck(osp.torch_module(operator), inputs)
    assert not operator.is_linear or torch.autograd.gradgradcheck(osp.torch_module(operator), inputs, fast_mode=True)


def test_wrong_tensors_and_operators_are_named():
    with pytest.raises(osp.InputError, match="is 2 x 4 x 3, but must be batch x 2 x 4 x 3"):
        osp.torch_module(MODEL)(torch.zeros(2, 4, 3))
    with pytest.raises(osp.InputError, match="float16"):
        osp.torch_module(MODEL)(torch.zeros(1, 2, 4, 3, dtype=torch.float16))
    with pytest.raises(osp.InputError, match="needs a SpectralModel"):
        osp.torch_module(2 * MODEL)


def test_a_space_of_tensors_points_to_the_module():
    with pytest.raises(osp.InputError, match="not 'pytorch'.*torch_module"):
        uneven_model(odl.uniform_discr([-18, -12], [18, 12], (4, 3), impl="pytorch", dtype="float32"))


def test_without_pytorch_the_module_names_the_extra():
    code = "import sys, odl_spectral as o; m = o.paper_model('small'); sys.modules['torch'] = None; o.torch_module(m)"
    assert (
        "with the extra [torch]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
