"""The test bed: the random scanners of `cases`, with cells of finite width and objects with faint and fine parts."""

import dataclasses
import functools

import cases
import numpy as np
from scipy import ndimage

import odl_spectral as osp

E = osp.Ellipse
CELLS = {"wide cells": 0.35, "blurred cells": 0.35, "thin rays": 0.15, "consistent data": 0.15}
SCANS = {"full": 0.3, "switching": 0.35, "short": 0.35}  # of those with two voltages


def blob(centre, sigma, peak, steps=24):
    """A Gaussian, as a pile of thin discs or balls."""
    levels = (np.arange(steps) + 0.5) / steps
    return [E(centre, sigma * np.sqrt(-2 * np.log(level)), np.divide(peak, steps)) for level in levels]


def details(rng, phantom, space):
    """Faint lesions, smooth uptake, texture, thin bone, a wire and a tube, in and around the body's middle."""
    body, pixel, unit = np.array(phantom.ellipses[0].radii), space.cell_sides[0], np.eye(len(phantom.materials))
    bone, turn = unit[1] - unit[0], rng.uniform(0, 6)
    agent = unit[-1] if len(unit) > 2 else bone / 5

    def place(radius, angle):
        return [*(body * radius * [np.cos(turn + angle), np.sin(turn + angle)]), *[0] * (space.ndim - 2)]

    found = [E(place(0.3, n), pixel * rng.uniform(1.5, 3), agent * rng.uniform(0.05, 0.3)) for n in (0, 1.2)]
    found += blob(place(0.2, 3.6), 0.09 * body[1], agent * rng.uniform(0.1, 0.5))
    if rng.random() < 0.5:
        for _ in range(60):
            centre = place(0.8 * rng.random() ** 0.5, rng.uniform(0, 2 * np.pi))
            found.append(E(centre, body[1] * rng.uniform(0.02, 0.12, space.ndim), unit[0] * rng.normal(0, 0.02)))
    if rng.random() < 0.6:
        for angle in rng.uniform(0, 6) + np.arange(4) * 1.5:
            radii = pixel * rng.uniform(0.5, 1.2), 0.08 * body[1]
            found.append(E(place(0.88, angle)[:2], radii, 0.8 * bone, angle=turn + angle))
    if rng.random() < 0.4:
        found.append(E(place(rng.uniform(0, 0.1), 0)[:2], 0.4 * pixel, 3 * unit[1]))
    if rng.random() < 0.3:
        outer = 1.07 * body[0]
        found += [E((0, 0), outer, unit[0]), E((0, 0), outer - min(1.5 * pixel, 0.05 * outer), -unit[0])]
    return found


def as_volume(model, rng):
    """A few slices of a coarser grid, in a cone beam that sees more of the object than those."""
    width, pixels = model.space.partition.extent[0], 4 * rng.integers(10, 15)
    bins, views = int(pixels * rng.uniform(1.2, 1.7)), int(pixels * rng.uniform(1.2, 2))
    distance = width * rng.uniform(3, 5)
    cells = {"bins": bins, "bin_size": 1.85 * width / bins, "rows": int(12 * bins / pixels)}
    rays = osp.cone_geometry(
        np.arange(views) * 2 * np.pi / views, source_to_axis=distance, source_to_detector=1.8 * distance, **cells
    )
    channels = [dataclasses.replace(channel, geometry=rays) for channel in model.channels]
    return osp.SpectralModel(osp.image_space((pixels, pixels, 6), width / pixels), model.materials, channels)


