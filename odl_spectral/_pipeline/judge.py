"""Whether a solver's images can be handed over, and what the user must know about them."""

from dataclasses import dataclass, field

import numpy as np

from .._diagnostics.fit import Fit, measure_fit
from .._diagnostics.misfit.verdict import misfit_findings
from .._diagnostics.unphysical import UNPHYSICAL, find_unphysical_mix
from .._errors import DivergenceError
from .._findings import Finding
from .._model.equivalent import spectra_behind
from .._preprocess.prepare import Prepared
from .._solvers.history import History
from .._solvers.pdhg.priors.denoiser import DENOISER_DIVERGENCE_MESSAGE
from .._solvers.stopping import FIRST_CHECK, MISSED_MINIMUM_MESSAGE, cap_message
from .options import Options

_SETTLED = 40  # iterations of PWLS or PDHG, after which a misfit is the model's
_WILD = 1.5  # times the data: empty images leave a residual of the data's size, and diverged ones more than this
_NO_SIGNAL = 1e-3  # in -ln transmission: a residual this small is not wild, even in a scan of nothing


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a solver arrived at.

    Attributes
    ----------
    images
        ``[material, *image]``, on the problem's pixels.
    paths
        For each channel, the path lengths with which it explains the data. A band of rows has none.
    misses_minimum
        Whether it had to leave the stated objective to stay stable.
    """

    images: np.ndarray
    paths: list[np.ndarray]
    iterations: int = 0
    converged: bool = True
    history: History = field(default_factory=History)
    misses_minimum: bool = False


@dataclass(frozen=True, eq=False)
class Verdict:
    """What is known about an outcome.

    Attributes
    ----------
    fits, residuals
        Each channel's fit, and its residual ``[view, bin]``.
    spectra
        What the channels detect behind the object, as `spectra_behind` gives it. A band of rows has none.
    findings
        All from preparing and from solving.
    """

    fits: list[Fit]
    residuals: list[np.ndarray]
    spectra: np.ndarray | None
    findings: list[Finding]


def judge(prepared: Prepared, outcome: Outcome, options: Options) -> Verdict:
    """Measure how well the outcome fits the data, and find out why if it does not. A diverged one raises an error."""
    findings = list(prepared.findings)
    if options.priors.penalties:  # they may settle what the data leave open
        findings = [finding for finding in findings if finding.kind != "undetermined material"]
    if outcome.misses_minimum:
        findings.append(Finding("not converged", MISSED_MINIMUM_MESSAGE))

    fits, residuals = measure_fit(prepared.problem, prepared.likelihood, outcome.paths)
    if _has_diverged(outcome, fits):
        raise DivergenceError(_divergence_message(options, findings))
    if options.tolerance > 0 and not outcome.converged:
        findings.append(Finding("not converged", cap_message(options.iterations)))
    spectra = spectra_behind(prepared.problem.scan.model, outcome.paths) if outcome.paths else None
    if _misfit_is_the_models(outcome, options):
        if spectra is not None and not any(finding.kind == UNPHYSICAL for finding in findings):
            findings += filter(None, [find_unphysical_mix(prepared.problem.scan.model, outcome.images, spectra)])
        findings += misfit_findings(prepared, outcome.paths, fits, known=findings, method=options.solver)
    return Verdict(fits, residuals, spectra, findings)


def _has_diverged(outcome: Outcome, fits: list[Fit]) -> bool:
    """Tell whether the images are not finite, or fit every channel far worse than empty ones would."""
    if not np.isfinite(outcome.images).all():
        return True
    return outcome.iterations >= FIRST_CHECK and all(fit.residual - _WILD * fit.signal > _NO_SIGNAL for fit in fits)


def _divergence_message(options: Options, findings: list[Finding]) -> str:
    """Say that the run diverged, and name the likeliest cause."""
    suspected = [finding.text for finding in findings if not finding.is_corrected]
    if options.priors.denoiser is not None:
        cause = DENOISER_DIVERGENCE_MESSAGE
    elif suspected:
        cause = "; ".join(suspected)
    else:
        cause = "the model is far from fitting; check the spectra, the units and the kind of data"
    return f'method "{options.method}" diverged, and its images fit the data worse than empty ones would: {cause}'


def _misfit_is_the_models(outcome: Outcome, options: Options) -> bool:
    """Tell whether a misfit would say anything about the model. Early iterates, and CPD, miss the data anyway."""
    if options.method == "cpd":
        return False
    return outcome.converged or (options.method == "preconditioned" and outcome.iterations >= _SETTLED)
