"""Clean scans of objects that look like faults, and the same scans with one fault each."""

import functools

import numpy as np
from scipy import ndimage

import odl_spectral as osp

E = osp.Ellipse
OBJECTS = ("body", "wire", "pins", "tube", "layers", "holder", "foam")
SCANS = ("full turn", "quarter offset", "half turn", "half fan", "few views", "short arc", "interior", "volume")
FAULTS = ("hot cell", "weak cell", "dead cell", "stuck cell", "gap", "zingers", "drift", "gains", "lost view")


def wall(centre, radius, thickness, values):
    return [E(centre, radius + thickness, values), E(centre, radius, np.negative(values))]


def parts_of(kind, rng, cell):
    """In a field of radius 1, whose cells are `cell` wide. Values are water, bone and iron."""
    near = rng.choice([0, rng.uniform(0, 4)]) * cell * np.array([np.cos(turn := rng.uniform(0, 7)), np.sin(turn)])
    parts = [E(near, 0.8 * np.array([1, rng.choice([1, 0.8])]), (1, 0, 0))]
    if kind in ("body", "wire", "holder", "tube") and rng.random() < 0.8:
        parts += [E((0.35, 0.2), 0.12, (-0.6, 0.6, 0)), E((-0.3, -0.25), 0.15, (0.05, 0, 0))]
    if kind == "wire":
        parts.append(E(near, cell * rng.uniform(0.2, 2), (-1, 0, 1)))
    if kind == "pins":
        parts += [
            E(near + cell * rng.uniform(-6, 6, 2) * (n > 0), cell * rng.uniform(0.4, 1), (-1, 1, 0.1)) for n in range(4)
        ]
    if kind == "tube":
        parts += wall(near, rng.uniform(0.03, 0.6), cell * rng.uniform(0.2, 2), (-1, 1, rng.choice([0, 0.2])))
    if kind == "layers":
        period = cell * rng.uniform(3, 8)
        parts += [e for r in np.arange(0.1, 0.6, period) for e in wall(near, r, period / 3, (-0.5, 0.5, 0))]
    if kind == "holder":
        parts += wall((0, 0), rng.uniform(0.88, 0.92), cell * rng.uniform(0.3, 2), (1, rng.choice([0, 0.5]), 0))
    if kind == "foam":
        places = [p for p in np.mgrid[-0.6:0.6:0.1, -0.6:0.6:0.1].reshape(2, -1).T if np.hypot(*p) < 0.52]
        parts += [E(p + rng.uniform(-0.01, 0.01, 2), rng.uniform(0.02, 0.04), (-1, 0, 0)) for p in places]
    return parts


class Case:
    """One seeded scanner and object, with one or two tube voltages."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 19])
        self.seed, self.kind, self.pattern = seed, OBJECTS[seed % len(OBJECTS)], rng.choice(SCANS)
        (radius, voltages, aluminium), is_volume = (
            [(5, (40, 80), 1), (125, (80, 140), 6)][rng.integers(2)],
            self.pattern == "volume",
        )
        bins = int(rng.integers(48, 64) if is_volume else rng.integers(96, 200))
        seen = rng.uniform(0.4, 0.75) if self.pattern == "interior" else 1
        cell, views = (
            2 * radius * seen / bins,
            int(rng.integers(30, 61) if self.pattern == "few views" else bins * rng.uniform(1, 1.5)),
        )
        arc = {"half turn": 180, "short arc": rng.uniform(100, 150)}.get(self.pattern, 360)
        angles, fan = (
            np.radians(arc * np.arange(views) / views),
            {"source_to_axis": 8 * radius, "source_to_detector": 12 * radius},
        )
        cells = {"bins": bins, "bin_size": 1.5 * cell, "offset": 0.375 * cell * (self.pattern == "quarter offset")}
        if self.pattern == "half fan":
            cells |= {"bins": int(0.65 * bins), "offset": 0.75 * cell * (bins - int(0.65 * bins) + rng.uniform(0, 1))}
        if self.pattern == "half turn":
            rays = osp.parallel_geometry(angles, bins=bins, bin_size=cell, offset=cell * rng.uniform(-1, 1))
        else:
            rays = (
                osp.cone_geometry(angles, **fan, **cells, rows=12)
                if is_volume
                else osp.fan_geometry(angles, **fan, **cells)
            )
        pixels, count = int(bins * rng.uniform(0.5, 0.7)), 1 if rng.random() < 0.25 else 2
        space = osp.image_space((pixels, pixels, 4)[: 2 + is_volume], 2 * radius * seen / pixels)
        channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": aluminium})) for kvp in voltages[-count:]]
        self.model = osp.SpectralModel(space, ["water", "bone"][:count], channels)
        parts = [
            E(radius * np.array(e.center), radius * np.array(e.radii), e.values)
            for e in parts_of(self.kind, rng, cell / radius)
        ]
        self.phantom = osp.Phantom(["water", "bone", "iron"], parts)
        self.rays_per_cell, self.blur = rng.choice([1, 3]), rng.choice([0, rng.uniform(0.4, 1)], p=[0.7, 0.3])
        self.is_noise_blurred, self.air = (
            rng.random() < 0.5,
            round(10 ** rng.choice([rng.uniform(2.7, 3.5), rng.uniform(4.5, 6)], p=[0.2, 0.8])),
        )
        self.text = (
            f"{self.kind}, {self.pattern}, {count} channels of {self.model.range[0].shape}, {2 * radius} mm, "
            f"{self.air:.0e} photons, {self.rays_per_cell} rays, blur {self.blur:.1f}"
        )

    @functools.cached_property
    def _counts(self):
        data = osp.simulate(self.model, self.phantom, rays_per_cell=int(self.rays_per_cell)).data.asarray()
        expected, rng = self.air * np.exp(-data.astype(float)), np.random.default_rng(self.seed)
        blur = functools.partial(ndimage.gaussian_filter, sigma=self.blur, axes=range(2, data.ndim), mode="nearest")
        return (
            np.round(blur(rng.poisson(expected) * 1.0)) if self.is_noise_blurred else rng.poisson(blur(expected)) * 1.0
        )

    def scan(self, fault=None):
        counts, rng = self._counts.copy(), np.random.default_rng([self.seed, 2])
        hit = counts[: rng.integers(1, len(counts) + 1)]  # one channel, or all
        cell = np.s_[
            :, :, *[counts.shape[2] // 2] * (counts.ndim - 3), (first := rng.integers(5, counts.shape[-1] - 8))
        ]
        views = np.linspace(0, 1, counts.shape[1]).reshape(-1, *[1] * (counts.ndim - 2))
        if fault in ("hot cell", "weak cell", "dead cell"):
            hit[cell] *= {"hot cell": rng.uniform(1.1, 1.5), "weak cell": rng.uniform(0.5, 0.9), "dead cell": 0}[fault]
        elif fault == "stuck cell":
            hit[cell] = rng.uniform(0.05, 0.9) * self.air
        elif fault == "gap":
            counts[..., first : first + 3] = 2 * self.air
        elif fault == "zingers":
            hit += (rng.random(hit.shape) < 2e-3) * rng.uniform(0.3, 2, hit.shape) * self.air
        elif fault == "drift":
            hit *= 1 - rng.uniform(0.02, 0.06) * views
        elif fault == "gains":
            counts *= rng.normal(1, 0.02, (len(hit), 1, *counts.shape[2:]))
        elif fault == "lost view":
            hit[:, rng.integers(counts.shape[1])] *= 0.01
        with np.errstate(divide="ignore"):
            return osp.Scan(self.model, list(np.log(self.air / np.round(counts))), photons=[self.air] * len(counts))
