"""A photon-counting bench, from a calibration on slabs to K-edge maps of iodine and gadolinium.

The simulated detector's thresholds lie 2 keV above the stated ones, and it loses a tenth of its counts in air.
"""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np

import odl_spectral as osp

agents = [osp.Material(name, density=0.001) for name in ("iodine", "gadolinium")]
tube = osp.Spectrum.tube(100, filters={"Al": 2.0})


def bench(angles, materials, shift=0.0, pile_up=0.0):
    rays = osp.parallel_geometry(angles, bins=96, bin_size=0.7)
    windows = itertools.pairwise(np.array([22, 33, 50, 65, 100]) + shift)
    channels = [osp.Channel(rays, tube, osp.Detector("counting", window=w, pile_up=pile_up)) for w in windows]
    return osp.SpectralModel(osp.image_space((64, 64), 1.0), materials, channels)


def measured(angles, phantom, photons, seed):
    """What the real bench records, under the model that its data sheet suggests."""
    real = bench(angles, phantom.materials, shift=2.0, pile_up=0.1)
    scan = osp.simulate(real, phantom, photons=photons, seed=seed, rays_per_cell=2)
    return osp.Scan(bench(angles, ["water", *agents]), scan.data, photons=scan.photons)


# One long exposure through each of twelve stacks of plates, which are ellipses so wide that they are flat.
# The foils' K-edges tell a shifted threshold from a harder spectrum, which acrylic and aluminium cannot.
slabs = {
    "acrylic": [0, 20, 40, 70, 0, 20, 40, 70, 0, 30, 0, 30],
    "Al": [0, 0, 0, 0, 3, 8, 3, 3, 0, 0, 0, 0],
    "Gd": [0, 0, 0, 0, 0, 0, 0, 0, 0.1, 0.05, 0, 0],
    "CsI": [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.1, 0.05],
}
exposures = []
for n, mm in enumerate(zip(*slabs.values(), strict=True)):
    plates = [osp.Ellipse((0, 0), (1e4, t / 2), values) for t, values in zip(mm, np.eye(4), strict=True) if t]
    exposures.append(measured([0], osp.Phantom(list(slabs), plates), 1e9, n))
data = np.concatenate([exposure.data.asarray() for exposure in exposures], axis=1)
slab_scan = osp.Scan(bench(np.zeros(12), ["water", *agents]), list(data), photons=exposures[0].photons)
fitted = osp.calibrate(slab_scan, slabs=slabs)

E = osp.Ellipse
vials = [E((-12, 8), 6, (0, 10, 0)), E((12, 8), 6, (0, 0, 10)), E((0, -13), 6, (0, 4, 4))]
phantom = osp.Phantom(["water", *agents], [E((0, 0), 28, (1, 0, 0)), *vials])
nominal = measured(np.arange(120) * np.pi / 120, phantom, 1e6, 99)
pairs = zip(nominal.model.channels, fitted.model.channels, strict=True)
channels = [dataclasses.replace(own, calibration=other.calibration) for own, other in pairs]
model = osp.SpectralModel(nominal.model.space, nominal.model.materials, channels)
scan = osp.Scan(model, nominal.data, photons=nominal.photons)  # in a scan file: calibration = "bench.toml"

result, found = osp.reconstruct(scan), {}
for n, vial in enumerate(vials, 1):
    values = osp.measure(scan, result, vial.mask(model.space, margin=1.5))
    for agent, true in zip(agents, vial.values[1:], strict=True):
        found[n, agent.name] = (value := values[agent.name]), true
        print(f"vial {n}, {agent.name}: {value.value:.2f} ± {value.error:.2f} mg/ml, truly {true:g}")

figure, panels = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
for axes, material, top in zip(panels, model.materials, (1200, 12, 12), strict=True):
    image = result.concentration(material.name).data.T
    figure.colorbar(axes.imshow(image, origin="lower", cmap="gray", vmin=0, vmax=top))
    axes.set(title=f"{material.name}, mg/ml", xticks=[], yticks=[])
figure.savefig("photon_counting.png", dpi=80)
