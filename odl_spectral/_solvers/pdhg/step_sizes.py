"""Step 5, the step sizes: their balance, their shrinking, and the restart of a run that blows up.

An *energy* is a squared norm in one of the metrics of the `Preconditioner`. A *misfit* is the norm of the residuals.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from ..._compute.arrays import norm, sample_slice
from ..._errors import DivergenceError
from ..._model.forward import ForwardModel
from ..._types import State
from ..stopping import FIRST_CHECK, ROUND
from .linearisation.data_term import DataTerm
from .preconditioner import Preconditioner
from .priors.prior import Prior

_MARGIN = 1.4  # on the squared norm, which grows as the linearisation moves
_FIRST_RHO = 3.0  # gives the fastest first phase on the paper's scans
_LEAST_RHO = 0.05  # below it, the dual step stands still
_MOST_RHO = 100.0  # above it, the primal step stands still
_MOST_RHO_FOR_DATA = 8.0  # the most that the data's duals alone can ask for

_TEST_EVERY = 2 * ROUND  # iterations between routine tests of the step sizes, each of which costs a filtering
_TEST_AT = 2  # the iteration among those: just after a linearisation, where the norm changes
_ROUNDING_ULPS = 1000  # units in the last place, below which a move says nothing about the norm
_STALE_GROWTH = 2.0  # a norm that has grown by this factor is measured again; a passing tangent may have raised it
_RISE = 1.1  # a misfit that grows by more than this factor in one iteration has the step sizes tested

_BLOW_UP = 1.5  # a misfit of this many times the start's is a blow-up
_EARLY_BLOW_UP = 3.0  # the same before the first check: the first iterates overshoot by nature, and get more room
_RELAPSE = 5.0  # times the least misfit so far, which is a blow-up too if it also undoes half of all progress
_ROUNDING_MISFIT = 1e-3  # per ray; the misfit of an empty scan is only rounding, and may grow to this
_SHORTENING = 3  # the factor by which each restart shortens the primal step
_MOST_RESTARTS = 6  # steps that are 729 times shorter would take longer than any user waits


class StepSizes:
    """The dual step ρ, and the primal step τ = 1 / (ρ · margin · ‖K‖²), where K = F^½ D B T^½.

    Attributes
    ----------
    rho
        The dual step ρ.
    restarts
        How often the run has blown up.
    """

    def __init__(self, preconditioner: Preconditioner, squared_norm: float) -> None:
        self._preconditioner = preconditioner
        self._squared_norm = squared_norm  # ‖K‖², raised by each restart and whenever a move shows it to be larger
        self._measured_squared_norm = squared_norm  # what that was when it was last measured
        self.rho = _FIRST_RHO
        self.restarts = 0

    @property
    def shortening(self) -> int:
        """The factor by which all restarts together have shortened the primal step."""
        return _SHORTENING**self.restarts

    def primal_metric(self) -> np.ndarray:
        """Return the primal step τ T, ``[material, material]``."""
        return self._preconditioner.whitening / (self.rho * _MARGIN * self._squared_norm)

    def balance(self, move: np.ndarray, dual_energy: float, prior: Prior) -> None:
        """Move ρ halfway, on a log scale, to the ratio of the dual to the primal distance, as the PDLP solver does.

        `move` is the change of the images since the last check, and `dual_energy` is the energy of the change of the
        data's duals. The `prior` adds that of its own duals.
        """
        scale = _MARGIN * self._squared_norm
        image_energy = self._preconditioner.image_energy(move)
        # The data's duals also drift towards the part of the residual that no image explains, which needs no haste.
        dual_energy = min(dual_energy, _MOST_RHO_FOR_DATA**2 * image_energy * scale)
        dual_energy += prior.dual_energy(self._preconditioner.whitening / scale)
        if image_energy > 0 and dual_energy > 0:
            distance_ratio = math.sqrt(dual_energy / (image_energy * scale))
            halfway = math.sqrt(self.rho * distance_ratio)
            self.rho = float(np.clip(halfway, _LEAST_RHO, _MOST_RHO))

    def is_test_due(self, iteration: int) -> bool:
        """Return whether this `iteration` is one at which `shrink_if_too_long` is called as a routine."""
        return iteration % _TEST_EVERY == _TEST_AT

    def shrink_if_too_long(self, images: np.ndarray, move: np.ndarray, data_energy: float) -> None:
        """Raise ‖K‖² to the Rayleigh quotient of the last `move` of the `images`, if that is larger.

        `data_energy` is ‖F^½ D B move‖². Any mode for which the step is too long soon rules the move, so this is a
        power iteration that costs no projection.
        """
        rounding = _ROUNDING_ULPS * np.finfo(move.dtype).eps * norm([images])
        if norm([move]) > rounding:
            quotient = data_energy / self._preconditioner.image_energy(move)
            self._squared_norm = max(self._squared_norm, quotient)

    def refresh_norm(self) -> None:
        """Measure ‖K‖² again if moves have raised it far. After a restart, the steps stay short."""
        if self._squared_norm > _STALE_GROWTH * self._measured_squared_norm and self.restarts == 0:
            self._measured_squared_norm = self._preconditioner.estimate_squared_norm()
            self._squared_norm = self._measured_squared_norm

    def shorten(self) -> None:
        """Count a restart, and shorten the primal step."""
        self.restarts += 1
        self._squared_norm *= _SHORTENING

    def measure_norm_after_restart(self) -> None:
        """Measure ‖K‖² for a tangent that was reset, and keep the shortening that the restarts have brought."""
        self._squared_norm = self.shortening * self._preconditioner.estimate_squared_norm()

    def state(self) -> State:
        """Return the entries of the step sizes in a checkpoint."""
        return {
            "norm": self._squared_norm,
            "estimate": self._measured_squared_norm,
            "rho": self.rho,
            "retreats": self.restarts,
        }

    def restore(self, state: State) -> None:
        """Resume from what `state` returned."""
        self._squared_norm = float(state["norm"])
        self._measured_squared_norm = float(state["estimate"])
        self.rho = float(state["rho"])
        self.restarts = int(state["retreats"])


def estimate_first_norm(
    model: ForwardModel, term: DataTerm, preconditioner: Preconditioner, support: np.ndarray
) -> float:
    """Return ‖K‖² for the start of a run. Where possible, all slices and all values of γ share one estimate."""
    stand_in = term.stand_in_for_norm()
    if stand_in is None:
        return preconditioner.estimate_squared_norm()
    key = hashlib.sha256(support.tobytes()).digest()
    if key not in model.norms:
        model.norms[key] = Preconditioner(stand_in, support).estimate_squared_norm()
    return model.norms[key]


class DualDistance:
    """The distance that the data's duals cover between two checks, for `StepSizes.balance`.

    Attributes
    ----------
    marked
        Each channel's duals at the last check. To save memory, only a sample of the views is kept.
    """

    def __init__(self, preconditioner: Preconditioner, duals: Sequence[np.ndarray]) -> None:
        self._preconditioner = preconditioner
        self.marked = [dual[sample_slice(dual.shape)].copy() for dual in duals]

    def measure_and_mark(self, duals: Sequence[np.ndarray]) -> float:
        """Return the energy of the change of the `duals` since the last call, and remember them for the next."""
        energy = 0.0
        for channel, (dual, marked) in enumerate(zip(duals, self.marked, strict=True)):
            views = sample_slice(dual.shape)
            sample_energy = self._preconditioner.dual_energy(channel, views, dual[views] - marked)
            energy += sample_energy * len(dual) / len(marked)
            marked[...] = dual[views]
        return energy


class BlowUpDetector:
    """The misfits of a run, which show whether it has blown up, and the images from which it can then restart.

    Attributes
    ----------
    best_images
        The images with the least misfit at the end of a round, or the start if no round has ended.
    last_misfit
        The misfit of the iteration before.
    """

    def __init__(self, start: np.ndarray) -> None:
        self.best_images = start
        self.last_misfit = math.inf
        self._least_misfit = math.inf
        self._start_misfit = 0.0

    def set_start(self, residuals: Sequence[np.ndarray], data_norm: float) -> None:
        """Take the misfit against which a blow-up counts: that of the `residuals`, or of empty images if larger."""
        ray_count = sum(residual.size for residual in residuals)
        self._start_misfit = max(norm(residuals), data_norm, _ROUNDING_MISFIT * math.sqrt(ray_count))

    def has_blown_up(self, misfit: float, iteration: int) -> bool:
        """Return whether the `misfit` is far above that of the start, or far above the least so far, or NaN."""
        factor = _EARLY_BLOW_UP if iteration < FIRST_CHECK else _BLOW_UP
        relapse = max(_RELAPSE * self._least_misfit, self._start_misfit / 2)
        limit = min(factor * self._start_misfit, relapse)
        return not misfit <= limit  # unlike >, this is true for NaN

    def has_risen(self, misfit: float) -> bool:
        """Return whether the `misfit` is clearly above the last one."""
        return misfit > _RISE * self.last_misfit

    def keep_if_best(self, images: np.ndarray, misfit: float) -> None:
        """Note the `misfit` under a new linearisation, and keep a copy of the `images` if it is the least so far."""
        self.last_misfit = misfit
        if misfit < self._least_misfit:
            self._least_misfit = misfit
            self.best_images = images.copy()

    def state(self) -> State:
        """Return the detector's entries in a checkpoint."""
        misfits = np.array([self._start_misfit, self._least_misfit, self.last_misfit])
        return {"images": self.best_images, "misfits": misfits}

    def restore(self, state: State) -> None:
        """Resume from what `state` returned."""
        self.best_images[...] = state["images"]
        misfits = state["misfits"]
        self._start_misfit = float(misfits[0])
        self._least_misfit = float(misfits[1])
        self.last_misfit = float(misfits[2])


def raise_if_hopeless(iteration: int, steps: StepSizes, prior: Prior) -> None:
    """Raise `DivergenceError` for a run that has just blown up, unless another restart may help."""
    if prior.divergence_message is not None and steps.restarts > 0:
        raise DivergenceError(f"at iteration {iteration}, {prior.divergence_message}")
    if steps.restarts == _MOST_RESTARTS:
        raise DivergenceError(
            f"the solver diverged at iteration {iteration}, also with steps {steps.shortening} times "
            "shorter. Either a channel's own projector has a wrong adjoint, or the model is far from "
            "fitting the data: check the spectra, the units and the kind of data"
        )
