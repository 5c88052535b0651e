"""From a scan to the problem that is solved: first clean its readings, then make room for its object."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._findings import Finding
from .._model.forward import ForwardModel
from .._scan.scan import ArrayScan
from .._statistics.cramer_rao import CramerRaoBound, cramer_rao_bound
from .._statistics.likelihood import Likelihood
from .._types import Cuts
from .faults.correct import correct_faults
from .field import enlarge_problem
from .problem import Problem
from .reach import Reach, measure_reach, reach_finding
from .readout import undo_effects

_FEW_VIEWS = 3  # so few may well have one angle, as in a test of the model
_SAME_PLACE = 1e-6  # mm, by which a source that stands still may seem to move


@dataclass(frozen=True, eq=False)
class CleanScan:
    """A scan whose faults are corrected and whose detector effects are undone, its likelihood, and what was found."""

    scan: ArrayScan
    likelihood: Likelihood
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that a solver starts from.

    Attributes
    ----------
    likelihood
        That of the problem's readings.
    precision
        How well those determine each material.
    reach
        How far the object reaches.
    of_readings
        The findings about the readings and their description, such as the faults that were corrected.
    of_size
        The finding that the object is too large for the image or the detector, if it is.
    """

    problem: Problem
    likelihood: Likelihood
    precision: CramerRaoBound
    reach: Reach
    of_readings: list[Finding]
    of_size: Finding | None

    @property
    def findings(self) -> list[Finding]:
        """All findings, in the order in which they are reported."""
        return [*self.of_readings] if self.of_size is None else [*self.of_readings, self.of_size]


def clean_scan(scan: ArrayScan, corrections: bool) -> CleanScan:
    """Correct the scan's faults if `corrections` are wanted, and undo its stated detector effects, but for blur."""
    _check_views_turn(scan.model)
    likelihood = Likelihood(scan)
    findings: list[Finding] = []
    if corrections:
        readings, findings = correct_faults(scan, likelihood)
        scan = scan.with_readings(readings)
    scan = undo_effects(scan)
    if scan.model is not likelihood.model or any(finding.is_corrected for finding in findings):
        del likelihood  # its transmissions are as large as the data
        likelihood = Likelihood(scan)
    return CleanScan(scan, likelihood, findings)


def prepare(clean: CleanScan, support: np.ndarray, may_grow: bool, cuts: Cuts | None = None) -> Prepared:
    """Set up the problem. With `may_grow`, its images and its detector are enlarged until they hold the whole object.

    `cuts` are given if the scan is only a band of a detector's rows.
    """
    scan = clean.scan
    determined = cramer_rao_bound(clean.likelihood)
    reach = measure_reach(scan, cuts)
    may_grow = may_grow and scan.model.acquisition.can_change_grid
    problem = enlarge_problem(scan, support, reach) if may_grow else Problem.as_given(scan, support)

    if problem.scan.readings is scan.readings:  # at most the pixels have changed, so the noise is known
        likelihood = clean.likelihood.for_scan(dataclasses.replace(clean.likelihood.scan, model=problem.scan.model))
    else:
        likelihood = Likelihood(problem.scan)
    too_large = reach_finding(scan.model, reach, may_grow)
    return Prepared(problem, likelihood, determined, reach, of_readings=clean.findings, of_size=too_large)


def _check_views_turn(model: ForwardModel) -> None:
    """Refuse a scan whose views all have one angle. A scan of slabs need not turn, but one for an image must."""
    for rays in model.acquisition.rays:
        if rays is None or len(rays.source) <= _FEW_VIEWS or np.ptp(rays.source, axis=0).max() >= _SAME_PLACE:
            return
    raise InputError("all views have the same angle, which will do for calibrating on slabs but not for an image")
