"""Two one-thread Dask workers against one, on a stack of 4 slices of 128 × 128."""

import os

import distributed
from timing import best_time

import odl_spectral as osp

if __name__ == "__main__":
    os.environ["NUMBA_NUM_THREADS"] = "1"  # for the workers; a lone one would otherwise use every core
    plane = osp.paper_model("small")
    model = osp.SpectralModel(osp.image_space((128, 128, 4), 1.96), plane.materials, plane.channels)
    scan, seconds = osp.simulate(model, osp.paper_phantom("disc"), photons=1e6), {}
    for workers in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with distributed.LocalCluster(n_workers=workers, **options) as cluster, distributed.Client(cluster) as client:
            seconds[workers] = best_time(lambda client=client: osp.reconstruct(scan, client=client), 1)
    print(f"one worker {seconds[1]:.1f} s, two {seconds[2]:.1f} s: {seconds[1] / seconds[2]:.2f}x")
