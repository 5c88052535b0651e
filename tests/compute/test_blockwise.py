import numpy as np
import pytest

from odl_spectral._compute import arrays, blockwise, threads

IMAGES = np.random.default_rng(0).random((2, 11, 6))


@pytest.fixture(autouse=True)
def small_blocks_on_threads(monkeypatch):
    monkeypatch.setattr(arrays, "_BLOCK", 20)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)


def test_an_elementwise_function_broadcasts_as_numpy_does():
    sinogram = IMAGES[0]
    for other in (2.0, np.arange(6), np.arange(6)[None], np.arange(11)[:, None]):
        assert np.array_equal(blockwise.elementwise(np.subtract, sinogram, other), sinogram - other)
    assert blockwise.elementwise(np.subtract, 3.0, 1.0) == 2


def test_a_stencil_sees_across_the_ends_of_its_block():
    def differentiate(block):
        return blockwise.with_neighbours(lambda wider: np.gradient(IMAGES[:, wider], axis=1), block)

    assert np.array_equal(blockwise.compute_in_blocks(differentiate, (11, 6), axis=1), np.gradient(IMAGES, axis=1))


def test_mixing_in_blocks_is_a_matrix_product():
    matrix = np.arange(6.0).reshape(3, 2)
    assert blockwise.mix_in_blocks(matrix, IMAGES) == pytest.approx(np.tensordot(matrix, IMAGES, 1))


def test_advancing_combines_two_images_in_place():
    total = np.ones_like(IMAGES)
    blockwise.advance(total, 0.5, IMAGES, 3.0)
    assert total == pytest.approx(0.5 + 3 * IMAGES)
