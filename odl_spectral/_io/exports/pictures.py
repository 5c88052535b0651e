"""Pictures of results. Figures are made without pyplot, so they need no screen and touch no global state."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._results import derived
from ..._results.result import Result, record_of
from ..._solvers.constraints import rebinned
from ..files import PathLike, atomic, check_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

PICTURES = ("basis.png", "monochromatic.png", "convergence.png", "residual.png")
_THINNEST = 0.15  # of its width: the least height at which a side view is drawn
_PANEL = 4.4  # inches
_WATERLIKE = 300  # HU


def save_pictures(result: Result, folder: PathLike, *, energy: float = 70.0, overwrite: bool = False) -> list[Path]:
    """Draw the basis images, the image at `energy` keV in HU, the convergence curves and the residuals.

    Volumes and stacks are shown as three orthogonal slices through the middle. Returns the files written.
    """
    paths = [Path(folder, name) for name in PICTURES]
    for path in paths:
        check_writable(path, overwrite)
    middle = result if result.slices is None else result.slice(result.slices // 2)
    figures = _basis(result), _monochromatic(result, energy), _convergence(middle), _residuals(middle)
    for figure, path in zip(figures, paths, strict=True):
        if figure is None:
            path.unlink(missing_ok=True)  # it would belong to the result that this one replaces
        else:
            _save(figure, path, overwrite)
    return [path for path in paths if path.exists()]


def save_contact_sheet(
    results: Sequence[Result], path: PathLike, *, energy: float = 70.0, overwrite: bool = False
) -> None:
    """Draw the results of a `sweep` side by side: the image at `energy` keV (the middle slice), in one window."""
    columns = min(len(results), 4)
    figure, grid = _figure(-(-len(results) // columns), columns)
    cuts = [next(_cuts(result)) for result in results]
    images = [derived.monochromatic(r.materials, cut[1], energy, "HU") for r, cut in zip(results, cuts, strict=True)]
    window = _hu_window(images[len(images) // 2])
    for axes in grid.flat[len(results) :]:
        axes.set_visible(False)
    for result, (_, _, extent), image, axes in zip(results, cuts, images, grid.flat, strict=False):
        run = record_of(result).runs[len(record_of(result).runs) // 2]
        made = result.provenance.options
        undone = 1 / made.get("bin", 1), result.space.ndim - bool(result.slices)
        bounds = ", ".join(f"{rebinned(constraint, *undone).gamma:.4g}" for constraint in run.constraints)
        is_chosen = made.get("automatic") or made.get("smoothing", 1) != 1
        title = f"smoothing = {made['smoothing']:g}" if is_chosen else f"γ = {bounds}"
        shown = _show(axes, image, extent, window, title + ("" if result.converged else " (not converged)"))
    figure.colorbar(shown, ax=grid, label=f"HU at {energy:g} keV", shrink=0.8)
    _save(figure, Path(path), overwrite)


def _figure(rows: int, columns: int, height: float = _PANEL) -> tuple["Figure", np.ndarray]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_PANEL * columns + 1, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _save(figure: "Figure", path: Path, overwrite: bool) -> None:
    with atomic(path, overwrite) as temporary:
        figure.savefig(temporary, dpi=130)


def _cuts(result: Result) -> Iterator[tuple[str, np.ndarray, list[float]]]:
    """A title's ending, the basis images and their extent in mm, for each plane to show."""
    space = result.space
    for across in (2, 1, 0) if space.ndim == 3 else (None,):
        index = [space.shape[axis] // 2 if axis == across else slice(None) for axis in range(space.ndim)]
        kept = [axis for axis in range(space.ndim) if axis != across]
        name = "" if across is None else f", {'xyz'[kept[0]]}-{'xyz'[kept[1]]} plane"
        extent = [float(end[axis]) for axis in kept for end in (space.min_pt, space.max_pt)]
        yield name, record_of(result).images[(slice(None), *index)], extent


def _show(axes: "Axes", image: np.ndarray, extent: list[float], window: Sequence[float], title: str) -> "AxesImage":
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    left, right, bottom, top = extent
    width, height = right - left, top - bottom
    aspect = max(1.0, float(np.ceil(_THINNEST * width / height)))  # a thin stack would be a line
    title += f"\n(height stretched {aspect:g}×)" if aspect > 1 else ""
    shown = axes.imshow(
        image.T,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap="gray",
        vmin=window[0],
        vmax=window[1],
        aspect=aspect,
    )
    axes.set(title=title, xticks=[], yticks=[])
    decade = 10 ** np.floor(np.log10(width / 4))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 4 * 1.001)
    bar = AnchoredSizeBar(
        axes.transData,
        length,
        f"{length:g} mm",
        "lower right",
        color="gold",
        frameon=False,
        size_vertical=width / aspect / 150,
    )
    axes.add_artist(bar)
    return shown


