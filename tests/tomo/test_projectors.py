from unittest import mock

import numba
import numpy as np
import odl
import pytest
from helpers import FAN, LOW, adjoint_error, ball_chords, design_rays, flat, random_element, turn
from hypothesis import given, settings
from hypothesis import strategies as st
from odl.applications import tomo
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._odl.geometry import rays_of
from odl_spectral._tomo import cone_symmetry
from odl_spectral._tomo.cone_symmetry import ConeProjector
from odl_spectral._tomo.grid import Grid

BEAMS = {"parallel": {}, "flat": FAN, "curved": FAN | {"curved": True}}
SCATTERED = np.array([2.0, 0.3, 0.3, -1.0, 5.5, np.pi / 4, 0.0, 9.0, np.pi / 2])


def geometry(angles, **options):
    return (osp.fan_geometry if "source_to_axis" in options else osp.parallel_geometry)(angles, **options)


def transform(space, rays):
    return tomo.RayTransform(space, rays, impl=osp.NumbaBackend)


def ball(space, centre, radius):
    return osp.Phantom(["water"], [osp.Ellipse(centre, radius, [1])]).basis(space)[0]


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("shape", [(512, 512), (512, 451)])
@pytest.mark.parametrize(("angles", "offset"), [(turn(24), 0.0), (turn(24), 1.3), (SCATTERED, -0.7)])
def test_discs_project_to_their_chords(beam, shape, angles, offset):
    space, options = osp.image_space(shape, 0.2), BEAMS[beam] | {"bins": 400, "bin_size": 0.4, "offset": offset}
    found = transform(space, geometry(angles, **options))(ball(space, (9, -5), 35)).data
    exact = ball_chords(*design_rays(angles, **options), (9, -5), 35)
    assert np.linalg.norm(found - exact) < 3e-3 * np.linalg.norm(exact)
    assert found[exact > 35] == pytest.approx(exact[exact > 35], rel=3e-3)  # grazing rays see the pixels' blur


def joseph(image, sides, point, direction):
    """One ray in two or three dimensions, the slow way. It steps along x or y."""
    lead = int(abs(direction[1] / sides[1]) > abs(direction[0] / sides[0]))
    centre = (np.array(image.shape) - 1) / 2
    times = ((np.arange(image.shape[lead]) - centre[lead]) * sides[lead] - point[lead]) / direction[lead]
    indices = (point + times[:, None] * direction) / sides + centre
    samples = ndimage.map_coordinates(image, indices.T, order=1, mode="grid-constant")
    return samples.sum() * sides[lead] * np.linalg.norm(direction) / abs(direction[lead])


@settings(max_examples=30)
@given(
    shape=st.tuples(st.integers(2, 19), st.integers(2, 19)),
    sides=st.sampled_from([(1.0, 1.0), (1.0, 1.7)]),
    beam=st.sampled_from(list(BEAMS)),
    angles=st.one_of(st.integers(1, 16).map(turn), st.lists(st.floats(-7, 7), min_size=1, max_size=5)),
    offset=st.sampled_from([0.0, 0.25, 30.0]),
    bins=st.integers(1, 12),
)
def test_any_small_scan_equals_a_plain_joseph_projector(shape, sides, beam, angles, offset, bins):
    space = osp.image_space(shape, sides, dtype="float64")
    options = BEAMS[beam] | {"bins": bins, "bin_size": 2.0, "offset": offset}
    A, x = transform(space, geometry(angles, **options)), random_element(space)
    points, directions = (array.reshape(-1, 2) for array in design_rays(angles, **options))
    assert flat(A(x)) == pytest.approx(
        [joseph(x.data, sides, *ray) for ray in zip(points, directions, strict=True)], abs=1e-5
    )
    y = random_element(A.range, 1)
    assert A(x).inner(y) == pytest.approx(x.inner(A.adjoint(y)), abs=1e-11)


