"""The public `reconstruct` and `sweep`: from a scan to images."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._errors import InputError, positive, whole
from .._findings import report, taking_notes, warn
from .._io.files import PathLike
from .._odl.binning import bin_scan
from .._odl.scan import Scan, check_is_scan, scan_origin
from .._results.record import run_messages
from .._results.result import Result, record_of
from .._solvers.constraints import Constraint
from .._solvers.pdhg.priors.denoiser import Denoise
from .._solvers.pdhg.priors.penalties import Penalty
from .._types import Client, Support
from .batch import Batch
from .cluster import worker_bytes
from .options import Request, check_options
from .remote_jobs import check_portable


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
    """Reconstruct the basis material images of a scan, or of each slice of a stack.

    The images x are fitted to all sinograms at once through the polychromatic model g, so the spectra need not share
    rays. With no option there is nothing to tune. Faults of the detector are corrected, the noise is estimated from the
    readings, and the images minimise penalised weighted least squares::

        min_x  ½ Σ_rays (A x - p̂)ᵀ W (A x - p̂)  +  R(x)

    Here A x are a ray's path lengths through the materials, p̂ their estimate from its readings, and W its statistical
    weight. R is an edge-preserving penalty on the materials' structure tensor.

    A prior of your own (`gamma`, `constraints`, `penalties` or `denoiser`) replaces R. The data term is then plain
    least squares on the readings as they are, unless `weights` says otherwise. With `gamma`, that is the paper's
    problem::

        min_x  ½ ‖g(x) - data‖²    subject to  TV(f) ≤ γ  and  f ≥ 0,  for the image f at 100 keV

    Parameters
    ----------
    scan : Scan
        The model and its readings, from `load_scan`, `simulate` or `Scan`.
    method : {"preconditioned", "ncpd", "cpd", "two-step"}, optional
        The default, ``"preconditioned"``, is penalised weighted least squares as above. With a prior of your own it is
        the primal-dual solver of the function `preconditioned`. ``"ncpd"`` is the paper's non-convex primal-dual
        algorithm, and ``"cpd"`` its convex counterpart, which keeps the beam hardening. ``"two-step"`` decomposes each
        ray and then uses filtered backprojection, which needs every ray in every channel.
    gamma : float, optional
        The bound γ on the `total_variation` of the 100 keV image, in 1/cm. ``"ncpd"`` and ``"cpd"`` choose one from
        the data if none is given.
    iterations : int, optional
        The most iterations to run, by default 2000. Reaching it before the tolerance gives a warning.
    tolerance : float, optional
        The relative change that may still be to come when the run stops. The default of 5e-4 is about 0.5 HU in water,
        and 0 turns the rule off.
    client : dask.distributed.Client, optional
        A cluster, over which a stack's slices or a volume's views are spread.
    smoothing : float, optional
        A factor on the automatic choice, by default 1. 2 gives less noise, and 0.5 more detail.
    constraints : sequence of Constraint, optional
        Bounds on monochromatic or basis images, in place of `gamma`.
    penalties : sequence of (odl.functionals.Functional, odl.Operator), optional
        Pairs (g, L) that each add g(L x), as in `preconditioned`. They combine with `gamma` and `constraints`, and in a
        stack they act on each slice.
    denoiser : callable, optional
        A function from an array ``[material, *image]`` to a cleaner one, as a plug-and-play prior. Alone and with
        ``weights="likelihood"``, it may be given larger images than yours, which hold all that the rays see, or parts
        of a volume.
    support : "circle", bool array or None, optional
        The pixels that may differ from zero: by default the scanned circle, or a mask, or None for all. ``"ncpd"`` and
        ``"cpd"`` always use all, as in the paper.
    weights : {"likelihood", "uniform", "statistical"}, optional
        The data term: the noise model, plain least squares, or least squares with each ray weighted by its counts. The
        default is ``"likelihood"``, but ``"uniform"`` beside a prior of your own and in the paper's methods.
    corrections : bool, optional
        Whether faults of the detector and the tube are found and corrected, as by default. That happens only under the
        likelihood, and ``result.findings`` lists them.
    cutoff : float, optional
        For ``"two-step"``: where the Hann window ends, as a share of the detector's Nyquist frequency.
    bin : int, optional
        For a quick look: the counts of so many bins and rows are summed, and the pixels made as many times wider.
        Bounds are those for the scan's own pixels, and are scaled to these. The default is 1.
    memory : float, optional
        In bytes, by default most of what is free. A volume that needs more keeps its arrays in temporary files, beside
        `output` if that is given, and comes out the same. Two-step and a denoiser work through it in parts.
    output : str or path, optional
        An HDF5 file to save the result in. The run then keeps checkpoints beside it, from which the same call resumes
        after an interruption, and a stack is never held in memory.
    overwrite : bool, optional
        Whether `output` may replace an existing file. The default is False.
    progress : bool, optional
        Whether to show a progress bar. The default is False.

    Returns
    -------
    Result
        The basis images, with monochromatic images and concentrations on request, how well they fit, and the findings.

    Raises
    ------
    InputError
        If an option is wrong, two do not go together, or the spectra cannot tell the materials apart.
    DivergenceError
        If the solver diverges. No such image is ever returned.

    Warns
    -----
    SpectralWarning
        For each kind of finding, such as a corrected fault, a likely mistake in the scan's description, or a misfit.

    See Also
    --------
    measure : Concentrations in a region, with error bars.
    sweep : Several values of `smoothing` or `gamma` in one go.
    preconditioned, ncpd : The solvers in ODL's style.

    References
    ----------
    B. Chen, Z. Zhang, D. Xia, E. Y. Sidky and X. Pan, "Non-convex primal-dual algorithm for image reconstruction in
    spectral CT", Comput. Med. Imaging Graph. 87, 101821, 2021.

    Examples
    --------
    A water disc reads 0 HU and 1000 mg/ml, with no beam hardening:

    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=4)  # 80 and 140 kVp, 32 x 32 pixels
    >>> disc = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 90, (1, 0))])
    >>> result = osp.reconstruct(osp.simulate(model, disc, photons=1e6))
    >>> result.converged
    True
    >>> middle = osp.Ellipse((0, 0), 50, [1]).mask(model.space)
    >>> abs(osp.region_statistics(result.monochromatic(70.0, "HU"), middle).mean) < 5
    True
    >>> round(osp.region_statistics(result.concentration("water"), middle).mean, -2)
    1000.0
    """
    request = Request(
        method=method,
        gamma=gamma,
        iterations=iterations,
        tolerance=tolerance,
        smoothing=smoothing,
        constraints=constraints,
        penalties=penalties,
        denoiser=denoiser,
        support=support,
        weights=weights,
        corrections=corrections,
        cutoff=cutoff,
        bin=bin,
        memory=memory,
    )
    outputs = None if output is None else [Path(output)]
    (result,) = _run(scan, [request], client=client, outputs=outputs, overwrite=overwrite, progress=progress)
    _warn_of_findings(result)
    return result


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
    """Reconstruct a scan with each of several values of `gamma`, or of `smoothing`.

    Each value starts from the images of the one before, unless they run side by side on a `client`.

    Parameters
    ----------
    scan : Scan
        The model and its readings.
    gammas : sequence of float, optional
        Different bounds on the total variation of the 100 keV image, in 1/cm.
    smoothing : sequence of float, optional
        Different factors on the automatic choice, in place of `gammas`.
    method : {"preconditioned", "ncpd", "cpd"}, optional
        As in `reconstruct`.
    iterations : int, optional
        The most iterations for each value, by default 2000.
    tolerance : float, optional
        That of the stopping rule, by default 5e-4.
    client : dask.distributed.Client, optional
        A cluster, over which the values and a stack's slices are spread.
    support : "circle", bool array or None, optional
        The pixels that may differ from zero, by default the scanned circle.
    weights : {"likelihood", "uniform", "statistical"}, optional
        The data term, as in `reconstruct`.
    corrections : bool, optional
        Whether faults are corrected under the likelihood, as by default.
    bin : int, optional
        So many bins and rows are summed, for a quick look. The default is 1.
    memory : float, optional
        The bytes for one job, by default most of what is free.
    output : str or path, optional
        A folder, which receives ``gamma-<value>.h5`` or ``smoothing-<value>.h5`` for each value, with checkpoints.
    overwrite : bool, optional
        Whether those may replace existing files. The default is False.
    progress : bool, optional
        Whether to show a progress bar. The default is False.

    Returns
    -------
    list of Result
        One for each value, in their order.

    See Also
    --------
    save_contact_sheet : Draw the results side by side.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"), photons=1e5)
    >>> sharp, smooth = osp.sweep(scan, smoothing=[0.5, 2.0])
    >>> osp.total_variation(smooth.basis[1]) < osp.total_variation(sharp.basis[1])
    True
    """
    if (gammas is None) == (smoothing is None):
        raise InputError("a sweep needs either gammas or a list for smoothing")
    common = Request(
        method=method,
        iterations=iterations,
        tolerance=tolerance,
        support=support,
        weights=weights,
        corrections=corrections,
        bin=bin,
        memory=memory,
    )
    if smoothing is None:
        name = "gamma"
        values = _check_values(name, "gammas", gammas)
        requests = [dataclasses.replace(common, gamma=value) for value in values]
    else:
        name = "smoothing"
        values = _check_values(name, "smoothing", smoothing)
        requests = [dataclasses.replace(common, smoothing=value) for value in values]

    outputs = None
    if output is not None:
        outputs = [Path(output, f"{name}-{repr(value).removesuffix('.0')}.h5") for value in values]
    results = _run(scan, requests, client=client, outputs=outputs, overwrite=overwrite, progress=progress)
    for value, result in zip(values, results, strict=True):
        _warn_of_findings(result, prefix=f"{name} = {value:g}: ")
    return results


def _check_values(name: str, list_name: str, given: object) -> list[float]:
    """Return the values of a sweep, which must be positive and different."""
    values = [positive(name, value) for value in given] if isinstance(given, Iterable) else []
    if not values or len(set(values)) < len(values):
        raise InputError(f"{list_name} must be a list of different numbers, not {given!r}")
    return values


def _run(
    scan: Scan,
    requests: Sequence[Request],
    *,
    client: Client | None,
    outputs: list[Path] | None,
    overwrite: bool,
    progress: bool,
) -> list[Result]:
    """Bin the scan if that is asked for, check the requests against it, and solve them as one batch."""
    check_is_scan(scan)
    first = requests[0]
    if whole("bin", first.bin) > 1:
        scan = bin_scan(scan, first.bin, first.wants_corrections)
    on_workers = worker_bytes(client)
    options = [check_options(scan, request, on_workers) for request in requests]
    batch = Batch(scan, options, outputs, overwrite)
    if client is not None:
        check_portable(options[0])
    with taking_notes() as notes:
        for finding in scan_origin(scan).before_binning:
            report(finding)
        return batch.run(client, progress, notes)


def _warn_of_findings(result: Result, prefix: str = "") -> None:
    """Give one warning for each kind of finding from solving."""
    for message in run_messages(record_of(result).runs, bool(result.slices)):
        warn(prefix + message)
