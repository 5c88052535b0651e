"""Faint iodine lesions and a Gaussian blob, with `smoothing` from 2 to 0.25 and by two-step. Draws lesions.png."""

import matplotlib.pyplot as plt
import numpy as np
from realistic import lesion_figures, lesion_scan

import odl_spectral as osp

runs = {f"smoothing {s:g}": {"smoothing": s} for s in (2, 1, 0.5, 0.25)} | {"two-step": {"method": "two-step"}}
cases = [lesion_scan(seed) for seed in range(1000, 1006)]
scan, phantom, _ = cases[-1]
images = {"truth": 10 * phantom.basis(scan.model.space)[1].data}
for name, options in runs.items():
    rows = []
    for scan, phantom, lesions in cases:
        result = osp.reconstruct(scan, **options)
        whole, *others = lesion_figures(result, phantom, lesions)
        rows.append([*whole, *lesion_figures(result, phantom, lesions, 1.1)[0], *others])
    *kept, noise, _, blob = np.mean(rows, axis=0)
    print(
        f"{name}: kept {np.round(kept[:3], 2)}, and inside {np.round(kept[3:], 2)}; noise {noise:.2f} mg/ml;", end=" "
    )
    print(f"largest peak {np.max(rows, axis=0)[-2]:.1f} σ; blob {blob:.2f} mg/ml")
    images[name] = result.concentration("iodine").data
figure, grid = plt.subplots(2, 3, figsize=(12, 8.4), layout="constrained")
for axes, (name, image) in zip(grid.flat, images.items(), strict=True):
    axes.imshow(image.T, origin="lower", cmap="gray", vmin=-0.5, vmax=2.5)
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("lesions.png", dpi=80)
