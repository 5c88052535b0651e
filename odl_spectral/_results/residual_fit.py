"""The default method's data term, set up again around a finished result so that regions can be measured in it."""

from collections.abc import Sequence

import numpy as np

from .._calibration.registration import MISALIGNMENT, align_channels
from .._errors import InputError
from .._preprocess.prepare import clean_scan, prepare
from .._preprocess.problem import Problem
from .._scan.scan import ArrayScan
from .._solvers.pwls.discretisation import undo_pixel_means
from .._solvers.pwls.run import PWLS
from .._solvers.pwls.settings import Settings
from .._solvers.state import iterate
from .._solvers.stopping import TOLERANCE
from .record import Record
from .region import Estimate, RegionEstimator
from .sensitivity import Changes

# Images that are only a point to linearise at need not converge far.
_LOOSE_TOLERANCE = 10 * TOLERANCE
_MOST_ITERATIONS = 100


class ResidualFit:
    """What measures regions in one slice, or in the slices of a volume from `first_slice` on.

    A converged result of the default method is a point to linearise at. Any other result, and one that covers only a
    part of what the rays cross, first gets some iterations of that method.

    Attributes
    ----------
    precision
        How well the scan determines each material.
    """

    def __init__(self, scan: ArrayScan, record: Record, first_slice: int = 0) -> None:
        shape = scan.model.grid.shape
        is_volume = len(shape) == 3
        images = record.images[..., first_slice : first_slice + shape[2]] if is_volume else record.images[...]
        self._support = scan.model.acquisition.scanned_circle() | images.any(axis=0)

        options = record.provenance.options
        corrections = options.get("corrections", True)
        clean = clean_scan(scan, corrections and options.get("bin", 1) == 1)  # binning has made its own
        if needs_alignment(record):
            clean = align_channels(clean, may_move=True)
        prepared = prepare(clean, self._support, may_grow=True)
        problem = prepared.problem
        self._problem = problem
        self.precision = prepared.precision

        start = problem.embed(images)
        covers_the_object = problem.support.shape[:2] == shape[:2]
        if is_volume:
            covers_the_object &= _fill_added_slices(start, problem, record, first_slice)

        epsilon = record.runs[0].epsilon
        is_of_default_method = epsilon is not None
        start = undo_pixel_means(start, epsilon or 0.0)
        settings = Settings(support=problem.support, tolerance=_LOOSE_TOLERANCE, window=problem.window)
        run = PWLS(prepared.likelihood, start, settings)
        if is_of_default_method:
            run.skip_initial_rounds()
        if not (is_of_default_method and covers_the_object and record.runs[0].converged):
            iterate(run, _MOST_ITERATIONS)
        self._regions = RegionEstimator(prepared.likelihood, run.images, problem.support, run.discretisation)

    def embed(self, images: np.ndarray) -> np.ndarray:
        """Return images on the result's pixels, or on those of its slices, on the pixels that are projected."""
        return self._problem.embed(images)

    def estimate(self, region: np.ndarray, mixes: np.ndarray, changes: Sequence[Changes]) -> Estimate:
        """Estimate the sum over a `region` of each of the `mixes` ``[any, material]`` of the basis images."""
        outside = np.count_nonzero(region & ~self._support)
        if outside:
            raise InputError(f"{outside} of the region's pixels lie outside the scanned circle")
        return self._regions.estimate(self._problem.embed(region), mixes, changes)


def needs_alignment(record: Record) -> bool:
    """Tell whether the scan of a result has a channel in another pose, and may be corrected."""
    is_misaligned = any(finding.kind == MISALIGNMENT for run in record.runs for finding in run.findings)
    return is_misaligned and record.provenance.options.get("corrections", True)


def _fill_added_slices(start: np.ndarray, problem: Problem, record: Record, first_slice: int) -> bool:
    """Fill all of the problem's slices from the result, and tell whether it has them all.

    Slices beyond the result's ends repeat its outermost ones.
    """
    added_below = problem.window[2].start or 0
    wanted = first_slice - added_below + np.arange(problem.support.shape[2])
    nearest = np.clip(wanted, 0, record.space.shape[2] - 1)
    stored = record.images[..., nearest[0] : nearest[-1] + 1]
    start[:, *problem.window[:2]] = stored[..., nearest - nearest[0]]
    return np.array_equal(wanted, nearest)
