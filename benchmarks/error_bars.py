"""How often the truth lies within two of `measure`'s errors, and those errors over the real scatter."""

import warnings

import cases
import numpy as np

import odl_spectral as osp

warnings.simplefilter("ignore", osp.SpectralWarning)
for seed in range(1000, 1004):
    text, scan, phantom = cases.random_case(seed)
    space, found = scan.model.space, []
    mask = phantom.ellipses[-2].mask(space, margin=space.cell_sides[0]) & ~phantom.ellipses[-1].mask(space)
    truth = [
        1000 * m.density * x.data[mask].mean() for m, x in zip(phantom.materials, phantom.basis(space), strict=True)
    ]
    for noise in range(12):
        scan = cases.random_case(seed, noise)[1]
        found.append([(m.value, m.error) for m in osp.measure(scan, osp.reconstruct(scan), mask).values()])
    values, errors = np.moveaxis(found, -1, 0)
    covered, ratio = np.mean(np.abs(values - truth) < 2 * errors), errors.mean(axis=0) / values.std(axis=0, ddof=1)
    print(f"{text}, {mask.sum()} pixels: covered {covered:.0%}, errors {ratio.round(1)} times the scatter", flush=True)
