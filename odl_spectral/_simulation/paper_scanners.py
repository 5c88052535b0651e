"""The dual-energy fan-beam scanners of the paper."""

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

_FILTERS = {"Al": 6.0}  # mm; the paper does not state its filtration
_FEWEST_SAMPLES = 2  # pixels, views or bins that are left, however much a scanner is coarsened


@dataclass(frozen=True, kw_only=True)
class _Scanner:
    """A scanner has a square image, a fan beam and two tube voltages. Lengths are in mm, and views are per turn."""

    pixels: int
    pixel_size: float
    views: int
    bins: int
    bin_size: float
    source_to_axis: float = 1000.0
    source_to_detector: float = 1500.0
    curved: bool = False
    kvps: tuple[float, float] = (80, 140)

    @property
    def fan_angle(self) -> float:
        """Return the angle of the whole fan, in radians."""
        half_width = self.bins * self.bin_size / 2
        if self.curved:
            return 2 * (half_width / self.source_to_detector)
        return 2 * math.atan(half_width / self.source_to_detector)


_SCANNERS = {
    # The paper states no pixel size for this one; 1.96 mm gives it the field of the next.
    "small": _Scanner(pixels=128, pixel_size=1.96, views=160, bins=256, bin_size=1.56),
    "large": _Scanner(pixels=512, pixel_size=0.49, views=640, bins=1024, bin_size=0.39),
    # The distances follow from the paper's fan angle of 49.2° and magnification of 1.7.
    "clinical": _Scanner(
        pixels=512,
        pixel_size=0.68,
        views=1200,
        bins=896,
        bin_size=1.0,
        source_to_axis=613.8,
        source_to_detector=1043.4,
        curved=True,
        kvps=(80, 135),
    ),
}


def paper_model(
    name: str,
    *,
    pattern: str = "full",
    gap: float = 0.0,
    coarsen: int = 1,
    dtype: DTypeLike = "float32",
    backend: str = "numba",
) -> SpectralModel:
    """Return the water and bone model of one of the paper's dual-energy fan-beam scans.

    The tube runs at 80 and 140 kV, or at 80 and 135 kV in the clinical scanner. The paper states no filtration, so
    it is taken as 6 mm of aluminium.

    Parameters
    ----------
    name : str
        ``"small"`` has 128² pixels and 160 views of 256 bins, ``"large"`` has 512² pixels and 640 views of 1024 bins,
        and ``"clinical"`` has 512² pixels and 1200 views of 896 bins on a curved detector.
    pattern : str, optional
        Which channel measures which views, as in `scan_angles`: ``"full"`` (the default), ``"switching"`` or
        ``"short"``.
    gap : float, optional
        The angle in radians between the two scans of the pattern ``"short"``. Default: 0.
    coarsen : int, optional
        Divides the numbers of pixels, views and bins, and keeps the field of view. Default: 1.
    dtype : str or numpy.dtype, optional
        The precision of images and sinograms: ``"float32"`` (the default) or ``"float64"``.
    backend : str, optional
        The projector, as in `SpectralModel`. Default: ``"numba"``.

    Returns
    -------
    SpectralModel
        The model, whose first channel has the lower voltage.

    See Also
    --------
    paper_phantom : The paper's phantoms.

    References
    ----------
    B. Chen, Z. Zhang, D. Xia, E. Y. Sidky and X. Pan, "Non-convex primal-dual algorithm for image reconstruction in
    spectral CT", Comput. Med. Imaging Graph. 87, 101821, 2021.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=4)
    >>> model.space.shape
    (32, 32)
    >>> [sinogram.shape for sinogram in model.range]
    [(40, 64), (40, 64)]
    """
    scanner = _SCANNERS[one_of("name", name, _SCANNERS)]
    coarsen = whole("coarsen", coarsen)
    pixels = max(scanner.pixels // coarsen, _FEWEST_SAMPLES)
    views = max(scanner.views // coarsen, _FEWEST_SAMPLES)
    bins = max(scanner.bins // coarsen, _FEWEST_SAMPLES)

    angles_by_channel = scan_angles(pattern, views, fan_angle=scanner.fan_angle, gap=gap)
    channels = []
    for kvp, angles in zip(scanner.kvps, angles_by_channel, strict=True):
        geometry = fan_geometry(
            angles,
            source_to_axis=scanner.source_to_axis,
            source_to_detector=scanner.source_to_detector,
            bins=bins,
            bin_size=scanner.bin_size * scanner.bins / bins,
            curved=scanner.curved,
        )
        channels.append(Channel(geometry, Spectrum.tube(kvp, filters=_FILTERS)))

    pixel_size = scanner.pixel_size * scanner.pixels / pixels
    space = image_space((pixels, pixels), pixel_size, dtype=dtype)
    return SpectralModel(space, ["water", "bone"], channels, backend=backend)
