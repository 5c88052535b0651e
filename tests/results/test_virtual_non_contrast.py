"""Which materials a virtual non-contrast image leaves out."""

import numpy as np
import pytest

import odl_spectral as osp
from odl_spectral._results import derived
from odl_spectral._results.record import Record
from odl_spectral._results.result import result_of


def test_air_is_no_contrast_agent():
    assert not derived.contrast_agents((osp.Material("water"), osp.Material("air")))


def test_virtual_non_contrast_removes_only_the_agent():
    solution = osp.Material("solution", fractions={"H2O": 0.99, "I": 0.01}, density=1.0)
    images = np.array([np.zeros((24, 24)), np.ones((24, 24))])
    materials = (osp.Material("water"), solution)
    record = Record(osp.image_space((24, 24), 4.0), materials, method="", images=images, runs=(), residuals=())
    assert result_of(record).virtual_non_contrast(70, "HU").data == pytest.approx(-10, abs=10.5)
