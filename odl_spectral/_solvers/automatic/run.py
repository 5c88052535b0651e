"""The default method: penalised weighted least squares, minimised by preconditioned conjugate gradients."""

import numpy as np

from ..._compute.arrays import dot, mix, ratio, rms
from ..._errors import InputError
from ..._model.acquisition import over_blocks
from ..._model.decomposition import decomposed
from ..._model.equivalent import waterlike
from ..._model.information import precision, typical_covariance
from ..._model.likelihood import Likelihood
from ..._model.thinning import doubled, halved, halved_support
from ..._physics.materials import attenuations
from ..._types import State
from ..history import History, record_metrics
from ..state import iterate
from ..terms.robust_likelihood import RobustLikelihood
from .discretisation import Discretisation, discretisation
from .penalty import NOT_FINITE, Penalty
from .preconditioner import Preconditioner

ROUND = 5  # steps on one linearisation
_FIRST_WEIGHT = 0.1  # on the penalty of the first round, which knows of no edges yet
_COLD_ROUNDS = 2  # that are linearised at each ray's own best fit, since the images are still too far off
_COARSEST = 56  # pixels, or bins, that are still halved for a start
_COARSE_TOLERANCE, _COARSE_STEPS = 1e-2, 150
_FINER = 4.0  # by which halving the pixels lowers the variance of their error
_BASIS_SLACK = 10  # times the tolerance, for a single material, whose image is far noisier than the attenuation
_ENERGIES = (0.75, 1.5)  # times the mean detected one, at which the images must settle
_RATES = (0.35, 0.7)  # by which the change is taken to fall from round to round, at the least and the most
_EMPTY = 0.01  # of water's attenuation: the least object against which a change is measured


