import numba
import numpy as np
import pytest

from odl_spectral._compute import simd

# The options are the kernels' own, but a cache would hide changes to the vector operations.
compile_afresh = numba.njit(**simd._OPTIONS)


@compile_afresh
def exponentiate(values, out, lanes):
    for index in range(0, values.size, len(lanes)):
        simd.store(out, index, simd.exp(simd.load(values, index, lanes)))


@compile_afresh
def use_every_operation(values, out, lanes):
    simd.prefetch(values, 1000)
    a = simd.load(values, 1, lanes)
    b = simd.maximum(a, simd.splat(values, 2.5, lanes))
    both = simd.join(2 * a - 1, a * b + b)
    simd.store(out, 0, both)
    simd.store(out, 2 * len(lanes), simd.fold(both))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_exponential_is_exact_to_rounding_and_never_vanishes(dtype):
    exponents = np.linspace(-80, 0, 4000, dtype=dtype)
    found = np.empty_like(exponents)
    exponentiate(exponents, found, simd.lanes_of(8))
    expected = np.exp(np.maximum(exponents.astype(float), -60))
    assert np.abs(found / expected - 1).max() < 3 * np.finfo(dtype).eps


def test_vectors_compute_as_arrays_do():
    values = np.arange(5, dtype=np.float32)
    found = np.empty(12, np.float32)
    use_every_operation(values, found, simd.lanes_of(4))
    a = values[1:]
    low = 2 * a - 1
    high = (a + 1) * np.maximum(a, 2.5)
    assert found.tolist() == [*low, *high, *(low + high)]
