"""What all projectors share, and their agreement with ASTRA's."""

import numba
import numpy as np
import odl
import pytest
from helpers import FAN, LOW, adjoint_error, turn
from odl.applications.tomo import FanBeamGeometry, RayTransform
from tomo.references import BEAMS, SCATTERED, ball, centred_grid, geometry, make_rays, transform, transpose_error

import odl_spectral as osp
from odl_spectral._compute import threads
from odl_spectral._tomo.projectors import JoinedProjector, SliceProjector, built_in_projector

GRID = centred_grid((12, 12), 2.0)


def small_fan(bins):
    return make_rays(turn(16), **FAN, bins=bins, bin_size=3.0)


def test_each_slice_of_a_stack_gives_one_detector_row():
    plane = built_in_projector([small_fan(10)], GRID)
    stack = SliceProjector(plane)
    images = np.random.default_rng(0).random((2, 12, 12, 3), np.float32)
    assert np.array_equal(stack.forward(images)[0][:, :, 1], plane.forward(images[..., 1])[0])
    assert transpose_error(stack, images) < 1e-6


def test_joined_projectors_keep_the_order_of_their_sets():
    two_sets = built_in_projector([small_fan(8), small_fan(10)], GRID)
    one_set = built_in_projector([small_fan(12)], GRID)
    joined = JoinedProjector([(two_sets, 2), (one_set, 1)])
    images = np.random.default_rng(0).random((2, 12, 12), np.float32)
    assert [paths.shape[-1] for paths in joined.forward(images)] == [8, 10, 12]
    assert transpose_error(joined, images) < 1e-6


@pytest.mark.parametrize(
    ("grid", "message"),
    [(centred_grid((4, 4, 4), 1.0), "a 2-D geometry does not fit"), (centred_grid((4, 4), 200.0), "source inside")],
)
def test_rays_that_do_not_suit_the_grid_are_refused(grid, message):
    with pytest.raises(osp.InputError, match=message):
        built_in_projector([small_fan(8)], grid)


@pytest.mark.parametrize(("shape", "views", "rows"), [((70, 70), 180, {}), ((70, 70, 9), 60, {"rows": 12})])
def test_results_do_not_depend_on_the_number_of_threads(monkeypatch, shape, views, rows):
    if numba.get_num_threads() < 2:
        pytest.skip("this needs two cores")
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    rays = make_rays(turn(views), **FAN, bins=100, bin_size=1.5, **rows)
    projector = built_in_projector([rays], centred_grid(shape, 1.0))
    images = np.random.default_rng(0).random((2, *shape), np.float32)
    on_many = projector.transpose(projector.forward(images))
    thread_count = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert threads.thread_count(1e12) == 1
        assert np.array_equal(projector.transpose(projector.forward(images)), on_many)
    finally:
        numba.set_num_threads(thread_count)


@pytest.mark.parametrize("beam", ["parallel", "flat"])
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_the_astra_backend_agrees_also_with_an_offset_and_unordered_views(beam, dtype):
    space = osp.image_space((200, 160), 0.5, dtype=dtype)
    channel = osp.Channel(geometry(SCATTERED, **BEAMS[beam], bins=200, bin_size=0.8, offset=6.0), LOW)
    ours = osp.SpectralModel(space, ["water"], [channel], backend="numba")
    astra = osp.SpectralModel(space, ["water"], [channel], backend="astra_cpu")
    disc = [ball(space, (9, -5), 30)]
    assert (ours(disc) - astra(disc)).norm() < 4e-3 * ours(disc).norm()
    assert adjoint_error(astra.derivative(disc)) < 1e-4


def test_astra_says_what_it_cannot_do():
    channel = osp.Channel(osp.fan_geometry(turn(4), **FAN, bins=8, bin_size=1, curved=True), LOW)
    with pytest.raises(osp.InputError, match="no curved detectors"):
        osp.SpectralModel(osp.image_space((8, 8), 1), ["water"], [channel], backend="astra_cpu")


def test_the_backend_follows_a_users_shifted_space_and_turned_geometry():
    space = odl.uniform_discr([-30, -50], [60, 40], (120, 120), dtype="float32")
    angles = odl.nonuniform_partition([0.1, 0.5, 2.0, 2.2])
    cells = odl.uniform_partition(-90, 110, 150)
    rays = FanBeamGeometry(angles, cells, 200, 100, src_to_det_init=(1, 1), translation=(5, -3))
    ours = transform(space, rays)
    astra = RayTransform(space, rays, impl="astra_cpu")
    disc = ball(space, (20, 0), 30)
    assert (ours(disc) - astra(disc)).norm() < 6e-3 * astra(disc).norm()
    assert adjoint_error(ours) < 1e-5
