"""Blur, pile-up and lag: stated, left out, and on an ideal detector."""

import dataclasses
import warnings

import cases
import numpy as np
from scipy import ndimage

import odl_spectral as osp

E = osp.Ellipse
warnings.simplefilter("ignore", osp.SpectralWarning)
INSERTS = [E((60, 12), 15, (-1, 1)), E((-48, 37), 17, (-0.5, 0.5)), E((-9, -66), 14, (-0.2, 0.2))]
PHANTOM = osp.Phantom(["water", "bone"], [E((4, -3), 105, (1, 0)), *INSERTS])
RAYS = osp.fan_geometry(
    np.radians(np.arange(360)), source_to_axis=1000, source_to_detector=1500, bins=320, bin_size=1.3
)
SPACE = osp.image_space((192, 192), 1.3)


def scanner(**effects):
    if "pile_up" in effects:
        channels = cases.counting(RAYS, osp.Spectrum.tube(120, filters=cases.TUBE), (20, 60, 121))
    else:
        channels = [osp.Channel(RAYS, osp.Spectrum.tube(kvp, filters=cases.TUBE)) for kvp in (80, 140)]
    channels = [dataclasses.replace(c, detector=dataclasses.replace(c.detector, **effects)) for c in channels]
    return osp.SpectralModel(SPACE, PHANTOM.materials, channels)


def figures(result):
    """The worst insert at 70 and 40 keV and the peak in flat water, in HU; and the densest insert's edge in mm."""
    errors = [result.monochromatic(keV, "HU").data - cases.true_hu(PHANTOM, SPACE, keV) for keV in (70, 40)]
    worst = [max((error[e.mask(SPACE, margin=6)].mean() for e in INSERTS), key=abs) for error in errors]
    water = PHANTOM.ellipses[0].mask(SPACE, margin=6) & ~np.any([e.mask(SPACE, margin=-6) for e in INSERTS], axis=0)
    x, y = SPACE.meshgrid
    radii, image = np.hypot(x - 60, y - 12), result.monochromatic(70, "HU").data
    profile = ndimage.mean(image, (radii / 0.25).astype(int), np.arange(36, 84)) / image[radii < 9].mean()
    width = 0.25 * np.sum(4 * np.clip(profile, 0, 1) * np.clip(1 - profile, 0, 1))
    peak = np.abs(errors[0][water]).max()
    return f"inserts {worst[0]:+.1f} and {worst[1]:+.1f} HU, peak {peak:.0f} HU, edge {width:.2f} mm"


if __name__ == "__main__":
    for effects in ({"pile_up": 0.2}, {"lag": [(0.03, 10)]}, {"blur": 1.3}, {"blur": 1.3, "noise": "blurred"}):
        is_noise_blurred = effects.pop("noise", None)
        real, ideal = scanner(**effects), scanner(**dict.fromkeys(effects, () if "lag" in effects else 0))
        scan, clean = (osp.simulate(model, PHANTOM, photons=4e5, rays_per_cell=3) for model in (real, ideal))
        data = scan.data
        if is_noise_blurred:
            data = list(-np.log(ndimage.gaussian_filter1d(np.exp(-clean.data.asarray()), 1.0)))
        print(effects, "with the noise blurred too" * bool(is_noise_blurred))
        for method in ("preconditioned", "two-step"):
            for name, model, own in (("stated", real, data), ("left out", ideal, data), ("ideal", ideal, clean.data)):
                result = osp.reconstruct(osp.Scan(model, own, photons=scan.photons), method)
                print(f"  {method}, {name}: {figures(result)}, {result.iterations} iterations", flush=True)
