"""Automatic bounds against the best of a sweep: the RMS error at 70 keV, at 128 × 128."""

import dataclasses
import warnings

import numpy as np
from timing import timed

import odl_spectral as osp

warnings.simplefilter("ignore", osp.SpectralWarning)  # the ends of a sweep fit badly
E = osp.Ellipse
ribs = [E((95 * np.cos(t), 61 * np.sin(t)), 4, (-1, 1)) for t in np.arange(0.3, 6.3, 0.63)]
lungs = [E((x, 10), (29, 39), (-0.75, 0), angle=-x / 150) for x in (-45, 45)]
chest = [E((0, 0), (115, 80), (0.95, 0)), E((0, 0), (105, 70), (0.09, 0)), E((0, -45), 14, (-0.6, 0.6)), *ribs, *lungs]
phantoms = {name: osp.paper_phantom(name) for name in ("disc", "de472")} | {
    "chest": osp.Phantom(["water", "bone"], chest)
}
model = osp.paper_model("small")
V = osp.Monochromatic(model, 70)
osp.reconstruct(osp.simulate(model, phantoms["disc"]))  # compile

for name, phantom in phantoms.items():
    truth = phantom.basis(model.space)
    for source, label in ((truth, "pixels"), (phantom, "chords")):
        for photons in (2e4, 1e6):
            scan = osp.simulate(model, source, photons=photons)
            chosen, seconds = timed(lambda scan=scan: osp.reconstruct(scan))
            trials = [
                timed(lambda scan=scan, c=c: osp.reconstruct(scan, constraints=c, iterations=300))
                for scale in (0.9, 0.95, 0.98, 1.0, 1.02, 1.05, 1.1)
                for c in [[dataclasses.replace(bound, gamma=scale * bound.gamma) for bound in chosen.constraints]]
            ]
            best, took = min((V(trial.basis - truth).norm(), took) for trial, took in trials)
            error = V(chosen.basis - truth).norm() / best
            print(f"{name}, {label}, {photons:g} photons: error {error:.2f}x the best, time {seconds / took:.1f}x")
