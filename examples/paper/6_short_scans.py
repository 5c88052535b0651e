"""Two short scans with gaps of 0° and 15°, beside the full scan.

NCPD runs on consistent data, as in the paper. The default solver and two-step run on exact chords.
"""

import numpy as np
from study import options, plot_images, report, true_gamma

import odl_spectral as osp

args = options(__doc__, coarsen=(1, 8), iterations=(1000, 100))
phantom = osp.paper_phantom("de472")
by_ncpd, from_chords = {}, {}
for title, pattern, gap in (("full", "full", 0), ("short, 0°", "short", 0), ("short, 15°", "short", 15)):
    model = osp.paper_model("large", pattern=pattern, gap=np.radians(gap), coarsen=args.coarsen)
    truth, exact = phantom.basis(model.space), osp.simulate(model, phantom)
    gamma = true_gamma(model, truth)
    result = osp.reconstruct(osp.simulate(model, truth), "ncpd", gamma, args.iterations, tolerance=0)
    by_ncpd[title] = report(f"NCPD, {title}", model, phantom, result.basis)
    results = {f"default, {title}": osp.reconstruct(exact)}
    if pattern == "full":
        results["two-step, full"] = osp.reconstruct(exact, "two-step")
        results["CPD, full"] = osp.reconstruct(exact, "cpd", gamma, args.iterations // 2, tolerance=0)
    from_chords |= {name: report(f"exact chords, {name}", model, phantom, r.basis) for name, r in results.items()}

plot_images(by_ncpd, model.space, args.output / "6_short_scans.png")
plot_images(dict(sorted(from_chords.items(), reverse=True)), model.space, args.output / "6_exact_chords.png")
