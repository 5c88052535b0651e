"""The DE-472 phantom, noiseless and noisy: NCPD, CPD and two-step at 100 keV, beside the default solver."""

from study import options, plot_images, report, true_gamma

import odl_spectral as osp

args = options(__doc__, coarsen=(1, 8), iterations=(1000, 100))
model, phantom = osp.paper_model("large", coarsen=args.coarsen), osp.paper_phantom("de472")
truth = phantom.basis(model.space)

for name, photons, share in (("noiseless", None, 1.0), ("noisy", 1e7, 0.98)):
    scan, gamma = osp.simulate(model, truth, photons=photons), share * true_gamma(model, truth)
    results = {
        "NCPD": osp.reconstruct(scan, "ncpd", gamma, args.iterations, tolerance=0),
        "CPD": osp.reconstruct(scan, "cpd", gamma, args.iterations, tolerance=0),
        "two-step": osp.reconstruct(scan, "two-step", cutoff=0.3),
        "preconditioned": osp.reconstruct(scan, gamma=gamma),
    }
    images = {method: report(f"{name}, {method}", model, phantom, r.basis) for method, r in results.items()}
    plot_images(images, model.space, args.output / f"4_de472_{name}.png")
