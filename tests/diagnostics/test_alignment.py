"""An axis that wanders from slice to slice."""

import pytest
from helpers import DISC, small_model

import odl_spectral as osp
from odl_spectral._diagnostics.alignment import lean_finding
from odl_spectral._odl.scan import array_scan_of


def slice_with_offset(mm):
    """Data of a detector that is so far off, under a model that states no offset."""
    return array_scan_of(osp.Scan(small_model(), osp.simulate(small_model(offset=mm), DISC).data))


def test_a_lean_is_reported_with_its_size_and_a_common_offset_is_not():
    finding = lean_finding(slice_with_offset(-2.0), slice_with_offset(3.0))
    assert finding.kind == "tilt" and float(finding.text.split()[4]) == pytest.approx(5, abs=0.3)
    assert lean_finding(slice_with_offset(3.0), slice_with_offset(3.0)) is None
