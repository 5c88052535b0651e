"""From the trials to a finding."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from ..._compute.arrays import dot, rms
from ..._findings import Finding
from ..._preprocess.prepare import Prepared
from ..fit import Fit, is_poor
from .coarse import Coarse
from .trials import ANY, CAUSES, SPECIAL_CASES, Cause, Sinograms, helices

_MOST = 0.25  # of the misfit's power, that a cause may leave
_AS_GOOD = 1.5  # times what the best cause leaves, within which another is named too
_NEGLIGIBLE = 0.0015  # of the signal
_PATTERN_STEPS = 5


def misfit_findings(
    prepared: Prepared,
    fitted: Sequence[np.ndarray],
    fits: Sequence[Fit],
    known: Sequence[Finding],
    method: str,
) -> list[Finding]:
    """Nothing if the model fits, or else the misfit and then any cause that explains most of it.

    `method` is "default", "two-step" or "given prior".
    """
    if not any(map(is_poor, fits)):
        return []
    poor = [
        f"channel {n + 1} has a residual of {fit.residual:.2g} against a noise level of {fit.noise:.2g}"
        for n, fit in enumerate(fits)
        if is_poor(fit)
    ]
    more = [f"and so on for {len(poor) - 4} more"] if len(poor) > 4 else []
    text = f"the model does not fit the data: {'; '.join(poor[:4] + more)}"
    if any(finding.kind in ("offset", "direction") for finding in known):  # those were tried on the opposite rays
        return [Finding("misfit", f"{text}. Expect artefacts, until the geometry is put right")]
    problem = prepared.problem
    acquisition = problem.scan.model.acquisition
    if any(
        part.rays is None
        or part.bin_axis % len(part.shape) != len(part.shape) - 1
        or min(part.shape[0], part.shape[-1]) < 12
        for part in acquisition.sets
    ):
        return [Finding("misfit", f"{text}. Expect artefacts. The cause is unknown")]
    coarse = Coarse(problem, prepared.likelihood, fitted, fits)
    residuals, noises = [sample.residual for sample in coarse.samples], coarse.noises
    if not _excess(coarse, coarse.blurred(residuals), coarse.blurred(noises), fits).any():
        return []
    left, floor = coarse.inconsistent(residuals), coarse.inconsistent(noises)
    if not (excess := _excess(coarse, left, floor, fits)).any():
        # Two-step blurs, voxels miss level surfaces, and an image beyond the scanned circle can fit nearly anything.
        if (
            method == "two-step"
            or (method == "default" and problem.support.ndim == 3)
            or any(finding.kind == "truncation" for finding in known)
        ):
            return []
        cause = (
            "the given prior is too strong, or " * (method == "given prior") + "the image is too small or too coarse"
        )
        return [Finding("misfit", f"{text}. Another image would fit, so {cause}, or air does not read zero")]
    noise = dot(floor, floor)
    trials = {kind: (advice, rest) for kind, advice, rest in _remainders(coarse, left)}
    shares = {kind: max((dot(r, r) - noise) / (dot(left, left) - noise), 0.02) for kind, (_, r) in trials.items()}
    best = [kind for kind, share in shares.items() if share < min(_MOST, _AS_GOOD * min(shares.values()))]
    # Any error that depends on the thickness also looks like a change of the tube, which air cells would have shown.
    if len(best) > 1 and "tube current" in best and not any(finding.kind == "truncation" for finding in known):
        best.remove("tube current")
    if best := [kind for kind in best if SPECIAL_CASES.get(kind) not in best]:
        doubt = " The data cannot tell which of these causes it is" * (len(best) > 1)
        causes = (
            Finding(kind, f"{trials[kind][0]}. That would explain {1 - shares[kind]:.0%} of the misfit")
            for kind in best
        )
        return [Finding("misfit", f"{text}. Expect artefacts.{doubt}".rstrip(".")), *causes]
    where = f"Most of it is in channel {np.argmax(excess) + 1}, and it goes with {_pattern(coarse, left, noise)}"
    return [Finding("misfit", f"{text}. Expect artefacts. The cause is unknown. {where}")]


def _excess(coarse: Coarse, misfit: np.ndarray, noise: np.ndarray, fits: Sequence[Fit]) -> np.ndarray:
    """Each channel's power beyond the noise, or 0 if that is negligible."""
    powers, noises = (np.array([rms(part) ** 2 for part in coarse.split(vector)]) for vector in (misfit, noise))
    least = np.maximum(noises, [(_NEGLIGIBLE * fit.signal) ** 2 for fit in fits])
    return np.where(powers - noises > least, powers - noises, 0)