class AutomaticRun:
    """Minimises ½‖B x - d‖² + R(x), for a `RobustLikelihood` and a `Penalty`.

    Each round linearises the model at the images. Each step replaces R by the quadratic above it, and minimises that
    over the plane of the preconditioned gradient and the last step. A run from zero starts at the solution for half the
    resolution. At the coarsest one, two cold rounds are linearised at each ray's own best fit, and the first of them
    keeps its first quadratic.

    Attributes
    ----------
    discretisation
        As the last round's residual showed it.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: np.ndarray,
        support: np.ndarray,
        smoothing: float,
        tolerance: float,
        history: History | None,
        wanted: slice = slice(None),
    ) -> None:
        """Of a volume, only the `wanted` slices have to settle."""
        self._likelihood, self._support, self._smoothing = likelihood, support, smoothing
        self._history, self._tolerance, self._wanted = history, tolerance, wanted
        self._noise = typical_covariance(likelihood)
        self._levels = precision(likelihood).levels
        self.images = self._round_start = start * support
        self._changes = np.zeros(len(_ENERGIES) + len(start))
        self.iteration, self.converged, self._cold = 0, False, _COLD_ROUNDS * ROUND
        self.discretisation = Discretisation(0.0, np.zeros_like(self._noise))

    def step(self) -> None:
        if self.iteration == 0 and self._cold and not self.images.any():
            self._start_from_half_the_resolution()
        if self.iteration % ROUND == 0:
            self._begin_round()
        if self.iteration == 0 or not self._is_first_round:
            self._penalty.reweight(self.images, _FIRST_WEIGHT if self._is_first_round else 1.0)
        self._descend()
        self.iteration += 1
        if self.iteration % ROUND == 0:
            self._end_round()

    @property
    def _is_first_round(self) -> bool:
        return self.iteration < min(self._cold, ROUND)

    def _start_from_half_the_resolution(self) -> None:
        acquisition, shape = self._likelihood.model.acquisition, self._support.shape
        if not acquisition.can_change_grid or min(*shape[:2], *(part[-1] for part in acquisition.shapes)) < _COARSEST:
            return
        coarse = halved(self._likelihood)
        support = halved_support(self._support, coarse.model.grid.shape)
        wanted, step = range(shape[-1])[self._wanted], 1 + (support.shape[-1] < shape[-1])
        slices = slice(wanted.start // step, -(-wanted.stop // step))
        run = AutomaticRun(coarse, coarse.model.zeros(), support, self._smoothing, _COARSE_TOLERANCE, None, slices)
        iterate(run, _COARSE_STEPS)
        self.images = self._round_start = doubled(run.images, shape) * self._support
        self.discretisation = Discretisation(run.discretisation.epsilon, run.discretisation.covariance / _FINER)
        self._cold = 0

    def skip_first_round(self) -> None:
        """For a start that already fits the data."""
        self._cold = 0
        term, residuals = self._linearised()
        self.discretisation = discretisation(term, self.images, residuals)

    def _linearised(self) -> tuple[RobustLikelihood, list[np.ndarray]]:
        """The data term at the images, and its residuals."""
        likelihood = self._likelihood
        paths = likelihood.model.acquisition.projector.forward(self.images)
        point = (
            [likelihood.physical(part) for part in paths] if self.iteration >= self._cold else decomposed(likelihood)
        )
        likelihood = likelihood.sharpened(point, paths) if self.iteration >= self._cold else likelihood
        term = RobustLikelihood(likelihood, point, self._noise, self.discretisation.covariance)
        del point
        return term, term.residuals(paths)

    def _begin_round(self) -> None:
        self._term, self._residuals = self._linearised()
        self._penalty = Penalty(self._term, self._support, self._smoothing, self._levels)
        self._move = np.zeros((len(self.images), self._support.size), self.images.dtype)
        self._change = [np.zeros_like(part) for part in self._residuals]

    def _descend(self) -> None:
        term, penalty, residuals, shape = self._term, self._penalty, self._residuals, self.images.shape
        force = penalty.gradient(penalty.components(self.images))
        gradient = mix(penalty.root.T, term.gradient(residuals)).reshape(force.shape) + force
        direction = Preconditioner(penalty, self._support)(gradient * self._support.ravel())
        del gradient
        moves = direction, self._move
        changes = term.along(term.changes(mix(penalty.root, direction).reshape(shape))), self._change
        # These come from projections alone, so the step is downhill even if a user's projector has a wrong adjoint.
        slopes = np.array([sum(map(dot, changes[a], residuals)) + dot(moves[a], force) for a in range(2)])
        curvatures = np.zeros((2, 2))
        for a in range(2):
            force = penalty.gradient(moves[a])
            for b in range(a + 1):
                curvatures[a, b] = curvatures[b, a] = sum(map(dot, changes[a], changes[b])) + dot(moves[b], force)
        if not np.isfinite(slopes + curvatures).all():
            raise InputError(NOT_FINITE)
        sizes = np.sqrt(np.where(np.diag(curvatures) > 0, np.diag(curvatures), np.inf))
        new, old = (-np.linalg.lstsq(curvatures / np.outer(sizes, sizes), slopes / sizes, 1e-5)[0] / sizes).tolist()

        def advance(row: int, views: slice) -> None:
            change = self._change[row][views]
            change *= old
            change += new * changes[0][row][views]
            residuals[row][views] += change

        over_blocks(advance, term.sets)
        self._move = new * direction + old * self._move
        self.images = self.images + mix(penalty.root, self._move).reshape(shape)

    def _end_round(self) -> None:
        is_first = self.iteration <= min(self._cold, ROUND)
        self.discretisation = discretisation(self._term, self.images, self._residuals)
        if not is_first:
            before, self._changes = self._changes, self._relative_changes()
            rates = np.clip(self._changes / np.maximum(before, 1e-30), *_RATES) if before.any() else _RATES[1]
            to_go = float(np.max(self._changes * rates / (1 - rates)))
            self.converged = self._tolerance > 0 and to_go <= self._tolerance
        if self._history is not None and not is_first:
            fit = ratio(sum(map(dot, self._residuals, self._residuals)) / 2, self._term.size)
            metrics = {"change": float(self._changes.max()), "D_g": fit, "epsilon": self.discretisation.epsilon}
            record_metrics(self._history, self.images, iteration=self.iteration, **metrics)
        if is_first and self._support.ndim == 3:
            self.images = _continued(self.images, self._penalty.is_seen) * self._support
        self._round_start = self.images
        del self._term, self._residuals, self._penalty, self._move, self._change

    def _relative_changes(self) -> np.ndarray:
        """In this round: of a soft and a hard monochromatic image, and of each material's share in the attenuation."""
        model, inside = self._likelihood.model, self._support[..., self._wanted]
        moved = self.discretisation.pixel_means(self.images - self._round_start)
        now, moved = (part[..., self._wanted][:, inside] for part in (self.images, moved))
        energy, shares = (
            np.mean([s.mean_energy for s in model.spectra]),
            self._likelihood.water_lengths(np.eye(len(now))),
        )
        images = [attenuations(model.materials, factor * energy) for factor in _ENERGIES]
        rows = [*(row / row[waterlike(model)] for row in images), *np.diag(shares)]
        level = max(rms(mix(shares, now)), _EMPTY)
        changes = np.array([rms(mix(row, moved)) / max(rms(mix(row, now)), level) for row in rows])
        changes[len(images) :] /= _BASIS_SLACK
        return changes

    def solution(self) -> np.ndarray:
        return self.discretisation.pixel_means(self.images) * self._support

    def fitted_paths(self) -> list[np.ndarray]:
        return self._likelihood.model.acquisition.paths(self.images)

    def state(self) -> State:
        """That at the start of this round, which is all that the round depends on."""
        rounds = {
            "images": self._round_start,
            "rounds": self.iteration // ROUND,
            "converged": self.converged,
            "cold": self._cold,
            "changes": self._changes,
        }
        return rounds | vars(self.discretisation)

    def restore(self, state: State) -> None:
        self.images = self._round_start = state["images"]
        self.iteration, self.converged = ROUND * int(state["rounds"]), bool(state["converged"])
        self._cold, self._changes = int(state["cold"]), state["changes"]
        self.discretisation = Discretisation(float(state["epsilon"]), state["covariance"])


def _continued(volumes: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """With the last voxels that are seen repeated to both ends. The penalty would keep the false edge there."""
    count = is_seen.shape[2]
    first, last = is_seen.argmax(axis=2, keepdims=True), count - 1 - is_seen[..., ::-1].argmax(axis=2, keepdims=True)
    return np.take_along_axis(volumes, np.clip(np.arange(count), first, last)[None], axis=3)
