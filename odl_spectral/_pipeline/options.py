"""The options of a reconstruction: what the user asks for, and what that means once it is checked."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._choices import METHODS, WEIGHTS
from .._compute.memory import Solver, check_memory, free_bytes
from .._errors import InputError, non_negative, one_of, positive, whole
from .._odl.model import SpectralModel, forward_of, job_model
from .._odl.preconditioned import resolve_support
from .._odl.scan import Scan, check_is_scan
from .._physics.materials import PAPER_ENERGY
from .._solvers.constraints import Constraint, rescale_bound
from .._solvers.given_priors import Priors, check_priors
from .._solvers.pdhg.priors.denoiser import Denoise
from .._solvers.pdhg.priors.penalties import Penalty
from .._solvers.stopping import ITERATIONS, TOLERANCE
from .._solvers.two_step import matching_views
from .._statistics.separation import check_separable
from .._types import Cuts, Support
from .planning import job_bytes, plan_volume

PAPER_METHODS = ("ncpd", "cpd")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options as the user gave them, not yet checked. `reconstruct` describes each."""

    method: str = "preconditioned"
    gamma: float | None = None
    iterations: int | None = None
    tolerance: float | None = None
    smoothing: float = 1.0
    constraints: Sequence[Constraint] | None = None
    penalties: Sequence[Penalty] | None = None
    denoiser: Denoise | None = None
    support: Support = "circle"
    weights: str | None = None
    corrections: bool = True
    cutoff: float | None = None
    bin: int = 1
    memory: float | None = None

    @property
    def has_own_support(self) -> bool:
        """Whether the support is a mask on the user's pixels."""
        return not (self.support is None or isinstance(self.support, str))

    @property
    def wants_corrections(self) -> bool:
        """Whether faults are to be corrected, which happens only under the likelihood."""
        is_automatic = all(prior is None for prior in (self.gamma, self.constraints, self.penalties, self.denoiser))
        return bool(self.corrections) and uses_likelihood(self.method, is_automatic, self.weights)


@dataclass(frozen=True, eq=False)
class Options:
    """The checked options. A checkpoint's fingerprint has each field under its name, so the names are a stored format.

    Attributes
    ----------
    support
        The mask of the pixels that may differ from zero.
    corrections
        Whether faults are corrected.
    may_grow
        Whether the image may be enlarged to hold the whole object.
    slabs
        The number of parts in which a volume is solved, each from only the rays that see it. They are bands if
        `in_bands`. It is 0 for a scan that is solved as it is, such as a slice or a stack.
    bin
        By how much the scan has been binned.
    in_bands
        Whether those parts are bands of the detector's rows, and not slabs of the volume.
    cuts
        Those of the band that one job solves.
    memory
        The bytes to which a job is held by keeping arrays in files, or None if all fit.
    """

    method: str
    priors: Priors
    iterations: int
    tolerance: float
    support: np.ndarray
    weights: str | None
    cutoff: float | None
    corrections: bool
    may_grow: bool
    slabs: int = 0
    bin: int = 1
    in_bands: bool = False
    cuts: Cuts | None = None
    memory: float | None = None

    @property
    def solver(self) -> Solver:
        """The kind of solver, as far as its memory and the causes of its misfit go."""
        if self.method == "two-step":
            return "two-step"
        return "default" if self.priors.is_automatic else "given prior"

    @property
    def is_one_volume(self) -> bool:
        """Whether the scan is a volume that is solved in one piece."""
        return self.slabs == 1

    @property
    def statistical(self) -> bool:
        """Whether least squares weights each ray by its counts."""
        return self.weights == "statistical"

    @property
    def uses_likelihood(self) -> bool:
        """Whether the readings count under the noise model."""
        return uses_likelihood(self.method, self.priors.is_automatic, self.weights)

    def describe(self) -> dict[str, object]:
        """Return the options as plain values, for a result to record."""
        priors = self.priors
        denoiser = None
        if priors.denoiser is not None:
            denoiser = getattr(priors.denoiser, "__qualname__", type(priors.denoiser).__name__)
        return {
            "method": self.method,
            "automatic": priors.is_automatic,
            "smoothing": priors.smoothing,
            "constraints": [] if priors.is_automatic else [dataclasses.asdict(bound) for bound in priors.constraints],
            "penalties": [f"{type(g).__name__} of {type(L).__name__}" for g, L in priors.penalties],
            "denoiser": denoiser,
            "weights": self.weights,
            "iterations": self.iterations,
            "tolerance": self.tolerance,
            "cutoff": self.cutoff,
            "corrections": self.corrections,
            "bin": self.bin,
            "parts": max(self.slabs, 1),
            "support pixels": int(self.support.sum()),
        }


def uses_likelihood(method: str, is_automatic: bool, weights: str | None) -> bool:
    """Tell whether the data term is the likelihood, or else least squares.

    A given prior, or one of the paper's methods, means least squares unless `weights` say otherwise.
    """
    if weights is not None:
        return one_of("weights", weights, WEIGHTS) == "likelihood"
    method = one_of("method", method, METHODS)
    return method == "two-step" or (method == "preconditioned" and is_automatic)


