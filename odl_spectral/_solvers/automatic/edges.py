"""The automatic prior: total variation that lets go at the edges which the materials share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._compute import threads
from ..._compute.arrays import dot, mix, ratio, sampled
from ..._compute.differences import gradient, gradient_transpose, magnitude
from ..._physics.materials import is_contrast_agent
from ..primal_dual.priors.prior import Prior, ascent_momentum, ascent_reach
from ..terms.data_term import DataTerm
from ..terms.likelihood_term import LikelihoodTerm
from .edge_kernels import across, ascend, edge_normals, primal_images
from .edge_timing import EdgeTiming


class _Kind(NamedTuple):
    """λ in units of the push; the jump that halves w, and the slope below which the penalty is quadratic, in noise."""

    strength: float
    threshold: float
    softness: float = 0.0


# The best component carries the texture, and is rounded off so that it does not look waxy. The others carry little
# but noise. A material is freed by a small jump, since that is averaged along its edge; an agent is more often absent.
_BEST, _OTHER = _Kind(1.7, 0.3, 0.1), _Kind(3.0, 0.35)
_TISSUE, _AGENT = _Kind(2.5, 0.05), _Kind(2.8, 0.2)
_HANDED_OVER = 0.6  # of the other components' strength, where the materials' own variation does that work
_FLAT = 0.006  # of the noise: the slope of an area that counts as flat in `curvature`
_ASCENTS = 8
_LEAST_WEIGHT = 0.01  # across an edge; at zero, a pixel that edges enclose would be left to the noise
_WINDOW = 3.0  # pixels, over which a material's jump is averaged along an edge
_QUIET = 0.5  # no pixel's push counts as less than this share of the median, so that air is smoothed too
_UNSEEN = 0.3  # nor its curvature as less than this share, so that edges can form where few rays pass


class SharedEdges(Prior):
    """Σ_c λ_c Σ_pixels |D_c ∇f_c|, with D_c = I - (1 - w_c) n nᵀ.

    The images f_c are of two kinds. The *components* are the mixes of materials whose noise is independent and
    equal, from the best determined to the worst; their variation is what removes noise. The *materials* themselves
    are nearly all the worst component. Their variation settles what the data leave open in favour of edges at
    which few materials change. That is a guess, so it counts only in proportion to `doubt`, from 0 to 1.

    λ is a multiple of the noise that the data term pushes into each pixel. n is the normal of the edge that the
    components share, and w = 1 / (1 + (jump / threshold)²) frees the jump across it, so that a region keeps its
    mean. Along the edge the smoothing goes on. The weights come from the iterates, and then stay fixed.

    Attributes
    ----------
    root
        Images are `root` times their components.
    rows
        Each f_c in terms of the components.
    push, noise
        For each pixel, the standard deviation of the data term's gradient, and of the components with no prior.
    """

    def __init__(
        self,
        term: LikelihoodTerm,
        whitening: np.ndarray,
        contrast: np.ndarray,
        support: np.ndarray,
        smoothing: float,
        doubt: float,
        timing: EdgeTiming,
    ) -> None:
        """`whitening` is the solver's T, and `contrast` the covariance of the materials' jumps at edges."""
        dtype, count = term.targets[0].dtype, len(whitening)
        inverse = np.linalg.inv(root := np.linalg.cholesky(whitening))
        self.root = root @ np.linalg.eigh(inverse @ contrast @ inverse.T)[1][:, ::-1]
        self.rows = np.eye(count)
        other = _OTHER._replace(strength=_OTHER.strength * (1 - _HANDED_OVER * doubt))
        kinds = [_BEST] + [other] * (count - 1)
        if count > 1 and doubt > 0:
            self.rows = np.vstack([self.rows, self.root / np.linalg.norm(self.root, axis=1, keepdims=True)])
            own = [_AGENT if is_contrast_agent(material) else _TISSUE for material in term.likelihood.model.materials]
            kinds += [kind._replace(strength=kind.strength * doubt) for kind in own]
        strengths, self._thresholds, self._softness = np.array(kinds, dtype).T.copy()
        self._strengths, self._term, self.timing = strengths * smoothing, term, timing
        self._thresholds /= min(smoothing, 1.0) ** 0.5  # less smoothing leaves more noise, which must not become edges
        self._inside = support.reshape(-1, support.shape[-1]).astype(dtype)
        self._per_plane = support.shape[1] if support.ndim == 3 else 1
        self._duals = np.zeros((len(self.rows), support.ndim, *self._inside.shape), dtype)
        self._normals = np.zeros((support.ndim, *self._inside.shape), dtype)
        self._weights = np.ones((len(self.rows), *self._inside.shape), dtype)
        self.push, self.noise = np.ones((2, *self._inside.shape), dtype)
        overlap = self.rows @ self.rows.T
        shares = 1 / np.abs(overlap).sum(axis=1)
        self._unit_steps = shares / (
            4 * support.ndim * np.linalg.eigvalsh(overlap * np.sqrt(np.outer(shares, shares)))[-1]
        )
        self._lines = sampled(self._inside.shape)
        super().__init__(support, [self._duals], [self._duals[:, :, self._lines]])

    def adapt(
        self, iteration: int, images: np.ndarray, term: DataTerm, residuals: Sequence[np.ndarray], whitening: np.ndarray
    ) -> None:
        if self.timing.is_due(iteration, lambda: self._roughness(images)):
            if not self.timing.taken:
                self.measure_noise(residuals)
            self.find_edges(images, own=self.timing.taken > 0)
            self.timing.note_taken(iteration)

    def _roughness(self, images: np.ndarray) -> float:
        """The mean jump between neighbours over the noise, where no jump counts for more than the noise."""
        some = images.reshape(len(images), *self._inside.shape)[:, self._lines]
        components = mix(np.linalg.inv(self.root), some)
        jumps = magnitude(np.diff(components, append=components[..., -1:]))
        inside = self._inside[self._lines]
        return ratio(dot(np.minimum(jumps / self.noise[self._lines], 1), inside), float(inside.sum()))

    def reset(self, iteration: int) -> None:
        super().reset(iteration)
        self.timing.reset(iteration)
        self._weights[...] = 1

    def is_settled(self, iteration: int) -> bool:
        return self.timing.is_over(iteration)

    def measure_noise(self, residuals: Sequence[np.ndarray]) -> None:
        """From the noise model, or from the residual where that is larger, as it is along streaks."""
        curvature, seen, due = (part.reshape(self.push.shape) for part in self._term.pixel_sums(self.root, residuals))
        push, inside = np.sqrt(np.maximum(np.maximum(due, seen), 0)), self._inside > 0
        self.push[...] = np.maximum(push, max(_QUIET * float(np.median(push[inside])), 1e-3 * float(push.max()), 1e-12))
        self.noise[...] = self.push / np.maximum(
            curvature, max(_UNSEEN * float(np.median(curvature[inside])), 1e-3 * float(curvature.max()))
        )

    def _fields(self, images: np.ndarray) -> np.ndarray:
        """The components' gradients, ``[component, axis, line, sample]``."""
        fields = np.empty((len(images), *self._normals.shape), images.dtype)
        for field, row in zip(fields, np.linalg.inv(self.root), strict=True):
            field[...] = gradient(mix(row, images)).reshape(field.shape)
        return fields

    def find_edges(self, images: np.ndarray, own: bool) -> None:
        """With `own`, a material is freed only by its own jump, which is its regression on the best component's."""
        count, fields = len(images), self._fields(images)
        shared = np.empty_like(self.noise)
        threads.run(edge_normals, len(shared), 10 * fields.size, fields, self._normals, shared)
        jumps, thresholds = [shared] * len(self.rows), self._thresholds.copy()
        if not own:
            thresholds[count:] = thresholds[count - 1]
        elif len(self.rows) > count:
            products = np.einsum("ka...,a...->k...", fields, fields[0]).reshape(images.shape)
            sums = ndimage.gaussian_filter(products, _WINDOW, axes=range(1, images.ndim), truncate=3)
            sums = sums.reshape(count, *shared.shape)
            jumps[count:] = np.abs(mix(self.rows[count:], sums)) * (magnitude(fields[0]) / np.maximum(sums[0], 1e-30))
        for weight, jump, threshold in zip(self._weights, jumps, thresholds, strict=True):
            weight[...] = np.maximum(1 / (1 + np.minimum(jump / (threshold * self.noise), 1e3) ** 2), _LEAST_WEIGHT)

    def _across(self, fields: np.ndarray) -> np.ndarray:
        """D times one field for each f_c."""
        out = np.empty_like(fields)
        threads.run(across, len(self._inside), fields.size, fields, self._normals, self._weights, out)
        return out

    def _tau(self, metric: np.ndarray) -> float:
        return float(np.trace(metric) / np.sum(self.root**2))

    def proximal(self, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
        dtype, lines, work, tau = point.dtype, len(self._inside), self._duals.size, self._tau(metric)
        start, steps = point.reshape(len(point), *self._inside.shape), (self._unit_steps / tau).astype(dtype)
        ahead, damping = self._across(self._duals), steps * self._softness / self._strengths
        sets = self._normals, self._weights, self._strengths, self.push, damping, self.noise, self._per_plane

        def primal(rows: np.ndarray, out: np.ndarray) -> np.ndarray:
            """`rows` times the components that the duals give."""
            mixes = (rows @ np.linalg.inv(self.root)).astype(dtype), (tau * rows @ self.rows.T).astype(dtype)
            threads.run(primal_images, lines, work, start, *mixes, ahead, self._inside, self._per_plane, out)
            return out

        images = np.empty(self._weights.shape, dtype)
        for n in range(_ASCENTS):
            momentum = dtype.type(ascent_momentum(n) if n + 1 < _ASCENTS else 0)
            threads.run(ascend, lines, 3 * work, primal(self.rows, images), steps, momentum, *sets, self._duals, ahead)
        return primal(self.root, images[: len(point)]).reshape(point.shape)

    def curvature(self, images: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """The quadratic prior that smooths the components as this one does at `images`, with no guess at materials.

        Also its typical stiffness, ``[component, component]``: where there is no edge it is that times ∇ᵀ∇.
        """
        lengths = np.array([magnitude(field) for field in self._across(mix(self.rows, self._fields(images)))])
        stiffness = (
            self._strengths[:, None, None]
            * self.push
            / (lengths + (self._softness[:, None, None] + _FLAT) * self.noise)
        )

        stiffness[len(images) :] = 0

        def apply(components: np.ndarray) -> np.ndarray:
            fields = np.array([gradient(image) for image in mix(self.rows, components)]).reshape(self._duals.shape)
            forces = self._across(self._across(fields) * stiffness[:, None])
            return mix(
                self.rows.T, np.array([gradient_transpose(force.reshape(-1, *self.support.shape)) for force in forces])
            )

        return apply, self.rows.T * np.median(stiffness[:, self._inside > 0], axis=1) @ self.rows

    def dual_energy(self, metric: np.ndarray) -> float:
        steps = self._unit_steps * ascent_reach(_ASCENTS) / self._tau(metric)
        (changes,) = self.dual_changes()
        energy = sum(dot(part, part) / step for part, step in zip(changes, steps, strict=True))
        return energy * self._duals.size / changes.size

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | {
            "normals": self._normals,
            "weights": self._weights,
            "noise": self.noise,
            "push": self.push,
            "timing": self.timing.numbers,
        }
