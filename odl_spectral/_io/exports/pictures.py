"""Pictures of results: their images, their convergence and their residuals."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._results import derived
from ..._results.result import Result, record_of
from ..._solvers.constraints import rescale_bound
from ..files import PathLike, check_writable
from .panels import (
    COLOUR_BAR_LENGTH,
    Plane,
    Window,
    choose_hu_window,
    cut_planes,
    make_figure,
    make_wrapped_figure,
    save_figure,
    show_image,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The files that `save_pictures` writes.
PICTURES = ("basis.png", "monochromatic.png", "convergence.png", "residual.png")

_BASIS_QUANTILES = (0.005, 0.998)  # the window of a basis image, which so leaves out a few extreme pixels
_LEAST_WHITE = 1e-9  # keeps the window of an empty basis image open
_CURVE_HEIGHT = 3  # inches
_LONG_HISTORY = 50  # from this many entries on, a curve has a logarithmic axis of iterations and no dots
_RESIDUAL_HEIGHT = 3.2  # inches
_RESIDUAL_RANGE = 3  # the colours span this many times the RMS residual on each side of 0
#: The title of each curve that a history may have.
_CURVE_TITLES = {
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


def save_pictures(result: Result, folder: PathLike, *, energy: float = 70.0, overwrite: bool = False) -> list[Path]:
    """Draw a result's images, its convergence and its residuals as PNG files.

    ===================== ==========================================================================
    file                  shows
    ===================== ==========================================================================
    ``basis.png``         each material's basis image
    ``monochromatic.png`` the image at `energy` in HU, in a window that suits the object
    ``convergence.png``   each curve of ``result.history``, if the method iterates
    ``residual.png``      each channel's model minus its data, and their RMS beside the noise level
    ===================== ==========================================================================

    Volumes and stacks are shown as three orthogonal planes through the middle. A stack's curves and residuals are those
    of its middle slice. No screen is needed, and the state of ``matplotlib.pyplot`` is left alone.

    Parameters
    ----------
    result : Result
        What `reconstruct` or `load_result` returned.
    folder : str or path-like
        Where the files go. It is made if need be.
    energy : float, default 70.0
        The energy of the monochromatic image, in keV.
    overwrite : bool, default False
        Whether to replace pictures that exist. One that this result does not have is then removed.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Raises
    ------
    InputError
        If a file may not or cannot be written.

    See Also
    --------
    save_contact_sheet : Draw several results side by side.
    save_tiff : Write an image's values for other programs.

    Examples
    --------
    The two-step method does not iterate, so it has no curves of convergence:

    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=8)
    >>> disc = osp.Phantom(["water"], [osp.Ellipse((0, 0), 80, (1,))])
    >>> result = osp.reconstruct(osp.simulate(model, disc), "two-step")
    >>> [path.name for path in osp.save_pictures(result, "pictures")]
    ['basis.png', 'monochromatic.png', 'residual.png']
    """
    paths = [Path(folder, name) for name in PICTURES]
    for path in paths:
        check_writable(path, overwrite)
    middle = result if result.slices is None else result.slice(result.slices // 2)
    figures = [
        _draw_basis(result),
        _draw_monochromatic(result, energy),
        _draw_convergence(middle),
        _draw_residuals(middle),
    ]
    for figure, path in zip(figures, paths, strict=True):
        if figure is None:
            path.unlink(missing_ok=True)  # it would belong to the result that this one replaces
        else:
            save_figure(figure, path, overwrite)
    return [path for path in paths if path.exists()]


def save_contact_sheet(
    results: Sequence[Result], path: PathLike, *, energy: float = 70.0, overwrite: bool = False
) -> None:
    """Draw the results of a `sweep` side by side, to choose among them by eye.

    Each panel shows the monochromatic image in HU, of a volume or a stack the middle slice. Its title gives the
    result's `smoothing` or its bounds γ, and says if it has not converged. All panels have the same window, which
    suits the result in the middle of the list.

    Parameters
    ----------
    results : sequence of Result
        One or more results, in the order in which to show them, four to a row.
    path : str or path-like
        The file to write. Its suffix, such as ``.png`` or ``.pdf``, chooses the format.
    energy : float, default 70.0
        The energy of the images, in keV.
    overwrite : bool, default False
        Whether to replace a file that exists.

    Raises
    ------
    InputError
        If the file may not or cannot be written.

    See Also
    --------
    sweep : Reconstruct a scan with several strengths of regularisation.
    save_pictures : Draw one result in full.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> from matplotlib.image import imread
    >>> model = osp.paper_model("small", coarsen=8)
    >>> disc = osp.Phantom(["water"], [osp.Ellipse((0, 0), 80, (1,))])
    >>> results = osp.sweep(osp.simulate(model, disc, photons=1e5), smoothing=[0.5, 2])
    >>> osp.save_contact_sheet(results, "sweep.png")
    >>> imread("sweep.png").shape[:2]  # the height and width in pixels of two panels in a row
    (572, 1274)
    """
    figure, panels = make_wrapped_figure(len(results))
    planes = [next(cut_planes(result)) for result in results]
    images = [_convert_to_hu(result, plane, energy) for result, plane in zip(results, planes, strict=True)]
    window = choose_hu_window(images[len(images) // 2])
    for index, result in enumerate(results):
        title = _describe_regularisation(result)
        if not result.converged:
            title += " (not converged)"
        drawn = show_image(panels.flat[index], images[index], planes[index].extent, window, title)
    figure.colorbar(drawn, ax=panels, label=f"HU at {energy:g} keV", shrink=COLOUR_BAR_LENGTH)
    save_figure(figure, Path(path), overwrite)


def _describe_regularisation(result: Result) -> str:
    """Return the `smoothing` that a result was made with, or else its bounds γ, of a stack the middle slice's."""
    options = result.provenance.options
    if options.get("automatic") or options.get("smoothing", 1) != 1:
        return f"smoothing = {options['smoothing']:g}"
    runs = record_of(result).runs
    constraints = runs[len(runs) // 2].constraints
    # The user gave the bounds for the pixels before binning, and in a stack for each slice.
    pixel_ratio = 1 / options.get("bin", 1)
    ndim = result.space.ndim - 1 if result.slices else result.space.ndim
    bounds = [rescale_bound(constraint, pixel_ratio, ndim).gamma for constraint in constraints]
    return "γ = " + ", ".join(f"{bound:.4g}" for bound in bounds)


def _convert_to_hu(result: Result, plane: Plane, energy: float) -> np.ndarray:
    """Return the monochromatic image in HU, at `energy` in keV, of a plane through the result."""
    return derived.monochromatic(result.materials, plane.basis, energy, "HU")


def _draw_basis(result: Result) -> "Figure":
    """Draw the basis images, with a column for each material and a row for each plane."""
    planes = list(cut_planes(result))
    figure, panels = make_figure(len(planes), len(result.materials))
    for index, material in enumerate(result.materials):
        values = np.concatenate([plane.basis[index].ravel() for plane in planes])
        low, high = np.quantile(values, _BASIS_QUANTILES)
        window = Window(black=min(low, 0), white=max(high, _LEAST_WHITE))
        column = panels[:, index]
        for plane, panel in zip(planes, column, strict=True):
            drawn = show_image(panel, plane.basis[index], plane.extent, window, material.name + plane.title_ending)
        label = f"fraction of {material.density:g} g/cm³"
        figure.colorbar(drawn, ax=column, label=label, shrink=COLOUR_BAR_LENGTH / len(planes))
    return figure


def _draw_monochromatic(result: Result, energy: float) -> "Figure":
    """Draw the image at `energy` in keV, with all planes in one row and one window."""
    planes = list(cut_planes(result))
    figure, panels = make_figure(1, len(planes))
    images = [_convert_to_hu(result, plane, energy) for plane in planes]
    window = choose_hu_window(*images)
    for plane, image, panel in zip(planes, images, panels.flat, strict=True):
        drawn = show_image(panel, image, plane.extent, window, f"{energy:g} keV{plane.title_ending}")
    figure.colorbar(drawn, ax=panels, label="HU", shrink=COLOUR_BAR_LENGTH)
    return figure


def _draw_convergence(result: Result) -> "Figure | None":
    """Draw the magnitude of each curve in the history against the iteration, or return None if there is none."""
    history = result.history
    names = [name for name in history if name != "iteration"]
    if not names:
        return None
    figure, panels = make_wrapped_figure(len(names), _CURVE_HEIGHT)
    for name, panel in zip(names, panels.flat, strict=False):
        magnitudes = np.abs(history[name])
        positive = np.where(magnitudes > 0, magnitudes, np.nan)  # a logarithmic axis has no place for 0
        is_long = magnitudes.size >= _LONG_HISTORY
        panel.plot(history["iteration"], positive, "-" if is_long else ".-")
        panel.set(title=_CURVE_TITLES[name], xlabel="iteration", xscale="log" if is_long else "linear")
        panel.set_yscale("log" if magnitudes.any() else "linear")
        panel.grid(alpha=0.3)
    return figure


def _draw_residuals(result: Result) -> "Figure | None":
    """Draw each channel's residual ``[view, bin]`` above its RMS over the views, or return None if none was kept."""
    residuals = record_of(result).residuals
    if not residuals:
        return None
    figure, panels = make_figure(2, len(residuals), _RESIDUAL_HEIGHT)
    for index, (residual, fit) in enumerate(zip(residuals, result.fit, strict=True)):
        upper, lower = panels[:, index]
        limit = _RESIDUAL_RANGE * fit.residual or 1.0
        drawn = upper.imshow(residual, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        upper.set(title=f"channel {index + 1}: model - data", xlabel="bin", ylabel="view")
        figure.colorbar(drawn, ax=upper)

        rms_over_views = np.sqrt(np.mean(residual**2, axis=0))
        lower.plot(rms_over_views, linewidth=0.8, label=f"residual, RMS {fit.residual:.2g}")
        lower.axhline(fit.noise, color="black", linestyle="--", linewidth=0.8, label=f"noise level, {fit.noise:.2g}")
        lower.set(xlabel="bin", ylabel="RMS over views", ylim=(0, None))
        lower.legend()
    return figure
