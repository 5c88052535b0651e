"""Our noise model in one of ODL's solvers: a low-dose scan by BFGS, beside least squares on the logarithm."""

import matplotlib.pyplot as plt
import odl

import odl_spectral as osp

model = osp.paper_model("small", coarsen=4, dtype="float64")
truth = osp.paper_phantom("disc").basis(model.space)
scan = osp.simulate(model, truth, photons=1000)

edges = odl.DiagonalOperator(osp.Gradient(model.space), 2)
roughness = odl.functionals.L2NormSquared(edges.range) * edges
objectives = {
    "likelihood": osp.NegativeLogLikelihood(scan) + 5.0 * roughness,
    "least squares": 10.0 * osp.LeastSquares(scan.data) * model + 5.0 * roughness,
}

V, errors = osp.Monochromatic(model, 70.0), {}
figure, panels = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
for axes, (name, f) in zip(panels, objectives.items(), strict=True):
    x = model.domain.zero()
    odl.solvers.bfgs_method(f, x, odl.solvers.BacktrackingLineSearch(f), maxiter=80, num_store=8)
    errors[name] = V(x - truth).norm() / V(truth).norm()
    print(f"{name}: error {errors[name]:.3f} at 70 keV")
    axes.imshow(V(x).data.T, origin="lower", cmap="gray", vmin=0.1, vmax=0.3)
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("odl_likelihood.png")
