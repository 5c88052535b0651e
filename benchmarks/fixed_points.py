"""How far NCPD's fixed point lies from the true minimum on noisy data, at a size at which NCPD gets there."""

import odl_spectral as osp

model = osp.paper_model("small", coarsen=8, dtype="float64")
truth = osp.paper_phantom("disc").basis(model.space)
gamma, water = osp.total_variation(osp.Monochromatic(model)(truth)), osp.Material("water").attenuation(100)
scan = osp.simulate(model, truth, photons=1e5)
paper = osp.reconstruct(scan, "ncpd", gamma, 40_000, tolerance=0)
ours = osp.reconstruct(scan, gamma=gamma, iterations=3000, tolerance=0, support=None)
print(f"NCPD's last relative step: {paper.history['dD_b'][-1]:.1e}")
for name, a, b in (
    ("NCPD - truth", paper.basis, truth),
    ("ours - truth", ours.basis, truth),
    ("NCPD - ours", paper.basis, ours.basis),
):
    hu = 1000 * osp.Monochromatic(model)(a - b).norm() / model.space.size**0.5 / water
    print(f"{name}: {hu:.1f} HU RMS at 100 keV, {(a - b).norm() / truth.norm():.1%} of the basis images")
misfit = osp.LeastSquares(scan.data) * model
print(f"NCPD's data term is {misfit(paper.basis) / misfit(ours.basis) - 1:.1%} above ours")
