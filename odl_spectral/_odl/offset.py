"""The public `estimate_offset`."""

from .._diagnostics.alignment import estimate_offsets
from .scan import Scan, array_scan_of


def estimate_offset(scan: Scan) -> list[float]:
    """Estimate each channel's detector offset from the lines that the scan measures twice.

    It finds the shift along the detector at which opposite rays agree best. That needs half a turn or more on a circle.
    Of a stack the middle slice is used, and of a cone beam the row nearest to the plane of the source.

    Parameters
    ----------
    scan : Scan
        The scan, with any offset in its geometry.

    Returns
    -------
    list of float
        For each channel, the value in mm to give as `offset`, whatever offset the scan's model has now.

    Raises
    ------
    InputError
        If no line is measured twice, or the bins are not evenly spaced.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_spectral as osp
    >>> def model(offset):
    ...     rays = osp.parallel_geometry(np.radians(np.arange(0, 360, 6)), bins=64, bin_size=2.0, offset=offset)
    ...     channel = osp.Channel(rays, osp.Spectrum([70.0], [1.0]))
    ...     return osp.SpectralModel(osp.image_space((32, 32), 4.0), ["water"], [channel])
    >>> real = osp.simulate(model(offset=3.0), osp.Phantom(["water"], [osp.Ellipse((10, 0), 35, [1])]))
    >>> (offset,) = osp.estimate_offset(osp.Scan(model(offset=0.0), real.data))
    >>> round(offset, 1)
    3.0
    """
    if scan.slices is not None:
        scan = scan.slice(scan.slices // 2)
    return estimate_offsets(array_scan_of(scan))
