"""What common faults and mistakes look like, each above its cure."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import odl_spectral as osp

warnings.simplefilter("ignore", osp.SpectralWarning)  # every case gives one, which the docs quote
E, TURN = osp.Ellipse, np.radians(np.arange(0, 360, 2))
inserts = [E((45, 20), 18, (-0.4, 0.4)), E((-40, -25), 22, (0.06, 0)), E((-10, 45), 12, (-0.7, 0))]
phantom = osp.Phantom(["water", "bone"], [E((0, 0), (100, 80), (1, 0)), *inserts])


def scanner(angles=TURN, aluminium=4.0, bins=192, offset=0.0):
    rays = osp.fan_geometry(angles, source_to_axis=500, source_to_detector=1000, bins=bins, bin_size=2.4, offset=offset)
    channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": aluminium})) for kvp in (80, 140)]
    return osp.SpectralModel(osp.image_space((96, 96), 2.3), phantom.materials, channels)


def scan(stated, real=None, change=0.0):
    data = osp.simulate(real or stated, phantom, photons=2e6, rays_per_cell=4).data.asarray() + change
    return osp.Scan(stated, data, photons=[2e6] * 2)


rings = np.random.default_rng(0).normal(0, 0.004, (2, 1, 192)) - 0.15 * (np.arange(192) == 70)
ringed, narrow, harder = scan(scanner(), change=rings), scan(scanner(bins=128)), scan(scanner(), scanner(aluminium=9))
shifted = scan(scanner(), scanner(offset=9.0))
cases = {
    "rings": (osp.reconstruct(ringed, corrections=False), ringed),
    "wrong offset": (
        osp.reconstruct(shifted),
        scan(scanner(offset=osp.estimate_offset(shifted)[0]), scanner(offset=9)),
    ),
    "wrong direction": (osp.reconstruct(scan(scanner(-TURN), scanner()), iterations=100), scan(scanner())),
    "wrong spectrum": (osp.reconstruct(harder), osp.calibrate(harder, made_of=["water"])),
    "too wide": (osp.reconstruct(narrow, weights="uniform", iterations=100), narrow),
}
water = osp.Material("water").attenuation(70)
figure, grid = plt.subplots(2, len(cases), figsize=(2.7 * len(cases), 5.8), layout="constrained")
errors, inside = {}, E((0, 0), 68, [1]).mask(scanner().space)
for insert in inserts:  # their edges depend on the pixels, and not on the fault
    inside &= insert.mask(scanner().space, margin=4) | ~insert.mask(scanner().space, margin=-4)
truth = 1000 * (osp.Monochromatic(scanner(), 70)(phantom.basis(scanner().space)).data / water - 1)
for column, (name, (faulty, cured)) in zip(grid.T, cases.items(), strict=True):
    images = [result.monochromatic(70, "HU").data for result in (faulty, osp.reconstruct(cured))]
    errors[name] = [float(np.sqrt(np.mean((image - truth)[inside] ** 2))) for image in images]
    print(f"{name}: {errors[name][0]:.0f} HU RMS, and {errors[name][1]:.0f} HU when cured")
    for axes, image, title in zip(column, images, (name, "cured"), strict=True):
        axes.imshow(image.T, origin="lower", cmap="gray", vmin=-100, vmax=100)
        axes.set(title=title, xticks=[], yticks=[])
figure.savefig("symptoms.png", dpi=85)
