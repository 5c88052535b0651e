"""The test bed's scanners, with scan files that are wrong in the ways that real ones are.

Each class is a `Case` whose `model` is what the scan file states, while its readings come from something else. So
`Case` with the same seed is its flawless twin. The mistakes are written here, and owe nothing to the package's models.
"""

import collections
import dataclasses
import functools

import cases
import numpy as np
from realistic import Case
from scipy import ndimage

import odl_spectral as osp

# The largest mistakes. Each case draws its own uniformly.
VOLTAGE = 4.0  # kV
ALUMINIUM = 3.0  # mm
THRESHOLD = 3.0  # keV
SCATTER = 0.05  # of the primary signal, behind the object's thickest part
SHIFT = 5.0  # pixels
TURN = 3.0  # degrees
SCALE = 0.02
DARK = 0.06  # of the signal in air

_THINNEST_FILTER = 0.25  # of the stated one, since a filter cannot be 3 mm thinner than 0.5 mm
_NARROWEST_WINDOW = 0.5  # of the stated one, so that two thresholds never cross
_SCATTER_WIDTH = 0.3  # of the detector's width: the standard deviation of the scatter's spread
_THICKEST = 0.2  # the share of the readings that lie behind the object's thickest part


class WrongSpectra(Case):
    """The voltages, the filter and the thresholds are not as stated, and there is scatter that is not stated."""

    def __init__(self, seed):
        super().__init__(seed)
        rng = np.random.default_rng([seed, 2])
        self._first_object = self.phantom
        self.scatter = rng.uniform(0, SCATTER)
        more_aluminium = rng.uniform(-ALUMINIUM, ALUMINIUM)  # one tube, and so one filter, serves all voltages

        def make_real_tube(kvp, filters):
            aluminium = max(filters["Al"] + more_aluminium, _THINNEST_FILTER * filters["Al"])
            return osp.Spectrum.tube(round(kvp + rng.uniform(-VOLTAGE, VOLTAGE), 1), filters={"Al": aluminium})

        _, real, _, _ = cases.random_setup(seed, make_real_tube)
        self.spectra = [channel.spectrum for channel in real.channels]
        self.detectors = _shift_thresholds([channel.detector for channel in self.model.channels], rng)

    def real_scanner(self, model):
        parts = zip(model.channels, self.spectra, self.detectors, strict=True)
        channels = [osp.Channel(stated.geometry, spectrum, detector) for stated, spectrum, detector in parts]
        return osp.SpectralModel(model.space, model.materials, channels)

    def noiseless_data(self, model):
        return self.add_scatter(super().noiseless_data(model))

    def add_scatter(self, primaries):
        """Each channel's -ln transmission with the scatter, from that without."""
        data = primaries.copy()
        for part, share in zip(data, self._scatter_shares, strict=True):
            intensity = np.exp(-part.data.astype(float))
            part[:] = -np.log(intensity + share * _spread_scatter(intensity))
        return data

    @functools.cached_property
    def _scatter_shares(self):
        """How much each channel scatters. That is set by the case's first object, and holds for any other."""
        shares = []
        for part in self.simulate(self.real_scanner(self.model), self._first_object):
            intensity = np.exp(-part.data.astype(float))
            is_thick = intensity <= np.quantile(intensity, _THICKEST)
            shares.append(self.scatter * intensity[is_thick].mean() / _spread_scatter(intensity)[is_thick].mean())
        return shares


def _spread_scatter(intensity):
    """What falls on each cell if all photons that are stopped once are scattered forwards."""
    scattered_once = -intensity * np.log(intensity)
    return ndimage.gaussian_filter1d(scattered_once, _SCATTER_WIDTH * intensity.shape[-1], mode="constant")


