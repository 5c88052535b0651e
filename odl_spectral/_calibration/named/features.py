"""What the features in the bulk say about the calibration.

A feature that is a mix of the bulk and one named material, as trabecular bone is, reads somewhere on the line between
the two. That holds whatever its shape, and at any resolution. One that is the pure material, as an insert is, reads
at the end of that line.

Nobody tells us which features those are. So they are taken up one by one, the clearest first, and each only if it
agrees with all that is known so far. A mix must also fit clearly better than anything that is not named.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..averages import Averages
from ..fit import Observations, Solution, whitening
from .decomposition import Decomposition
from .targets import Targets

_FEWEST_PIXELS = 3
_MOST_FEATURES = 40

# The errors of a feature's mean beyond those of the bulk, as shares of its contrast. Streaks and partial volumes grow
# with that.
_COMMON_ERROR = 0.005  # in all channels
_OWN_ERROR = 0.002  # in each

_ON_LINE = 3.0  # standard errors in each direction, within which a feature must lie
_CLEARLY_BETTER = 1.0  # by which its χ² must be below that for any material that is not named
_PURE = 2.5  # standard errors, within which a core must read as the pure material
_MOST_DILUTION = 0.15  # and it must be nearer to that than this share, however large the errors are


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of the images over a region, less the bulk's values.

    Attributes
    ----------
    excess, slopes
        ``[material]``, and its slopes ``[material, unknown]`` by the terms and the nuisances.
    covariance
        ``[material, material]``: that of its error.
    """

    excess: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class _Line:
    """A `direction` ``[material]`` from the bulk's values, and its `slopes` ``[material, unknown]``."""

    direction: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class _Claim:
    """Some numbers that should be zero, in units of their errors: `residuals` ``[n]``, `slopes` ``[n, unknown]``."""

    residuals: np.ndarray
    slopes: np.ndarray


class _Knowledge:
    """The Gaussian estimate of the unknowns, which takes up one claim after another as a Kalman filter does."""

    def __init__(self, solution: Solution) -> None:
        self.step = solution.step
        self._covariance = solution.covariance
        self.claims: list[_Claim] = []

    def chi_squared(self, claim: _Claim) -> float:
        """Return by how many squared standard errors a claim is missed, given how uncertain the unknowns are."""
        missed_by, covariance = self._predict(claim)
        return float(missed_by @ np.linalg.solve(covariance, missed_by))

    def take_up(self, claim: _Claim) -> None:
        """Improve the estimate by a claim."""
        missed_by, covariance = self._predict(claim)
        gain = np.linalg.solve(covariance, claim.slopes @ self._covariance).T
        self.step = self.step - gain @ missed_by
        self._covariance = self._covariance - gain @ claim.slopes @ self._covariance
        self.claims.append(claim)

    def _predict(self, claim: _Claim) -> tuple[np.ndarray, np.ndarray]:
        """Return the claim's residuals at the estimate, and their covariance."""
        covariance = np.eye(len(claim.residuals)) + claim.slopes @ self._covariance @ claim.slopes.T
        return claim.residuals + claim.slopes @ self.step, covariance


@dataclass(frozen=True, eq=False)
class FeatureEvidence:
    """The `observations`, if any, and the numbers of the named materials that were `found`, mixed or pure."""

    observations: Observations | None
    found: set[int]


def observe_features(features: list[Mean], cores: list[Mean], targets: Targets, known: Solution) -> FeatureEvidence:
    """Find the named materials among the means of `features` and their `cores`, given what is `known` without them."""
    knowledge = _Knowledge(known)
    terms = len(known.step) - targets.errors.shape[2]
    lines = {}
    for number in range(1, len(targets.values)):
        slopes = np.pad(targets.errors[number] - targets.errors[0], [(0, 0), (terms, 0)])
        lines[number] = _Line(targets.values[number] - targets.values[0], slopes)

    mixed = set()
    if lines and targets.values.shape[1] > 1:
        rivals = _rival_lines(targets, list(lines.values()))
        for feature in sorted(features, key=_clarity, reverse=True)[:_MOST_FEATURES]:
            found = _take_up_as_mix(knowledge, feature, lines, rivals)
            if found is not None:
                mixed.add(found)
    pure = _take_up_pure_cores(knowledge, cores, lines)

    if not knowledge.claims:
        return FeatureEvidence(None, mixed | pure)
    residuals = np.concatenate([claim.residuals for claim in knowledge.claims])
    all_slopes = np.concatenate([claim.slopes for claim in knowledge.claims])
    return FeatureEvidence(Observations(residuals[:, None], all_slopes[:, None]), mixed | pure)


