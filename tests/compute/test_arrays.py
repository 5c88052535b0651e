import numpy as np
import pytest

from odl_spectral._compute import arrays


def random(*shape):
    return np.random.default_rng(shape).random(shape)


@pytest.mark.parametrize(("shape", "count"), [((7, 10), 1), ((101, 2000), 4), ((3, 10**6), 3)])
def test_blocks_cover_the_first_axis_once(shape, count):
    blocks = arrays.blocks(shape)
    assert len(blocks) == count
    assert [n for block in blocks for n in range(shape[0])[block]] == list(range(shape[0]))


@pytest.mark.parametrize(("shape", "stride"), [((100, 100), 1), ((1024, 1024), 4), ((32, 2**20), 2)])
def test_only_large_arrays_are_sampled_and_never_too_thinly(shape, stride):
    assert arrays.sample_slice(shape) == slice(None, None, stride)


def test_broadcasting_is_judged_from_the_last_axis():
    assert [arrays.broadcasts(shape, (4, 5)) for shape in [(), (5,), (4, 1)]] == [True] * 3
    assert [arrays.broadcasts(shape, (4, 5)) for shape in [(4,), (1, 4, 5)]] == [False] * 2


def test_norms_take_several_arrays_as_one_vector():
    parts = [np.array([[1.0, 2.0]]), np.array([2.0])]
    assert arrays.norm(parts) == 3
    assert arrays.distance(parts, [np.array([[4.0, 2.0]]), np.array([6.0])]) == 5
    assert arrays.rms(np.array([1.0, -7.0])) == 5
    assert arrays.rms(np.empty(0)) == 0


def test_a_ratio_to_zero_tells_only_whether_anything_changed():
    assert [arrays.ratio(3, 2), arrays.ratio(0, 0), arrays.ratio(-3, 0)] == [1.5, 0, 1]


def test_mixing_keeps_the_precision_of_the_images():
    matrix = random(3, 2)
    images = random(2, 4, 5).astype(np.float32)
    mixed = arrays.mix(matrix, images)
    assert mixed.dtype == np.float32
    assert mixed == pytest.approx(np.tensordot(matrix, images, 1))


def test_each_ray_is_combined_with_its_own_slopes():
    assert arrays.combine(np.array([[1, 2], [3, 4]]), np.array([[5, 6], [7, 8]])).tolist() == [26, 44]


def test_binning_averages_neighbours_and_drops_the_rest():
    assert arrays.bin_along(np.arange(10).reshape(2, 5), 2, axis=-1).tolist() == [[0.5, 2.5], [5.5, 7.5]]


def test_the_ridge_of_an_inverse_is_in_proportion_to_the_diagonal():
    moments = np.array([[4.0, 30.0], [30.0, 900.0]])
    assert arrays.scaled_inverse(moments, 0.1) == pytest.approx(np.linalg.inv(moments + np.diag([0.4, 90])))


def test_each_rays_system_is_solved():
    roots = random(3, 3, 6)
    matrices = np.einsum("kmr,lmr->klr", roots, roots)
    solution = random(3, 6)
    assert arrays.solve_each(matrices, np.einsum("klr,lr->kr", matrices, solution)) == pytest.approx(solution)


def test_gaps_are_filled_along_the_detector_and_missing_views_from_their_neighbours():
    views, rows, bins = np.indices((5, 2, 6))
    linear = np.array([10.0 * views + rows + 2 * bins])
    known = np.ones((5, 2, 6), bool)
    known[0, 0, 2:4] = False
    known[3, 1] = False
    paths = np.where(known, linear, np.nan)
    arrays.fill_gaps(paths, known)
    assert paths == pytest.approx(linear)


def test_the_probe_is_the_same_for_ever():
    expected = [(n * n * 0x9E3779B97F4A7C15 % 2**64 >> 40) / 2**23 - 1 for n in range(3, 9)]
    assert arrays.probe(20, slice(3, 9)).tolist() == expected


def test_a_sketch_is_the_norm_and_the_product_with_the_probe():
    values = random(300, 500)
    assert arrays.sketch(values) == pytest.approx((np.linalg.norm(values), values.ravel() @ arrays.probe(values.size)))
