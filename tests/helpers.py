"""Small scans, and references that share no code with the package."""

import os
from pathlib import Path

import numpy as np
import odl
import pytest
import xraydb

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._statistics.likelihood import Likelihood

ROOT = Path(__file__).parent.parent
FAN = {"source_to_axis": 300.0, "source_to_detector": 450.0}
ENERGIES = np.arange(30.0, 121.0, 5)
LOW = osp.Spectrum(ENERGIES, np.maximum((ENERGIES - 25) * (80 - ENERGIES), 0))
HIGH = osp.Spectrum(ENERGIES, np.maximum((ENERGIES - 45) * (125 - ENERGIES), 0))
DISC = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 40, (1, 0)), osp.Ellipse((15, 8), 12, (-0.6, 0.6))])


def public_data(name):
    """A folder of published data, which the project does not carry."""
    folder = Path(os.environ.get("ODL_SPECTRAL_DATA", ROOT.parent / "shared" / "data"), name)
    if not folder.is_dir():
        pytest.skip(f"the public data set '{name}' is absent; set ODL_SPECTRAL_DATA")
    return folder


def turn(views):
    return np.arange(views) * 2 * np.pi / views


def small_model(pixels=24, views=36, dtype="float32", pattern="full", slices=None, **detector):
    """Water and bone in a 100 mm field."""
    cells = {"bins": 2 * pixels, "bin_size": 85 / pixels} | detector
    angles = osp.scan_angles(pattern, views, fan_angle=0.4)
    channels = [osp.Channel(osp.fan_geometry(a, **FAN, **cells), s) for a, s in zip(angles, (LOW, HIGH), strict=True)]
    shape = (pixels, pixels, slices) if slices else (pixels, pixels)
    return osp.SpectralModel(osp.image_space(shape, 100 / pixels, dtype=dtype), ["water", "bone"], channels)


def small_scan(photons=1e5, **options):
    model = small_model(**options)
    return osp.simulate(model, DISC.basis(model.space), photons=photons)


def small_stack(slices=3):
    model = small_model(slices=slices)
    growing = np.array([part.data for part in DISC.basis(model.space)]) * np.linspace(0.8, 1.2, slices)
    return osp.simulate(model, growing, photons=1e5)


def true_gamma(model, basis):
    return osp.total_variation(osp.Monochromatic(model)(basis))


def flat(x):
    return np.concatenate([flat(part) for part in x]) if hasattr(x, "parts") else x.data.ravel().astype(float)


def random_element(space, seed=0, low=-1.0):
    rng, x = np.random.default_rng(seed), space.zero()

    def fill(part):
        if hasattr(part, "parts"):
            for inner in part:
                fill(inner)
        else:
            part.data[...] = rng.uniform(low, 1, part.shape)

    fill(x)
    return x


def adjoint_error(operator):
    x, y = random_element(operator.domain, 1, low=0), random_element(operator.range, 2, low=-0.5)
    return abs(operator(x).inner(y) / x.inner(operator.adjoint(y)) - 1)


def relative_error(x, truth):
    return np.linalg.norm(flat(x) - flat(truth)) / np.linalg.norm(flat(truth))


def water_mu(energies):
    return xraydb.material_mu("H2O", 1e3 * np.asarray(energies, float), density=1.0)


def design_rays(angles, bins, bin_size, offset=0.0, source_to_axis=None, source_to_detector=None, curved=False):
    """A point and a direction [view, bin, 2] of each ray, written out from the documented convention."""
    t, u = np.asarray(angles)[:, None, None], ((np.arange(bins) - (bins - 1) / 2) * bin_size + offset)[:, None]
    axis, ahead = np.concatenate([np.cos(t), np.sin(t)], -1), np.concatenate([-np.sin(t), np.cos(t)], -1)
    if source_to_axis is None:
        return u * axis, ahead + 0 * u
    if curved:
        direction = source_to_detector * (
            np.cos(u / source_to_detector) * ahead + np.sin(u / source_to_detector) * axis
        )
    else:
        direction = source_to_detector * ahead + u * axis
    return -source_to_axis * ahead + 0 * u, direction


def ball_chords(point, direction, centre, radius):
    unit = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    away = np.asarray(centre) - point
    return 2 * np.sqrt(np.maximum(radius**2 - (away**2).sum(-1) + (away * unit).sum(-1) ** 2, 0))


class DenseModel:
    """The paper's equations with matrices. Only the ray transform's matrix comes from the package."""

    def __init__(self, model):
        from odl.applications.tomo import RayTransform

        n = model.space.shape[0]
        units = np.eye(n * n).reshape(-1, n, n)
        transforms = [RayTransform(model.space, c.geometry, impl=osp.NumbaBackend) for c in model.channels]
        self.A = [np.array([flat(transform(unit)) for unit in units]).T / 10 for transform in transforms]
        self.mu = np.array([material.attenuation(ENERGIES) for material in model.materials]).T
        self.q = [c.spectrum.photons * ENERGIES / (c.spectrum.photons @ ENERGIES) for c in model.channels]
        difference = np.eye(n, k=1) - np.eye(n)
        difference[-1] = 0
        self.gradient = np.vstack([np.kron(difference, np.eye(n)), np.kron(np.eye(n), difference)])
        self.V = np.kron([[material.attenuation(100.0) for material in model.materials]], np.eye(n * n))
        self.U, self.H = self.gradient @ self.V, self.jacobian(np.zeros(2 * n * n))

    def _terms(self, b):
        return [q * np.exp(-A @ b.reshape(2, -1).T @ self.mu.T) for A, q in zip(self.A, self.q, strict=True)]

    def g(self, b):
        return np.concatenate([-np.log(terms.sum(axis=1)) for terms in self._terms(b)])

    def jacobian(self, b):
        slopes = [terms @ self.mu / terms.sum(axis=1, keepdims=True) for terms in self._terms(b)]
        return np.block([[s[:, [k]] * A for k in range(2)] for s, A in zip(slopes, self.A, strict=True)])


SCAN_FILE = """format = 1
materials = ["water", "bone"]

[geometry]
beam = "fan"
source_to_axis = 300.0
source_to_detector = 450.0

[detector]
bins = 48
bin_size = 3.5416666666666665
response = "integrating"

[image]
shape = [24, 24]
pixel_size = 4.166666666666667

[[channel]]
data = "low.npy"
angles = {start = 0.0, step = 10.0}
spectrum = "low.txt"

[[channel]]
data = "high.npy"
angles = "angles.txt"
spectrum = "high.txt"
"""


def write_scan(folder, *changes, scan=None):
    """`small_scan` as a user would write it. `changes` are pairs of old and new text."""
    for name, spectrum, data in zip(("low", "high"), (LOW, HIGH), (scan or small_scan()).data, strict=True):
        np.save(folder / f"{name}.npy", data.data)
        np.savetxt(folder / f"{name}.txt", np.c_[spectrum.energies, spectrum.photons])
    np.savetxt(folder / "angles.txt", np.arange(36) * 10.0)
    text = SCAN_FILE
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "scan.toml").write_text(text, encoding="utf-8")
    return folder / "scan.toml"


def huber_penalties(model, strength):
    gradient = osp.Gradient(model.space)
    g = strength * odl.functionals.Huber(gradient.range, 0.05)
    return [(g, gradient * odl.ComponentProjection(model.domain, k)) for k in range(len(model.materials))]


def likelihood_for(scan):
    return Likelihood(array_scan_of(scan))