def measure_means(
    labels: np.ndarray, decomposition: Decomposition, targets: Targets, tile_covariance: np.ndarray, tile_size: float
) -> list[Mean]:
    """Return the means over labelled regions. A tile of the bulk with `tile_size` pixels has `tile_covariance`."""
    regions = Averages(labels, fewest=_FEWEST_PIXELS)
    excesses = regions(decomposition.images) - targets.values[0]
    means = []
    for excess, slopes, size in zip(excesses, regions(decomposition.image_slopes), regions.sizes, strict=True):
        contrast = abs(float(targets.brightness @ excess))
        covariance = tile_covariance * max(tile_size / size, 0.5)
        covariance = covariance + targets.covariance(_COMMON_ERROR * contrast, _OWN_ERROR * contrast)
        means.append(Mean(excess, np.hstack([slopes, -targets.errors[0]]), covariance))
    return means


def _clarity(mean: Mean) -> float:
    """Return by how many squared standard errors a mean differs from the bulk."""
    return float(mean.excess @ np.linalg.solve(mean.covariance, mean.excess))


def _rival_lines(targets: Targets, named: list[_Line]) -> list[_Line]:
    """Return the lines of what an object may hold unnamed: a denser bulk, or a basis material added to it."""
    bulk = targets.values[0]
    accounted_for = [bulk, *(line.direction for line in named)]
    directions = [bulk]
    for unit in np.eye(len(bulk)):
        if not any(_share_of(unit, values, targets) > 0.5 for values in accounted_for):
            directions.append(unit)
    return [_Line(direction, np.zeros_like(named[0].slopes)) for direction in directions]


def _share_of(unit: np.ndarray, values: np.ndarray, targets: Targets) -> float:
    """Return the share that one basis material has in the attenuation that these basis `values` add."""
    added = np.maximum(targets.brightness * values, 0)
    return float(unit @ added / added.sum()) if added.any() else 0.0


def _take_up_as_mix(knowledge: _Knowledge, feature: Mean, lines: dict[int, _Line], rivals: list[_Line]) -> int | None:
    """Take up the claim that a feature lies on one named material's line, if it does. Return that one's number."""
    claims = {
        number: _claim_on_line(feature, line, knowledge.step)
        for number, line in lines.items()
        if _share_along(feature, line, knowledge.step) > 0
    }
    if not claims:
        return None
    best = min(claims, key=lambda number: knowledge.chi_squared(claims[number]))
    chi_squared = knowledge.chi_squared(claims[best])
    of_rivals = min(knowledge.chi_squared(_claim_on_line(feature, rival, knowledge.step)) for rival in rivals)
    if chi_squared > min(_ON_LINE**2 * len(claims[best].residuals), of_rivals - _CLEARLY_BETTER):
        return None
    knowledge.take_up(claims[best])
    return best


def _take_up_pure_cores(knowledge: _Knowledge, cores: list[Mean], lines: dict[int, _Line]) -> set[int]:
    """Take up for each named material the core that reads most like it, if any does. Return their numbers."""
    pairs = {(number, index) for number in lines for index in range(len(cores))}
    found: set[int] = set()
    while True:
        dilutions = {pair: abs(1 - _share_along(cores[pair[1]], lines[pair[0]], knowledge.step)) for pair in pairs}
        agreeing = [
            (number, index)
            for number, index in pairs
            if dilutions[number, index] < _MOST_DILUTION and _reads_as_pure(knowledge, cores[index], lines[number])
        ]
        if not agreeing:
            return found
        number, index = min(agreeing, key=lambda pair: (dilutions[pair], pair))
        knowledge.take_up(_claim_at_end(cores[index], lines[number]))
        found.add(number)
        pairs = {pair for pair in pairs if pair[0] != number and pair[1] != index}


def _reads_as_pure(knowledge: _Knowledge, core: Mean, line: _Line) -> bool:
    """Tell whether a core lies both on a material's line and at its end, within the errors."""
    on_line = _claim_on_line(core, line, knowledge.step)
    is_on_line = knowledge.chi_squared(on_line) <= _ON_LINE**2 * len(on_line.residuals)
    return is_on_line and knowledge.chi_squared(_claim_at_end(core, line)) < _PURE**2


def _share_along(mean: Mean, line: _Line, step: np.ndarray) -> float:
    """Return how far along a line a mean lies after a `step` of the unknowns: 0 at the bulk, and 1 at its end."""
    weights = np.linalg.solve(mean.covariance, line.direction)
    return float(weights @ (mean.excess + mean.slopes @ step) / (weights @ line.direction))


def _claim_on_line(mean: Mean, line: _Line, step: np.ndarray) -> _Claim:
    """Return the claim that a mean lies anywhere on a line."""
    to_errors = whitening(mean.covariance)
    across = scipy.linalg.null_space((to_errors @ line.direction)[None]).T @ to_errors
    return _Claim(across @ mean.excess, across @ (mean.slopes - _share_along(mean, line, step) * line.slopes))


def _claim_at_end(mean: Mean, line: _Line) -> _Claim:
    """Return the claim that a mean lies as far along a line as its end does."""
    weights = np.linalg.solve(mean.covariance, line.direction)
    along = weights[None] / np.sqrt(weights @ line.direction)
    return _Claim(along @ (mean.excess - line.direction), along @ (mean.slopes - line.slopes))
