"""The eight symmetries of a square image: its quarter turns and their mirror images.

Symmetry n swaps the two axes if ``n & SWAP``, then flips the first axis if ``n & FLIP_FIRST``, and the second if
``n & FLIP_SECOND``.
"""

import numpy as np

SWAP = 4
FLIP_FIRST = 2
FLIP_SECOND = 1

#: The subgroups by which a scan may repeat itself.
SUBGROUPS = (
    (0,),  # none
    (0, 3),  # the half turn
    (0, 1, 2, 3),  # mirroring in either axis
    (0, 3, 5, 6),  # quarter turns
    (0, 1, 2, 3, 4, 5, 6, 7),  # all
)

#: Pixel (i, j) of a turned copy of the square is the square's flat pixel origin + i · along_i + j · along_j.
COPY = np.dtype([("origin", np.int64), ("along_i", np.int64), ("along_j", np.int64)], align=True)


def _matrix(symmetry: int) -> np.ndarray:
    """Return the 2 × 2 matrix by which a symmetry maps coordinates about the square's centre."""
    matrix = np.eye(2, dtype=np.int64)
    if symmetry & SWAP:
        matrix = matrix[::-1]
    if symmetry & FLIP_FIRST:
        matrix[0] *= -1
    if symmetry & FLIP_SECOND:
        matrix[1] *= -1
    return matrix


_MATRICES = np.array([_matrix(symmetry) for symmetry in range(8)])


def cosets_of(subgroup: tuple[int, ...]) -> np.ndarray:
    """Return the eight symmetries as ``[coset, member]``, so that those in a row differ by one of the `subgroup`."""
    symmetry_of = {matrix.tobytes(): symmetry for symmetry, matrix in enumerate(_MATRICES)}
    cosets = set()
    for matrix in _MATRICES:
        products = [symmetry_of[(matrix @ _MATRICES[member]).tobytes()] for member in subgroup]
        cosets.add(tuple(sorted(products)))
    return np.array(sorted(cosets))


def describe_copies(symmetries: np.ndarray, size: int) -> np.ndarray:
    """Return a `COPY` for each of the `symmetries`, of a square that is `size` pixels across."""
    strides = _MATRICES[symmetries] @ np.array([size, 1])
    copies = np.empty(symmetries.shape, COPY)
    copies["along_i"] = strides[..., 0]
    copies["along_j"] = strides[..., 1]
    # Every symmetry keeps the centre, whose flat index is (size² - 1) / 2, at i = j = (size - 1) / 2.
    copies["origin"] = (size * size - 1 - (size - 1) * strides.sum(axis=-1)) // 2
    return copies
