"""The default method: penalised weighted least squares, minimised by preconditioned conjugate gradients."""

import functools
import math

import numpy as np

from ..._compute import scratch
from ..._compute.arrays import blocks, dot
from ..._compute.blockwise import advance, mixed
from ..._errors import InputError
from ..._model.equivalent import waterlike
from ..._physics.materials import attenuations
from ..._scan.thinning import doubled, halved, halved_support, of_some_views
from ..._statistics.information import precision, typical_covariance
from ..._statistics.likelihood import Likelihood
from ..._statistics.ray_fit import decomposed
from ..._types import State
from ..history import History, record_metrics
from ..state import iterate
from .data_term import RobustLikelihood
from .discretisation import Discretisation, mean_weight, surveyed
from .passes import Linearise, linearised
from .penalty import NOT_FINITE, Penalty, whitening
from .preconditioner import Preconditioner

ROUND = 5  # steps on one linearisation
# The quadratic above the penalty is too stiff at edges, which makes them creep. These two make up for that.
_AHEAD = 0.6  # of the last step: how far ahead of the images that quadratic is taken
_OVER = 1.3  # times the step to its minimum
_FIRST_WEIGHT = 0.1  # on the penalty of the first round, which knows of no edges yet
_COLD_ROUNDS = 2  # that are linearised at each ray's own best fit, since the images are still too far off
_COARSEST = 56  # pixels, or bins, that are still halved for a start
_COARSE_TOLERANCE, _COARSE_STEPS = 2e-3, 150
_FINER = 4.0  # by which halving the pixels lowers the variance of their error
_BASIS_SLACK = 10  # times the tolerance, for a single material, whose image is far noisier than the attenuation
_ENERGIES = (0.75, 1.5)  # times the mean detected one, at which the images must settle
_RATES = (0.3, 0.7)  # by which the change is taken to fall from round to round, at the least and the most
_SURVEYED, _LEAST_VIEWS = 2**16, 16  # rays and views, from which Γ and the mean weight are estimated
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
        wanted: tuple[slice, ...] = (),
        linearise: Linearise = linearised,
    ) -> None:
        """It takes over `start`. Only the `wanted` part of the images has to settle."""
        self._likelihood, self._support, self._smoothing = likelihood, support, smoothing
        self._history, self._tolerance, self._wanted, self._linearise = history, tolerance, wanted, linearise
        self._noise = typical_covariance(likelihood)
        self._levels = precision(likelihood).levels
        self._round_start = np.multiply(start, support, out=start)
        self._changes = np.zeros(len(_ENERGIES) + len(start))
        self.iteration, self.converged, self._cold = 0, False, _COLD_ROUNDS * ROUND
        self._decomposed = functools.cache(decomposed)
        self._paths: list[np.ndarray] = []  # of the surveyed rays, through the images that start the next round
        self.discretisation = Discretisation(0.0, np.zeros_like(self._noise))

    @property
    def images(self) -> np.ndarray:
        return mixed(self._penalty.root, self._components) if self.iteration % ROUND else self._round_start

    def step(self) -> None:
        if self.iteration == 0 and self._cold and not self._round_start.any():
            self._start_from_half_the_resolution()
        if self.iteration % ROUND == 0:
            self._begin_round()
        if self.iteration == 0 or not self._is_first_round:
            advance(ahead := scratch.copy(self._components), 1, self._move, _AHEAD * (self.iteration >= self._cold))
            self._penalty.reweight(ahead, _FIRST_WEIGHT if self._is_first_round else 1.0)
            del ahead
        self._descend()
        if (self.iteration + 1) % ROUND == 0:
            self._end_round()
        self.iteration += 1

    @property
    def _is_first_round(self) -> bool:
        return self.iteration < min(self._cold, ROUND)

    def _start_from_half_the_resolution(self) -> None:
        acquisition, shape = self._likelihood.model.acquisition, self._support.shape
        if not acquisition.can_change_grid or min(*shape[:2], *(part[-1] for part in acquisition.shapes)) < _COARSEST:
            return
        coarse = halved(self._likelihood)
        support = halved_support(self._support, coarse.model.grid.shape)
        ends = ((range(n)[run], 1 + (m < n)) for run, n, m in zip(self._wanted, shape, support.shape, strict=False))
        wanted = tuple(slice(run.start // step, -(-run.stop // step)) for run, step in ends)
        given = self._smoothing, _COARSE_TOLERANCE, None, wanted, self._linearise
        iterate(run := AutomaticRun(coarse, coarse.model.zeros(), support, *given), _COARSE_STEPS)
        self._round_start = doubled(run.images, shape)
        self._round_start *= self._support
        self.discretisation = Discretisation(run.discretisation.epsilon, run.discretisation.covariance / _FINER)
        self._cold = 0

    def skip_first_round(self) -> None:
        """For a start that already fits the data."""
        self._cold = 0
        self._survey(self._round_start)

    def _term(self, likelihood: Likelihood) -> RobustLikelihood:
        points = self._decomposed(likelihood) if self.iteration < self._cold else None
        return RobustLikelihood(likelihood, self._noise, self.discretisation.covariance, points)

    @functools.cached_property
    def _sample(self) -> Likelihood:
        acquisition = self._likelihood.model.acquisition
        shapes = [rays.shape for rays in acquisition.sets]
        step = min(sum(map(math.prod, shapes)) // _SURVEYED, *(shape[0] // _LEAST_VIEWS for shape in shapes))
        if step < 2 or not acquisition.can_change_grid:
            return self._likelihood
        return of_some_views(self._likelihood, [slice(None, None, step)] * len(shapes))

    def _survey(self, images: np.ndarray) -> float:
        """Renew the `discretisation`, and return the misfit."""
        self._paths = self._sample.model.acquisition.projector.forward(images)
        self.discretisation, misfit = surveyed(self._term(self._sample), images, self._paths)
        return misfit

    def _begin_round(self) -> None:
        self._paths = self._paths or self._sample.model.acquisition.projector.forward(self._round_start)
        root, count = whitening(mean_weight(self._term(self._sample), self._paths)), len(self._noise)
        self._paths = []
        self._hessian, sums = self._linearise(self._term(self._likelihood), root, self._round_start)
        materials = self._likelihood.model.materials
        self._penalty = Penalty(root, sums[count:], materials, self._support, self._smoothing, self._levels)
        self._components, self._gradient = mixed(np.linalg.inv(root), self._round_start), sums[:count]
        self._move, self._change = (scratch.zeros(self._components.shape, sums.dtype) for _ in range(2))

    def _descend(self) -> None:
        """The data term's gradient is kept up to date, and `_change` is what `_move` adds to it."""
        penalty, move = self._penalty, self._move
        gradient = penalty.gradient(self._components)
        gradient += self._gradient
        gradient *= self._support
        direction = Preconditioner(penalty, self._support)(scratch.copy(gradient))
        slopes = np.array([dot(direction, gradient), dot(move, gradient)])
        del gradient
        change, curvatures = self._hessian(direction), np.zeros((2, 2))
        for a, (one, bend) in enumerate(((direction, change), (move, self._change))):
            force = penalty.gradient(one)
            force += bend
            for b, other in list(enumerate((direction, move)))[a:]:
                curvatures[a, b] = curvatures[b, a] = dot(other, force)
        if not np.isfinite(slopes + curvatures).all():
            raise InputError(NOT_FINITE)
        sizes = np.sqrt(np.where(np.diag(curvatures) > 0, np.diag(curvatures), np.inf))
        new, old = (
            -np.linalg.lstsq(curvatures / np.outer(sizes, sizes), slopes / sizes, 1e-5)[0] / sizes * _OVER
        ).tolist()
        for total, last, step in ((self._components, move, direction), (self._gradient, self._change, change)):
            advance(last, old, step, new)
            total += last

    def _end_round(self) -> None:
        del self._hessian, self._gradient, self._move, self._change
        images = mixed(self._penalty.root, self._components)
        misfit = self._survey(images)
        if not self._is_first_round:
            before, self._changes = self._changes, self._relative_changes(images)
            # Where no single ray tells the materials apart, a slow change hides behind the first fast ones.
            acquisition, rates = self._likelihood.model.acquisition, np.array(_RATES[1])
            if before.any() and all(len(acquisition.channels_of(n)) >= len(images) for n in acquisition.set_of):
                rates = np.clip(self._changes / np.maximum(before, 1e-30), *_RATES)
            to_go = float(np.max(self._changes * rates / (1 - rates)))
            self.converged = self._tolerance > 0 and to_go <= self._tolerance
        if self._history is not None and not self._is_first_round:
            fit = misfit * sum(math.prod(rays.shape) for rays in self._likelihood.model.acquisition.sets) ** 0.5
            metrics = {"change": float(self._changes.max()), "D_g": fit, "epsilon": self.discretisation.epsilon}
            record_metrics(self._history, images, iteration=self.iteration + 1, **metrics)
        if self._is_first_round and self._support.ndim == 3:
            images = _continued(images, self._penalty.is_seen()) * self._support
        if self.iteration < self._cold and self._likelihood.model.acquisition.has_narrow_channel():
            self._fill_rim(images)
        if self.iteration < self._cold:  # the images may have been altered since the survey
            self._paths = []
        if self.iteration + 1 == self._cold:
            self._decomposed.cache_clear()
        self._round_start = images
        del self._penalty, self._components

    def _fill_rim(self, images: np.ndarray) -> None:
        """With water that attenuates as much, beyond the circle that all channels scan.

        Smoothing alone would carry the mix of materials out into the air, from where it takes long to return.
        """
        model = self._likelihood.model
        radii = [np.inf if rays is None else rays.scanned_radius for rays in model.acquisition.rays]
        mu, rays = self._likelihood.mean_attenuations[np.argmax(radii)], model.acquisition.rays[np.argmin(radii)]
        assert rays is not None
        rim = np.broadcast_to(model.grid.distance_from(rays.axis) > min(radii), self._support.shape)
        images[:, rim] = np.outer(np.eye(len(mu))[waterlike(model)], mu @ images[:, rim]) / mu[waterlike(model)]

    def _relative_changes(self, images: np.ndarray) -> np.ndarray:
        """In this round: of a soft and a hard monochromatic image, and of each material's share in the attenuation."""
        model, inside = self._likelihood.model, self._support[self._wanted]
        if inside.ndim == 3:  # a volume may reach beyond the cone
            inside = inside & self._penalty.is_seen()[self._wanted]
        moved = np.subtract(images, self._round_start, out=scratch.empty(images.shape, images.dtype))
        now, moved = (
            _moments(part[:, *self._wanted], inside) for part in (images, self.discretisation.pixel_means(moved))
        )
        energy = np.mean([spectrum.mean_energy for spectrum in model.spectra])
        shares = self._likelihood.water_lengths(np.eye(len(now)))
        monochromatic = [attenuations(model.materials, factor * energy) for factor in _ENERGIES]
        rows = [*(row / row[waterlike(model)] for row in monochromatic), *np.diag(shares)]
        level = max(shares @ now @ shares, _EMPTY**2)
        changes = np.sqrt([max(row @ moved @ row, 0) / max(row @ now @ row, level) for row in rows])
        changes[len(_ENERGIES) :] /= _BASIS_SLACK
        return changes

    def solution(self) -> np.ndarray:
        means = self.discretisation.pixel_means(self.images)
        return np.multiply(means, self._support, out=means)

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
        self._round_start, self._paths = scratch.copy(state["images"]), []
        self.iteration, self.converged = ROUND * int(state["rounds"]), bool(state["converged"])
        self._cold, self._changes = int(state["cold"]), state["changes"]
        self.discretisation = Discretisation(float(state["epsilon"]), state["covariance"])


def _moments(images: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The mean of x xᵀ over the pixels `inside`."""
    parts = ((images[:, run] * inside[run]).reshape(len(images), -1).astype(float) for run in blocks(inside.shape))
    return np.sum([np.einsum("an,bn->ab", part, part) for part in parts], axis=0) / max(np.count_nonzero(inside), 1)


def _continued(volumes: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """With the last voxels that are seen repeated to both ends. The penalty would keep the false edge there."""
    count = is_seen.shape[2]
    first, last = is_seen.argmax(axis=2, keepdims=True), count - 1 - is_seen[..., ::-1].argmax(axis=2, keepdims=True)
    return np.take_along_axis(volumes, np.clip(np.arange(count), first, last)[None], axis=3)
