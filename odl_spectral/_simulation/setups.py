"""The paper's scanners."""

import math
from dataclasses import dataclass

from numpy.typing import DTypeLike

from .._errors import one_of, whole
from .._odl.channel import Channel
from .._odl.geometry import fan_geometry
from .._odl.model import SpectralModel
from .._odl.spaces import image_space
from .._physics.spectra import Spectrum
from .._tomo.patterns import scan_angles


@dataclass(frozen=True)
class _Setup:
    pixels: int
    pixel_size: float
    views: int
    bins: int
    bin_size: float
    source_to_axis: float = 1000.0
    source_to_detector: float = 1500.0
    curved: bool = False
    kvps: tuple[float, float] = (80, 140)


_SETUPS = {
    # The paper states no pixel size for this one; 1.96 mm gives it the field of the next.
    "small": _Setup(128, 1.96, 160, 256, 1.56),
    "large": _Setup(512, 0.49, 640, 1024, 0.39),
    # The distances follow from the paper's fan angle of 49.2° and magnification of 1.7.
    "clinical": _Setup(512, 0.68, 1200, 896, 1.0, 613.8, 1043.4, curved=True, kvps=(80, 135)),
}
_FILTER = {"Al": 6.0}  # the paper does not state one


def paper_model(
    name: str,
    *,
    pattern: str = "full",
    gap: float = 0.0,
    coarsen: int = 1,
    dtype: DTypeLike = "float32",
    backend: str = "numba",
) -> SpectralModel:
    """The water and bone model of one of the paper's dual-energy fan-beam scans.

    Parameters
    ----------
    name
        ``"small"`` (128², 160 views of 256 bins), ``"large"`` (512², 640 views of 1024 bins) or ``"clinical"``
        (512², 1200 views of 896 bins on a curved detector).
    pattern, gap
        As in `scan_angles`.
    coarsen
        Divides the numbers of pixels, views and bins, and keeps the field of view.
    """
    setup = _SETUPS[one_of("name", name, _SETUPS)]
    pixels, views, bins = (max(n // whole("coarsen", coarsen), 2) for n in (setup.pixels, setup.views, setup.bins))
    half = setup.bins * setup.bin_size / 2 / setup.source_to_detector
    fan_angle = 2 * (half if setup.curved else math.atan(half))
    channels = []
    for kvp, angles in zip(setup.kvps, scan_angles(pattern, views, fan_angle=fan_angle, gap=gap), strict=True):
        geometry = fan_geometry(
            angles,
            source_to_axis=setup.source_to_axis,
            source_to_detector=setup.source_to_detector,
            bins=bins,
            bin_size=setup.bin_size * setup.bins / bins,
            curved=setup.curved,
        )
        channels.append(Channel(geometry, Spectrum.tube(kvp, filters=_FILTER)))
    space = image_space((pixels, pixels), setup.pixel_size * setup.pixels / pixels, dtype=dtype)
    return SpectralModel(space, ["water", "bone"], channels, backend=backend)
