"""The runs of a volume's parts and of a stack's slices, as a result reports them."""

import dataclasses

import numpy as np
import pytest

import odl_spectral as osp
from odl_spectral._diagnostics.fit import Fit
from odl_spectral._findings import Finding
from odl_spectral._results.record import Run, VolumeInParts, join_runs


def run_with(iterations, converged, gamma, residual):
    """Return a run with one bound, and with one channel whose fit has the same value throughout."""
    constraint = osp.Constraint(energy=100.0, gamma=gamma)
    fit = Fit(residual, residual, residual, residual)
    return Run(iterations, converged, (constraint,), osp.History(), (fit,))


FIRST = run_with(iterations=10, converged=True, gamma=2.0, residual=1)
SECOND = run_with(iterations=30, converged=False, gamma=3.0, residual=7)


def test_overlapping_parts_add_up_to_the_volume():
    volume = VolumeInParts({0: slice(0, 2), 1: slice(1, 3)}, lambda number: np.full((1, 2, 2, 2), number + 1.0))
    assert volume[0, 0, 0].tolist() == [1, 3, 2]


def test_a_volume_has_the_worst_of_its_parts_their_total_bound_and_their_rms_fit():
    joined = join_runs([FIRST, SECOND])
    assert joined.iterations == 30
    assert not joined.converged
    assert joined.constraints[0].gamma == 5
    assert joined.fit == (Fit(5, 5, 5, 5),)


def test_each_slice_of_a_stack_has_its_own_images_findings_and_constraints():
    images = np.arange(8.0).reshape(1, 2, 2, 2)
    runs = (FIRST, dataclasses.replace(SECOND, findings=(Finding("bad cell", "bin 3 is dead", True),)))
    space = osp.image_space((2, 2, 2), 1.0, dtype="float64")
    stack = osp.Result(space, [osp.Material("water")], "ncpd", images=images, runs=runs, residuals=(), is_stack=True)

    assert stack.corrections == ("slice 1: bin 3 is dead",)
    assert stack.slice(1).corrections == ("bin 3 is dead",)
    assert stack.slice(1).constraints == SECOND.constraints
    assert np.array_equal(stack.slice(1).basis[0].data, images[0, :, :, 1])
    with pytest.raises(osp.InputError, match=r"use result.slice\(row\).constraints"):
        _ = stack.constraints
    with pytest.raises(osp.InputError, match="no slice 2 in a result with 2 slices"):
        stack.slice(2)
