"""From a scan to the problem that the automatic method and two-step solve."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._model.information import Precision, precision
from .._model.likelihood import Likelihood
from .._operators.model import forward_of
from .._scanner.causes import likely_mistakes
from .._scanner.faults.correct import corrected
from .._scanner.faults.sinogram import Sinogram, middle
from .._scanner.field import reach_of, whole_problem, width_message
from .._scanner.problem import Problem, plain_problem
from .._scanner.scan import Scan, channels_of, likelihood_of, scan_from
from .._solvers.automatic.run import AutomaticRun
from .._solvers.state import iterate
from .._types import Cuts

_FLATTENING = 3.0  # the smoothing under which faint, broad rings vanish from the images
_FLATTENING_STEPS = 40
_WIDEST_RING = 0.12  # of the detector; what is broader is left to the object


@dataclass(frozen=True, eq=False)
class Prepared:
    """A problem, the likelihood of its readings, what those determine, the corrections made, and other warnings."""

    problem: Problem
    likelihood: Likelihood
    precision: Precision
    corrections: list[str]
    warnings: list[str]


def prepared(
    scan: Scan, support: np.ndarray, corrections: bool, may_grow: bool, is_quick: bool, cuts: Cuts | None = None
) -> Prepared:
    """With `may_grow` the images are made to hold the whole object. `is_quick` leaves out what needs iterations.

    `cuts` are given for a band of rows, which may only graze the object and so is no witness of mistakes.
    """
    model, channels, notes, gains = forward_of(scan.model), channels_of(scan), list[str](), [0.0]
    likelihood = likelihood_of(model, channels)
    if corrections:
        channels, notes, gains = corrected(likelihood, channels)
    if notes:
        del likelihood
        scan, likelihood = scan_from(scan.model, channels), likelihood_of(model, channels)
    known, reach = precision(likelihood), reach_of(model, channels, cuts)
    may_grow = may_grow and model.acquisition.can_change_grid
    problem = whole_problem(model, channels, support, reach) if may_grow else plain_problem(model, channels, support)
    is_same = problem.channels is channels
    likelihood = likelihood.on(problem.model) if is_same else likelihood_of(problem.model, problem.channels)
    if any(gains) and not is_quick:
        problem = _without_broad_rings(problem, likelihood, gains)
        likelihood = likelihood_of(problem.model, problem.channels)
    warnings = [*([] if cuts else likely_mistakes(scan, known)), width_message(model, reach, may_grow)]
    return Prepared(problem, likelihood, known, notes, list(filter(None, warnings)))


def _without_broad_rings(problem: Problem, likelihood: Likelihood, gains: Sequence[float]) -> Problem:
    """Broad errors of the gains look like the object in a sinogram, but not in an image that is flat between edges."""
    model = problem.model
    run = AutomaticRun(likelihood, model.zeros(), problem.support, _FLATTENING, 0.0, None)
    iterate(run, _FLATTENING_STEPS)
    channels = []
    for n, (channel, g, size) in enumerate(
        zip(problem.channels, model.readings(run.fitted_paths()), gains, strict=True)
    ):
        sinogram = Sinogram(likelihood, n, channel)
        if size:
            errors = np.clip(
                middle(sinogram.logarithm() - sinogram.arranged(g) + sinogram.air_level, 0), -2 * size, 2 * size
            )
            sinogram.scale(
                np.exp(errors - ndimage.gaussian_filter1d(errors, _WIDEST_RING * errors.shape[2], mode="reflect")),
                "rings",
            )
        channels.append(sinogram.result())
    return dataclasses.replace(problem, channels=channels)
