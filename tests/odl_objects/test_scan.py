"""The public `Scan`, as a shell around the readings."""

import copy
import gc
import tracemalloc

import numpy as np
import pytest
from helpers import small_model, small_scan, small_stack

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of


def bytes_held_by(make):
    make()  # fills the caches
    tracemalloc.start()
    made = make()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del made
    return held


@pytest.mark.filterwarnings("ignore:.*not finite")
def test_readings_are_held_once_also_when_they_were_mended_or_copied():
    model = small_model(views=2000)
    data = [np.ones(space.shape, "float32") for space in model.range]
    data[0][0, 0] = np.nan
    size = sum(array.nbytes for array in data)
    assert bytes_held_by(lambda: osp.Scan(model, data)) < 1.3 * size

    scan = osp.Scan(model, data)
    assert bytes_held_by(lambda: copy.deepcopy(scan, {id(model): model})) < 1.3 * size


def test_the_users_own_element_is_kept_unless_it_needs_mending():
    scan = small_scan()
    assert osp.Scan(scan.model, scan.data).data is scan.data
    scan.data[0].data[3, 4] = np.nan
    with pytest.warns(osp.SpectralWarning, match="not finite"):
        mended = osp.Scan(scan.model, scan.data)
    assert np.isfinite(mended.data[0].data).all() and np.isnan(scan.data[0].data[3, 4])


def test_solvers_see_the_mask_of_a_subclass():
    good = np.arange(48) != 7

    class WithDeadBin(osp.Scan):
        mask = property(lambda self: [good, None])

    scan = small_scan()
    assert array_scan_of(WithDeadBin(scan.model, scan.data)).readings[0].mask is good


def test_a_slice_reports_the_readings_that_it_left_out():
    stack = small_stack()
    stack.data[0].data[3, 1, 4] = np.nan
    with pytest.warns(osp.SpectralWarning, match="not finite"):
        one = stack.slice(1)
    findings = osp.reconstruct(one, "two-step", smoothing=None).findings
    assert any("not finite" in finding.text for finding in findings)
    assert not osp.reconstruct(stack.slice(0), "two-step").findings
