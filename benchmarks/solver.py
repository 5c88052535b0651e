"""The default solver at 512 × 512 with 10⁷ photons and exact chords, then with ten times the rays."""

import time

import numpy as np
from timing import astra_iteration, peak_gb, timed

import odl_spectral as osp

phantom = osp.paper_phantom("de472")
warm = osp.paper_model("large", coarsen=8)
for method in ("preconditioned", "two-step"):  # compile
    osp.reconstruct(osp.simulate(warm, phantom.basis(warm.space)), method)

model = osp.paper_model("large")
scan, truth = osp.simulate(model, phantom, photons=1e7), phantom.basis(model.space)
gamma = 0.98 * osp.total_variation(osp.Monochromatic(model)(truth))
result, seconds = timed(lambda: osp.reconstruct(scan, gamma=gamma))
memory, astra = peak_gb(), astra_iteration(model.space, model.channels[0].geometry)
print(f"converged: {result.converged}, {result.iterations} iterations, {seconds:.1f} s, {memory:.2f} GB")
print(f"that is the time of {seconds / astra:.1f} ASTRA iterations of {astra:.1f} s")

longer = osp.reconstruct(scan, gamma=gamma, iterations=500, tolerance=0)
image = result.monochromatic(100, "HU").data
true = 1000 * (osp.Monochromatic(model)(truth).data / osp.Material("water").attenuation(100) - 1)
regions = [e.mask(model.space, margin=3) for e in [*phantom.ellipses[1:15], osp.Ellipse((20, 0), 8, [1])]]
print(f"{np.sqrt(np.mean((image - longer.monochromatic(100, 'HU').data) ** 2)):.2f} HU RMS from 500 iterations")
print(f"worst region mean: {max(abs((image - true)[region].mean()) for region in regions):.2f} HU from the truth")
automatic, seconds = timed(lambda: osp.reconstruct(scan))
print(f"no options: {automatic.iterations} iterations, {seconds:.1f} s")
print(f"two-step: {timed(lambda: osp.reconstruct(scan, 'two-step'))[1]:.1f} s")


def per_iteration(scan):
    """Over iterations 21 to 30, which include two linearisations."""
    ends = []
    x = scan.model.domain.zero()
    osp.preconditioned(
        x, scan.model, scan.data, 30, gamma=gamma, tolerance=0, callback=lambda x: ends.append(time.perf_counter())
    )
    return (ends[29] - ends[19]) / 10


base = per_iteration(scan)
geometry = osp.fan_geometry(
    osp.scan_angles("full", 6400)[0], source_to_axis=1000, source_to_detector=1500, bins=1024, bin_size=0.39
)
dense = osp.SpectralModel(model.space, model.materials, [osp.Channel(geometry, c.spectrum) for c in model.channels])
tenfold = per_iteration(osp.simulate(dense, truth, photons=1e7))
print(f"ten times the rays: {tenfold:.2f} s an iteration, {tenfold / base:.1f}x as long")
print(f"ten times the rays: {peak_gb():.2f} GB, {peak_gb() / memory:.1f}x as much")
