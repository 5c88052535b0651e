"""Whether the spectra can tell the materials apart."""

import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, turn

import odl_spectral as osp
from odl_spectral._odl.model import forward_of
from odl_spectral._statistics.separation import check_separable, condition_number

SPLIT = HIGH.filtered("Sn", np.repeat([0.0, 0.6], 8))  # tin before one half of the detector


def model_of(spectra, materials=("water", "bone"), angles=None):
    rays = osp.fan_geometry(turn(24) if angles is None else angles, **FAN, bins=16, bin_size=10.0)
    channels = [osp.Channel(rays, spectrum) for spectrum in spectra]
    return forward_of(osp.SpectralModel(osp.image_space((8, 8), 12.0), list(materials), channels))


def test_the_condition_number_is_that_of_the_normalised_attenuations():
    weights = np.array([spectrum.photons * spectrum.energies for spectrum in (LOW, HIGH)])
    mu = np.array([osp.Material(name).attenuation(LOW.energies) for name in ("water", "bone")])
    matrix = (weights / weights.sum(axis=1, keepdims=True)) @ mu.T
    matrix /= np.linalg.norm(matrix, axis=0)
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    assert condition_number(model_of([LOW, HIGH]))[0] == pytest.approx(np.linalg.cond(matrix), rel=1e-4)


def test_equal_spectra_are_refused():
    with pytest.raises(osp.InputError, match="cannot tell the materials 'water' and 'bone' apart"):
        check_separable(model_of([LOW, LOW]))


def test_a_split_filter_stands_in_for_a_second_channel_only_over_a_full_turn():
    check_separable(model_of([SPLIT]))
    for model in (model_of([SPLIT], angles=turn(24)[:15]), model_of([HIGH])):
        with pytest.raises(osp.InputError, match=r"fewer channels \(1\) than materials \(2\)"):
            check_separable(model)
