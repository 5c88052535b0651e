"""When the default method stops."""

import numpy as np

from ..._compute import scratch
from ..._compute.arrays import blocks
from ..._model.equivalent import waterlike
from ..._physics.materials import attenuations
from ..._statistics.likelihood import Likelihood
from .discretisation import Discretisation
from .settings import Settings

_ENERGY_FACTORS = (0.75, 1.5)  # times the mean detected energy: those of the two watched monoenergetic images
_MATERIAL_SLACK = 10  # by which a single material may change more, since its image is far noisier than the attenuation
_EMPTY = 0.01  # of water's attenuation: the least object against which a change is measured
_LEAST_RATE = 0.3  # ρ is held above this, however fast the changes fall
_GREATEST_RATE = 0.7  # ρ is held below this, however slowly they fall
_TINY = 1e-30  # stands for a change of zero in a divisor


class StoppingRule:
    """The rule that is met when the change still to come is at most the tolerance.

    It watches two monoenergetic images, and a tenth of each material's share in the attenuation. If a round changes
    one by c of its RMS, and the changes fall geometrically by the factor ρ, then c ρ / (1 − ρ) is still to come.

    Attributes
    ----------
    changes
        c of each watched image in the last round, or zeros before any was checked.
    is_met
        Whether the last check allowed the run to stop.
    """

    def __init__(self, likelihood: Likelihood, settings: Settings) -> None:
        self._settings = settings
        materials = len(likelihood.model.materials)
        self._water_equivalents = likelihood.water_lengths(np.eye(materials))
        # Each watched image is a mix of the basis images, in units of water.
        self._mixes = [*_monoenergetic_mixes(likelihood), *np.diag(self._water_equivalents)]

        acquisition = likelihood.model.acquisition
        fewest_channels = min(len(acquisition.channels_of(ray_set)) for ray_set in acquisition.set_of)
        self._spectra_share_rays = fewest_channels >= materials

        self.changes = np.zeros(len(self._mixes))
        self.is_met = False

    def check(
        self, images: np.ndarray, previous: np.ndarray, discretisation: Discretisation, is_seen: np.ndarray
    ) -> None:
        """Judge a round that led from the `previous` images to these, both ``[material, *image]``.

        `is_seen` is a boolean image of the pixels that enough rays see.
        """
        difference = np.subtract(images, previous, out=scratch.empty(images.shape, images.dtype))
        changes = self._relative_changes(images, discretisation.pixel_means(difference), is_seen)
        remaining = estimate_remaining_change(changes, self.changes, self._spectra_share_rays)
        tolerance = self._settings.tolerance
        self.changes = changes
        self.is_met = tolerance > 0 and remaining <= tolerance

    def _relative_changes(self, images: np.ndarray, difference: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """Return c for each watched image: its RMS in `difference`, over that in `images`."""
        window = self._settings.window
        watched = self._settings.support[window]
        if watched.ndim == 3:  # a volume may reach beyond the cone
            watched = watched & is_seen[window]
        image_moments = _second_moments(images[:, *window], watched)
        difference_moments = _second_moments(difference[:, *window], watched)

        # An image that is fainter than the object, as that of a rare material, is measured against the object.
        object_square = max(self._water_equivalents @ image_moments @ self._water_equivalents, _EMPTY**2)
        squared_changes = []
        for mix in self._mixes:
            difference_square = max(mix @ difference_moments @ mix, 0)
            image_square = max(mix @ image_moments @ mix, object_square)
            squared_changes.append(difference_square / image_square)
        changes = np.sqrt(squared_changes)
        changes[len(_ENERGY_FACTORS) :] /= _MATERIAL_SLACK
        return changes


def estimate_remaining_change(changes: np.ndarray, previous_changes: np.ndarray, spectra_share_rays: bool) -> float:
    """Return the largest c ρ / (1 − ρ) among the watched images, for their `changes` c in the last round.

    ρ is the ratio of c to the previous change, held between 0.3 and 0.7. It is 0.7 if there is no previous change. It
    also is where no single ray tells the materials apart, since a slow change then hides behind the first fast ones.
    """
    if spectra_share_rays and previous_changes.any():
        rates = np.clip(changes / np.maximum(previous_changes, _TINY), _LEAST_RATE, _GREATEST_RATE)
    else:
        rates = np.full(len(changes), _GREATEST_RATE)
    return float(np.max(changes * rates / (1 - rates)))


def _monoenergetic_mixes(likelihood: Likelihood) -> list[np.ndarray]:
    """Return the materials' attenuations over water's, at a low and at a high energy."""
    model = likelihood.model
    mean_energy = np.mean([spectrum.mean_energy for spectrum in model.spectra])
    mixes = []
    for factor in _ENERGY_FACTORS:
        mu = attenuations(model.materials, factor * mean_energy)
        mixes.append(mu / mu[waterlike(model)])
    return mixes


def _second_moments(images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the mean of x xᵀ over the pixels of `mask`, ``[material, material]``."""
    sums = []
    for block in blocks(mask.shape):
        values = (images[:, block] * mask[block]).reshape(len(images), -1).astype(float)
        sums.append(np.einsum("an,bn->ab", values, values))
    return np.sum(sums, axis=0) / max(np.count_nonzero(mask), 1)
