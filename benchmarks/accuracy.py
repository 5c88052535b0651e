"""How close the preconditioned solver comes on consistent data, with the true γ."""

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