def _hu_window(*images: np.ndarray) -> tuple[float, float]:
    """A soft-tissue window for an object that is mostly like water. Any other is shown from air upwards."""
    values = np.concatenate([image.ravel() for image in images])
    mass = np.maximum(values + 1000, 0) + 1e-9  # so that air has no say
    low, level, high = np.quantile(values, [0.1, 0.5, 0.95], weights=mass, method="inverted_cdf")
    if abs(level) > _WATERLIKE:
        return -1000, -1000 + float(f"{max(1.1 * (min(high, 4 * level + 3000) + 1000), 10):.2g}")
    half = np.clip(max(level - low, np.quantile(values[values >= low], 0.95) - level), 150, 1000)
    return round(level - half, -1), round(level + half, -1)


def _basis(result: Result) -> "Figure | None":
    cuts = list(_cuts(result))
    figure, grid = _figure(len(cuts), len(result.materials))
    for k, (material, column) in enumerate(zip(result.materials, grid.T, strict=True)):
        low, high = np.quantile(np.concatenate([images[k].ravel() for _, images, _ in cuts]), [0.005, 0.998])
        for (name, images, extent), axes in zip(cuts, column, strict=True):
            shown = _show(axes, images[k], extent, (min(low, 0), max(high, 1e-9)), material.name + name)
        figure.colorbar(shown, ax=column, label=f"fraction of {material.density:g} g/cm³", shrink=0.8 / len(cuts))
    return figure


def _monochromatic(result: Result, energy: float) -> "Figure | None":
    cuts = list(_cuts(result))
    figure, grid = _figure(1, len(cuts))
    images = [derived.monochromatic(result.materials, basis, energy, "HU") for _, basis, _ in cuts]
    window = _hu_window(*images)
    for (name, _, extent), image, axes in zip(cuts, images, grid.flat, strict=True):
        shown = _show(axes, image, extent, window, f"{energy:g} keV{name}")
    figure.colorbar(shown, ax=grid, label="HU", shrink=0.8)
    return figure


def _convergence(result: Result) -> "Figure | None":
    history = result.history
    names = [name for name in history if name != "iteration"]
    if not names:
        return None
    columns = min(len(names), 4)
    figure, grid = _figure(-(-len(names) // columns), columns, height=3)
    for axes in grid.flat[len(names) :]:
        axes.set_visible(False)
    for name, axes in zip(names, grid.flat, strict=False):
        values = np.abs(history[name])
        axes.plot(history["iteration"], np.where(values > 0, values, np.nan), ".-" if values.size < 50 else "-")
        axes.set(title=_MEANINGS[name], xlabel="iteration", xscale="log" if values.size >= 50 else "linear")
        axes.set_yscale("log" if values.any() else "linear")
        axes.grid(alpha=0.3)
    return figure


_MEANINGS = {
    "epsilon": "discretisation error ε",
    "change": "change since the last check",
    "dD_g": "dD_g: change of the data term",
    "D_TV": "D_TV: distance from the TV bound",
    "dD_b": "dD_b: change of the images",
    "cPD": "|cPD|: primal-dual gap",
    "T": "T: transversality",
    "S": "S: dual residual",
    "D_g": "D_g: data term",
    "D_b": "D_b: error of the images",
}


def _residuals(result: Result) -> "Figure | None":
    if not record_of(result).residuals:
        return None
    figure, grid = _figure(2, len(record_of(result).residuals), height=3.2)
    for n, (residual, fit, (above, below)) in enumerate(
        zip(record_of(result).residuals, result.fit, grid.T, strict=True)
    ):
        limit = 3 * fit.residual or 1.0
        shown = above.imshow(residual, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        above.set(title=f"channel {n + 1}: model - data", xlabel="bin", ylabel="view")
        figure.colorbar(shown, ax=above)
        below.plot(np.sqrt(np.mean(residual**2, axis=0)), lw=0.8, label=f"residual, RMS {fit.residual:.2g}")
        below.axhline(fit.noise, color="k", ls="--", lw=0.8, label=f"noise level, {fit.noise:.2g}")
        below.set(xlabel="bin", ylabel="RMS over views", ylim=(0, None))
        below.legend()
    return figure