def check_options(scan: Scan, request: Request, worker_bytes: float = math.inf) -> Options:
    """Check a request against the scan, before any long work. `worker_bytes` is the memory of a job on a cluster."""
    check_is_scan(scan)
    model = job_model(scan.model)
    method = one_of("method", request.method, METHODS)
    weights = None if request.weights is None else one_of("weights", request.weights, WEIGHTS)
    request = dataclasses.replace(request, method=method, weights=weights)

    if not request.penalties:  # they may settle what the spectra leave open
        check_separable(forward_of(model))
    _check_method_takes(request)
    priors = _priors_of(model, request)
    if not isinstance(request.corrections, bool | np.bool_):
        raise InputError(f"corrections must be True or False, not {request.corrections!r}")
    memory = None if request.memory is None else positive("memory, in bytes,", request.memory)

    under_likelihood = uses_likelihood(method, priors.is_automatic, weights)
    has_own_prior = not priors.is_automatic and bool(priors.penalties or priors.constraints)
    is_tied_to_pixels = has_own_prior or request.has_own_support
    options = Options(
        method=method,
        priors=priors,
        iterations=ITERATIONS if request.iterations is None else whole("iterations", request.iterations),
        tolerance=TOLERANCE if request.tolerance is None else non_negative("tolerance", request.tolerance),
        support=resolve_support(model, request.support),
        weights=weights,
        cutoff=None if request.cutoff is None else float(request.cutoff),
        corrections=under_likelihood and bool(request.corrections),
        may_grow=under_likelihood and not is_tied_to_pixels,
        bin=int(request.bin),
    )
    return _fit_into_memory(model, options, memory, worker_bytes)


def _check_method_takes(request: Request) -> None:
    """Refuse the options that the requested method has no use for."""
    method = request.method
    if method in PAPER_METHODS and request.weights == "likelihood":
        raise InputError(f'method "{method}" is least squares, as in the paper; "preconditioned" takes the likelihood')
    if method in PAPER_METHODS and request.has_own_support:
        raise InputError(f'method "{method}" takes no support; "preconditioned" and "two-step" do')
    if method != "preconditioned" and (request.penalties is not None or request.denoiser is not None):
        raise InputError(f'method "{method}" takes no penalties and no denoiser; "preconditioned" does')
    if method != "two-step":
        if request.cutoff is not None:
            raise InputError('cutoff applies only to method "two-step"')
        return

    for name in ("gamma", "constraints", "iterations", "tolerance", "smoothing"):
        value = getattr(request, name)
        is_default = value is None or (name == "smoothing" and value == 1)
        if not is_default:
            raise InputError(f'method "two-step" does not iterate, so it takes no {name}; cutoff sets its smoothing')
    if request.cutoff is not None and positive("cutoff", request.cutoff) > 1:
        raise InputError(f"cutoff is a share of the detector's Nyquist frequency, at most 1, not {request.cutoff}")


def _priors_of(model: SpectralModel, request: Request) -> Priors:
    """Return the request's priors, with their bounds scaled to the binned pixels."""
    if request.method == "two-step":
        matching_views(forward_of(model))  # refuses channels that do not share their rays
        return Priors()

    if request.method in PAPER_METHODS and request.gamma is None and request.constraints is None:
        priors = Priors((Constraint(energy=PAPER_ENERGY),), smoothing=positive("smoothing", request.smoothing))
    else:
        priors = check_priors(
            forward_of(model),
            model.domain,
            gamma=request.gamma,
            constraints=request.constraints,
            penalties=request.penalties,
            denoiser=request.denoiser,
            smoothing=request.smoothing,
            has_weights=request.weights not in (None, "likelihood"),
        )
    bounds = tuple(rescale_bound(bound, request.bin, model.space.ndim) for bound in priors.constraints)
    if request.method in PAPER_METHODS and not _is_the_papers_bound(bounds):
        raise InputError(
            f'method "{request.method}" takes one finite bound on a non-negative monochromatic image; '
            'other constraints need method "preconditioned"'
        )
    return dataclasses.replace(priors, constraints=bounds)


def _is_the_papers_bound(bounds: Sequence[Constraint]) -> bool:
    """Tell whether these are one finite or open bound on a non-negative monochromatic image."""
    if len(bounds) != 1:
        return False
    return bounds[0].energy is not None and bounds[0].nonnegative and bounds[0].gamma != math.inf


def _fit_into_memory(model: SpectralModel, options: Options, memory: float | None, worker_bytes: float) -> Options:
    """Plan the parts of a volume that can be cut, and refuse any other job that does not fit."""
    forward = forward_of(model)
    if not (options.may_grow and forward.acquisition.is_cone_beam):
        check_memory(job_bytes(forward), memory)
        return options
    if memory is None:
        plan = plan_volume(forward, options.solver, free_bytes(), worker_bytes)
    else:  # the user's limit holds on the workers too
        plan = plan_volume(forward, options.solver, memory)
    in_bands = options.method == "two-step" and plan.parts > 1
    return dataclasses.replace(options, slabs=plan.parts, in_bands=in_bands, memory=plan.limit)
