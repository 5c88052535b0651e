"""How close the default solver comes: on consistent data with the true γ, and on exact chords with no options."""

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
