"""Calibrations as TOML files."""

import dataclasses

import numpy as np
import pytest
from helpers import small_model

import odl_spectral as osp
from odl_spectral._io.stored.calibration_file import apply_calibration_file

CALIBRATION = osp.Calibration(energy=54.5, tilt=0.1, object_scatter=((0.02, 30),), cells=np.zeros((3, 48)), blur=0.4)


@pytest.fixture
def path(tmp_path):
    """A file for the small model, of which only the first channel is calibrated."""
    model = small_model()
    low, high = model.channels
    model = osp.SpectralModel(model.space, model.materials, [dataclasses.replace(low, calibration=CALIBRATION), high])
    osp.save_calibration(osp.Scan(model, model.range.zero()), tmp_path / "c.toml")
    return tmp_path / "c.toml"


def test_a_calibration_comes_back_and_a_missing_one_corrects_nothing(path):
    low, high = osp.load_calibration(path)
    assert low == CALIBRATION
    assert high == osp.Calibration(energy=high.energy)


def test_a_calibration_applies_only_to_the_channels_it_was_made_for(path):
    channels = small_model().channels
    assert apply_calibration_file(channels, path)[0].calibration == CALIBRATION
    with pytest.raises(osp.InputError, match="corrects a spectrum with a mean of 54.5 keV"):
        apply_calibration_file(channels[::-1], path)
    with pytest.raises(osp.InputError, match="has 2 channels, but the scan has 1"):
        apply_calibration_file(channels[:1], path)
