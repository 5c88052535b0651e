"""One spectral problem in seven solvers: ours, and six of ODL's."""

import matplotlib.pyplot as plt
import odl

import odl_spectral as osp

model = osp.paper_model("small", coarsen=4, dtype="float64")
truth = osp.paper_phantom("disc").basis(model.space)
data = model(truth)
gamma = osp.total_variation(osp.Monochromatic(model)(truth))
H = model.derivative(model.domain.zero())

f, g, K = osp.tv_problem(model, data, gamma)
# Solvers for linear operators get the linearised model, with data that it can fit.
_, linear_g, linear_K = osp.tv_problem(model, H(truth), gamma, linear=True)
H_norm = float(odl.power_method_opnorm(H, xstart=model.domain.one()))  # ODL's elements refuse NumPy's scalars
step = 1 / (1.42 * H_norm)  # ‖K‖ is √2 ‖H‖, a property of the paper's α and β
misfit = osp.LeastSquares(data) * model

solvers = {
    "ncpd": lambda x, log: osp.ncpd(x, f, g, K, 200, step, step, callback=log),
    "pdhg": lambda x, log: odl.solvers.pdhg(x, f, g, K, 200, step, step, callback=log),
    "landweber": lambda x, log: odl.solvers.landweber(model, x, data, 200, omega=1 / H_norm**2, callback=log),
    "gauss_newton": lambda x, log: odl.solvers.gauss_newton(
        model, x, data, 40, zero_seq=odl.solvers.iterative.iterative.exp_zero_seq(2.0), callback=log
    ),
    "bfgs_method": lambda x, log: odl.solvers.bfgs_method(
        misfit, x, odl.solvers.BacktrackingLineSearch(misfit), maxiter=60, num_store=5, callback=log
    ),
    "admm_linearized": lambda x, log: odl.solvers.admm_linearized(
        x, f, linear_g, linear_K, step, 1 / step, 200, callback=log
    ),
    "douglas_rachford_pd": lambda x, log: odl.solvers.douglas_rachford_pd(
        x, f, [linear_g], [linear_K], 200, tau=step, sigma=[2 * step], callback=log
    ),
}

figure, axes = plt.subplots(layout="constrained")
errors = {name: [] for name in solvers}
for name, solve in solvers.items():
    solve(model.domain.zero(), lambda x, curve=errors[name]: curve.append((x - truth).norm() / truth.norm()))
    print(
        f"{name}: basis error {errors[name][0]:.2f} after 1 iteration, {errors[name][-1]:.2f} after {len(errors[name])}"
    )
    axes.semilogx(range(1, len(errors[name]) + 1), errors[name], label=name)
axes.set(xlabel="iteration", ylabel="relative basis error")
axes.legend()
figure.savefig("odl_solvers.png")
