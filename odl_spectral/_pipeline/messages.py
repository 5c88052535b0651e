"""What the user should know about a finished reconstruction."""

import re
from collections.abc import Sequence

from .._results.record import Run, pooled_fit
from .._scanner.diagnosis import misfit_message
from .._solvers.stopping import cap_message
from .options import Options

_SETTLED = 40  # iterations, after which the default solver's misfit is the model's


def run_messages(runs: Sequence[Run], options: Options) -> list[str]:
    """Of a stack's slices, each kind of message is given once."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for row, run in enumerate(runs):
        for message in run.warnings:
            kinds.setdefault(re.sub(r"[-+\d.,e ]*\d", "", message), []).append((row, message))
    messages = [
        found[0][1]
        + (f" (slice {found[0][0]}{f', and {len(found) - 1} more' * (len(found) > 1)})" if len(runs) > 1 else "")
        for found in kinds.values()
    ]
    converged = all(run.converged for run in runs)
    if options.tolerance > 0 and not converged:
        messages.append(cap_message(options.iterations))
    # Early iterates, CPD and the blur of FBP miss the data for reasons that are not the model's.
    has_settled = converged or (options.method == "preconditioned" and max(run.iterations for run in runs) >= _SETTLED)
    if options.method in ("preconditioned", "ncpd") and has_settled and (misfit := misfit_message(pooled_fit(runs))):
        messages.append(misfit)
    return messages
