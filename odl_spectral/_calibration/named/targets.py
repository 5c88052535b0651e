"""What a named material reads in the basis images, and how far that may be off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._model.forward import ForwardModel
from ..._physics.materials import Material, is_contrast_agent
from .decomposition import Decomposition

# How far a real material may differ from its name. Each is a share of its attenuation, and a standard deviation.
_TISSUES = ("bone", "soft tissue", "adipose")
_TISSUE_DENSITY_ERROR = 0.01
_BULK_TISSUE_DENSITY_ERROR = 0.003  # the bulk is the reference, and must not give way to what the model misses
_TISSUE_COMPOSITION_ERROR = 0.002  # in each channel on its own
_DENSITY_ERROR = 0.001
_COMPOSITION_ERROR = 0.0002

_SOLUTE_DENSITY = 0.1  # g/cm³: a contrast agent that is less dense stands for itself dissolved in the bulk
_SAMPLE = np.s_[..., ::8, :]  # the views whose rays stand for all
_TINY = 1e-12  # keeps a ray solvable that tells nothing of some material
_SOFTEST = 0.5  # of the mean energy: photons that are softer hardly pass an object


@dataclass(frozen=True, eq=False)
class Targets:
    """The named materials, with the bulk first.

    Attributes
    ----------
    values
        ``[named, material]``: what each reads where it is pure.
    errors
        ``[named, material, nuisance]``: by how much each independent error of a usual size changes that.
    attenuations
        ``[channel, material]``: the basis materials' attenuation for a typical ray, over that of the bulk.
    brightness
        The weights ``[material]`` of the mix of the images that is their attenuation over the bulk's. It is a mean
        over the channels, in which one that is starved of photons has no say.
    """

    values: np.ndarray
    errors: np.ndarray
    attenuations: np.ndarray
    brightness: np.ndarray

    def covariance(self, common: float, own: float) -> np.ndarray:
        """Return the covariance of basis values whose attenuations over the bulk's have these standard errors.

        One is `common` to all channels, and the other is each channel's `own`.
        """
        channels = len(self.attenuations)
        to_basis = np.linalg.pinv(self.attenuations)
        return to_basis @ (common**2 * np.ones((channels, channels)) + own**2 * np.eye(channels)) @ to_basis.T


def find_targets(named: Sequence[Material], decomposition: Decomposition, is_object: np.ndarray) -> Targets:
    """Return what the named materials read, on the rays ``[view, bin]`` that cross the object.

    On one ray, a thin layer of a material reads S⁺ μ, where μ is its attenuation in each channel behind the object. A
    material that the basis cannot represent reads differently on different rays, which adds to its errors.
    """
    used = is_object[_SAMPLE]
    inverse = decomposition.inverse[_SAMPLE][..., used]
    path_slopes = decomposition.path_slopes[_SAMPLE][..., used]
    named_slopes = _slopes_by_named(decomposition, named)[..., used]
    # The inverse is damped, and takes a little from all that it reads. That is given back.
    resolution = np.einsum("kcr,clr->rkl", inverse, path_slopes)
    on_rays = np.linalg.solve(
        resolution + _TINY * np.eye(len(inverse)), np.einsum("kcr,cnr->rkn", inverse, named_slopes)
    ).T

    values = np.median(on_rays, axis=2)
    attenuations = np.mean(path_slopes, axis=2)
    of_bulk = attenuations @ values[0]
    attenuations /= of_bulk[:, None]
    precisions = of_bulk**2 * np.median(decomposition.weights[_SAMPLE][..., used], axis=1)
    own_errors = [
        _errors_of(own, on_rays[number], attenuations, is_bulk=not number) for number, own in enumerate(named)
    ]
    errors = np.zeros((len(named), *own_errors[0].shape, len(named)))
    for number, material in enumerate(named):
        errors[number, ..., number] = own_errors[number]
        if number and is_contrast_agent(material) and material.density < _SOLUTE_DENSITY:
            values[number] += values[0]
            errors[number] += errors[0]
    return Targets(
        values, errors.reshape(*values.shape, -1), attenuations, precisions @ attenuations / precisions.sum()
    )


def _slopes_by_named(decomposition: Decomposition, named: Sequence[Material]) -> np.ndarray:
    """Return ∂g/∂p ``[channel, named, view, bin]`` for paths through the named materials, in the sample's views."""
    model = decomposition.model
    point = decomposition.point[_SAMPLE]
    paths = np.concatenate([point, np.zeros((len(named), *point.shape[1:]))])
    with_named = ForwardModel(model.acquisition, [*model.materials, *named], model.channels)
    return np.array([transmission.linearise(paths)[1][len(point) :] for transmission in with_named.transmissions])


def _errors_of(material: Material, on_rays: np.ndarray, attenuations: np.ndarray, is_bulk: bool) -> np.ndarray:
    """Return the errors ``[material, nuisance]`` of one named material that reads `on_rays` ``[material, ray]``."""
    is_tissue = material.name in _TISSUES
    density_error = _DENSITY_ERROR
    if is_tissue:
        density_error = _BULK_TISSUE_DENSITY_ERROR if is_bulk else _TISSUE_DENSITY_ERROR
    composition_error = _TISSUE_COMPOSITION_ERROR if is_tissue else _COMPOSITION_ERROR

    values = np.median(on_rays, axis=1)
    by_composition = composition_error * np.linalg.pinv(attenuations) * (attenuations @ values)
    deviations = (on_rays - values[:, None]) / on_rays.shape[1] ** 0.5
    directions, spreads, _ = np.linalg.svd(deviations, full_matrices=False)
    return np.column_stack([density_error * values, by_composition, spreads[0] * directions[:, 0]])


def approximate_in_basis(material: Material, model: ForwardModel) -> np.ndarray:
    """Return the basis values that come closest to a material's attenuation, at the energies that are detected."""
    energies = np.concatenate([spectrum.energies for spectrum in model.spectra])
    shares = np.concatenate([own.weights.reshape(-1, own.energies.size).mean(axis=0) for own in model.spectra])
    shares[energies < _SOFTEST * np.average(energies, weights=shares)] = 0
    weights = np.sqrt(shares) / material.attenuation(energies)
    columns = np.transpose([weights * part.attenuation(energies) for part in model.materials])
    return np.linalg.lstsq(columns, weights * material.attenuation(energies))[0]
