"""Cone beam at 128³, 180 views of 192 × 192, two materials: the projector beside RTK's, and a reconstruction."""

import sys

import numpy as np
from timing import peak_gb, projector_pair, timed

import odl_spectral as osp
from odl_spectral._operators.model import forward_of
from odl_spectral._tomo.fbp import fbp

angles = osp.scan_angles("full", 180)[0]
geometry = osp.cone_geometry(angles, source_to_axis=1000, source_to_detector=1500, bins=192, bin_size=2.1, rows=192)
channels = [osp.Channel(geometry, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (80, 140)]
model = osp.SpectralModel(osp.image_space((128, 128, 128), 1.96), ["water", "bone"], channels)
ours = projector_pair(osp.SpectralModel(model.space, model.materials, channels[:1]))

inserts = [
    osp.Ellipse((55 * np.cos(n), 55 * np.sin(n), 0), 18, (-share, share)) for n, share in ((0, 1), (2, 0.5), (4, 0.2))
]
phantom = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0, 0), (105, 105, 90), (1, 0)), *inserts])
scan = osp.simulate(model, phantom)
result, seconds = timed(lambda: osp.reconstruct(scan))
print(f"converged: {result.converged}, {result.iterations} iterations, {seconds:.0f} s, {peak_gb():.2f} GB")
error = result.monochromatic(70) - osp.Monochromatic(model, 70)(phantom.basis(model.space, samples=1))
regions = [ball.mask(model.space, margin=7) for ball in [*inserts, osp.Ellipse((0, 0, 0), 18, [1])]]
worst = max(abs(osp.region_statistics(error, region).mean) for region in regions)
print(f"worst region mean at 70 keV: {1000 * worst / osp.Material('water').attenuation(70):.1f} HU off", flush=True)
osp.reconstruct(scan, "two-step", bin=8)  # compile
quick, preview = (timed(lambda n=n: osp.reconstruct(scan, "two-step", bin=n))[1] for n in (1, 4))
print(f"two-step: {quick:.1f} s, and with bin=4 {preview:.1f} s")
paths, forward = np.ones((2, 180, 192, 192), np.float32), forward_of(model)
fdk = timed(lambda: fbp(paths, forward.acquisition.rays[0], forward.grid, None))[1]
if len(sys.argv) > 1:
    osp.save_pictures(result, sys.argv[1], overwrite=True)

import itk  # noqa: E402 (only now, so that its memory is not counted above)
from itk import RTK  # noqa: E402


def centred(shape, spacing):
    image = itk.image_from_array(np.ones(shape, np.float32))
    image.SetSpacing([spacing] * 3)
    image.SetOrigin([-(n - 1) / 2 * spacing for n in shape[::-1]])
    return image


def rtk_pass(kind, first, second, images=2):
    step = kind[(itk.Image[itk.F, 3],) * images].New()
    step.SetInput(0, first)
    step.SetInput(1, second)
    step.SetGeometry(orbit)
    return timed(step.Update)[1]


orbit = RTK.ThreeDCircularProjectionGeometry.New()
for angle in np.degrees(angles):
    orbit.AddProjection(1000, 1500, angle)
theirs = sum(
    rtk_pass(RTK.JosephForwardProjectionImageFilter, centred((180, 192, 192), 2.1), centred((128,) * 3, 1.96))
    + rtk_pass(RTK.JosephBackProjectionImageFilter, centred((128,) * 3, 1.96), centred((180, 192, 192), 2.1))
    for _ in model.materials
)
print(f"projector pair: RTK's Joseph {theirs:.1f} s, ours {ours:.2f} s, {theirs / ours:.1f}x")
theirs = sum(
    rtk_pass(RTK.FDKConeBeamReconstructionFilter, centred((128,) * 3, 1.96), centred((180, 192, 192), 2.1), 1)
    for _ in model.materials
)
print(f"FDK of two stacks: RTK's {theirs:.1f} s, ours {fdk:.2f} s, {theirs / fdk:.1f}x")
