"""From a poor fit to findings: that the model does not fit, and any cause that explains most of that."""

from collections.abc import Sequence

import numpy as np

from ..._compute.arrays import dot, rms
from ..._findings import Finding
from ..._model.acquisition import Acquisition
from ..._preprocess.prepare import Prepared
from ..fit import Fit, is_poor
from .coarse import Coarse
from .trials import OVER_CELLS, OVER_VIEWS, Trial, remove_function_of_thickness, remove_pattern, run_trials

_NAMED_CHANNELS = 4
_FEWEST_READINGS = 12  # along the views and the bins, for a cause to be sought
_NEGLIGIBLE = 0.0015  # of the signal

# These are shares of the misfit's power beyond the noise.
_MOST_LEFT = 0.25  # that a cause may leave
_LEAST_LEFT = 0.02  # below which no cause counts as better than another
_AS_GOOD = 1.5  # times what the best cause leaves, within which another is named too
_MOST_LEFT_BY_PATTERN = 0.5


def misfit_findings(
    prepared: Prepared, fitted: Sequence[np.ndarray], fits: Sequence[Fit], known: Sequence[Finding], method: str
) -> list[Finding]:
    """Return nothing if the model fits, or else the misfit and then any cause that explains most of it.

    `fitted` has each channel's paths, `known` the findings so far, and `method` is "default", "two-step" or
    "given prior".
    """
    if not any(map(is_poor, fits)):
        return []
    text = _describe_poor_fits(fits)
    known_kinds = {finding.kind for finding in known}
    if known_kinds & {"offset", "direction"}:  # those were tried on the opposite rays
        return [Finding("misfit", f"{text}. Expect artefacts, until the geometry is put right")]
    problem = prepared.problem
    if not _can_seek_cause(problem.scan.model.acquisition):
        return [Finding("misfit", f"{text}. Expect artefacts. The cause is unknown")]

    coarse = Coarse(problem, prepared.likelihood, fitted, fits)
    residuals = [sample.residual for sample in coarse.samples]
    noises = [sample.noise for sample in coarse.samples]
    if not _excess_powers(coarse, coarse.blur(residuals), coarse.blur(noises), fits).any():
        return []

    misfit = coarse.inconsistent_part(residuals)
    noise = coarse.inconsistent_part(noises)
    excess = _excess_powers(coarse, misfit, noise, fits)
    is_truncated = "truncation" in known_kinds
    if not excess.any():
        return _blame_the_image(text, method, is_volume=problem.support.ndim == 3, is_truncated=is_truncated)

    causes = _best_causes(list(run_trials(coarse, misfit)), misfit, noise, is_truncated)
    if not causes:
        where = f"Most of it is in channel {np.argmax(excess) + 1}, and it goes with {_pattern(coarse, misfit, noise)}"
        return [Finding("misfit", f"{text}. Expect artefacts. The cause is unknown. {where}")]
    text += ". Expect artefacts"
    if len(causes) > 1:
        text += ". The data cannot tell which of these causes it is"
    return [Finding("misfit", text), *causes]


def _describe_poor_fits(fits: Sequence[Fit]) -> str:
    """Say that the model does not fit, and in which channels."""
    poor = [
        f"channel {number} has a residual of {fit.residual:.2g} against a noise level of {fit.noise:.2g}"
        for number, fit in enumerate(fits, start=1)
        if is_poor(fit)
    ]
    if len(poor) > _NAMED_CHANNELS:
        poor[_NAMED_CHANNELS:] = [f"and so on for {len(poor) - _NAMED_CHANNELS} more"]
    return f"the model does not fit the data: {'; '.join(poor)}"


def _can_seek_cause(acquisition: Acquisition) -> bool:
    """Tell whether every set of rays has a geometry, its bins last, and enough readings."""
    for ray_set in acquisition.sets:
        fewest = min(ray_set.shape[0], ray_set.shape[-1])
        if ray_set.rays is None or ray_set.has_bins_before_rows or fewest < _FEWEST_READINGS:
            return False
    return True


def _excess_powers(coarse: Coarse, misfit: np.ndarray, noise: np.ndarray, fits: Sequence[Fit]) -> np.ndarray:
    """Return each channel's power beyond that of the noise, or 0 where that is negligible."""
    powers = np.array([rms(part) ** 2 for part in coarse.split(misfit)])
    of_noise = np.array([rms(part) ** 2 for part in coarse.split(noise)])
    least = np.maximum(of_noise, [(_NEGLIGIBLE * fit.signal) ** 2 for fit in fits])
    return np.where(powers - of_noise > least, powers - of_noise, 0)


def _blame_the_image(text: str, method: str, is_volume: bool, is_truncated: bool) -> list[Finding]:
    """Return the finding for a misfit that another image would cure, unless that is to be expected.

    Two-step blurs, voxels miss level surfaces, and an image beyond the scanned circle can fit nearly anything.
    """
    if method == "two-step" or (method == "default" and is_volume) or is_truncated:
        return []
    cause = "the image is too small or too coarse, or air does not read zero"
    if method == "given prior":
        cause = f"the given prior is too strong, or {cause}"
    return [Finding("misfit", f"{text}. Another image would fit, so {cause}")]


def _share_left(remainder: np.ndarray, misfit: np.ndarray, noise: np.ndarray) -> float:
    """Return the share of the misfit's power beyond the noise that a remainder still has."""
    of_noise = dot(noise, noise)
    return (dot(remainder, remainder) - of_noise) / (dot(misfit, misfit) - of_noise)


def _best_causes(trials: list[Trial], misfit: np.ndarray, noise: np.ndarray, is_truncated: bool) -> list[Finding]:
    """Return the findings of the causes that explain most of the misfit, and about as much as any other does."""
    left = {trial.kind: max(_share_left(trial.remainder, misfit, noise), _LEAST_LEFT) for trial in trials}
    most_left = min(_MOST_LEFT, _AS_GOOD * min(left.values()))
    best = {trial.kind: trial for trial in trials if left[trial.kind] < most_left}
    # Any error that depends on the thickness also looks like a change of the tube, which air cells would have shown.
    if len(best) > 1 and not is_truncated:
        best.pop("tube current", None)
    return [
        Finding(kind, f"{trial.text}. That would explain {1 - left[kind]:.0%} of the misfit")
        for kind, trial in best.items()
        if trial.special_case not in best
    ]


def _pattern(coarse: Coarse, misfit: np.ndarray, noise: np.ndarray) -> str:
    """Say what a misfit of no known cause goes with."""
    remainders = {
        "the view": remove_pattern(coarse, misfit, OVER_CELLS),
        "the cell": remove_pattern(coarse, misfit, OVER_VIEWS),
        "the thickness": remove_function_of_thickness(coarse, misfit),
    }
    names = [name for name, left in remainders.items() if _share_left(left, misfit, noise) < _MOST_LEFT_BY_PATTERN]
    return " and ".join(names) or "neither view, cell nor thickness"
