"""Cone beam at 128³, 180 views of 192 × 192, two materials: the projector and FDK beside RTK's, and two-step."""

import itk
import numpy as np
from itk import RTK
from timing import projector_pair, timed

import odl_spectral as osp
from odl_spectral._odl.model import forward_of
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
osp.reconstruct(scan, "two-step", bin=8)  # compile
quick, preview = (timed(lambda n=n: osp.reconstruct(scan, "two-step", bin=n))[1] for n in (1, 4))
print(f"two-step: {quick:.1f} s, and with bin=4 {preview:.1f} s")
paths, forward = np.ones((2, 180, 192, 192), np.float32), forward_of(model)
fdk = timed(lambda: fbp(paths, forward.acquisition.rays[0], forward.grid, None))[1]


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
