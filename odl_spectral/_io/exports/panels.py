"""What all pictures are made of: figures with a grid of panels, planes through a result, and their grey windows.

Figures are made without pyplot, so they need no screen and touch no global state. Matplotlib is imported by the
functions that use it, so that only drawing loads it.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._results.result import Result, record_of
from ..files import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

COLOUR_BAR_LENGTH = 0.8  # as a share of a panel's height

_PANEL_SIZE = 4.4  # inches
_COLOUR_BAR_ROOM = 1  # inches beside the panels
_MOST_COLUMNS = 4  # further panels go on in the next row
_DOTS_PER_INCH = 130
_LEAST_HEIGHT = 0.15  # as a share of its width: a thinner side view is stretched, or it would be a line
_SCALE_BAR_LENGTH = 1 / 4  # as a share of the image's width, at most
_SCALE_BAR_SLENDERNESS = 150  # the image's width over the bar's thickness
_ROUNDING_MARGIN = 1.001  # lets a bar of just the greatest length pass

_AIR = -1000  # HU
_LEAST_WEIGHT = 1e-9  # of a pixel, so that an image of only air has quantiles too
_LOW_QUANTILE = 0.1  # of the object's values: a soft-tissue window reaches down to here
_HIGH_QUANTILE = 0.95  # and any window up to here
_WATERLIKE = 300  # HU: an object whose median is this near to water gets a soft-tissue window
_HALF_WIDTH_RANGE = (150, 1000)  # HU: the limits on half the width of a soft-tissue window
_BRIGHTEST_RATIO = 4  # any other window leaves out what attenuates more than this many times the median
_HEADROOM = 1.1  # the factor by which it reaches beyond the brightest value that it is to show
_LEAST_WIDTH = 10  # HU: and it is no narrower than this


class Window(NamedTuple):
    """The values that are shown as black and as white."""

    black: float
    white: float


class Extent(NamedTuple):
    """The edges of a plane, in mm."""

    left: float
    right: float
    bottom: float
    top: float


class Plane(NamedTuple):
    """A plane through a result: the end of its title, the basis images ``[material, across, up]``, and its edges."""

    title_ending: str
    basis: np.ndarray
    extent: Extent


def make_figure(rows: int, columns: int, row_height: float = _PANEL_SIZE) -> tuple["Figure", np.ndarray]:
    """Return a new figure and its panels ``[row, column]``. `row_height` is in inches."""
    from matplotlib.figure import Figure

    size = (_PANEL_SIZE * columns + _COLOUR_BAR_ROOM, row_height * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def make_wrapped_figure(count: int, row_height: float = _PANEL_SIZE) -> tuple["Figure", np.ndarray]:
    """Return a new figure with `count` panels in as many rows as they need. The rest of the last row is hidden."""
    columns = min(count, _MOST_COLUMNS)
    figure, panels = make_figure(math.ceil(count / columns), columns, row_height)
    for panel in panels.flat[count:]:
        panel.set_visible(False)
    return figure, panels


def save_figure(figure: "Figure", path: Path, overwrite: bool) -> None:
    """Write a figure in the format that the file's suffix names."""
    with write_atomically(path, overwrite) as temporary:
        figure.savefig(temporary, dpi=_DOTS_PER_INCH)


def cut_planes(result: Result) -> Iterator[Plane]:
    """Yield the planes to show: a 2-D image itself, or the x-y, x-z and y-z planes through a volume's middle."""
    space = result.space
    images = record_of(result).images
    if space.ndim == 2:
        yield Plane("", images[:, :, :], _find_extent(result, across=0, up=1))
        return
    x, y, z = [length // 2 for length in space.shape]
    yield Plane(", x-y plane", images[:, :, :, z], _find_extent(result, across=0, up=1))
    yield Plane(", x-z plane", images[:, :, y, :], _find_extent(result, across=0, up=2))
    yield Plane(", y-z plane", images[:, x, :, :], _find_extent(result, across=1, up=2))


def _find_extent(result: Result, across: int, up: int) -> Extent:
    """Return the edges of a plane in which these two axes of the image point to the right and up."""
    low = result.space.min_pt
    high = result.space.max_pt
    return Extent(left=float(low[across]), right=float(high[across]), bottom=float(low[up]), top=float(high[up]))


def show_image(panel: "Axes", image: np.ndarray, extent: Extent, window: Window, title: str) -> "AxesImage":
    """Draw an image ``[across, up]`` in grey with a scale bar, and return what a colour bar needs."""
    width = extent.right - extent.left
    height = extent.top - extent.bottom
    stretch = max(1.0, float(np.ceil(_LEAST_HEIGHT * width / height)))
    if stretch > 1:
        title += f"\n(height stretched {stretch:g}×)"
    drawn = panel.imshow(
        image.T, origin="lower", extent=extent, cmap="gray", vmin=window.black, vmax=window.white, aspect=stretch
    )
    panel.set(title=title, xticks=[], yticks=[])
    _add_scale_bar(panel, width, stretch)
    return drawn


def _add_scale_bar(panel: "Axes", width: float, stretch: float) -> None:
    """Draw a bar of 1, 2 or 5 times a power of ten mm on an image of this `width` in mm and vertical `stretch`."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    longest = _SCALE_BAR_LENGTH * width
    decade = 10 ** np.floor(np.log10(longest))
    length = max(digit * decade for digit in (1, 2, 5) if digit * decade <= longest * _ROUNDING_MARGIN)
    thickness = width / stretch / _SCALE_BAR_SLENDERNESS
    bar = AnchoredSizeBar(
        panel.transData, length, f"{length:g} mm", "lower right", color="gold", frameon=False, size_vertical=thickness
    )
    panel.add_artist(bar)


def choose_hu_window(*images: np.ndarray) -> Window:
    """Return one window for images in HU.

    An object that is mostly like water gets a soft-tissue window about its median. Any other is shown from air upwards.
    """
    values = np.concatenate([image.ravel() for image in images])
    weights = np.maximum(values - _AIR, 0) + _LEAST_WEIGHT  # by attenuation, so that air has no say
    quantiles = [_LOW_QUANTILE, 0.5, _HIGH_QUANTILE]
    low, median, high = np.quantile(values, quantiles, weights=weights, method="inverted_cdf")

    if abs(median) > _WATERLIKE:
        ceiling = _BRIGHTEST_RATIO * median - (_BRIGHTEST_RATIO - 1) * _AIR  # HU of that many times the attenuation
        width = max(_HEADROOM * (min(high, ceiling) - _AIR), _LEAST_WIDTH)
        rounded_width = float(f"{width:.2g}")
        return Window(_AIR, _AIR + rounded_width)

    # Here each pixel of the object counts alike, so that a little bone does not widen the window.
    high = np.quantile(values[values >= low], _HIGH_QUANTILE)
    half_width = np.clip(max(median - low, high - median), *_HALF_WIDTH_RANGE)
    return Window(round(median - half_width, -1), round(median + half_width, -1))
