"""Means over parts of an image or a sinogram, which turn its many values into a few observations."""

import numpy as np
import scipy.sparse

#: The label of the places that belong to no part.
UNUSED = -1


class Averages:
    """The weighted means over the places that have the same label.

    Attributes
    ----------
    labels, sizes
        ``[part]``: the parts' labels, and the sums of their weights.
    """

    def __init__(self, labels: np.ndarray, weights: np.ndarray | None = None, fewest: int = 1) -> None:
        """Set up the means. Parts with fewer than `fewest` places are left out."""
        self._rank = labels.ndim
        flat_labels = labels.ravel()
        counts = np.bincount(flat_labels[flat_labels != UNUSED], minlength=1)
        places = np.flatnonzero((flat_labels != UNUSED) & (counts[flat_labels] >= fewest))
        kept, parts = np.unique(flat_labels[places], return_inverse=True)
        place_weights = np.ones(len(places)) if weights is None else weights.ravel()[places].astype(float)
        self.labels = kept
        self.sizes = np.bincount(parts, place_weights, len(kept))
        entries = (place_weights / self.sizes[parts], (parts, places))
        self._matrix = scipy.sparse.csr_array(entries, shape=(len(kept), labels.size))

    def __len__(self) -> int:
        """Return the number of parts."""
        return len(self.sizes)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the means ``[part, *any]`` of `values` ``[*any, *places]``."""
        own_axes = values.shape[: values.ndim - self._rank]
        means = self._matrix @ values.reshape(-1, self._matrix.shape[1]).T
        return means.reshape(len(self), *own_axes)

    def variances(self, variances: np.ndarray) -> np.ndarray:
        """Return the variances ``[part]`` of the means, for places with independent errors of these `variances`."""
        return self._matrix.power(2) @ variances.ravel()


class Tiles(Averages):
    """The means over a regular grid of tiles, which has `counts` along the axes, of the places that are `used`.

    Attributes
    ----------
    neighbours
        For each axis, the pairs ``[2, pair]`` of tiles that follow each other along it.
    """

    def __init__(
        self, used: np.ndarray, counts: tuple[int, ...], weights: np.ndarray | None = None, fewest: int = 1
    ) -> None:
        along_axes = [np.arange(length) * count // length for length, count in zip(used.shape, counts, strict=True)]
        labels = np.ravel_multi_index(np.ix_(*along_axes), counts)
        super().__init__(np.where(used, labels, UNUSED), weights, fewest)

        numbers = np.full(counts, UNUSED)
        numbers.flat[self.labels] = np.arange(len(self))
        self.neighbours = []
        for axis in range(used.ndim):
            lines = np.moveaxis(numbers, axis, 0)
            pairs = np.array([lines[:-1].ravel(), lines[1:].ravel()])
            self.neighbours.append(pairs[:, (pairs != UNUSED).all(axis=0)])
