"""Spectra, bowties and response matrices in a scan file."""

import warnings

import numpy as np
import pytest
import scipy.io
from helpers import HIGH

import odl_spectral as osp


def test_a_transposed_response_matrix_is_noticed_and_can_be_declared(load, tmp_path):
    size = len(HIGH.energies)
    response = 0.7 * np.eye(size) + 0.3 * np.triu(np.ones((size, size))) / np.arange(1, size + 1)
    scipy.io.savemat(tmp_path / "m.mat", {"right": response, "turned": response.T})

    def detect_with(keys):
        lists = "detected = {start = 30, step = 5}, incident = {start = 30, step = 5}"
        scan = load('"integrating"', f'"integrating"\nmatrix = {{file = "m.mat", {lists}, {keys}}}')
        return scan.model.channels[0].detected_spectrum().photons

    with pytest.raises(osp.InputError, match="axes"):
        detect_with('variable = "turned"')
    declared = detect_with('variable = "turned", axes = ["incident", "detected"]')
    assert declared == pytest.approx(detect_with('variable = "right"'))


def test_a_response_matrix_that_starts_too_high_is_refused():
    matrix = osp.ResponseMatrix(np.eye(8), detected=np.arange(25, 125, 13.0), incident=np.arange(85, 125, 5.0))
    rays = osp.parallel_geometry([0], bins=2, bin_size=1)
    with pytest.raises(osp.InputError, match="starts at an incident energy"):
        osp.Channel(rays, HIGH, osp.Detector(matrix=matrix)).detected_spectrum()


def test_a_bowtie_against_the_fan_angle_is_interpolated_to_the_bins(load, tmp_path):
    table_degrees = np.linspace(-12, 12, 241)
    bin_degrees = np.degrees(np.arctan((np.arange(48) - 23.5) * 85 / 24 / 450))
    np.savetxt(tmp_path / "by-angle.txt", np.c_[table_degrees, 0.1 + 0.01 * table_degrees**2])
    np.savetxt(tmp_path / "by-bin.txt", 1 + 0.1 * bin_degrees**2)

    def photons_behind(thickness):
        scan = load('"low.txt"', f'{{file = "low.txt", filters = {{Al = {thickness}}}}}')
        return scan.model.channels[0].spectrum.photons

    by_angle = photons_behind('{file = "by-angle.txt", fan_angle = "degrees", unit = "cm"}')
    assert by_angle == pytest.approx(photons_behind('"by-bin.txt"'), rel=1e-3)
    with pytest.raises(osp.InputError, match="seems to hold thickness against fan angle"):
        photons_behind('"by-angle.txt"')
    with pytest.raises(osp.InputError, match="runs from -688° to 688°, and the fan from -10.5° to 10.5°"):
        photons_behind('{file = "by-angle.txt", fan_angle = "radians"}')


@pytest.mark.parametrize(("filters", "warns"), [("", True), (", filters = {}", True), (", filters = {Be = 1}", False)])
def test_a_tube_with_no_filter_is_doubted(load, filters, warns):
    with warnings.catch_warnings(record=True, action="always") as heard:
        load('"low.txt"', f"{{kvp = 80{filters}}}")
    assert len(heard) == (1 if warns else 0)
    assert all("no filter" in str(warning.message) for warning in heard)
