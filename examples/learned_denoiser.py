"""Train a small denoiser on simulated scans, and plug it into the solver. It needs the extra [torch]."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch

import odl_spectral as osp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer scans, and a tenth of the training")
scans, steps = (8, 150) if parser.parse_args().quick else (48, 1500)
model, rng = osp.paper_model("small", coarsen=2), np.random.default_rng(0)
torch.manual_seed(0)


def random_basis():
    body = osp.Ellipse((0, 0), rng.uniform(85, 115, 2), (1, 0), angle=rng.uniform(0, np.pi))
    inserts = [
        osp.Ellipse(55 * np.array([np.cos(t), np.sin(t)]), rng.uniform(6, 22, 2), (rng.uniform(-0.1, 0.1) - bone, bone))
        for t, bone in zip(np.arange(6) + rng.uniform(0, 1), rng.uniform(-0.3, 1, 6).clip(0), strict=True)
    ]
    return osp.Phantom(model.materials, [body, *inserts]).basis(model.space)


def noisy_images(basis, seed):
    scan = osp.simulate(model, basis, photons=1e5, seed=seed)
    return osp.reconstruct(scan, constraints=[], iterations=30, tolerance=0).basis


truths = [random_basis() for _ in range(scans)]
clean = torch.tensor(np.array([basis.asarray() for basis in truths]))
noise = torch.tensor(np.array([noisy_images(basis, n).asarray() for n, basis in enumerate(truths)])) - clean

# Noise is far stronger in one mix of the materials than in the other, so the network sees whitened images.
whiten = torch.linalg.inv(torch.linalg.cholesky(torch.cov(noise.transpose(0, 1).flatten(1))))
layers = [torch.nn.Conv2d(a, b, 3, padding=1, bias=False) for a, b in ((2, 24), (24, 24), (24, 24), (24, 2))]
network = torch.nn.Sequential(*(part for layer in layers for part in (layer, torch.nn.ReLU())))[:-1]


def mixed(matrix, images):
    return torch.einsum("kl,blxy->bkxy", matrix, images)


optimiser = torch.optim.Adam(network.parameters(), 3e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
for _ in range(steps):
    # Inside the solver the denoiser meets cleaner images too, so it trains on every level of noise.
    added = mixed(whiten, noise[torch.randint(scans, (8,))] * torch.rand(8, 1, 1, 1))
    loss = torch.mean((network(mixed(whiten, clean[torch.randint(scans, (8,))]) + added) - added) ** 2)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()


@torch.no_grad()
def denoiser(images):
    return images - mixed(whiten.inverse(), network(mixed(whiten, torch.tensor(images)[None])))[0].numpy()


truth = osp.paper_phantom("disc").basis(model.space)  # not among the training scans
scan = osp.simulate(model, truth, photons=1e5, seed=scans)
images = {
    "no prior": noisy_images(truth, scans),
    "learned denoiser": osp.reconstruct(scan, denoiser=denoiser, iterations=100, tolerance=0).basis,
    "truth": truth,
}
errors = {name: (image - truth).norm() / truth.norm() for name, image in images.items()}
print(", ".join(f"{name}: basis error {error:.3f}" for name, error in errors.items()))

figure, grid = plt.subplots(2, 3, figsize=(10, 7), layout="constrained")
for column, (name, basis) in zip(grid.T, images.items(), strict=True):
    for axes, material, image in zip(column, model.materials, basis, strict=True):
        axes.imshow(image.data.T, origin="lower", cmap="gray", vmin=-0.1, vmax=1.2)
        axes.set(title=f"{material.name}, {name}", xticks=[], yticks=[])
figure.savefig("learned_denoiser.png")
