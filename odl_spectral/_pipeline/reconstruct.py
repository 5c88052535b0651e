"""From a scan to images."""

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._errors import InputError, noting_warnings, positive, warn, whole
from .._findings import noting_findings, report
from .._io.files import PathLike
from .._odl.binning import binned
from .._odl.scan import Scan, source_of
from .._results.record import run_messages
from .._results.result import Result, record_of
from .._solvers.constraints import Constraint
from .._solvers.pdhg.priors.denoiser import Denoise
from .._solvers.pdhg.priors.penalties import Penalty
from .._types import Client, Support
from .batch import Batch
from .cluster import check_portable, worker_bytes
from .options import Options, checked_options, is_likely


def reconstruct(
    scan: Scan,
    method: str = "preconditioned",
    gamma: float | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    client: Client | None = None,
    *,
    smoothing: float = 1.0,
    constraints: Sequence[Constraint] | None = None,
    penalties: Sequence[Penalty] | None = None,
    denoiser: Denoise | None = None,
    support: Support = "circle",
    weights: str | None = None,
    corrections: bool = True,
    cutoff: float | None = None,
    bin: int = 1,
    memory: float | None = None,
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
        The paper's bound on the total variation of the 100 keV image. With no prior and no `weights`, the default
        method fits the readings under their own noise, and chooses its smoothing from the data.
    iterations
        A cap, by default 2000. Reaching it before the tolerance gives a warning.
    tolerance
        Of the stopping rule (see `preconditioned`), by default 5e-4. 0 turns the rule off.
    client
        A `dask.distributed.Client`, over which a stack's slices or a volume's views are spread.
    smoothing
        Scales the automatic choice: 2 gives less noise, and 0.5 more detail.
    constraints
        A list of `Constraint`, in place of `gamma`.
    penalties, denoiser
        Priors of your own, as in `preconditioned`. They replace the automatic one, and combine with `gamma` and
        `constraints`. In a stack they act on each slice. With ``weights="likelihood"``, a denoiser alone may be given
        larger images than yours, which hold all that the rays see, or parts of a volume.
    support
        The pixels that may differ from zero: ``"circle"`` for the scanned circle, a boolean image, or None for
        all. ``"ncpd"`` and ``"cpd"`` always use all, as in the paper.
    weights
        ``"uniform"`` for plain least squares, ``"statistical"`` to weight each ray by its counts, or
        ``"likelihood"`` for the noise model, which beside a given prior is `NegativeLogLikelihood`. None is
        ``"likelihood"`` for the automatic method and for two-step, and ``"uniform"`` beside any given prior.
    corrections
        Whether to find and correct faults of the detector and the tube. They are made only under the noise model;
        ``result.findings`` lists them.
    cutoff
        For ``"two-step"``, where the Hann window ends, as a share of the detector's Nyquist frequency.
    bin
        For a quick look: sums the counts of so many bins and rows, and makes the pixels as many times wider. Bounds
        are those for the scan's own pixels, and are scaled to these.
    memory
        In bytes, by default most of what is free. A volume that needs more keeps its arrays in temporary files, beside
        `output` if that is given, and comes out the same. Two-step and a denoiser work through it in parts.
    output
        An HDF5 file to save the result in. The run then keeps checkpoints beside it, from which the same
        call resumes after an interruption, and a stack is never held in memory.
    overwrite
        Whether `output` may replace an existing file.
    progress
        Show a progress bar.
    """
    is_automatic = all(prior is None for prior in (gamma, constraints, penalties, denoiser))
    scan = _binned(scan, bin, bool(corrections) and is_likely(method, is_automatic, weights))
    options = checked_options(
        scan,
        method=method,
        gamma=gamma,
        iterations=iterations,
        tolerance=tolerance,
        constraints=constraints,
        penalties=penalties,
        smoothing=smoothing,
        denoiser=denoiser,
        support=support,
        weights=weights,
        corrections=corrections,
        cutoff=cutoff,
        memory=memory,
        on_workers=worker_bytes(client),
        bin=int(bin),
    )
    return _run(scan, [options], [""], None if output is None else [Path(output)], overwrite, client, progress)[0]


def sweep(
    scan: Scan,
    gammas: Sequence[float] | None = None,
    *,
    smoothing: Sequence[float] | None = None,
    method: str = "preconditioned",
    iterations: int | None = None,
    tolerance: float | None = None,
    client: Client | None = None,
    support: Support = "circle",
    weights: str | None = None,
    corrections: bool = True,
    bin: int = 1,
    memory: float | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Result]:
    """`reconstruct` for each of `gammas`, or of `smoothing`, in that order. `save_contact_sheet` draws the results.

    Each value starts from the images of the one before, unless they run side by side on a `client`.
    `output` is a folder, which receives ``gamma-<value>.h5`` or ``smoothing-<value>.h5`` for each.
    """
    if (gammas is None) == (smoothing is None):
        raise InputError("a sweep needs either gammas or a list for smoothing")
    name, given = ("gamma", gammas) if smoothing is None else ("smoothing", smoothing)
    values = [positive(name, value) for value in given] if isinstance(given, Iterable) else []
    if not values or len(set(values)) < len(values):
        raise InputError(
            f"{'gammas' if smoothing is None else name} must be a list of different numbers, not {given!r}"
        )
    scan = _binned(scan, bin, bool(corrections) and is_likely(method, gammas is None, weights))
    common = functools.partial(
        checked_options,
        scan,
        method=method,
        iterations=iterations,
        tolerance=tolerance,
        support=support,
        weights=weights,
        corrections=corrections,
        memory=memory,
        on_workers=worker_bytes(client),
        bin=int(bin),
    )
    options = [common(gamma=value) if smoothing is None else common(smoothing=value) for value in values]
    outputs = (
        None if output is None else [Path(output, f"{name}-{repr(value).removesuffix('.0')}.h5") for value in values]
    )
    return _run(scan, options, [f"{name} = {value:g}: " for value in values], outputs, overwrite, client, progress)


def _binned(scan: Scan, size: int, corrections: bool) -> Scan:
    return binned(scan, size, corrections) if whole("bin", size) > 1 and isinstance(scan, Scan) else scan


def _run(
    scan: Scan,
    options: list[Options],
    names: list[str],
    outputs: list[Path] | None,
    overwrite: bool,
    client: Client | None,
    progress: bool,
) -> list[Result]:
    batch = Batch(scan, options, outputs, overwrite)
    if client is not None:
        check_portable(options[0])
    with noting_warnings() as heard, noting_findings() as found:
        for finding in source_of(scan).before_binning:
            report(finding)
        results = batch.run(client, progress, heard, found)
    for result, name in zip(results, names, strict=True):
        for message in run_messages(record_of(result).runs, bool(result.slices)):
            warn(name + message)
    return results
