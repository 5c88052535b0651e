"""Volume fractions of one more material than the basis has, from the condition that they add up to one."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize

from .._compute.arrays import mix
from .._errors import InputError
from .._physics.materials import Material, checked_materials

_IMPOSSIBLE = 1e4  # condition number
_AIRY = 0.7  # of the lightest material's attenuation, below which a pixel holds air
_EMPTY = 0.03  # a pixel that is less full is noise in air
_THICKER = 1.5  # cm
_OUTSIDE = 0.06  # of the lightest material's attenuation: further than noise takes a mean over a few pixels


class Mixture:
    """Of `named` materials, in a basis that was measured with these `spectra` ``[energy and then channel, node]``.

    Attributes
    ----------
    matrix, constant
        The fractions of basis values x are `matrix` x + `constant`.
    """

    def __init__(self, basis: Sequence[Material], named: Sequence[Material | str], spectra: np.ndarray | None) -> None:
        known = {material.name: material for material in basis}
        is_list = isinstance(named, list | tuple)
        self.materials = checked_materials(
            [known.get(m, m) if isinstance(m, str) else m for m in named] if is_list else named
        )
        if len(self.materials) != len(basis) + 1:
            raise InputError(
                f"fractions need {len(basis) + 1} materials, one more than the result has, not {len(self.materials)}"
            )
        if spectra is None:  # a result that does not know them; each of these then stands for a channel
            energies = np.linspace(45, 90, len(basis) + (len(basis) > 2) * 8)
            spectra = np.vstack([energies, np.eye(len(energies))])
        self._seen, self._corners = (
            spectra[1:] @ np.transpose([m.attenuation(spectra[0]) for m in some]) for some in (basis, self.materials)
        )
        scales = np.linalg.norm(self._corners, axis=1, keepdims=True)
        self._seen, self._corners = self._seen / scales, self._corners / scales
        system = np.vstack([np.linalg.lstsq(self._seen, self._corners)[0], np.ones(len(self.materials))])
        if (
            np.linalg.cond(np.vstack([self._corners, np.ones(len(self.materials))])) > _IMPOSSIBLE
            or np.linalg.cond(system) > 1e9
        ):
            raise InputError(
                "one of these materials attenuates as a mix of the others does, so their fractions are open"
            )
        inverse = np.linalg.inv(system)
        self.matrix, self.constant = inverse[:, :-1], inverse[:, -1]
        levels = self._corners.mean(axis=0)
        self._has_air = bool(levels.min() < _EMPTY * levels.max())
        self._lightest = float(np.sort(levels)[int(self._has_air)])

    def _airy(self, images: np.ndarray) -> np.ndarray:
        """The pixels that hold air, and those beside them. If air is one of the materials, there are none."""
        airy = mix(self._seen.mean(axis=0), images) < _AIRY * self._lightest
        return ndimage.binary_dilation(airy, np.ones((3,) * airy.ndim)) & (not self._has_air)

    def fractions(self, images: np.ndarray) -> np.ndarray:
        """A pixel with air has the make-up of the nearest one without, in the amount that its attenuation shows."""
        fractions = mix(self.matrix, images) + self.constant.reshape(-1, *[1] * (images.ndim - 1)).astype(images.dtype)
        if (airy := self._airy(images)).any():
            nearest = ndimage.distance_transform_edt(airy, return_distances=False, return_indices=True)[:, airy]
            shares = np.maximum(fractions[:, *nearest], 0)
            shares = (
                np.eye(len(shares))[:, [self._corners.mean(axis=0).argmin()]]
                if airy.all()
                else shares / shares.sum(axis=0)
            )
            full = (self._seen.mean(axis=0) @ images[:, airy]) / (self._corners.mean(axis=0) @ shares)
            fractions[:, airy] = shares * np.minimum(full, 1) * (full > _EMPTY)
        return fractions

    def holds_air(self, images: np.ndarray, region: np.ndarray) -> bool:
        return bool((self._airy(images) & region).any())

    def outside(self, images: np.ndarray) -> np.ndarray:
        """The pixels that no mix of the materials comes near."""
        smooth = ndimage.uniform_filter(images, 3, axes=range(1, images.ndim))
        fractions, found = (
            mix(self.matrix, smooth.reshape(len(images), -1)) + self.constant[:, None],
            np.zeros(images[0].size, bool),
        )
        # Clipping gives a mix, if not the nearest one. So only the pixels that it misses need a closer look.
        clipped, seen = np.maximum(fractions, 0), self._seen @ smooth.reshape(len(images), -1)
        limit = _OUTSIDE * self._lightest * len(seen) ** 0.5
        doubtful = np.linalg.norm(self._corners @ (clipped / clipped.sum(axis=0)) - seen, axis=0) > limit
        doubtful &= ~ndimage.binary_dilation(self._airy(images)).ravel()
        values, which = np.unique(np.round(seen[:, doubtful] * 4 / limit) * limit / 4, axis=1, return_inverse=True)
        system = np.vstack([self._corners, np.full(len(self.materials), 100.0)])
        found[doubtful] = np.array([optimize.nnls(system, np.r_[one, 100])[1] > limit for one in values.T], bool)[which]
        return found.reshape(images.shape[1:])


def hardened(spectra: np.ndarray | None) -> np.ndarray | None:
    """Behind a little more water, which shows how much fractions depend on where in the object they lie."""
    if spectra is None:
        return None
    shares = spectra[1:] * np.exp(-_THICKER * Material("water").attenuation(spectra[0]))
    return np.vstack([spectra[0], shares / shares.sum(axis=1, keepdims=True)])


def outside_message(mixture: Mixture, outside: np.ndarray, axes: Sequence[np.ndarray]) -> str:
    labels, _ = ndimage.label(outside)
    largest = np.nonzero(labels == 1 + np.bincount(labels.ravel())[1:].argmax())
    place = ", ".join(f"{axis[index].mean():z.3g}" for axis, index in zip(axes, largest, strict=True))
    return (
        f"{outside.sum()} pixels are no mix of {', '.join(m.name for m in mixture.materials)}; the largest such part "
        f"is around ({place}) mm. Their fractions lie below 0 or above 1, and mean nothing"
    )
