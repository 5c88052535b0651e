import pickle

import numpy as np
import odl
import pytest
from helpers import DISC, FAN, HIGH, LOW, DenseModel, adjoint_error, flat, random_element, small_model, turn
from odl.applications import tomo

import odl_spectral as osp


def mixed_model(dtype):
    """Three materials, and four channels with different rays, sizes and spectra per bin."""
    fan = osp.fan_geometry(turn(12), **FAN, bins=20, bin_size=7.0)
    channels = [
        osp.Channel(fan, LOW.filtered("Al", np.linspace(0, 5, 20))),
        osp.Channel(osp.parallel_geometry([1.0, 0.2, 0.2], bins=15, bin_size=6.0, offset=1.0), HIGH),
        osp.Channel(fan, HIGH, calibration=osp.Calibration(energy=80, hardening=0.2, scatter=0.03, air_level=0.01)),
        osp.Channel(osp.fan_geometry(turn(5), **FAN, bins=9, bin_size=9.0, curved=True), LOW, osp.Detector("counting")),
    ]
    materials = ["water", "bone", osp.Material("Gd", density=0.01)]
    return osp.SpectralModel(osp.image_space((14, 11), 6.0, dtype=dtype), materials, channels)


def cone_model(dtype):
    rays = osp.cone_geometry(turn(7), **FAN, bins=10, bin_size=9.0, rows=6)
    channels = [osp.Channel(rays, LOW.filtered("Al", np.arange(6.0)[:, None])), osp.Channel(rays, HIGH)]
    return osp.SpectralModel(osp.image_space((8, 7, 6), 6.0, dtype=dtype), ["water", "bone"], channels)


MODELS = [mixed_model, cone_model, lambda dtype: small_model(8, 6, dtype, slices=3)]


def test_the_model_and_its_derivative_equal_the_papers_formulas():
    model = small_model(8, 10, "float64", "switching")
    dense, x, v = DenseModel(model), random_element(model.domain, low=0), random_element(model.domain, 1)
    assert flat(model(x)) == pytest.approx(dense.g(flat(x)), abs=1e-12)
    assert flat(model.derivative(x)(v)) == pytest.approx(dense.jacobian(flat(x)) @ flat(v), abs=1e-12)
    assert flat(model.derivative(model.domain.zero())(v)) == pytest.approx(dense.H @ flat(v), abs=1e-12)


@pytest.mark.parametrize("build", MODELS)
@pytest.mark.parametrize("size", [0.0, 1.0, -0.5])
def test_the_derivative_agrees_with_finite_differences(build, size):
    model = build("float64")
    x, v = size * random_element(model.domain, low=0), random_element(model.domain, 1)
    difference = (model(x + 1e-5 * v) - model(x - 1e-5 * v)) / 2e-5
    assert (model.derivative(x)(v) - difference).norm() < 1e-7 * difference.norm()


@pytest.mark.parametrize("build", MODELS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-6), ("float64", 1e-13)])
def test_the_adjoint_identity_holds_to_rounding(build, dtype, tolerance):
    model = build(dtype)
    for point in (model.domain.zero(), random_element(model.domain, low=0)):
        assert adjoint_error(model.derivative(point)) < tolerance


@pytest.mark.parametrize("size", [1e4, -1e4])
def test_thick_objects_and_negative_paths_stay_finite(size):
    model = mixed_model("float32")
    x = size * model.domain.one()
    assert np.isfinite(flat(model(x))).all() and np.isfinite(flat(model.derivative(x)(x))).all()


def test_changing_an_image_in_place_is_noticed():
    model = small_model()
    x = model.domain.one()
    before = model(x)
    x[0].data[3, 3] += 1
    assert model(x) != before


@pytest.mark.parametrize("projector", ["geometry", "astra_cpu", osp.NumbaBackend, "scaled"])
@pytest.mark.parametrize("nodes_on_bdry", [False, True])
def test_adjoints_hold_in_a_users_weighted_spaces(projector, nodes_on_bdry):
    space = odl.uniform_discr([-50, -50], [50, 50], (20, 20), dtype="float32", nodes_on_bdry=nodes_on_bdry)
    for views in (
        odl.nonuniform_partition([0.1, 0.3, 1.5, 1.6, 3]),
        odl.uniform_partition(0, 3, 5, nodes_on_bdry=True),
    ):
        rays = tomo.Parallel2dGeometry(views, odl.uniform_partition(-70, 70, 30))
        if projector == "scaled":
            rays = 2.0 * tomo.RayTransform(space, rays, impl=osp.NumbaBackend)
        elif projector != "geometry":
            rays = tomo.RayTransform(space, rays, impl=projector)
        model = osp.SpectralModel(space, ["water", "bone"], [osp.Channel(rays, LOW), osp.Channel(rays, HIGH)])
        for operator in (model.derivative(model.domain.one()), osp.Gradient(space) * osp.Monochromatic(model)):
            assert adjoint_error(operator) < 1e-4


def test_the_stack_has_the_papers_blocks_and_scales():
    model = small_model(8, 10, "float64")
    dense, x = DenseModel(model), random_element(model.domain)
    _, _, K = osp.tv_problem(model, model.range.zero(), 1.0)
    alpha, beta = (np.linalg.norm(dense.H, 2) / np.linalg.norm(block, 2) for block in (dense.U, dense.V))
    assert (K.alpha, K.beta) == pytest.approx((alpha, beta), rel=1e-6)
    b = flat(x)
    assert flat(K(x)) == pytest.approx(np.concatenate([dense.g(b), K.alpha * dense.U @ b, K.beta * dense.V @ b]))
    assert flat(K[1](x)) == pytest.approx(flat(K(x)[1]))
    assert adjoint_error(K.derivative(x)) < 1e-13


def test_total_variation_of_a_step_is_its_height_times_its_length():
    assert osp.total_variation(np.repeat([[0, 0, 3, 3]], 5, axis=0)) == 15


def test_a_model_with_a_ray_transform_or_geometries_pickles():
    model = small_model()
    own = osp.Channel(tomo.RayTransform(model.space, model.channels[0].geometry, impl=osp.NumbaBackend), LOW)
    for original in (model, osp.SpectralModel(model.space, ["water", "bone"], [own, model.channels[1]])):
        x = DISC.basis(model.space)
        value = original.derivative(x).adjoint(original(x))
        copy = pickle.loads(pickle.dumps(original))
        assert copy.derivative(x).adjoint(copy(x)) == value


def test_the_clinical_scanner_has_the_papers_fan_angle_and_magnification():
    rays = osp.paper_model("clinical").channels[0].geometry
    assert np.degrees(rays.det_params.extent[0]) == pytest.approx(49.2, abs=0.01)
    assert 1 + rays.det_radius / rays.src_radius == pytest.approx(1.7, abs=1e-3)
