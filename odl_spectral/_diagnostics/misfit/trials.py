"""Fitting each cause to the part of the residual that no image can fit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..._compute.arrays import rms
from .causes import ANY, CAUSES, Cause, Limits, other_helices
from .coarse import Coarse

OVER_CELLS = (1, 2)  # the axes of a sample over which the mean of one view is taken
OVER_VIEWS = (0,)

_DAMPING = 1e-2  # on amounts in units of their effect, which keeps two that look alike from cancelling
_PATTERN_STEPS = 5
_THICKNESS_DEGREE = 4  # of a polynomial in g


@dataclass(frozen=True, eq=False)
class Trial:
    """The `kind` and the `text` of a finding, what its cause leaves of the misfit, and any `special_case` of it."""

    kind: str
    text: str
    remainder: np.ndarray
    special_case: str | None = None


def run_trials(coarse: Coarse, misfit: np.ndarray) -> Iterator[Trial]:
    """Try every cause that applies to this scan."""
    for helix in other_helices([sample.rays for sample in coarse.samples]):
        linear_data = [sample.residual + np.sum(sample.slopes * sample.paths, axis=0) for sample in coarse.samples]
        yield Trial(helix.kind, helix.text, coarse.inconsistent_part(linear_data, coarse.tangent(helix.rays)))

    for cause in CAUSES:
        columns = list(_columns(coarse, cause))
        if not columns:
            continue
        each = len(columns) // len(cause.limits)
        amounts, remainder = _fit(misfit, columns, np.repeat(cause.limits, each, axis=0).tolist())
        text = cause.text
        if cause.describe is not None:
            text += f" (about {cause.describe(amounts)})"
        yield Trial(cause.kind, text, remainder, cause.special_case)

    text = "the tube's output changed from view to view; give air for each view, as an array [view, 1]"
    yield Trial("tube current", text, remove_pattern(coarse, misfit, OVER_CELLS), special_case="air level")


def remove_pattern(coarse: Coarse, misfit: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return the misfit less what a free value for each view, or for each cell, would explain.

    That is tried with new images and with the present ones. The second tells more where an object is truncated, since
    images can then mimic much.
    """
    columns = []
    with_new_images = misfit
    for _ in range(_PATTERN_STEPS):
        columns.append(coarse.inconsistent_part(_means(coarse, with_new_images, axes)))
        _, with_new_images = _fit(misfit, columns)

    residual = coarse.blur([sample.residual for sample in coarse.samples])
    _, left = _fit(residual, [coarse.blur(_means(coarse, residual, axes))])
    with_these_images = left * rms(misfit) / rms(residual)
    return min(with_new_images, with_these_images, key=rms)


def remove_function_of_thickness(coarse: Coarse, misfit: np.ndarray) -> np.ndarray:
    """Return the misfit less what any smooth function of each channel's own readings would explain."""
    columns = []
    for degree in range(1, _THICKNESS_DEGREE + 1):
        powers = [(sample.g / (sample.g.max() or 1)) ** degree for sample in coarse.samples]
        columns += [coarse.inconsistent_part(alone) for alone in _each_channel_alone(powers)]
    return _fit(misfit, columns)[1]


def _columns(coarse: Coarse, cause: Cause) -> Iterator[np.ndarray]:
    """Yield what no image can fit of the change for each of a cause's amounts."""
    for changes in cause.changes(coarse):
        for sinograms in _each_channel_alone(changes) if cause.is_per_channel else [changes]:
            yield coarse.inconsistent_part(sinograms)


def _each_channel_alone(sinograms: Sequence[np.ndarray]) -> Iterator[Sequence[np.ndarray]]:
    """Yield the sinograms with all channels but one set to zero."""
    for channel in range(len(sinograms)):
        yield [values if number == channel else np.zeros_like(values) for number, values in enumerate(sinograms)]


def _means(coarse: Coarse, vector: np.ndarray, axes: tuple[int, ...]) -> list[np.ndarray]:
    """Return sinograms in which each used reading is the mean of a vector's over these axes."""
    means = []
    for values, sample in zip(coarse.split(vector), coarse.samples, strict=True):
        counts = np.maximum(sample.used.sum(axes, keepdims=True), 1)
        means.append(values.sum(axes, keepdims=True) / counts * sample.used)
    return means


def _fit(
    misfit: np.ndarray, columns: Iterable[np.ndarray], limits: Sequence[Limits] = (ANY,)
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' amounts, within their `limits`, that come nearest to the misfit, and what they leave."""
    matrix = np.array(list(columns), float)
    sizes = np.linalg.norm(matrix, axis=1) + 1e-30
    q, r = np.linalg.qr(matrix.T / sizes)
    damped = np.vstack([r, _DAMPING * np.eye(len(r))])
    target = np.concatenate([q.T @ misfit, np.zeros(len(r))])
    bounds = (np.asarray(limits) * sizes[:, None]).T
    amounts = optimize.lsq_linear(damped, target, bounds, method="bvls").x / sizes
    return amounts, (misfit - amounts @ matrix).astype(misfit.dtype)
