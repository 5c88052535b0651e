"""The options of a reconstruction, checked before any long work."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._choices import METHODS, WEIGHTS
from .._compute.memory import Solver, check_memory, free_bytes, needed_bytes
from .._errors import InputError, non_negative, one_of, positive, whole
from .._odl.model import SpectralModel, forward_of, job_model
from .._odl.preconditioned import resolve_support
from .._odl.scan import Scan
from .._physics.materials import PAPER_ENERGY
from .._scan.parts import has_slabs, slab_count, slabs
from .._solvers.constraints import Constraint, rebinned
from .._solvers.pdhg.priors.denoiser import Denoise
from .._solvers.pdhg.priors.penalties import Penalty
from .._solvers.problem import Priors, checked_priors
from .._solvers.stopping import ITERATIONS, TOLERANCE
from .._solvers.two_step import matching_views
from .._statistics.separation import check_separable
from .._types import Cuts, Support

_ROOMY = 1.5  # times the estimate, which leaves room for corrections and for an object wider than the image


@dataclass(frozen=True, eq=False)
class Options:
    method: str
    priors: Priors
    iterations: int
    tolerance: float
    support: np.ndarray
    weights: str | None
    cutoff: float | None
    corrections: bool
    may_grow: bool
    slabs: int = 0  # in which a volume is solved, each from only the rays that see it; 0 is the scan as it is
    bin: int = 1
    in_bands: bool = False  # whether those parts are `bands`
    cuts: Cuts | None = None  # of the band that one job solves
    memory: float | None = None  # to which a job is held, if its arrays may not all fit

    @property
    def solver(self) -> Solver:
        return "two-step" if self.method == "two-step" else "default" if self.priors.is_automatic else "given prior"

    @property
    def statistical(self) -> bool:
        return self.weights == "statistical"

    @property
    def is_likely(self) -> bool:
        """Whether the readings count under the noise model."""
        return is_likely(self.method, self.priors.is_automatic, self.weights)

    def described(self) -> dict[str, object]:
        """In plain values, for a result to record."""
        priors = self.priors
        return {
            "method": self.method,
            "automatic": priors.is_automatic,
            "smoothing": priors.smoothing,
            "constraints": [] if priors.is_automatic else [dataclasses.asdict(bound) for bound in priors.constraints],
            "penalties": [f"{type(g).__name__} of {type(L).__name__}" for g, L in priors.penalties],
            "denoiser": priors.denoiser and getattr(priors.denoiser, "__qualname__", type(priors.denoiser).__name__),
            "weights": self.weights,
            "iterations": self.iterations,
            "tolerance": self.tolerance,
            "cutoff": self.cutoff,
            "corrections": self.corrections,
            "bin": self.bin,
            "parts": max(self.slabs, 1),
            "support pixels": int(self.support.sum()),
        }


def is_likely(method: str, is_automatic: bool, weights: str | None) -> bool:
    """A given prior, or one of the paper's methods, means least squares unless `weights` say otherwise."""
    if weights is not None:
        return one_of("weights", weights, WEIGHTS) == "likelihood"
    return {"two-step": True, "preconditioned": is_automatic}.get(one_of("method", method, METHODS), False)


def job_bytes(model: SpectralModel, solver: Solver = "given prior") -> float:
    shapes = [space.shape for space in model.range]
    sets = len(forward_of(model).acquisition.sets)
    return needed_bytes(model.space.shape, shapes, sets, len(model.materials), model.space.dtype, solver)


def volume_plan(model: SpectralModel, solver: Solver, here: float, on_workers: float) -> tuple[int, float | None]:
    """In how many parts a volume is solved, and the `Options.memory`.

    The default keeps one problem if it can, with its arrays in files. Workers then need room only for their views.
    """
    if solver != "default":
        return slab_count(model, min(here, on_workers), solver), None
    if (count := slab_count(model, here, "streamed")) > 1:
        here = min(here, on_workers)
        count = slab_count(model, here, "streamed")
    return count, here if _ROOMY * max(part.bytes for part in slabs(model, count)) > here else None


