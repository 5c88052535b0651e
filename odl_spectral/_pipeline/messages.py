"""What the user should know about a finished reconstruction."""

import re
from collections.abc import Sequence

from .._operators.model import SpectralModel
from .._results.record import Run, pooled_fit
from .._scanner.causes import UNCALIBRATED
from .._scanner.diagnosis import misfit_message
from .._solvers.stopping import cap_message
from .options import Options

_SETTLED = 40  # iterations, after which the default solver's misfit is the model's
# FBP blurs, and so misses the data by more: by this much, and by this much over the details across the image.
_TWO_STEP_SLACK, _BLUR_SLACK = 3.0, 200.0


def run_messages(runs: Sequence[Run], options: Options, model: SpectralModel) -> list[str]:
    """Messages that differ only in their numbers, as those of slices and channels do, are given once."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for row, run in enumerate(runs):
        for message in (*run.corrections, *run.warnings):
            kinds.setdefault(re.sub(r"\(.*\)|[-+\d.,e ]*\d", "", message), []).append((row, message))
    messages = [
        f"slice {found[0][0]}: " * (len(runs) > 1)
        + found[0][1]
        + f" (and {len(found) - 1} more like it)" * (len(found) > 1)
        for found in kinds.values()
    ]
    converged = all(run.converged for run in runs)
    if options.tolerance > 0 and not converged:
        messages.append(cap_message(options.iterations))
    # Early iterates and CPD miss the data for reasons that are not the model's.
    has_settled = converged or (options.method == "preconditioned" and max(run.iterations for run in runs) >= _SETTLED)
    slack = 1.0
    if options.method == "two-step":
        slack = _TWO_STEP_SLACK + _BLUR_SLACK / (model.space.shape[0] * (options.cutoff or 1.0))
    misfit = misfit_message(pooled_fit(runs), slack)
    if misfit and has_settled and options.method != "cpd":
        causes = [message for run in runs for message in run.warnings if "seem" in message or "unit of" in message]
        if causes:
            cause = f"The likely cause: {causes[0]}"
        else:
            uncalibrated = any(channel.calibration is None for channel in model.channels)
            cause = (
                f"Likely, {UNCALIBRATED}"
                if uncalibrated
                else "The usual causes are a missing material, or a calibration of another set-up"
            )
            cause += "; or the given prior is too strong" * (
                options.method != "two-step" and not options.priors.is_automatic
            )
        messages.append(f"{misfit}. {cause}")
    return messages
