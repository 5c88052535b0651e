"""Two one-thread Dask workers against one: on a 96³ volume that fits into one, and on a stack of four slices."""

import functools
import os
from unittest import mock

import distributed
import numpy as np
from timing import timed

import odl_spectral as osp

if __name__ == "__main__":
    plane = osp.paper_model("large", coarsen=2)
    model = osp.SpectralModel(osp.image_space((256, 256, 4), 0.98), plane.materials, plane.channels)
    stack = osp.simulate(model, osp.paper_phantom("disc"), photons=1e6)

    angles, cells = osp.scan_angles("full", 136)[0], {"bins": 144, "bin_size": 2.8, "rows": 144}
    rays = osp.cone_geometry(angles, source_to_axis=1000, source_to_detector=1500, **cells)
    channels = [osp.Channel(rays, channel.spectrum) for channel in plane.channels]
    model = osp.SpectralModel(osp.image_space((96, 96, 96), 2.61), plane.materials, channels)
    balls = [osp.Ellipse((0, 0, 0), 105, (1, 0)), osp.Ellipse((40, 0, 30), 25, (-0.5, 0.5))]
    volume = osp.simulate(model, osp.Phantom(plane.materials, balls), photons=1e6)
    jobs = {"volume": volume, "stack": stack}

    options, seconds = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, {}
    results = {}
    for workers in (1, 2):
        with mock.patch.dict(os.environ, NUMBA_NUM_THREADS="1"):  # a lone worker would otherwise use every core
            cluster = distributed.LocalCluster(n_workers=workers, **options)
        with cluster, distributed.Client(cluster) as client:
            for name, scan in jobs.items():
                run = functools.partial(osp.reconstruct, scan, client=client)
                run(iterations=1, tolerance=0)  # loads the libraries and the kernels
                results[name], seconds[name, workers] = timed(run)
    for name in jobs:
        one, two = seconds[name, 1], seconds[name, 2]
        print(f"{name}: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f}x")
    apart = results["volume"].monochromatic(70, "HU") - osp.reconstruct(volume).monochromatic(70, "HU")
    print(f"the worst slice is {np.sqrt(np.mean(apart.data**2, axis=(0, 1))).max():.3f} HU RMS from one process's")
