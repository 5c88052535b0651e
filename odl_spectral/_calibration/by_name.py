"""Calibrating on a scan of which only some uniform materials are known, by name.

The terms are fitted so that flat parts of the two-step images take those materials' values, and air zero. All other
pixels follow the terms freely. With more channels than materials, each ray's own misfit counts too.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize

from .._compute.arrays import combine, mix, rms
from .._compute.differences import magnitude
from .._errors import InputError
from .._findings import warn
from .._model.forward import ForwardModel
from .._physics.calibration import Calibration
from .._physics.materials import Material, as_materials, attenuations
from .._physics.transmission import Transmission
from .._scan.scan import ArrayScan
from .._tomo.projectors import built_in_projector
from .pile_up import LEAST, is_open
from .sketch import Sketch
from .terms import PILE_UP, Terms

# From round to round, a pixel must lie ever closer to a material to count as it. The unit is the bulk's attenuation.
_CLOSENESS = (0.5, 0.2, 0.1, 0.05, 0.03, 0.02, 0.012, 0.008, 0.008, 0.008)
_OTHERS_FROM = 3  # the round from which the bulk is right enough to look for the other materials
_NEAR = 0.2  # of its contrast to the bulk: how far another material may at first be from its value
_FAR, _SEARCHES = 0.5, 4  # the same in the mean of the channels, for so many rounds in which it is not found
_EDGE = 0.04  # of the bulk's attenuation over two pixels, beyond the noise: a pixel with more slope is near an edge
_AIR_WEIGHT, _RAY_WEIGHT = 0.3, 0.3
_DAMPING, _TRIES = 0.05, 4  # the first damping is relative to the misfit, for changes of a usual size
_ROUGH_VIEWS, _ROUGH_TERMS = 30, ("hardening", "air_level", "far scatter")
_MORE_STEPS, _SETTLED = 10, 0.99
_SCATTER_PASSES = 2
_LEAST_PIXELS = 6
_LEFT = 0.03  # of the bulk's attenuation: a fit that leaves the bulk more uneven than this explains little
_LEAST_BULK = 0.15  # of the object's flat pixels


def fit_by_name(scan: ArrayScan, made_of: Sequence[Material | str]) -> list[Calibration]:
    if not isinstance(made_of, list | tuple) or not made_of:
        raise InputError(f'made_of must be a list such as ["water", "bone"], the bulk first, not {made_of!r}')
    basis = {material.name: material for material in scan.model.materials}
    named = as_materials([basis.get(entry, entry) if isinstance(entry, str) else entry for entry in made_of])
    fit = _Fit(scan, named)
    for n, closeness in enumerate(_CLOSENESS):
        fit.label(closeness, n)
        fit.improve()
    for _ in range(_MORE_STEPS):
        if fit.improve() > _SETTLED:
            break
    return fit.finished()


def in_basis(material: Material, model: ForwardModel) -> np.ndarray:
    """The basis values that come closest to a material's attenuation, at the energies that the channels detect."""
    energies = np.concatenate([spectrum.energies for spectrum in model.spectra])
    shares = np.concatenate(
        [spectrum.weights.reshape(-1, spectrum.energies.size).mean(axis=0) for spectrum in model.spectra]
    )
    weights = np.sqrt(shares * (energies > 0.5 * np.average(energies, weights=shares))) / material.attenuation(energies)
    columns = np.transpose([weights * part.attenuation(energies) for part in model.materials])
    return np.linalg.lstsq(columns, weights * material.attenuation(energies))[0]


