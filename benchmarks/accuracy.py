"""How close the default solver comes: on consistent data with the true γ, and on exact chords with no options."""

import itertools

import numpy as np

import odl_spectral as osp

disc = osp.paper_phantom("disc")
for pattern in ("full", "switching", "short"):
    model = osp.paper_model("small", pattern=pattern, gap=np.radians(15), dtype="float64")
    truth = disc.basis(model.space)
    gamma, history = osp.total_variation(osp.Monochromatic(model)(truth)), osp.History(truth)
    osp.preconditioned(model.domain.zero(), model, model(truth), 1000, gamma=gamma, tolerance=0, history=history)
    first = history["iteration"][history["D_b"] < 1e-3][0]
    last = f"{history['D_b'][-1]:.1e} at {history['iteration'][-1]}"
    print(f"consistent, {pattern}: basis error under 1e-3 at the check at iteration {first}, {last}")

for pattern in ("full", "short"):
    model = osp.paper_model("large", pattern=pattern, gap=np.radians(15), coarsen=2)
    result = osp.reconstruct(osp.simulate(model, disc))
    near_inserts = np.any([insert.mask(model.space, margin=-5) for insert in disc.ellipses[1:]], axis=0)
    water = disc.ellipses[0].mask(model.space, margin=5) & ~near_inserts
    found = {energy: osp.region_statistics(result.monochromatic(energy, "HU"), water) for energy in (50, 70, 140)}
    print(f"water, {pattern}:", ", ".join(f"{s.mean:.1f} ± {s.std:.1f} HU at {keV} keV" for keV, s in found.items()))

tube, small = osp.Spectrum.tube(120, filters={"Al": 6}), osp.paper_model("small")
edges, rays = (25, 42, 51, 62, 80, 121), small.channels[0].geometry
channels = [osp.Channel(rays, tube, osp.Detector("counting", window=pair)) for pair in itertools.pairwise(edges)]
model = osp.SpectralModel(small.space, ["water", "bone", "gadolinium"], channels)
per_mg = 1e-3 / model.materials[2].density
contents = [(0, 10), (0, 5), (0, 2), (1, 0), (0.5, 0), (0.3, 5)]  # share of bone, and mg/ml of gadolinium
inserts = [
    osp.Ellipse((60 * np.cos(n), 60 * np.sin(n)), 15, (-bone, bone, mg * per_mg))
    for n, (bone, mg) in enumerate(contents)
]
phantom = osp.Phantom(model.materials, [osp.Ellipse((0, 0), 100, (1, 0, 0)), *inserts])
image = osp.reconstruct(osp.simulate(model, phantom, photons=1e6)).concentration("gadolinium")
for insert, (bone, mg) in zip(inserts, contents, strict=True):
    mean = osp.region_statistics(image, insert.mask(model.space, margin=4)).mean
    print(f"five windows, {mg} mg/ml of gadolinium in {bone:.0%} bone: {mean:.2f} mg/ml")
