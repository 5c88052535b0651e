"""The default method on an abdomen and on discs. Give the folder of the XCIST scans to add those."""

import dataclasses
import json
import sys
import warnings
from pathlib import Path

import cases
import numpy as np

import odl_spectral as osp

warnings.simplefilter("ignore", osp.SpectralWarning)
SEED = 1000  # lower ones were used for tuning

for kind, photons, rods in (
    ("windows", 4e6, False),
    ("windows", 3e5, False),
    ((70, 100, 140), 1e7, False),
    ((80, 140), 2e4, False),
    ((80, 140), 1e6, True),
):
    scan, phantom, tissues = cases.abdomen_scan(kind, photons, rods, SEED)
    for method in ("preconditioned", "two-step"):
        result = osp.reconstruct(scan, method)
        errors = np.round(cases.abdomen_errors(result, phantom, tissues), 1)
        print(f"abdomen, {kind}, {photons:g} photons{', rods' * rods}, {method}: {errors}, {result.iterations} steps")

model, disc = osp.paper_model("small"), osp.paper_phantom("disc")
scan, truth, V = osp.simulate(model, disc, photons=1e6, seed=SEED), disc.basis(model.space), osp.Monochromatic(model)
bounded = osp.sweep(scan, list(osp.total_variation(V(truth)) * np.linspace(0.88, 1.04, 17)), iterations=300)
best = min(V(result.basis - truth).norm() for result in bounded)
print(f"discs: {V(osp.reconstruct(scan).basis - truth).norm() / best:.2f} times the error of the best γ")

for folder in map(Path, sys.argv[1:]):
    result = osp.reconstruct(osp.load_scan(folder / "counting" / "scan.toml"))
    for region in json.loads((folder / "counting" / "truth.json").read_text())["regions"][1:8]:
        mask = osp.Ellipse(region["centre_mm"], 10, [1]).mask(result.space)
        found = osp.region_statistics(result.concentration("iodine"), mask).mean
        print(f"counting, {region['name']}: {found:.1f} mg/ml of iodine, truly {region['iodine_mg_ml']}")

    fitted = osp.calibrate(osp.load_scan(folder / "scatter-phantom" / "scan.toml"), made_of=["water", "bone"])
    scan = osp.load_scan(folder / "scatter" / "scan.toml")
    pairs = zip(scan.model.channels, fitted.model.channels, strict=True)
    channels = [dataclasses.replace(own, calibration=other.calibration) for own, other in pairs]
    model = osp.SpectralModel(scan.model.space, scan.model.materials, channels)
    image = osp.reconstruct(osp.Scan(model, scan.data, photons=scan.photons)).monochromatic(70, "HU")
    truth = json.loads((folder / "scatter" / "truth.json").read_text())
    errors = [
        osp.region_statistics(image, osp.Ellipse(r["centre_mm"], 0.7 * r["radius_mm"], [1]).mask(model.space)).mean
        - r.get("HU", [0, 0])[1]
        for r in truth["regions"][1:9] + truth["water_regions"]
    ]
    print(f"scatter, calibrated by names: {np.mean(np.abs(errors)):.1f} HU on average; {np.round(errors)}")
