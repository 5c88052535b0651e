"""The 2-D projector.

Each precision and each width of vector compiles the kernels anew. So the quick tests mostly keep to two materials in
float32, as the rest of the suite does.
"""

import pickle

import numpy as np
import pytest
from helpers import FAN, LOW, adjoint_error, ball_chords, design_rays, flat, random_element, turn
from hypothesis import given, settings
from hypothesis import strategies as st
from tomo.references import (
    BEAMS,
    SCATTERED,
    ball,
    centred_grid,
    geometry,
    make_rays,
    plain_joseph,
    transform,
    transpose_error,
)

import odl_spectral as osp
from odl_spectral._tomo.fixed_point import ONE, steps_inside
from odl_spectral._tomo.joseph import PlaneProjector
from odl_spectral._tomo.ray_table import build_ray_table


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(
    ("shape", "sides", "angles", "offset", "materials"),
    [((13, 13), 1.0, turn(16), 0.0, 4), ((19, 10), (1.0, 1.7), SCATTERED, 0.3, 3)],
    ids=["symmetric", "irregular"],
)
def test_a_scan_equals_a_plain_joseph_projector_and_has_its_transpose(beam, shape, sides, angles, offset, materials):
    grid = centred_grid(shape, sides)
    options = BEAMS[beam] | {"bins": 12, "bin_size": 2.5, "offset": offset}
    projector = PlaneProjector([make_rays(angles, **options)], grid)
    images = np.random.default_rng(0).random((materials, *shape), np.float32)
    expected = [plain_joseph(image, grid.cell_sides, *design_rays(angles, **options)) for image in images]
    assert projector.forward(images)[0] == pytest.approx(np.array(expected), abs=2e-5)
    assert transpose_error(projector, images) < 1e-6


def test_an_image_larger_than_the_cache_projects_as_a_plain_joseph_projector_does():
    grid = centred_grid((300, 300), 0.3)
    options = FAN | {"bins": 6, "bin_size": 20.0}
    projector = PlaneProjector([make_rays(turn(16), **options)], grid)
    images = np.random.default_rng(0).random((2, 300, 300), np.float32)
    expected = plain_joseph(images[1], grid.cell_sides, *design_rays(turn(16), **options))
    assert projector.forward(images)[0][1] == pytest.approx(expected, rel=1e-5)
    assert transpose_error(projector, images) < 1e-6


def test_rays_that_are_shared_or_symmetric_are_traced_once():
    rays = make_rays(turn(8) + 0.1, **FAN, bins=10, bin_size=2.0, offset=0.3)
    table = build_ray_table([rays, rays], centred_grid((16, 16), 1.0))
    assert len(table.traces) == 8 * 10 / 4  # the views repeat after each quarter turn
    assert np.array_equal(*table.slots)


def test_a_projector_is_pickled_without_its_buffers():
    projector = PlaneProjector([make_rays(turn(16), **FAN, bins=12, bin_size=2.5)], centred_grid((64, 64), 0.3))
    images = np.ones((2, 64, 64), np.float32)
    (paths,) = projector.forward(images)
    stored = pickle.dumps(projector)
    assert len(stored) < images.nbytes
    assert np.array_equal(pickle.loads(stored).forward(images)[0], paths)


def test_the_steps_inside_the_image_are_those_that_trying_each_finds():
    starts, slopes = np.mgrid[-12:28, -5:6].reshape(2, -1) * (ONE // 4)
    first, stop = steps_inside(starts, slopes, limit=4, steps=7)
    steps = np.arange(7)[:, None]
    positions = starts + steps * slopes
    assert np.array_equal((first <= steps) & (steps < stop), (positions >= 0) & (positions < 4 * ONE))


@pytest.mark.slow
@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("shape", [(512, 512), (512, 451)])
@pytest.mark.parametrize(("angles", "offset"), [(turn(24), 0.0), (turn(24), 1.3), (SCATTERED, -0.7)])
def test_discs_project_to_their_chords(beam, shape, angles, offset):
    space = osp.image_space(shape, 0.2)
    options = BEAMS[beam] | {"bins": 400, "bin_size": 0.4, "offset": offset}
    found = transform(space, geometry(angles, **options))(ball(space, (9, -5), 35)).data
    exact = ball_chords(*design_rays(angles, **options), (9, -5), 35)
    assert np.linalg.norm(found - exact) < 3e-3 * np.linalg.norm(exact)
    assert found[exact > 35] == pytest.approx(exact[exact > 35], rel=3e-3)  # grazing rays see the pixels' blur


@pytest.mark.slow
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
    A = transform(space, geometry(angles, **options))
    x = random_element(space)
    y = random_element(A.range, 1)
    assert A(x).data == pytest.approx(plain_joseph(x.data, sides, *design_rays(angles, **options)), abs=1e-5)
    assert A(x).inner(y) == pytest.approx(x.inner(A.adjoint(y)), abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("angles", [turn(8), SCATTERED])
@pytest.mark.parametrize("count", [3, 5])
def test_materials_traced_together_equal_each_alone(angles, count):
    space = osp.image_space((14, 14), 1.0)
    materials = ["water", "bone", "Al", "acrylic", "air"][:count]
    model = osp.SpectralModel(space, materials, [osp.Channel(geometry(angles, **FAN, bins=20, bin_size=1.5), LOW)])
    linear = model.derivative(model.domain.zero())
    x = random_element(model.domain)
    alone = [osp.SpectralModel(space, [material], model.channels) for material in materials]
    parts = [flat(one.derivative(one.domain.zero())([image])) for one, image in zip(alone, x, strict=True)]
    assert flat(linear(x)) == pytest.approx(sum(parts), abs=1e-4)
    assert adjoint_error(linear) < 1e-5
