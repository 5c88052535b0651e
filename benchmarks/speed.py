"""The default method's time in ASTRA iterations, and its distance from a much longer run.

Cases are `shared`, `switching`, `short` and `windows` at 512 x 512 or the given size, and `volume`.
"""

import argparse
import warnings

import cases
import numpy as np
from timing import astra_iteration, peak_gb, timed

import odl_spectral as osp

E = osp.Ellipse


def speed_scan(case, size=512):
    """The DE-472 phantom, or for `windows` the abdomen, with 10⁶ photons and three rays across each cell."""
    tubes = [osp.Spectrum.tube(kvp, filters=cases.TUBE) for kvp in (80, 140)]
    fan, materials, phantom = (
        {"source_to_axis": 1000, "source_to_detector": 1500},
        ["water", "bone"],
        osp.paper_phantom("de472"),
    )
    if case == "volume":
        size = min(size, 128)
        angles = np.arange(size * 45 // 32) * 2 * np.pi / (size * 45 // 32)
        rays = osp.cone_geometry(angles, **fan, bins=size * 3 // 2, bin_size=266 / size, rows=size * 3 // 2)
        space = osp.image_space((size, size, size * 3 // 4), 251 / size)
        model = osp.SpectralModel(space, materials, [osp.Channel(rays, tube) for tube in tubes])
        balls = [E((50, 10, 20), 25, (-0.6, 0.6)), E((-40, 30, -50), 20, (0.05, 0)), E((0, -55, 60), 15, (-0.3, 0.3))]
        return osp.simulate(model, osp.Phantom(materials, [E((0, 0), (110, 95), (1, 0)), *balls]), photons=1e6)
    width = 345 if case == "windows" else 251
    angles = osp.scan_angles(
        {"switching": "switching", "short": "short"}.get(case, "full"), size * 5 // 4, fan_angle=0.27
    )
    rays = [osp.fan_geometry(own, **fan, bins=2 * size, bin_size=0.8 * width / size) for own in angles]
    channels = [osp.Channel(*pair) for pair in zip(rays, tubes, strict=True)]
    if case == "windows":
        channels = cases.counting(rays[0], osp.Spectrum.tube(120, filters=cases.TUBE), (20, 33, 50, 70, 120))
        materials, phantom = [*materials, cases.IODINE], cases.abdomen(True)[0]
    model = osp.SpectralModel(osp.image_space((size, size), width / size), materials, channels)
    return osp.simulate(model, phantom, photons=1e6, rays_per_cell=3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["shared", "switching", "short", "windows", "volume"])
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--no-longer", action="store_true", help="leave the longer run out")
    args = parser.parse_args()
    warnings.simplefilter("ignore", osp.SpectralWarning)
    reference = osp.paper_model("large")
    astra = astra_iteration(reference.space, reference.channels[0].geometry)
    print(f"an ASTRA iteration: {astra:.1f} s")
    for case in args.cases:
        osp.reconstruct(speed_scan(case, 64), iterations=5, tolerance=0)  # compile
        scan = speed_scan(case, args.size)
        result, seconds = timed(lambda scan=scan: osp.reconstruct(scan))
        print(
            f"{case}: {result.iterations} iterations, {seconds:.1f} s, {seconds / astra:.2f} ASTRA, {peak_gb():.1f} GB"
        )
        if args.no_longer:
            continue
        longer = osp.reconstruct(scan, iterations=max(3 * result.iterations, 60), tolerance=0)
        apart = [(result.monochromatic(keV, "HU") - longer.monochromatic(keV, "HU")).data.std() for keV in (50, 100)]
        print(
            f"  {apart[0]:.2f} and {apart[1]:.2f} HU RMS from {longer.iterations} iterations, at 50 and 100 keV",
            flush=True,
        )