def checked_options(
    scan: Scan,
    *,
    method: str,
    iterations: int | None,
    tolerance: float | None,
    support: Support,
    weights: str | None,
    smoothing: float = 1.0,
    corrections: bool = True,
    gamma: float | None = None,
    constraints: Sequence[Constraint] | None = None,
    penalties: Sequence[Penalty] | None = None,
    denoiser: Denoise | None = None,
    cutoff: float | None = None,
    memory: float | None = None,
    on_workers: float = math.inf,
    bin: int = 1,
) -> Options:
    """`on_workers` is the memory that a job has on a cluster."""
    if not isinstance(scan, Scan):
        raise InputError(f"scan must be a Scan, from load_scan or Scan(model, data), not {type(scan).__name__}")
    model = job_model(scan.model)
    method = one_of("method", method, METHODS)
    weights = None if weights is None else one_of("weights", weights, WEIGHTS)
    if method in ("ncpd", "cpd") and weights == "likelihood":
        raise InputError(f'method "{method}" is least squares, as in the paper; "preconditioned" takes the likelihood')
    if not penalties:
        check_separable(forward_of(model))
    if method in ("ncpd", "cpd") and not (support is None or isinstance(support, str)):
        raise InputError(f'method "{method}" takes no support; "preconditioned" and "two-step" do')
    if method != "preconditioned" and (penalties is not None or denoiser is not None):
        raise InputError(f'method "{method}" takes no penalties and no denoiser; "preconditioned" does')
    if method == "two-step":
        given = {
            "gamma": gamma,
            "constraints": constraints,
            "iterations": iterations,
            "tolerance": tolerance,
            "smoothing": None if smoothing == 1 else smoothing,
        }
        for name in (name for name, value in given.items() if value is not None):
            raise InputError(f'method "two-step" does not iterate, so it takes no {name}; cutoff sets its smoothing')
        if cutoff is not None and positive("cutoff", cutoff) > 1:
            raise InputError(f"cutoff is a share of the detector's Nyquist frequency, at most 1, not {cutoff}")
        matching_views(forward_of(model))
        priors = Priors()
    elif cutoff is not None:
        raise InputError('cutoff applies only to method "two-step"')
    elif method != "preconditioned" and gamma is None and constraints is None:
        priors = Priors((Constraint(energy=PAPER_ENERGY),), smoothing=positive("smoothing", smoothing))
    else:
        is_weighted = weights not in (None, "likelihood")
        priors = checked_priors(model, gamma, constraints, penalties, denoiser, smoothing, is_weighted)
    resolved = tuple(rebinned(bound, bin, model.space.ndim) for bound in priors.constraints)
    priors = dataclasses.replace(priors, constraints=resolved)
    is_papers = len(resolved) == 1 and resolved[0].energy and resolved[0].nonnegative and resolved[0].gamma != math.inf
    if method in ("ncpd", "cpd") and not is_papers:
        raise InputError(
            f'method "{method}" takes one finite bound on a non-negative monochromatic image; '
            'other constraints need method "preconditioned"'
        )
    if not isinstance(corrections, bool | np.bool_):
        raise InputError(f"corrections must be True or False, not {corrections!r}")
    under_likelihood = is_likely(method, priors.is_automatic, weights)
    # Penalties, bounds and a given support belong to the user's own grid.
    is_free = priors.is_automatic or not (priors.penalties or priors.constraints)
    may_grow = under_likelihood and is_free and (support is None or isinstance(support, str))
    if memory is not None:
        memory = positive("memory, in bytes,", memory)
    options = Options(
        method,
        priors,
        ITERATIONS if iterations is None else whole("iterations", iterations),
        TOLERANCE if tolerance is None else non_negative("tolerance", tolerance),
        resolve_support(model, support),
        weights,
        cutoff and float(cutoff),
        under_likelihood and bool(corrections),
        may_grow,
        bin=bin,
    )
    if not (may_grow and has_slabs(forward_of(model).acquisition)):
        check_memory(job_bytes(model), memory)
        return options
    count, limit = volume_plan(model, options.solver, memory or free_bytes(), math.inf if memory else on_workers)
    return dataclasses.replace(options, slabs=count, in_bands=method == "two-step" and count > 1, memory=limit)
