"""What the paper's studies share: their options, and two kinds of figure."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import odl_spectral as osp

METRICS = ["dD_g", "D_TV", "dD_b", "cPD", "T", "S", "D_g", "D_b"]


def options(description, **defaults):
    """--quick, -o, and one option for each of `defaults`, given as (paper's size, quick size)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small size that takes seconds")
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="folder for the figure")
    for name, (full, _) in defaults.items():
        parser.add_argument(f"--{name}", type=type(full), help=f"default: {full}")
    args = parser.parse_args()
    for name, sizes in defaults.items():
        if getattr(args, name) is None:
            setattr(args, name, sizes[args.quick])
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def true_gamma(model, basis):
    return osp.total_variation(osp.Monochromatic(model)(basis))


def plot_metrics(figure, histories, names=METRICS):
    for name, axes in zip(names, figure.subplots(2, len(names) // 2).flat, strict=True):
        for (label, history), style in zip(histories.items(), ("k-", "r--"), strict=False):
            shown = np.unique(np.geomspace(1, len(history[name]), 1500).astype(int)) - 1
            values = np.abs(history[name][shown])
            axes.loglog(history["iteration"][shown], np.where(values > 0, values, np.nan), style, lw=0.8, label=label)
        axes.set(title=f"|{name}|" if name == "cPD" else name, xlabel="iteration")
    figure.axes[0].legend()
    for label, history in histories.items():
        last = ", ".join(f"{name} {abs(history[name][-1]):.1e}" for name in names)
        print(f"{label} after {history['iteration'][-1]} iterations: {last}")


def plot_images(images, space, path):
    """Images in HU by title, each above an enlargement of its pin-holes, in the paper's window of ±150 HU."""
    figure, grid = plt.subplots(2, len(images), figsize=(2.7 * len(images), 5.7), layout="constrained", squeeze=False)
    extent = np.stack([space.min_pt, space.max_pt], axis=1).ravel()
    for (title, image), column in zip(images.items(), grid.T, strict=True):
        for axes, half in zip(column, (120, 14), strict=True):
            axes.imshow(image.T, origin="lower", extent=extent, cmap="gray", vmin=-150, vmax=150)
            axes.set(xlim=(-half, half), ylim=(-half, half), xticks=[], yticks=[])
        column[0].set_title(title, fontsize=10)
    figure.savefig(path, dpi=110)


def hu(model, basis, energy=100.0):
    return 1000 * (osp.Monochromatic(model, energy)(basis).data / osp.Material("water").attenuation(energy) - 1)


def report(title, model, phantom, basis):
    """Print how far a DE-472 reconstruction is from the truth, and return its 100 keV image."""
    space, truth = model.space, phantom.basis(model.space)
    regions = [insert.mask(space, margin=4) for insert in phantom.ellipses[1:15]]
    regions += [osp.Ellipse((x, 0), 4, (0, 0)).mask(space) for x in (-100, 20, 61)]
    water = phantom.ellipses[0].mask(space, margin=6)
    for insert in phantom.ellipses[1:]:
        water &= ~insert.mask(space, margin=-4)
    image, error = hu(model, basis), hu(model, basis, 70.0) - hu(model, truth, 70.0)
    holes = np.any([hole.mask(space, margin=-space.cell_sides[0]) for hole in phantom.ellipses[15:18]], axis=0)
    print(
        f"{title}: worst region mean at 70 keV {max(abs(error[region].mean()) for region in regions):.1f} HU off; "
        f"at 100 keV, RMS error {np.sqrt(np.mean((image - hu(model, truth)) ** 2)):.1f} HU, "
        f"water varies by {image[water].std():.1f} HU, "
        f"the 1 mm pin-holes reach {image[holes].min():.0f} HU (truth {hu(model, truth)[holes].min():.0f})",
        flush=True,
    )
    return image
