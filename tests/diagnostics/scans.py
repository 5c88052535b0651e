"""Small fan-beam scans whose readings or descriptions the tests then spoil."""

import numpy as np
from helpers import FAN, HIGH, LOW, turn

import odl_spectral as osp

E = osp.Ellipse
BODY = osp.Phantom(["water", "bone"], [E((5, -3), (38, 28), (1, 0.3)), E((18, 6), 8, (-0.6, 0.6))])
BODY_WITH_HOLE = osp.Phantom(
    ["water", "bone"], [E((3, -2), (40, 33), (1, 0)), E((16, 8), 8, (-0.6, 0.6)), E((-20, -9), 6, (-0.8, 0))]
)


def scanner(angles=None, spectra=(LOW, HIGH), bins=96, **options):
    angles = [turn(96)] * len(spectra) if angles is None else angles
    rays = [osp.fan_geometry(own, **FAN, bins=bins, bin_size=1.7, **options) for own in angles]
    return osp.SpectralModel(osp.image_space((48, 48), 2.1), ["water", "bone"], list(map(osp.Channel, rays, spectra)))


def transmissions(model=None, phantom=BODY):
    return np.exp(-osp.simulate(model or scanner(), phantom, rays_per_cell=2).data.asarray().astype(float))


def solve(transmission, model=None, **options):
    counts = np.random.default_rng(0).poisson(1e6 * transmission)
    scan = osp.Scan(model or scanner(), list(np.log(1e6 / counts)), photons=[1e6] * len(counts))
    return osp.reconstruct(scan, iterations=100, **options)


def kinds(result):
    return {finding.kind for finding in result.findings} - {"not converged"}


def fan(angles, scale=1.0, **cells):
    cells = {"bins": 128, "bin_size": 1.25 * scale} | {key: scale * mm for key, mm in FAN.items()} | cells
    channels = [osp.Channel(osp.fan_geometry(angles, **cells), spectrum) for spectrum in (LOW, HIGH)]
    return osp.SpectralModel(osp.image_space((64, 64), 1.6 * scale), BODY_WITH_HOLE.materials, channels)


def described_as(stated, real):
    return osp.Scan(stated, osp.simulate(real, BODY_WITH_HOLE, photons=1e6).data.asarray(), photons=[1e6] * 2)
