"""Spectra, filters and tubes."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import ENERGIES, LOW, water_mu

import odl_spectral as osp
from odl_spectral._physics.spectra import split_at

USE_A_TUBE_AND_COMPARE_FILTERS = """
import warnings, odl, odl.applications.tomo, h5py, numba, scipy.signal, scipy.io, sqlalchemy, tifffile, tqdm.auto
warnings.simplefilter("error", BytesWarning)
before = list(warnings.filters)
import odl_spectral
odl_spectral.Spectrum.tube(33, anode="Mo", filters={"Al": 1})
assert warnings.filters == before, (warnings.filters, before)
"""


def test_a_filter_follows_the_beer_lambert_law_for_a_thickness_in_mm():
    assert LOW.filtered("water", 20).photons == pytest.approx(LOW.photons * np.exp(-2 * water_mu(ENERGIES)))


def test_a_split_bin_shares_its_photons_by_width():
    spectrum = osp.Spectrum([45, 55], [10, 20], widths=10)
    split = split_at(spectrum, [52, 50, 58])  # 50 is a border already
    assert split.energies == pytest.approx([45, 51, 55, 59])
    assert split.widths == pytest.approx([10, 2, 6, 2])
    assert split.photons == pytest.approx([10, 4, 12, 4])


def test_a_tube_spectrum_ends_at_its_voltage():
    spectrum = osp.Spectrum.tube(80)
    assert spectrum.energies[-1] + spectrum.widths[-1] / 2 == pytest.approx(80)


@pytest.mark.parametrize(
    ("energies", "photons", "message"),
    [
        ([40, 60], [1, 1, 1], "energy is the last axis"),
        ([40, 60], [1, -1], "negative photon counts"),
        ([40, 60], [0, 0], "holds no photons"),
        ([4e4, 6e4], [1, 1], "must be in keV"),
        ([0.04, 0.06], [1, 1], "must be in keV"),
    ],
)
def test_bad_spectra_name_the_cause(energies, photons, message):
    with pytest.raises(osp.InputError, match=message):
        osp.Spectrum(energies, photons)


@pytest.mark.slow
def test_spekpy_and_xraydb_leave_the_warning_filters_alone():
    """This needs a new process, since each changes them only when it is first imported or used."""
    done = subprocess.run([sys.executable, "-c", USE_A_TUBE_AND_COMPARE_FILTERS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
