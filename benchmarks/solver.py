"""The preconditioned solver at 512 × 512 with 10⁷ photons and exact chords, under the paper's bound."""

import numpy as np
from timing import astra_iteration, peak_gb, timed

import odl_spectral as osp

phantom = osp.paper_phantom("de472")
warm = osp.simulate(osp.paper_model("large", coarsen=8), phantom, photons=1e5)
for options in ({"gamma": 30.0, "iterations": 30, "tolerance": 0}, {"method": "two-step"}):  # compile
    osp.reconstruct(warm, **options)

model = osp.paper_model("large")
scan, truth = osp.simulate(model, phantom, photons=1e7), osp.Monochromatic(model)(phantom.basis(model.space))
true = 1000 * (truth.data / osp.Material("water").attenuation(100) - 1)
regions = [e.mask(model.space, margin=3) for e in [*phantom.ellipses[1:15], osp.Ellipse((20, 0), 8, [1])]]
astra = astra_iteration(model.space, model.channels[0].geometry)
options = {"gamma": 0.98 * osp.total_variation(truth)}
result, seconds = timed(lambda: osp.reconstruct(scan, **options))
print(f"{result.iterations} iterations, {seconds:.1f} s, {seconds / astra:.1f} ASTRA's, {peak_gb():.2f} GB")
longer = osp.reconstruct(scan, iterations=300, tolerance=0, **options)
image, limit = (one.monochromatic(100, "HU").data for one in (result, longer))
worst = max(abs((image - true)[region].mean()) for region in regions)
print(f"{np.sqrt(np.mean((image - limit) ** 2)):.2f} HU RMS from 300 iterations; worst region {worst:.2f} HU off")
print(f"two-step: {timed(lambda: osp.reconstruct(scan, 'two-step'))[1]:.1f} s")
