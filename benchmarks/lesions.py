"""Faint iodine lesions and a Gaussian blob, with `smoothing` from 2 to 0.25 and by two-step. Draws lesions.png."""

import matplotlib.pyplot as plt
from realistic import lesion_figures, lesion_scan

import odl_spectral as osp

scan, phantom, lesions = lesion_scan(1001)
runs = {f"smoothing {s:g}": {"smoothing": s} for s in (2, 1, 0.5, 0.25)} | {"two-step": {"method": "two-step"}}
figure, grid = plt.subplots(2, 3, figsize=(12, 8.4), layout="constrained")
images = {"truth": 10 * phantom.basis(scan.model.space)[1].data}
for name, options in runs.items():
    result = osp.reconstruct(scan, **options)
    kept, noise, peak, blob = lesion_figures(result, phantom, lesions)
    print(f"{name}: kept {kept.round(2)}, noise {noise:.2f} mg/ml, peak {peak:.1f} σ, blob {blob:.2f} mg/ml")
    images[name] = result.concentration("iodine").data
for axes, (name, image) in zip(grid.flat, images.items(), strict=True):
    axes.imshow(image.T, origin="lower", cmap="gray", vmin=-0.5, vmax=2.5)
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("lesions.png", dpi=80)
