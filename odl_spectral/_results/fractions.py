"""Volume fractions of one more material than the basis has, as in three-material decomposition.

Let B ``[channel, basis]`` and M ``[channel, material]`` be the mean attenuation of the basis materials and of the
mixture's materials, under each channel's spectrum behind the object. The least-squares solution C of B C = M expresses
each material in the basis. The K + 1 volume fractions f of a pixel with the K basis values x then solve

    C f = x,    Σ f = 1,

where the second equation is the conservation of volume.

`spectra` is an array ``[1 + channel, node]``, as a result stores it. Its first row holds energies in keV, and each
further row a channel's share of its signal at those energies.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize

from .._compute.arrays import mix
from .._errors import InputError
from .._model.equivalent import mean_attenuation
from .._model.forward import ForwardModel
from .._physics.materials import Material, resolve_names

_WORST_ATTENUATION_CONDITION = 1e4  # of M with the volume's row; beyond it, one material is a mix of the others
_WORST_SYSTEM_CONDITION = 1e9  # of C with the volume's row; beyond it, the system counts as singular
_AIR_THRESHOLD = 0.7  # of the lightest material's attenuation, below which a pixel holds air
_LEAST_FILLING = 0.03  # a pixel that is less full is noise in air
_AIR_LIKE = 0.03  # of the densest material's attenuation, below which a material stands for air
_MISFIT_LIMIT = 0.06  # of the lightest material's attenuation: further than noise takes a mean over a few pixels
_SMOOTHING_WIDTH = 3  # pixels along each axis, over which that mean is taken
_STEPS_PER_LIMIT = 4  # attenuations are rounded to so many steps of the limit, so that similar pixels share one fit
_VOLUME_WEIGHT = 100.0  # makes a least-squares fit keep Σ f = 1
_MOST_MISSED = 0.1  # of a reading; more comes from noise that has made a path negative

# For a result that does not know its spectra, single energies stand for the channels.
_LOWEST_STAND_IN = 45  # keV
_HIGHEST_STAND_IN = 90  # keV
_EXTRA_STAND_INS = 8  # energies beyond one for each basis material, if there are more than two of those


class Mixture:
    """The materials of a mixture, and how their volume fractions follow from basis images ``[basis, *image]``.

    Attributes
    ----------
    materials
        The K + 1 materials of the mixture.
    matrix, constant
        The fractions of the basis values x are ``matrix @ x + constant``, with `matrix` as ``[material, basis]``.
    """

    def __init__(self, basis: Sequence[Material], named: Sequence[Material | str], spectra: np.ndarray | None) -> None:
        """Express the `named` materials in the `basis`, under the `spectra` if those are known."""
        self.materials = resolve_names(named, basis)
        if len(self.materials) != len(basis) + 1:
            raise InputError(
                f"fractions need {len(basis) + 1} materials, one more than the result has, not {len(self.materials)}"
            )
        self._basis = basis
        if spectra is None:
            spectra = _stand_in_spectra(len(basis))

        # B and M, with each channel scaled so that all count alike.
        basis_mu = mean_attenuation(basis, spectra)
        material_mu = mean_attenuation(self.materials, spectra)
        channel_scales = np.linalg.norm(material_mu, axis=1, keepdims=True)
        self._basis_mu = basis_mu / channel_scales
        self._material_mu = material_mu / channel_scales

        self._in_basis = np.linalg.lstsq(self._basis_mu, self._material_mu)[0]
        inverse = _invert_volume_system(self._in_basis, self._material_mu)
        self.matrix = inverse[:, :-1]
        self.constant = inverse[:, -1]

        # A "level" is an attenuation averaged over the channels. It tells how full a pixel is.
        self._basis_levels = self._basis_mu.mean(axis=0)
        self._material_levels = self._material_mu.mean(axis=0)
        ascending = np.sort(self._material_levels)
        self._includes_air = bool(ascending[0] < _AIR_LIKE * ascending[-1])
        self._lightest_level = float(ascending[1] if self._includes_air else ascending[0])  # other than air

    def fractions(self, images: np.ndarray) -> np.ndarray:
        """Return the volume fractions ``[material, *image]``.

        A pixel with air takes the composition of the nearest one without, in the amount that its attenuation shows.
        """
        constant = self.constant.astype(images.dtype)
        image_axes = tuple(range(1, images.ndim))
        fractions = mix(self.matrix, images) + np.expand_dims(constant, image_axes)

        has_air = self._find_air(images)
        if has_air.any():
            composition = self._nearest_composition(fractions, has_air)
            level = self._basis_levels @ images[:, has_air]
            level_when_full = self._material_levels @ composition
            filling = level / level_when_full
            is_filled = filling > _LEAST_FILLING
            fractions[:, has_air] = composition * np.minimum(filling, 1) * is_filled
        return fractions

    def missed_readings(
        self, model: ForwardModel, paths: Sequence[np.ndarray], own_paths: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return by how much each channel's -ln transmission exceeds what the basis materials stand for.

        A material that is not in the basis is only nearly a mix of it, and which mix depends on the ray's spectrum.
        `paths` are each channel's through the basis images, and `own_paths` are those through the fractions.
        """
        with_all = ForwardModel(model.acquisition, [*self._basis, *self.materials], model.channels)
        missed = []
        for transmission, of_basis, of_own in zip(with_all.transmissions, paths, own_paths, strict=True):
            as_fitted = np.concatenate([of_basis, np.zeros(of_own.shape)])
            as_mixed = np.concatenate([of_basis - mix(self._in_basis, of_own.astype(float)), of_own])
            fitted = transmission(as_fitted)
            most = _MOST_MISSED * np.abs(fitted)
            missed.append(np.clip(transmission(as_mixed) - fitted, -most, most))
        return missed

    def holds_air(self, images: np.ndarray, region: np.ndarray) -> bool:
        """Return whether any pixel of the region ``[*image]`` holds air or lies beside it."""
        return bool((self._find_air(images) & region).any())

    def find_unexplained(self, images: np.ndarray) -> np.ndarray:
        """Return a mask ``[*image]`` of the pixels whose attenuation no mix of the materials comes near."""
        smooth = ndimage.uniform_filter(images, _SMOOTHING_WIDTH, axes=range(1, images.ndim))
        pixels = smooth.reshape(len(images), -1)
        attenuation = self._basis_mu @ pixels
        channels = len(attenuation)
        limit = _MISFIT_LIMIT * self._lightest_level * channels**0.5

        # Clipping gives a mix, if not the nearest one. So only the pixels that it misses need a closer look.
        clipped = np.maximum(mix(self.matrix, pixels) + self.constant[:, None], 0)
        clipped /= clipped.sum(axis=0)
        is_doubtful = np.linalg.norm(self._material_mu @ clipped - attenuation, axis=0) > limit
        is_near_air = ndimage.binary_dilation(self._find_air(images))
        is_doubtful &= ~is_near_air.ravel()

        rounded = np.round(attenuation[:, is_doubtful] * _STEPS_PER_LIMIT / limit) * limit / _STEPS_PER_LIMIT
        is_unexplained = np.zeros(is_doubtful.size, bool)
        is_unexplained[is_doubtful] = self._distance_to_nearest_mix(rounded) > limit
        return is_unexplained.reshape(images.shape[1:])

    def _find_air(self, images: np.ndarray) -> np.ndarray:
        """Return a mask of the pixels that hold air, and of their neighbours. It is empty if air is a material."""
        if self._includes_air:
            return np.zeros(images.shape[1:], bool)
        is_light = mix(self._basis_levels, images) < _AIR_THRESHOLD * self._lightest_level
        neighbourhood = np.ones((3,) * is_light.ndim)
        return ndimage.binary_dilation(is_light, neighbourhood)

    def _nearest_composition(self, fractions: np.ndarray, has_air: np.ndarray) -> np.ndarray:
        """Return, for each pixel with air, the fractions ``[material, pixel]`` of the nearest one without.

        They are clipped at zero, and add up to 1. If all pixels hold air, they are the lightest material alone.
        """
        if has_air.all():
            composition = np.zeros((len(self.materials), 1))
            composition[self._material_levels.argmin()] = 1
            return composition
        nearest = ndimage.distance_transform_edt(has_air, return_distances=False, return_indices=True)[:, has_air]
        composition = np.maximum(fractions[:, *nearest], 0)
        return composition / composition.sum(axis=0)

    def _distance_to_nearest_mix(self, attenuation: np.ndarray) -> np.ndarray:
        """Return the least ‖M f − a‖ over fractions f ≥ 0 with Σ f = 1, for each column a of ``[channel, pixel]``."""
        distinct, distinct_index = np.unique(attenuation, axis=1, return_inverse=True)
        system = np.vstack([self._material_mu, np.full(len(self.materials), _VOLUME_WEIGHT)])
        distances = []
        for column in distinct.T:
            _, distance = optimize.nnls(system, np.append(column, _VOLUME_WEIGHT))
            distances.append(distance)
        return np.array(distances)[distinct_index]


