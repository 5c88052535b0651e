"""From a scan to the problem that is solved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._diagnostics.mistakes import check_views_turn, likely_mistakes
from .._findings import Finding
from .._odl.model import forward_of
from .._odl.scan import ChannelData, Scan, channels_of, likelihood_of, scan_from
from .._preprocess.faults.correct import corrected
from .._preprocess.field import reach_of, whole_problem, width_finding
from .._preprocess.problem import Problem, plain_problem
from .._preprocess.readout import without_pile_up_and_lag
from .._statistics.information import Precision, precision
from .._statistics.likelihood import Likelihood
from .._types import Cuts


@dataclass(frozen=True, eq=False)
class Prepared:
    """A problem, the likelihood of its readings, what those determine, and what was corrected or is suspected."""

    problem: Problem
    likelihood: Likelihood
    precision: Precision
    findings: list[Finding]


def prepared(scan: Scan, support: np.ndarray, corrections: bool, may_grow: bool, cuts: Cuts | None = None) -> Prepared:
    """With `may_grow` the images are made to hold the whole object.

    `cuts` are given for a band of rows, which may only graze the object and so is no witness of mistakes.
    """
    model, findings = forward_of(scan.model), list[Finding]()
    check_views_turn(model)
    channels: Sequence[ChannelData] = channels_of(scan)
    likelihood = likelihood_of(model, channels)
    if corrections:
        channels, findings = corrected(likelihood, channels)
    model, channels = without_pile_up_and_lag(model, channels)
    if model is not likelihood.model or any(finding.is_corrected for finding in findings):
        del likelihood
        scan, likelihood = scan_from(scan.model, channels), likelihood_of(model, channels)
    known, reach = precision(likelihood), reach_of(model, channels, cuts)
    may_grow = may_grow and model.acquisition.can_change_grid
    problem = whole_problem(model, channels, support, reach) if may_grow else plain_problem(model, channels, support)
    is_same = problem.channels is channels
    likelihood = likelihood.on(problem.model) if is_same else likelihood_of(problem.model, problem.channels)
    suspected = [*([] if cuts else likely_mistakes(scan, known, reach)), width_finding(model, reach, may_grow)]
    return Prepared(problem, likelihood, known, [*findings, *filter(None, suspected)])
