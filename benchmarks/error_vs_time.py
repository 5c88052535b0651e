"""Basis error against time on the paper's small case, for four solvers on the same consistent data.

Usage: error_vs_time.py [SECONDS FOR EACH] [PICTURE]
"""

import contextlib
import sys
import time

import itk
import matplotlib.pyplot as plt
import numpy as np
import timing  # noqa: F401 (prints the number of threads)
from itk import RTK

import odl_spectral as osp

budget = float(sys.argv[1]) if len(sys.argv) > 1 else 40.0
reference = osp.paper_model("small")
basis = osp.paper_phantom("disc").basis(reference.space)
truth, data = basis.asarray(), reference(basis)
gamma = osp.total_variation(osp.Monochromatic(reference)(basis))
osp.preconditioned(reference.domain.zero(), reference, data, 20, gamma=gamma, tolerance=0)  # compile


class Curve(list):
    """Pairs of seconds and relative error. The clock runs from before a solver's set-up."""

    def __init__(self):
        self.began = time.perf_counter()

    def add(self, images):
        self.append((time.perf_counter() - self.began, np.linalg.norm(images - truth) / np.linalg.norm(truth)))

    def __call__(self, x):
        self.add(np.array([part.data for part in x]))
        if self[-1][0] > budget:
            raise TimeoutError


def preconditioned():
    curve, model = Curve(), osp.paper_model("small")
    with contextlib.suppress(TimeoutError):
        osp.preconditioned(model.domain.zero(), model, data, 400, gamma=gamma, tolerance=0, callback=curve)
    return curve


def ncpd(backend):
    curve, model = Curve(), osp.paper_model("small", backend=backend)
    with contextlib.suppress(TimeoutError):
        osp.ncpd(model.domain.zero(), *osp.tv_problem(model, data, gamma), 10**9, callback=curve)
    return curve


def centred(array, spacing):
    """An ITK image of 2-vectors from [z, y, x, 2]."""
    image = itk.image_from_array(np.ascontiguousarray(array, np.float32), ttype=itk.Image[itk.Vector[itk.F, 2], 3])
    image.SetSpacing([spacing] * 3)
    image.SetOrigin([-(n - 1) / 2 * spacing for n in array.shape[2::-1]])
    return image


def rtk(subsets, iterations):
    """RTK's one-step method (Mechlem et al.). It takes one spectrum, so each tube's is a detector response."""
    energies, photons = reference.channels[1].spectrum.energies, 1e5
    response = np.array(
        [np.interp(energies, c.spectrum.energies, c.spectrum.photons, right=0) * energies for c in reference.channels]
    )
    response /= response.sum(axis=1, keepdims=True)
    used = response.max(axis=0) > 1e-10
    mu = np.array([material.attenuation(energies[used]) / 10 for material in reference.materials]).T
    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(reference.channels[0].geometry.angles):
        orbit.AddProjection(1000, 1500, angle)
    counts = centred(photons * np.exp(-np.stack([part.data for part in data], axis=-1))[:, None], 1.56)
    incident = itk.image_from_array(np.full((1, 256, used.sum()), photons, np.float32))
    solver = RTK.MechlemOneStepSpectralReconstructionFilter[type(counts), type(counts), type(incident)].New()
    solver.SetInputMaterialVolumes(centred(np.zeros((128, 2, 128, 2)), 1.96))  # its projector needs two planes
    solver.SetInputMeasuredProjections(counts)
    solver.SetInputIncidentSpectrum(incident)
    solver.SetBinnedDetectorResponse(itk.vnl_matrix_from_array(np.ascontiguousarray(response[:, used], np.float32)))
    solver.SetMaterialAttenuations(itk.vnl_matrix_from_array(np.ascontiguousarray(mu, np.float32)))
    solver.SetForwardProjectionFilter(solver.ForwardProjectionType_FP_JOSEPH)
    solver.SetBackProjectionFilter(solver.BackProjectionType_BP_JOSEPH)
    solver.SetGeometry(orbit)
    solver.SetNumberOfSubsets(subsets)
    solver.SetNumberOfIterations(iterations)
    solver.SetRegularizationWeights([0.0, 0.0])
    solver.SetRegularizationRadius([0, 0, 0])
    curve = Curve()
    solver.Update()
    curve.add(itk.array_from_image(solver.GetOutput())[::-1].mean(axis=1).T)  # RTK's z is our -y
    return curve[0]


def rtk_curve(subsets):
    """RTK shows no iterates while it runs, so each point is a run of its own, the last as long as the budget."""
    points = [rtk(subsets, 5)]
    most = 5 * budget / points[0][0]
    return points + [rtk(subsets, max(int(most * share), 6)) for share in (0.1, 0.3, 0.6, 1.0)]


curves = {"preconditioned": preconditioned(), "NCPD": ncpd("numba"), "NCPD on ASTRA": ncpd("astra_cpu")}
curves |= {"RTK one-step": rtk_curve(1), "RTK one-step, 4 subsets": rtk_curve(4)}

figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
for name, curve in curves.items():
    seconds, errors = np.array(curve).T
    first = np.argmax(errors < 0.01)
    reached = f"1 % between {seconds[first - 1]:.2f} and {seconds[first]:.2f} s" if first else "never 1 %"
    print(f"{name}: {reached}; least error {np.nanmin(errors):.2g} in {seconds[-1]:.0f} s")
    axes.loglog(seconds, errors, label=name)
axes.axhline(0.01, color="k", ls=":", lw=0.8)
axes.set(xlabel="seconds, set-up included", ylabel="relative basis error", ylim=(1e-5, 3))
axes.legend()
figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "error_vs_time.png", dpi=100)
