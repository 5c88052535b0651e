import copy
import subprocess
import sys

import numpy as np
import odl
import pytest
from helpers import FAN, HIGH, LOW, DenseModel, flat, random_element, small_model, turn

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
    assert torch.autograd.gradgradcheck(osp.torch_module(operator), inputs, fast_mode=True, check_fwd_over_rev=True)


def losses(dtype):
    """One of our module, and the same from the equations in PyTorch's own operations."""
    model = small_model(4, 3, "float64")
    dense, module = DenseModel(model), osp.torch_module(model)

    def theirs(x):
        parts = zip(map(torch.tensor, dense.A), map(torch.tensor, dense.q), strict=True)
        mu = torch.tensor(dense.mu)
        return sum((torch.log(torch.exp(-A @ x.reshape(2, -1).T.double() @ mu.T) @ q) ** 2).sum() for A, q in parts)

    x, v = torch.rand((2, 1, 2, 4, 4), generator=torch.Generator().manual_seed(0), dtype=dtype)
    return lambda x: sum((part**2).sum() for part in module(x)), theirs, x, v - 0.5


def third(f, x, v):
    x = x.clone().requires_grad_()
    value = f(x)
    for _ in range(3):
        value = ((gradient := torch.autograd.grad(value, x, create_graph=True)[0]) * v).sum()
    return gradient


TRANSFORMS = {
    "hvp": lambda f, x, v: torch.autograd.functional.hvp(f, x, v)[1],
    "vhp": lambda f, x, v: torch.autograd.functional.vhp(f, x, v)[1],
    "jvp": lambda f, x, v: torch.autograd.functional.jvp(f, x, v)[1],
    "third": third,
    "func.grad": lambda f, x, v: torch.func.grad(f)(x),
    "func.jvp": lambda f, x, v: torch.func.jvp(f, (x,), (v,))[1],
    "func.hessian": lambda f, x, v: torch.func.hessian(f)(x),
    "vmap": lambda f, x, v: torch.func.vmap(torch.func.grad(f), 1)(torch.stack([x, x + v], 1)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-6)])
def test_derivatives_of_any_order_and_kind_are_those_of_the_equations(name, dtype, tolerance):
    ours, theirs, x, v = losses(dtype)
    found, expected = (TRANSFORMS[name](f, x, v).detach().double() for f in (ours, theirs))
    assert (found - expected).norm() < tolerance * expected.norm()


def test_second_derivatives_include_the_readout_and_scatter():
    detector = osp.Detector("counting", blur=6.0, pile_up=0.2, lag=[(0.05, 3)])
    scatter = osp.Calibration(energy=LOW.energies @ LOW.photons / LOW.photons.sum(), object_scatter=((0.1, 20.0),))
    channel = osp.Channel(MODEL.channels[0].geometry, LOW, detector, calibration=scatter)
    module = osp.torch_module(osp.SpectralModel(MODEL.space, ["water"], [channel]))
    x = torch.rand((1, 1, 4, 3), generator=torch.Generator().manual_seed(0), dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradgradcheck(module, [x])


def test_under_autocast_it_computes_in_single_precision():
    layer, x = torch.nn.Conv2d(2, 2, 1), torch.ones(1, 2, 4, 3)
    with torch.autocast("cpu"):
        low, _ = osp.torch_module(MODEL)(layer(x))
    low.sum().backward()
    expected = osp.torch_module(MODEL)(layer(x))[0]
    assert low.dtype == torch.float32 and torch.allclose(low, expected, atol=0.05) and layer.weight.grad.any()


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