def _stand_in_spectra(basis_count: int) -> np.ndarray:
    """Return spectra that each have a single energy, for a result that does not know its own."""
    count = basis_count
    if basis_count > 2:
        count += _EXTRA_STAND_INS
    energies = np.linspace(_LOWEST_STAND_IN, _HIGHEST_STAND_IN, count)
    return np.vstack([energies, np.eye(count)])


def _invert_volume_system(in_basis: np.ndarray, material_mu: np.ndarray) -> np.ndarray:
    """Return the inverse of the system C f = x, Σ f = 1, given C and M. It maps (x, 1) to the fractions f."""
    volume_row = np.ones(material_mu.shape[1])
    system = np.vstack([in_basis, volume_row])
    attenuate_alike = np.linalg.cond(np.vstack([material_mu, volume_row])) > _WORST_ATTENUATION_CONDITION
    if attenuate_alike or np.linalg.cond(system) > _WORST_SYSTEM_CONDITION:
        raise InputError("one of these materials attenuates as a mix of the others does, so their fractions are open")
    return np.linalg.inv(system)


def describe_unexplained(mixture: Mixture, is_unexplained: np.ndarray, axes: Sequence[np.ndarray]) -> str:
    """Return the warning about the pixels that no mix explains. `axes` has the pixels' positions in mm."""
    labels, _ = ndimage.label(is_unexplained)
    part_sizes = np.bincount(labels.ravel())[1:]  # label 0 is the background
    largest_part = np.nonzero(labels == 1 + part_sizes.argmax())
    centre = [positions[indices].mean() for positions, indices in zip(axes, largest_part, strict=True)]
    place = ", ".join(f"{coordinate:z.3g}" for coordinate in centre)
    names = ", ".join(material.name for material in mixture.materials)
    return (
        f"{is_unexplained.sum()} pixels are no mix of {names}; the largest such part "
        f"is around ({place}) mm. Their fractions lie below 0 or above 1, and mean nothing"
    )