def on_rays_of_their_own(model, pattern):
    """Both voltages on the rays of one fan beam, and then with half as many views each."""
    width, (views, bins) = model.space.partition.extent[0], model.range[0].shape
    fan = {
        "source_to_axis": 3 * width,
        "source_to_detector": 5.4 * width,
        "bins": bins,
        "bin_size": 1.85 * width / bins,
    }
    for angles in (osp.scan_angles(name, 2 * (views // 2), fan_angle=0.35) for name in ("full", pattern)):
        pairs = zip(model.channels, angles, strict=True)
        channels = [dataclasses.replace(c, geometry=osp.fan_geometry(own, **fan)) for c, own in pairs]
        yield osp.SpectralModel(model.space, model.materials, channels)


class Case:
    """One seeded scanner and object. `shared` is the `model`, or its twin with shared rays for two-step to use."""

    def __init__(self, seed):
        self.kind, model, phantom, self.photons = cases.random_setup(seed)
        rng, pattern = np.random.default_rng([seed, 1]), "full"
        self.cells, self.blur = rng.choice(list(CELLS), p=list(CELLS.values())), rng.uniform(0.3, 0.6)
        self.seed, self.model, self.shared = seed, model, model
        if rng.random() < 0.12:
            self.model = self.shared = as_volume(model, rng)
        elif self.kind == "voltages" and len(model.channels) == 2:
            pattern = rng.choice(list(SCANS), p=list(SCANS.values()))
            self.shared, self.model = on_rays_of_their_own(model, pattern)
        self.phantom = osp.Phantom(model.materials, [*phantom.ellipses, *details(rng, phantom, self.model.space)])
        self.text = f"{cases.described(self.kind, self.model, phantom, self.photons)}, {self.cells}, {pattern}"
        self._clean = functools.cache(self.noiseless_data)

    def real_scanner(self, model):
        """The scanner that takes the scan which `model` describes. `misstated` has cases in which they differ."""
        return model

    def simulate(self, model, phantom):
        """Each channel's -ln transmission behind a phantom, with this case's kind of cells."""
        if self.cells == "consistent data" and model.space.ndim == 2:
            return osp.simulate(model, phantom.basis(model.space)).data
        rays = 1 if self.cells == "thin rays" else 5 if model.space.ndim == 2 else 2
        return osp.simulate(model, phantom, rays_per_cell=rays).data

    def noiseless_data(self, model):
        """Each channel's -ln transmission in the scan which `model` describes."""
        return self.simulate(self.real_scanner(model), self.phantom)

    def detect(self, intensity):
        """The mean reading of each cell, as a share of that in air, from the intensity that reaches it."""
        if self.cells == "blurred cells":
            return ndimage.gaussian_filter(intensity, self.blur, axes=range(1, intensity.ndim), mode="nearest")
        return intensity

    def scan(self, noise_seed=None, *, shared=False):
        """The twin with `shared` rays has the same dose."""
        model = self.shared if shared else self.model
        rng = np.random.default_rng(self.seed if noise_seed is None else noise_seed)
        dose = self.photons * self.model.range.size / model.range.size
        air, data = osp.simulate(self.real_scanner(model), model.domain.zero(), photons=dose).photons, []
        for photons, part in zip(air, self._clean(model), strict=True):
            intensity = self.detect(np.exp(-part.data.astype(float)))
            data.append(np.log(photons / np.maximum(rng.poisson(photons * intensity), 0.5)))
        scan = osp.Scan(model, data, photons=air)
        return cases.above_thresholds(scan) if self.kind == "thresholds" else scan


def lesion_scan(seed):
    """A water body with faint iodine lesions and a Gaussian blob. Returns the scan, the phantom and the lesions.

    The last lesion has no contrast at 70 keV.
    """
    rays = osp.fan_geometry(
        np.radians(np.arange(360)), source_to_axis=1000, source_to_detector=1500, bins=384, bin_size=1.17
    )
    channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters=cases.TUBE)) for kvp in (80, 140)]
    model = osp.SpectralModel(osp.image_space((256, 256), 1.1), ["water", cases.IODINE], channels)
    displaced = float(cases.IODINE.attenuation(70) / osp.Material("water").attenuation(70))
    kinds = (5, (0, 0.1)), (8, (0, 0.05)), (5, (-0.2 * displaced, 0.2))
    lesions = [
        [E((1.1 * x + 0.55, 1.1 * y + 0.55), 0.55 * size, values) for x in range(-72, 73, 24) for y in rows]
        for rows, (size, values) in zip(((72, 18), (54, 0), (36, -18)), kinds, strict=True)
    ]
    parts = [E((0, 0), (128, 125), (1, 0)), *sum(lesions, []), *blob((-40, -70), 12, (0, 0.3), 60)]
    phantom = osp.Phantom(model.materials, parts)
    return osp.simulate(model, phantom, photons=2e5, seed=seed, rays_per_cell=3), phantom, lesions


def lesion_figures(result, phantom, lesions, margin=0.0):
    """The share of each kind of lesion's iodine that is kept, and in flat water the iodine's noise in mg/ml and the
    largest deviation at 70 keV over the standard deviation. Then the blob's RMS error in mg/ml.
    """
    space = result.space
    iodine, truth = result.concentration("iodine").data, 10 * phantom.basis(space)[1].data
    masks = [np.any([lesion.mask(space, margin=margin) for lesion in kind], axis=0) for kind in lesions]
    flat, around = E((45, -68), 30, [1]).mask(space), E((-40, -70), 30, [1]).mask(space)
    water = result.monochromatic(70, "HU").data[flat]
    return (
        np.array([iodine[mask].sum() / truth[mask].sum() for mask in masks]),
        iodine[flat].std(),
        np.abs(water - water.mean()).max() / water.std(),
        np.sqrt(np.mean((iodine - truth)[around] ** 2)),
    )
