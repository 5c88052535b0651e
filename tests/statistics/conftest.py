"""A small scan whose paths and noise are known exactly."""

import numpy as np
import pytest
from helpers import DISC, likelihood_for, small_model

import odl_spectral as osp
from odl_spectral._scan.readings import Noise, Readings
from odl_spectral._scan.scan import ArrayScan


class KnownScan:
    """A disc of water and bone under two spectra, in double precision.

    Attributes
    ----------
    paths
        ``[material, view, bin]``: the true path lengths.
    """

    def __init__(self):
        model = small_model(12, 20, "float64")
        images = DISC.basis(model.space)
        self._likelihood = likelihood_for(osp.simulate(model, images))
        self.model = self._likelihood.model
        self.paths = self.model.acquisition.paths(images.asarray())[0]

    def transmissions(self, paths=None):
        """Return the expected transmissions ``[channel, view, bin]``, by default at the true paths."""
        paths = self.paths if paths is None else paths
        return np.array([np.exp(-transmission(paths)) for transmission in self.model.transmissions])

    def likelihood(self, transmissions, photons, *, read_noise=0.0, masks=(None, None), inner_share=None):
        """Return the likelihood of these readings, with so many `photons` in air and this `read_noise` in photons.

        With an `inner_share`, the first channel also counts the photons of the second, which has that share of them.
        """
        readings = [Readings(own, mask=mask, is_log=False) for own, mask in zip(transmissions, masks, strict=True)]
        in_air = np.array([photons, photons * (inner_share or 1)], float)
        noises = [Noise(np.array(1 / air), np.array((read_noise / air) ** 2)) for air in in_air]
        if inner_share is not None:
            noises[0] = Noise(noises[0].shot, noises[0].read, inner=1, inner_share=np.array(inner_share))
        return self._likelihood.for_scan(ArrayScan(self.model, readings, noises))


@pytest.fixture(scope="session")
def known():
    return KnownScan()