class _Fit:
    def __init__(self, scan: ArrayScan, named: Sequence[Material]) -> None:
        model = scan.model
        self._named, self._sketch = named, Sketch(model, scan.readings)
        self._terms = [
            Terms(channel, rays, model.materials)
            for channel, rays in zip(scan.model.channels, model.acquisition.rays, strict=True)
        ]
        self._cuts, self._has_pile_up = np.cumsum([len(terms.names) for terms in self._terms]), is_open(model)
        self._low, self._high, self._usual, self._pull, self._start = (
            np.concatenate(
                [*(getattr(terms, name) for terms in self._terms), [getattr(PILE_UP, name)] * self._has_pile_up]
            )
            for name in ("low", "high", "usual", "pull", "start")
        )
        # Images are compared by their attenuation at each channel's mean energy, over the bulk's.
        targets = np.array([in_basis(material, model) for material in named])
        seen = np.array([attenuations(model.materials, spectrum.mean_energy) for spectrum in model.spectra])
        self._seen = seen / (seen @ targets[0])[:, None] / len(seen) ** 0.5
        self._targets = targets @ self._seen.T
        self._paths: np.ndarray | None = None
        self._bulk, self._damping = targets[0], _DAMPING
        self._values = self._rough_start()
        self._state = self._evaluate(self._values)
        self.counts = np.zeros(len(named))

    def _transmission(self, channel: int, values: np.ndarray) -> Transmission:
        terms = self._terms[channel]
        calibration = terms.calibration(np.split(values, self._cuts)[channel])
        return self._sketch.transmission(terms.spectrum(calibration), calibration)

    def _evaluate(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """The paths, their readings, the map from those to paths, the images ``[channel, x, y]``, and the data."""
        data = self._data(values)
        paths, g, inverse = self._sketch.decompose(
            [self._transmission(n, values) for n in range(len(self._terms))], self._paths
        )
        return paths, g, inverse, mix(self._seen, self._sketch.images(paths)), data

    def _data(self, values: np.ndarray) -> np.ndarray:
        """The share of counts that pile-up takes is the last of the values."""
        return self._sketch.undo_pile_up(values[-1]) if self._has_pile_up else self._sketch.data

    def label(self, closeness: float, round_: int) -> None:
        """Choose each pixel's material, and how much it counts."""
        self._paths, _, _, images, _ = self._state
        level, inside = images.sum(axis=0) / len(images) ** 0.5, self._sketch.inside
        body = inside & (
            level
            > 0.3 * np.quantile(level[inside], 0.9 if np.mean(level[inside] > 0.1 * level.max()) > 0.15 else 0.995)
        )
        bulk = float(np.median(level[body])) if body.any() else 0.0
        slope = 2 * ndimage.gaussian_gradient_magnitude(level, 1.0)
        flat = inside & ~ndimage.binary_dilation(
            slope > _EDGE * bulk + 2 * np.quantile(slope[body], 0.3) if body.any() else inside
        )
        if (flat & body).sum() < _LEAST_PIXELS:
            raise InputError(f"the scan shows no flat region that could be '{self._named[0].name}'")
        # At first the bulk is wherever most of the object is, whatever its value.
        smooth = ndimage.gaussian_filter(images * flat, 1.5, axes=(1, 2)) / np.maximum(
            ndimage.gaussian_filter(flat * 1.0, 1.5), 1e-6
        )
        centre = self._targets[0] * (bulk if round_ == 0 else 1)
        apart = magnitude(smooth - centre[:, None, None]) / (bulk if round_ == 0 else 1)
        scale = max(closeness, 1.5 * float(np.quantile(apart[flat & body], 0.25)))
        self._wanted, self._weights = np.zeros_like(images), np.zeros_like(level)
        self._claim(0, flat & body, apart / scale, 1.0)
        self.unevenness, self.share = (
            float(np.quantile(apart[flat & body], 0.25)),
            float(self.counts[0] / (flat & body).sum()),
        )
        for n, target in enumerate(self._targets[1:] if round_ >= _OTHERS_FROM else [], start=1):
            apart = magnitude(smooth - target[:, None, None]) / (_NEAR * np.linalg.norm(target - self._targets[0]))
            near = inside & ndimage.binary_erosion(
                magnitude(images - target[:, None, None]) < 1.5 * _NEAR * np.linalg.norm(target - self._targets[0]),
                iterations=2,
            )
            if near.sum() < _LEAST_PIXELS and round_ < _OTHERS_FROM + _SEARCHES:
                # Scatter can put it far off, most of all in the difference between the channels.
                contrast = (target - self._targets[0]).sum() / len(images) ** 0.5
                near = inside & ndimage.binary_erosion(np.abs((level - 1) / contrast - 1) < _FAR, iterations=2)
                apart = np.zeros_like(apart)
            self._claim(n, near, np.where(flat, apart, 0.5), 0.5 / max(float(np.linalg.norm(target)), 1))
        air = flat & (np.abs(level) < 0.1 * bulk) & (self._weights == 0)
        self._weights[air] = _AIR_WEIGHT / max(air.sum(), 100) ** 0.5

    def _claim(self, material: int, pixels: np.ndarray, apart: np.ndarray, weight: float) -> None:
        trust = 1 / (1 + apart[pixels] ** 2) ** 2
        self.counts[material] = trust.sum()
        if pixels.sum() >= _LEAST_PIXELS:
            self._wanted[:, pixels], self._weights[pixels] = (
                self._targets[material][:, None],
                weight * np.sqrt(trust / trust.sum()),
            )

    def _stack(self, images: np.ndarray, misfit: np.ndarray, terms: np.ndarray) -> np.ndarray:
        air = self._sketch.air
        rays = ndimage.uniform_filter(misfit, (1, 3, 3))[:, ::3, ::3].ravel() * (len(misfit) > len(self._seen.T))
        return np.concatenate(
            [
                (images * self._weights)[:, self._weights > 0].ravel(),
                _RAY_WEIGHT * rays / (rays.size**0.5 * rms(self._sketch.data)),
                ((misfit * air).sum(axis=1) / np.sqrt(np.maximum(air.sum(axis=0), 1) * max(air.sum(), 1))).ravel(),
                self._pull * terms,
            ]
        )

    def _residuals(self, values: np.ndarray, state: tuple[np.ndarray, ...]) -> np.ndarray:
        return self._stack(state[3] - self._wanted, state[1] - state[4], values - self._start)

    def improve(self) -> float:
        """One Levenberg-Marquardt step within the limits. Returns the share of the misfit that is left."""
        paths, g, inverse, _, data = self._state
        slopes = np.array([self._transmission(n, self._values).linearise(paths)[1] for n in range(len(g))])
        tangents = [self._transmission(n, self._values).derivative(paths) for n in range(len(g))]
        columns, has_scatter = [], any(part[2] is not None for part in tangents)
        for index, unit in enumerate(np.eye(len(self._values))):
            channel, size = int(np.searchsorted(self._cuts, index, side="right")), 1e-3 * self._usual[index]
            change = (data - self._data(self._values + size * unit)) / size
            if channel < len(g):
                change[channel] = (self._transmission(channel, self._values + size * unit)(paths) - g[channel]) / size
            moved = -np.einsum("ks...,s...->k...", inverse, change)
            misfit = np.einsum("sk...,k...->s...", slopes, moved) + change
            for _ in range(_SCATTER_PASSES * has_scatter):  # what the moved paths scatter onto other rays
                own = (combine(part[1], moved) for part in tangents)
                misfit = (
                    np.array([v if part[2] is None else part[2](v) for v, part in zip(own, tangents, strict=True)])
                    + change
                )
                moved -= np.einsum("ks...,s...->k...", inverse, misfit)
            columns.append(self._stack(mix(self._seen, self._sketch.images(moved)), misfit, unit) * self._usual[index])
        residuals = self._residuals(self._values, self._state)
        q, r = np.linalg.qr(np.transpose(columns))
        limits = [(limit - self._values) / self._usual for limit in (self._low, self._high)]
        for _ in range(_TRIES):
            damped = np.vstack([r, self._damping * np.linalg.norm(residuals) * np.eye(len(r))])
            step = optimize.lsq_linear(damped, np.r_[-q.T @ residuals, np.zeros(len(r))], limits, method="bvls").x
            values = np.clip(self._values + step * self._usual, self._low, self._high)
            state = self._evaluate(values)
            if (left := float(np.linalg.norm(self._residuals(values, state)) / np.linalg.norm(residuals))) < 1:
                self._values, self._state, self._damping = values, state, self._damping / 3
                return left
            self._damping *= 4
        self._damping = _DAMPING
        return 1.0

    def _rough_start(self) -> np.ndarray:
        """Each channel fitted as if the whole object were the bulk. Images are no use until the spectra are near."""
        sketch, values = self._sketch, self._start.copy()
        level = sketch.images(sketch.data[-1:])[0] * sketch.inside
        body = level > 0.5 * np.median(level[level > 0.2 * np.quantile(level, 0.99)])
        lengths = built_in_projector([sketch.rays], sketch.grid).forward(body[None].astype(np.float32))[0][0]
        views = np.s_[:: max(1, len(lengths) // _ROUGH_VIEWS)]
        paths = np.multiply.outer(self._bulk, lengths[views])
        for n, first in enumerate([0, *self._cuts[:-1]]):
            shape = [first + k for k, name in enumerate(self._terms[n].names) if name in _ROUGH_TERMS]

            def misfit(terms: np.ndarray, n: int = n, shape: list[int] = shape) -> np.ndarray:
                values[shape] = terms
                return (self._transmission(n, values)(paths) - sketch.data[n][views]).ravel()

            scale = 0.05 * rms(sketch.data[n])
            misfit(
                optimize.least_squares(
                    misfit,
                    self._start[shape] + self._usual[shape] / 2 * (self._low[shape] > -1),
                    x_scale=self._usual[shape],
                    bounds=(self._low[shape], self._high[shape]),
                    loss="soft_l1",
                    f_scale=scale,
                    max_nfev=12,
                    ftol=1e-3,
                ).x
            )
        return values

    def finished(self) -> list[Calibration]:
        self.label(_CLOSENESS[-1], len(_CLOSENESS))
        if self.unevenness > _LEFT or self.share < _LEAST_BULK:
            warn(
                f"the fit explains little: most of the object still lies over {self.unevenness:.1%} from "
                f"'{self._named[0].name}'; check made_of, the spectra and the geometry"
            )
        for material, count in zip(self._named[1:], self.counts[1:], strict=True):
            if count < 1:
                warn(
                    f"no flat region of '{material.name}' was found in the scan, so the fit does not rest on it. Only "
                    f"'{self._named[0].name}' then reads right, and '{material.name}' may be hundreds of HU off"
                )
        parts = zip(self._terms, np.split(self._values, self._cuts), strict=False)
        lost = float(self._values[-1] * (self._values[-1] > LEAST)) if self._has_pile_up else None
        return [
            dataclasses.replace(terms.finished(values, n + 1), pile_up=lost) for n, (terms, values) in enumerate(parts)
        ]
