"""The PyTorch modules, against the ODL operators and against the equations in PyTorch's own operations."""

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
    """Return a model whose two channels have sinograms of different shapes."""
    channels = [
        osp.Channel(osp.fan_geometry(turn(5), **FAN, bins=7, bin_size=9.0), LOW),
        osp.Channel(osp.parallel_geometry(turn(3), bins=4, bin_size=8.0), HIGH),
    ]
    return osp.SpectralModel(space, ["water", "bone"], channels)


def operators_of(model):
    at_zero = model.derivative(model.domain.zero())
    elsewhere = model.derivative(random_element(model.domain, low=0))
    return [model, at_zero, at_zero.adjoint, elsewhere.adjoint]


MODEL = uneven_model(osp.image_space((4, 3), 9.0))
WEIGHTED_MODEL = uneven_model(odl.uniform_discr([-18, -12], [18, 12], (4, 3), nodes_on_bdry=True))
OPERATORS = operators_of(MODEL) + operators_of(WEIGHTED_MODEL)


def as_batch(elements, dtype):
    """Return basis images as a list of one tensor, or sinograms as a tensor for each channel."""
    space = elements[0].space
    parts = [torch.tensor(np.array([x[index].data for x in elements]), dtype=dtype) for index in range(len(space))]
    return [torch.stack(parts, 1)] if space.is_power_space else parts


def random_tensor(shape, dtype):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=dtype)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_item_of_a_batch_gets_the_operators_value(operator, dtype):
    elements = [random_element(operator.domain, seed, low=0) for seed in range(3)]
    module = copy.deepcopy(osp.torch_module(operator))
    output = module(as_batch(elements, dtype))
    tensors = output if isinstance(output, tuple) else [output]
    assert all(tensor.dtype == dtype for tensor in tensors)
    for item, x in enumerate(elements):
        values = np.concatenate([tensor[item].ravel() for tensor in tensors])
        assert values == pytest.approx(flat(operator(x)), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("operator", OPERATORS)
def test_gradients_agree_with_finite_differences(operator):
    elements = [random_element(operator.domain, seed, low=0) for seed in range(2)]
    inputs = [tensor.requires_grad_() for tensor in as_batch(elements, torch.float64)]
    module = osp.torch_module(operator)
    assert torch.autograd.gradcheck(module, inputs)
    assert torch.autograd.gradgradcheck(module, inputs, fast_mode=True, check_fwd_over_rev=True)


@pytest.fixture(scope="module")
def losses():
    """Return the sum of the squared readings through our module, and the same in PyTorch's own operations."""
    model = small_model(4, 3, "float64")
    module = osp.torch_module(model)
    dense = DenseModel(model)

    def through_module(x):
        return sum((sinogram**2).sum() for sinogram in module(x))

    def from_equations(x):
        attenuation = x.reshape(2, -1).T.double() @ torch.tensor(dense.mu).T  # [pixel, energy]
        total = 0
        for projector, spectrum in zip(dense.A, dense.q, strict=True):
            transmission = torch.exp(-torch.tensor(projector) @ attenuation) @ torch.tensor(spectrum)
            total = total + (torch.log(transmission) ** 2).sum()
        return total

    return through_module, from_equations


def third_derivative(f, x, v):
    """Return the gradient of the second derivative of f along v."""
    x = x.clone().requires_grad_()
    value = f(x)
    for _ in range(3):
        gradient = torch.autograd.grad(value, x, create_graph=True)[0]
        value = (gradient * v).sum()
    return gradient


TRANSFORMS = {
    "hvp": lambda f, x, v: torch.autograd.functional.hvp(f, x, v)[1],
    "vhp": lambda f, x, v: torch.autograd.functional.vhp(f, x, v)[1],
    "jvp": lambda f, x, v: torch.autograd.functional.jvp(f, x, v)[1],
    "third": third_derivative,
    "func.grad": lambda f, x, v: torch.func.grad(f)(x),
    "func.jvp": lambda f, x, v: torch.func.jvp(f, (x,), (v,))[1],
    "func.hessian": lambda f, x, v: torch.func.hessian(f)(x),
    "vmap": lambda f, x, v: torch.func.vmap(torch.func.grad(f), 1)(torch.stack([x, x + v], 1)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-6)])
def test_derivatives_of_any_order_and_kind_are_those_of_the_equations(losses, name, dtype, tolerance):
    through_module, from_equations = losses
    x, noise = random_tensor((2, 1, 2, 4, 4), dtype)
    direction = noise - 0.5
    found = TRANSFORMS[name](through_module, x, direction).detach().double()
    expected = TRANSFORMS[name](from_equations, x, direction).detach().double()
    assert (found - expected).norm() < tolerance * expected.norm()


def test_second_derivatives_include_the_readout_and_scatter():
    detector = osp.Detector("counting", blur=6.0, pile_up=0.2, lag=[(0.05, 3)])
    mean_energy = LOW.energies @ LOW.photons / LOW.photons.sum()
    scatter = osp.Calibration(energy=mean_energy, object_scatter=((0.1, 20.0),))
    channel = osp.Channel(MODEL.channels[0].geometry, LOW, detector, calibration=scatter)
    module = osp.torch_module(osp.SpectralModel(MODEL.space, ["water"], [channel]))
    x = random_tensor((1, 1, 4, 3), torch.float64).requires_grad_()
    assert torch.autograd.gradgradcheck(module, [x])


def test_under_autocast_it_computes_in_single_precision():
    convolution = torch.nn.Conv2d(2, 2, 1)
    module = osp.torch_module(MODEL)
    x = torch.ones(1, 2, 4, 3)
    with torch.autocast("cpu"):
        sinogram = module(convolution(x))[0]
    sinogram.sum().backward()
    assert sinogram.dtype == torch.float32
    assert torch.allclose(sinogram, module(convolution(x))[0], atol=0.05)
    assert convolution.weight.grad.any()


def test_wrong_tensors_and_operators_are_named():
    module = osp.torch_module(MODEL)
    with pytest.raises(osp.InputError, match="is 2 x 4 x 3, but must be batch x 2 x 4 x 3"):
        module(torch.zeros(2, 4, 3))
    with pytest.raises(osp.InputError, match="float16"):
        module(torch.zeros(1, 2, 4, 3, dtype=torch.float16))
    with pytest.raises(osp.InputError, match="takes one tensor"):
        module(np.zeros((1, 2, 4, 3)))
    with pytest.raises(osp.InputError, match="needs a SpectralModel"):
        osp.torch_module(2 * MODEL)


def test_a_space_of_tensors_points_to_the_module():
    with pytest.raises(osp.InputError, match="not 'pytorch'.*torch_module"):
        uneven_model(odl.uniform_discr([-18, -12], [18, 12], (4, 3), impl="pytorch", dtype="float32"))


def test_without_pytorch_the_module_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "odl_spectral._torch.layers", raising=False)
    with pytest.raises(ImportError, match=r"with the extra \[torch\]"):
        osp.torch_module(MODEL)


@pytest.mark.slow
def test_a_new_process_without_pytorch_is_told_of_the_extra():
    code = "import sys, odl_spectral as o; m = o.paper_model('small'); sys.modules['torch'] = None; o.torch_module(m)"
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "with the extra [torch]" in process.stderr
