"""The tuned projector beside ODL with astra_cpu: 512 × 512, 640 views of 1024 bins, forward and back."""

import numpy as np
from timing import astra_iteration, peak_gb, projector_pair, timed

import odl_spectral as osp

model = osp.paper_model("large")
truth = osp.paper_phantom("de472").basis(model.space)
f, g, K = osp.tv_problem(model, model(truth), 400.0)
x, steps, peaks = model.domain.zero(), {"tau": 0.01, "sigma": 0.01}, []
for count in (5, 10, 40):
    _, seconds = timed(lambda count=count: osp.ncpd(x, f, g, K, count, **steps))
    peaks.append(peak_gb())
iteration = seconds / 40

even = model.channels[0]
angles = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, 640))
uneven = osp.fan_geometry(angles, source_to_axis=1000, source_to_detector=1500, bins=1024, bin_size=0.39)
for name, geometry in (("even", even.geometry), ("irregular", uneven)):
    astra, channels = astra_iteration(model.space, geometry), [osp.Channel(geometry, even.spectrum)]
    two, three = (
        projector_pair(osp.SpectralModel(model.space, ["water", "bone", "iodine"][:count], channels))
        for count in (2, 3)
    )
    print(f"{name} views: ASTRA {astra:.2f} s, ours {two:.3f} s, {astra / two:.0f}x")
    print(f"{name} views: three materials take {three / two:.2f}x as long as two")
    if name == "even":
        print(f"NCPD iteration, two channels: {iteration:.3f} s, {astra / iteration:.0f}x ASTRA's two projector pairs")
print(f"peak memory of NCPD: {peaks[1]:.2f} GB after 15 iterations, {peaks[2]:.2f} GB after 55")