@pytest.mark.parametrize("angles", [turn(8), SCATTERED])
@pytest.mark.parametrize("count", [3, 5])
def test_materials_traced_together_equal_each_alone(angles, count):
    space, rays = osp.image_space((14, 14), 1.0), geometry(angles, **FAN, bins=20, bin_size=1.5)
    materials = ["water", "bone", "Al", "acrylic", "air"][:count]
    model = osp.SpectralModel(space, materials, [osp.Channel(rays, LOW)])
    linear, x = model.derivative(model.domain.zero()), random_element(model.domain)
    alone = [osp.SpectralModel(space, [material], model.channels) for material in materials]
    parts = [flat(one.derivative(one.domain.zero())([image])) for one, image in zip(alone, x, strict=True)]
    assert flat(linear(x)) == pytest.approx(sum(parts), abs=1e-4)
    assert adjoint_error(linear) < 1e-5


@pytest.mark.parametrize("beam", ["parallel", "flat"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_astra_backend_agrees_also_with_an_offset_and_unordered_views(beam, dtype):
    space = osp.image_space((200, 160), 0.5, dtype=dtype)
    channel = osp.Channel(geometry(SCATTERED, **BEAMS[beam], bins=200, bin_size=0.8, offset=6.0), LOW)
    ours, astra = (osp.SpectralModel(space, ["water"], [channel], backend=name) for name in ("numba", "astra_cpu"))
    disc = [ball(space, (9, -5), 30)]
    assert (ours(disc) - astra(disc)).norm() < 4e-3 * ours(disc).norm()
    assert adjoint_error(astra.derivative(disc)) < 1e-4


def test_astra_says_what_it_cannot_do():
    channel = osp.Channel(osp.fan_geometry(turn(4), **FAN, bins=8, bin_size=1, curved=True), LOW)
    with pytest.raises(osp.InputError, match="no curved detectors"):
        osp.SpectralModel(osp.image_space((8, 8), 1), ["water"], [channel], backend="astra_cpu")


def test_the_backend_follows_a_users_shifted_space_and_turned_geometry():
    space = odl.uniform_discr([-30, -50], [60, 40], (120, 120), dtype="float32")
    angles, cells = odl.nonuniform_partition([0.1, 0.5, 2.0, 2.2]), odl.uniform_partition(-90, 110, 150)
    rays = tomo.FanBeamGeometry(angles, cells, 200, 100, src_to_det_init=(1, 1), translation=(5, -3))
    ours, astra, disc = (
        transform(space, rays),
        tomo.RayTransform(space, rays, impl="astra_cpu"),
        ball(space, (20, 0), 30),
    )
    assert (ours(disc) - astra(disc)).norm() < 6e-3 * astra(disc).norm()
    assert adjoint_error(ours) < 1e-5


def cone_rays(angles, heights, **options):
    """Sources and directions, [view, bin, row, xyz], for detector rows at `heights`."""
    point, direction = (array[:, :, None] + np.zeros((len(heights), 1)) for array in design_rays(angles, **options))
    heights = np.broadcast_to(heights[:, None], (*point.shape[:3], 1))
    return np.concatenate([point, 0 * heights], -1), np.concatenate([direction, heights], -1)


@pytest.mark.parametrize("curved", [False, True])
def test_spheres_project_to_their_chords_in_a_cone_beam(curved):
    space = osp.image_space((192, 180, 160), (0.5, 0.5, 0.55))
    options = FAN | {"bins": 50, "bin_size": 3.0, "offset": 2.0, "curved": curved}
    rays = osp.cone_geometry(SCATTERED, rows=40, row_size=4.0, row_offset=-5.0, **options)
    found = transform(space, rays)(ball(space, (6, -4, 7), 33)).data
    exact = ball_chords(*cone_rays(SCATTERED, (np.arange(40) - 19.5) * 4 - 5, **options), (6, -4, 7), 33)
    assert found[exact > 50] == pytest.approx(exact[exact > 50], rel=3e-3)
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("curved", [False, True])
def test_a_cone_beam_equals_a_plain_joseph_projector(curved):
    space = osp.image_space((11, 14, 9), (2.0, 1.5, 2.5), dtype="float64")
    options, x = FAN | {"bins": 9, "bin_size": 6.0, "offset": 2.0, "curved": curved}, random_element(space)
    found = transform(space, osp.cone_geometry(SCATTERED, rows=7, row_size=7.0, row_offset=-5.0, **options))(x)
    rays = (array.reshape(-1, 3) for array in cone_rays(SCATTERED, (np.arange(7) - 3) * 7.0 - 5, **options))
    plain = [joseph(x.data, space.cell_sides, *ray) for ray in zip(*rays, strict=True)]
    assert flat(found) == pytest.approx(plain, abs=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-6), ("float64", 1e-13)])