def _without(left: np.ndarray, columns: Iterable[np.ndarray], limits: ArrayLike = ANY) -> np.ndarray:
    """Less the best sum of the columns, in amounts within their `limits`."""
    basis = np.array(list(columns), float)
    sizes = np.linalg.norm(basis, axis=1) + 1e-30
    q, r = np.linalg.qr(basis.T / sizes)
    damped, bounds = np.vstack([r, 1e-2 * np.eye(len(r))]), (np.asarray(limits) * sizes[:, None]).T
    amounts = optimize.lsq_linear(damped, np.r_[q.T @ left, np.zeros(len(r))], bounds, method="bvls").x
    return (left - amounts / sizes @ basis).astype(left.dtype)


def _columns(coarse: Coarse, cause: Cause) -> Iterator[np.ndarray]:
    for changes in cause.changes(coarse):
        for channel in range(len(changes)) if cause.is_per_channel else [None]:
            yield coarse.inconsistent([part * (channel in (n, None)) for n, part in enumerate(changes)])


def _means(coarse: Coarse, vector: np.ndarray, axes: tuple[int, ...]) -> Sinograms:
    return [
        part.sum(axes, keepdims=True) / np.maximum(sample.used.sum(axes, keepdims=True), 1) * sample.used
        for part, sample in zip(coarse.split(vector), coarse.samples, strict=True)
    ]


def _without_any_of(coarse: Coarse, left: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Less what a free value for each view, or each cell, would explain: with new images, or with these.

    The second tells more where an object is truncated, since images can then mimic much.
    """
    columns, remainder = [], left
    for _ in range(_PATTERN_STEPS):
        columns.append(coarse.inconsistent(_means(coarse, remainder, axes)))
        remainder = _without(left, columns)
    whole = coarse.blurred([sample.residual for sample in coarse.samples])
    rest = _without(whole, [coarse.blurred(_means(coarse, whole, axes))])
    return min(remainder, rest * rms(left) / rms(whole), key=rms)


def _remainders(coarse: Coarse, left: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each cause with what it leaves."""
    for kind, text, rays in helices([sample.rays for sample in coarse.samples]):
        linear = [sample.residual + np.sum(sample.slopes * sample.paths, axis=0) for sample in coarse.samples]
        yield kind, text, coarse.inconsistent(linear, coarse.tangent(rays))
    for cause in CAUSES:
        if columns := list(_columns(coarse, cause)):
            limits = np.repeat(cause.limits, len(columns) // len(cause.limits), axis=0)
            yield cause.kind, cause.text, _without(left, columns, limits)
    text = "the tube's output changed from view to view; give air for each view, as an array [view, 1]"
    yield "tube current", text, _without_any_of(coarse, left, (1, 2))


def _pattern(coarse: Coarse, left: np.ndarray, noise: float) -> str:
    powers = (
        [(s.g / (s.g.max() or 1)) ** k * (n == m) for n, s in enumerate(coarse.samples)]
        for m in range(len(coarse.samples))
        for k in range(1, 5)
    )
    remainders = {
        "the view": _without_any_of(coarse, left, (1, 2)),
        "the cell": _without_any_of(coarse, left, (0,)),
        "the thickness": _without(left, map(coarse.inconsistent, powers)),
    }
    shares = {
        name: (dot(left, left) - dot(rest, rest)) / (dot(left, left) - noise) for name, rest in remainders.items()
    }
    return " and ".join(name for name, share in shares.items() if share > 0.5) or "neither view, cell nor thickness"
