"""From a scan to the problem that the automatic method and two-step solve."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._model.likelihood import Likelihood
from .._operators.model import forward_of
from .._scanner.causes import likely_mistakes
from .._scanner.faults.correct import corrected
from .._scanner.faults.sinogram import Sinogram, middle
from .._scanner.field import reach_of, whole_problem, width_message
from .._scanner.problem import Problem, plain_problem
from .._scanner.scan import Scan, channels_of, scan_from
from .._solvers.fast.automatic import AutomaticRun

_FLATTENING = 6.0  # the smoothing under which faint, broad rings vanish from the images
_FLATTENING_STEPS = 80
_WIDEST_RING = 0.12  # of the detector; what is broader is left to the object


def prepared(
    scan: Scan, support: np.ndarray, corrections: bool, may_grow: bool, is_quick: bool
) -> tuple[Problem, list[str], list[str]]:
    """The problem, the corrections that were made, and other warnings.

    With `may_grow` the images are made to hold the whole object. `is_quick` leaves out what needs iterations.
    """
    model, channels, notes, gains = forward_of(scan.model), channels_of(scan), list[str](), [0.0]
    if corrections:
        channels, notes, gains = corrected(model, channels)
    reach, may_grow = reach_of(model, channels), may_grow and model.acquisition.can_change_grid
    problem = whole_problem(model, channels, support, reach) if may_grow else plain_problem(model, channels, support)
    if any(gains) and not is_quick:
        problem = _without_broad_rings(problem, gains)
    message = width_message(model, reach, may_grow)
    return (
        problem,
        notes,
        [*likely_mistakes(scan_from(scan.model, channels) if notes else scan), *([message] if message else [])],
    )


def _without_broad_rings(problem: Problem, gains: Sequence[float]) -> Problem:
    """Broad errors of the gains look like the object in a sinogram, but not in an image that is flat between edges."""
    model = problem.model
    run = AutomaticRun(
        Likelihood(model, [c.readings() for c in problem.channels]),
        model.zeros(),
        problem.support,
        _FLATTENING,
        0.0,
        None,
    )
    while run.iteration < _FLATTENING_STEPS:
        run.step()
    channels = []
    for n, (channel, g, size) in enumerate(
        zip(problem.channels, model.readings(run.fitted_paths()), gains, strict=True)
    ):
        sinogram = Sinogram(model, n, channel)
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