@pytest.mark.parametrize("rows", [1, 30])
def test_the_cone_beam_transpose_is_exact(dtype, tolerance, rows):
    rays = osp.cone_geometry(SCATTERED, **FAN, bins=15, bin_size=3.0, rows=rows, row_offset=1.0)
    assert adjoint_error(transform(osp.image_space((13, 10, 7), 2.0, dtype=dtype), rays)) < tolerance


@pytest.mark.parametrize("cone", [False, True])
def test_results_do_not_depend_on_the_number_of_threads(cone):
    if numba.get_num_threads() < 2:
        pytest.skip("this needs two cores")
    options = FAN | {"bins": 100, "bin_size": 1.5}
    rays = osp.cone_geometry(turn(60), rows=12, **options) if cone else osp.fan_geometry(turn(180), **options)
    A = transform(osp.image_space((70, 70, 9) if cone else (70, 70), 1.0), rays)
    x, threads = random_element(A.domain), numba.get_num_threads()
    many = A.adjoint(A(x))
    numba.set_num_threads(1)
    try:
        assert A.adjoint(A(x)) == many
    finally:
        numba.set_num_threads(threads)


def test_short_scans_each_cover_half_a_turn_and_the_fan():
    first, second = np.degrees(osp.scan_angles("short", 360, fan_angle=np.radians(20), gap=np.radians(15)))
    assert [first[0], first[-1], second[0], second[-1]] == pytest.approx([0, 200, 215, 415])
    assert np.degrees(osp.scan_angles("switching", 4)) == pytest.approx(np.array([[0, 180], [90, 270]]))


@pytest.mark.parametrize(
    ("shape", "views", "rows", "row_offset", "copies"),
    [((9, 9, 6), 12, 8, 0, 4), ((8, 9, 5), 10, 7, 0, 4), ((8, 8, 5), 12, 6, 2, 4), ((8, 8, 4), 7, 5, 0, 2)],
)
def test_the_symmetries_of_a_cone_beam_change_nothing(shape, views, rows, row_offset, copies):
    rng = np.random.default_rng(0)
    cells = {"bins": 13, "bin_size": 4.0, "offset": 1.0, "rows": rows, "row_offset": row_offset}
    rays = rays_of(osp.cone_geometry(rng.permutation(turn(views)) + 0.1, **FAN, **cells))
    grid = Grid(tuple(3.0 * (np.arange(n) - (n - 1) / 2) for n in shape), np.full(3, 3.0), np.dtype(float))
    symmetric = ConeProjector([rays], grid)
    with mock.patch.multiple(cone_symmetry, _COPIES=1, _is_mirrored=lambda *_: False):
        plain = ConeProjector([rays], grid)
    x, y = rng.random((3, *shape)), rng.random((3, *rays.shape))
    assert (len(plain._copies), len(symmetric._copies)) == (1, copies)
    assert symmetric.forward(x)[0] == pytest.approx(plain.forward(x)[0], abs=1e-6)
    assert symmetric.transpose([y]) == pytest.approx(plain.transpose([y]), abs=1e-6)