class WrongSpectraOnInserts(WrongSpectra):
    """The same scanner, with a multi-energy phantom in place of the object.

    Attributes
    ----------
    names
        What the phantom is made of, with the bulk first. Each of the others is one insert.
    """

    def __init__(self, seed):
        super().__init__(seed)
        water, bone, *agents = self.model.materials
        unit = np.eye(len(self.model.materials))
        contents = {"bone": unit[1], "half bone": (unit[0] + unit[1]) / 2, "fifth bone": 0.8 * unit[0] + 0.2 * unit[1]}
        for number, agent in enumerate(agents, start=2):
            contents |= {f"{mg} mg/ml {agent.name}": unit[0] + mg / 10 * unit[number] for mg in (5, 15)}
        self.names = [water, bone, *(self._mixture(name, contents[name]) for name in list(contents)[1:])]

        radius = np.mean(self.phantom.ellipses[0].radii)
        ellipses = [osp.Ellipse((0, 0), radius, unit[0])]
        for number, values in enumerate(contents.values()):
            angle = 2 * np.pi * number / len(contents)
            centre = 0.6 * radius * np.array([np.cos(angle), np.sin(angle)])
            ellipses.append(osp.Ellipse(centre, 0.17 * radius, values - unit[0]))
        self.phantom = osp.Phantom(self.model.materials, ellipses)

    def _mixture(self, name, values):
        """The material that has these values in the basis images."""
        grams = collections.Counter()
        for material, value in zip(self.model.materials, values, strict=True):
            grams.update({symbol: value * material.density * share for symbol, share in material.fractions})
        density = sum(grams.values())
        return osp.Material(
            name, fractions={key: mass / density for key, mass in grams.items() if mass}, density=density
        )


def _shift_thresholds(detectors, rng):
    """The detectors with each threshold moved. Two windows that meet go on meeting."""
    if detectors[0].window is None:
        return detectors
    stated = np.unique([detector.window for detector in detectors])
    largest_shift = min(THRESHOLD, (1 - _NARROWEST_WINDOW) / 2 * np.diff(stated).min())
    real = {edge: edge + rng.uniform(-largest_shift, largest_shift) for edge in stated}
    return [dataclasses.replace(own, window=(real[own.window[0]], real[own.window[1]])) for own in detectors]


class MovedObject(Case):
    """The object is shifted, turned and magnified in all channels but the first, as between separate scans."""

    def __init__(self, seed):
        super().__init__(seed)
        rng = np.random.default_rng([seed, 3])
        direction = rng.uniform(0, 2 * np.pi)
        distance = rng.uniform(0, SHIFT) * self.model.space.cell_sides[0]
        self.shift = distance * np.array([np.cos(direction), np.sin(direction)])  # mm
        self.turn = np.radians(rng.uniform(-TURN, TURN))
        self.scale = 1 + rng.uniform(-SCALE, SCALE)

    def noiseless_data(self, model):
        moved = osp.Phantom(self.phantom.materials, [self._move(ellipse) for ellipse in self.phantom.ellipses])
        first = self.simulate(model, self.phantom)[0]
        return [first, *self.simulate(model, moved)[1:]]

    def _move(self, ellipse):
        """One part of the object in the other pose."""
        cos, sin = np.cos(self.turn), np.sin(self.turn)
        centre = self.scale * np.array(ellipse.center)
        centre[:2] = np.array([[cos, -sin], [sin, cos]]) @ centre[:2] + self.shift
        radii = self.scale * np.array(ellipse.radii)
        values = np.divide(ellipse.values, self.scale)  # it only looks larger, so its chords attenuate as before
        return osp.Ellipse(centre, radii, values, angle=ellipse.angle + self.turn)


class SwappedFiles(Case):
    """Two channels have each other's readings."""

    def scan(self, noise_seed=None, *, shared=False):
        scan = super().scan(noise_seed, shared=shared)
        order = np.arange(len(scan.data))
        pair = np.random.default_rng([self.seed, 5]).choice(order, 2, replace=False)
        order[pair] = pair[::-1]
        return osp.Scan(
            scan.model, [scan.data[n].data for n in order.tolist()], photons=[scan.photons[n] for n in order]
        )


class DarkLevel(Case):
    """The readings have a floor, a dark level that rises from the first view to the last, or both."""

    def __init__(self, seed):
        super().__init__(seed)
        rng = np.random.default_rng([seed, 4])
        has_floor, has_rise = [(True, False), (False, True), (True, True)][rng.integers(3)]
        self.floor = has_floor * rng.uniform(0, DARK)
        self.rise = has_rise * rng.uniform(0, DARK)

    def detect(self, intensity):
        progress = np.linspace(0, 1, len(intensity)).reshape(-1, *[1] * (intensity.ndim - 1))
        # The flat field was taken at the start, so it has the floor and not the rise.
        return (super().detect(intensity) + self.floor + self.rise * progress) / (1 + self.floor)
