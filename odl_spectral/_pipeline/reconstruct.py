"""From a scan to images."""

from collections.abc import Sequence
from pathlib import Path

from .._errors import InputError, positive, warn
from .._io.files import PathLike
from .._results.result import Result
from .._scanner.diagnosis import misfit_message, width_message
from .._scanner.scan import Scan
from .._solvers.constraints import Constraint
from .._solvers.fast.priors.denoiser import Denoise
from .._solvers.fast.priors.penalties import Penalty
from .._solvers.stopping import cap_message
from .._types import Client, Support
from .batch import Batch
from .cluster import check_client, check_portable
from .options import Options, checked_options


def reconstruct(
    scan: Scan,
    method: str = "preconditioned",
    gamma: float | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    client: Client | None = None,
    *,
    constraints: Sequence[Constraint] | None = None,
    penalties: Sequence[Penalty] | None = None,
    denoiser: Denoise | None = None,
    support: Support = "circle",
    weights: str = "uniform",
    cutoff: float | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Find the basis images of a scan, or of each slice of a stack.

    Parameters
    ----------
    method
        ``"preconditioned"``, the paper's ``"ncpd"`` and ``"cpd"``, or its indirect method ``"two-step"``.
    gamma
        The paper's bound on the total variation of the 100 keV image. None chooses bounds from the data;
        ``result.constraints`` then tells which.
    iterations
        A cap, by default 2000. Reaching it before the tolerance gives a warning.
    tolerance
        Of the stopping rule (see `preconditioned`), by default 5e-4. 0 turns the rule off.
    client
        A `dask.distributed.Client`, over which slices are spread.
    constraints
        A list of `Constraint`, in place of `gamma`.
    penalties, denoiser
        Priors of your own, as in `preconditioned`. They replace the automatic one, and combine with `gamma` and
        `constraints`. In a stack they act on each slice.
    support
        The pixels that may differ from zero: ``"circle"`` for the scanned circle, a boolean image, or None for
        all. ``"ncpd"`` and ``"cpd"`` always use all, as in the paper.
    weights
        ``"uniform"`` for plain least squares, or ``"statistical"`` to weight each ray by its counts.
    cutoff
        For ``"two-step"``, where the Hann window ends, as a share of the detector's Nyquist frequency.
    output
        An HDF5 file to save the result in. The run then keeps checkpoints beside it, from which the same
        call resumes after an interruption, and a stack is never held in memory.
    overwrite
        Whether `output` may replace an existing file.
    progress
        Show a progress bar.
    """
    options = checked_options(
        scan,
        method=method,
        gamma=gamma,
        iterations=iterations,
        tolerance=tolerance,
        constraints=constraints,
        penalties=penalties,
        denoiser=denoiser,
        support=support,
        weights=weights,
        cutoff=cutoff,
    )
    return _run(scan, [options], None if output is None else [Path(output)], overwrite, client, progress)[0]


def sweep(
    scan: Scan,
    gammas: Sequence[float],
    *,
    method: str = "preconditioned",
    iterations: int | None = None,
    tolerance: float | None = None,
    client: Client | None = None,
    support: Support = "circle",
    weights: str = "uniform",
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Result]:
    """`reconstruct` for each of `gammas`, in that order. `save_contact_sheet` draws the results.

    `output` is a folder, which receives ``gamma-<value>.h5`` for each.
    """
    values = [positive("gamma", gamma) for gamma in gammas] if hasattr(gammas, "__iter__") else []
    if not values or len(set(values)) < len(values):
        raise InputError(f"gammas must be a list of different numbers, not {gammas!r}")
    options = [
        checked_options(
            scan,
            method=method,
            gamma=gamma,
            iterations=iterations,
            tolerance=tolerance,
            support=support,
            weights=weights,
        )
        for gamma in values
    ]
    outputs = (
        None if output is None else [Path(output, f"gamma-{repr(gamma).removesuffix('.0')}.h5") for gamma in values]
    )
    return _run(scan, options, outputs, overwrite, client, progress)


def _run(
    scan: Scan,
    options: list[Options],
    outputs: list[Path] | None,
    overwrite: bool,
    client: Client | None,
    progress: bool,
) -> list[Result]:
    batch = Batch(scan, options, outputs, overwrite)
    if client is not None:
        check_client(client)
        check_portable(options[0])
    if message := width_message(scan if scan.slices is None else scan.slice(scan.slices // 2), options[0].support):
        warn(message)
    results = batch.run(client, progress)
    for result, chosen in zip(results, options, strict=True):
        which = f"gamma = {chosen.priors.constraints[0].gamma:g}: " if len(results) > 1 else ""
        if chosen.tolerance > 0 and not result.converged:
            warn(which + cap_message(chosen.iterations))
        # Early iterates, CPD and the blur of FBP miss the data for reasons that are not the model's.
        has_settled = result.converged or (chosen.method == "preconditioned" and result.iterations >= 40)
        if chosen.method in ("preconditioned", "ncpd") and has_settled and (message := misfit_message(result.fit)):
            warn(which + message)
    return results
