"""The small dense algebra that turns a ray's score s and Fisher information F into weighted equations.

It needs no F⁻¹, which does not exist where a ray has fewer readings than there are materials. With G Gᵀ = C + t Γ::

    M = (I + Gᵀ F G)⁻¹
    U Uᵀ = I − M       the Cholesky factorisation of Gᵀ W G, where W = (F⁻¹ + G Gᵀ)⁻¹
    B = Uᵀ G⁻¹         so that BᵀB = W
    U d = M Gᵀ s       so that d = B F⁻¹ s, the weighted step of Fisher scoring
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compute import simd, threads
from ..._compute.simd import Lanes, inlined, kernel

_LEAST_PIVOT = 1e-9  # of I − M, whose eigenvalues lie between 0 and 1: an equation with less gets no weight
_WORK_PER_SCORE = 100  # inner-loop steps for each ray and material, by which the number of threads is chosen


class _Given(NamedTuple):
    """s ``[material, ray]``, F ``[material, material, ray]``, G and G⁻¹.

    The length of `materials` tells the compiler their number, so that it unrolls the loops over them.
    """

    score: np.ndarray
    information: np.ndarray
    floor_factor: np.ndarray
    inverse_floor_factor: np.ndarray
    materials: Lanes


class _Found(NamedTuple):
    """B ``[equation, material, ray]`` and d ``[equation, ray]``."""

    factors: np.ndarray
    scoring_steps: np.ndarray


def factorise_weights(
    score: np.ndarray, information: np.ndarray, floor_factor: np.ndarray, *, rank: int, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Return B ``[equation, material, ray]`` and d ``[equation, ray]``, with `rank` equations for each ray.

    `score` is s ``[material, ray]``, `information` is F ``[material, material, ray]``, and `floor_factor` is G.
    """
    materials, rays = score.shape
    given = _Given(score, information, floor_factor, np.linalg.inv(floor_factor), simd.lanes_of(materials))
    found = _Found(np.empty((rank, materials, rays), dtype), np.empty((rank, rays), dtype))
    threads.run(_factorise_rays, rays, _WORK_PER_SCORE * score.size, given, found)
    return found.factors, found.scoring_steps


@kernel
def _factorise_rays(start: int, stop: int, given: _Given, found: _Found) -> None:
    """Fill in B and d of the rays from `start` to `stop`, by the formulas at the top of this module."""
    count = len(given.materials)
    rank = len(found.scoring_steps)
    G = given.floor_factor
    FG = np.empty((count, count))
    M = np.empty((count, count))
    U = np.zeros((count, count))
    whitened_score = np.empty(count)
    d = np.empty(count)

    for ray in range(start, stop):
        # Gᵀ s and F G
        for i in range(count):
            whitened_score[i] = 0
            for j in range(count):
                whitened_score[i] += G[j, i] * given.score[j, ray]
                FG[i, j] = 0
                for k in range(count):
                    FG[i, j] += given.information[i, k, ray] * G[k, j]

        # M = (I + Gᵀ F G)⁻¹
        for i in range(count):
            for j in range(count):
                M[i, j] = _identity(i, j)
                for k in range(count):
                    M[i, j] += G[k, i] * FG[k, j]
        _invert(M, given.materials)

        # d starts as the right-hand side M Gᵀ s
        for i in range(count):
            d[i] = 0
            for j in range(count):
                d[i] += M[i, j] * whitened_score[j]

        for equation in range(rank):
            inverse_pivot = _find_cholesky_column(U, M, equation, given.materials)

            # U d = M Gᵀ s, by forward substitution
            for k in range(equation):
                d[equation] -= U[equation, k] * d[k]
            d[equation] *= inverse_pivot
            found.scoring_steps[equation, ray] = d[equation]

            # B = Uᵀ G⁻¹
            for material in range(count):
                factor = 0.0
                for i in range(equation, count):
                    factor += U[i, equation] * given.inverse_floor_factor[i, material]
                found.factors[equation, material, ray] = factor


@inlined
def _identity(i: int, j: int) -> float:
    """Return an entry of the identity matrix."""
    return 1.0 if i == j else 0.0


@inlined
def _invert(matrix: np.ndarray, materials: Lanes) -> None:
    """Invert a positive definite `matrix` in place, by Gauss-Jordan elimination."""
    count = len(materials)
    for i in range(count):
        inverse_pivot = 1 / matrix[i, i]
        matrix[i, i] = 1
        for j in range(count):
            matrix[i, j] *= inverse_pivot
        for k in range(count):
            if k != i:
                multiple = matrix[k, i]
                matrix[k, i] = 0
                for j in range(count):
                    matrix[k, j] -= multiple * matrix[i, j]


@inlined
def _find_cholesky_column(U: np.ndarray, M: np.ndarray, column: int, materials: Lanes) -> float:
    """Fill in a `column` of U from those before it, where U Uᵀ = I − M, and return one over its diagonal entry.

    Where the ray says nothing more, the column and the returned value are zero.
    """
    count = len(materials)
    for i in range(column, count):
        U[i, column] = _identity(i, column) - M[i, column]
        for k in range(column):
            U[i, column] -= U[i, k] * U[column, k]
    inverse_pivot = 1 / math.sqrt(U[column, column]) if U[column, column] > _LEAST_PIVOT else 0.0
    for i in range(column, count):
        U[i, column] *= inverse_pivot
    return inverse_pivot
