"""The public `calibrate`."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import threadpoolctl
from numpy.typing import ArrayLike

from .._calibration.procedures import fit_on_known_object, fit_on_named_materials, middle_rows
from .._calibration.slabs import fit_on_slabs
from .._errors import InputError
from .._physics.calibration import Calibration
from .._physics.materials import Material
from .._scan.scan import ArrayScan
from .._solvers.elements import as_element, stack_leaves
from .._types import PartsLike
from .model import SpectralModel, forward_of
from .scan import Scan, array_scan_of, check_is_scan, lazy_scan_of, with_model


def calibrate(
    scan: Scan,
    known_basis: PartsLike | None = None,
    *,
    made_of: Sequence[Material | str] | None = None,
    slabs: Mapping[Material | str, ArrayLike] | None = None,
) -> Scan:
    """Fit each channel's spectrum, scatter and air level to a scan of something known.

    Give exactly one of `known_basis`, `made_of` and `slabs`. The thresholds of counting windows and pile-up are fitted
    too, and blur is measured on an object's outline, unless the detector states them. What the scan cannot tell stays
    in the calibration as its uncertainty, which `measure` adds to its errors.

    Parameters
    ----------
    scan : Scan
        The scan to calibrate on. Any calibration that it has is replaced.
    known_basis : element of ``scan.model.domain``, or sequence of arrays, optional
        The object's basis images.
    made_of : sequence of Material or str, optional
        The materials in the object, with its uniform bulk first. The others may be inserts, or be mixed with the bulk
        as bone is. They need not be basis materials, and the object may hold more. Of a stack or a cone beam, the
        middle is used.
    slabs : mapping from Material or str to array, optional
        For a scan whose views are exposures through flat slabs: each material's thickness in mm in each view. Every
        detector cell is then fitted on its own.

    Returns
    -------
    Scan
        The same readings, under a model whose channels each have a fitted `Calibration`.

    See Also
    --------
    save_calibration : Keep the calibrations for other scans of this scanner.

    Examples
    --------
    The tube has 2 mm more aluminium than is stated. The fit finds a harder beam:

    >>> import odl_spectral as osp
    >>> space = osp.image_space((16, 16), pixel_size=8.0)
    >>> rays = osp.parallel_geometry([0.0, 0.8, 1.6, 2.4], bins=24, bin_size=6.0)
    >>> stated = osp.Spectrum.tube(80, filters={"Al": 3.0})
    >>> real = osp.SpectralModel(space, ["water"], [osp.Channel(rays, stated.filtered("Al", 2.0))])
    >>> disc = osp.Phantom(["water"], [osp.Ellipse((0, 0), 50, [1])]).basis(space)
    >>> scan = osp.Scan(osp.SpectralModel(space, ["water"], [osp.Channel(rays, stated)]), real(disc))
    >>> fitted = osp.calibrate(scan, disc)
    >>> fitted.model.channels[0].calibration.aluminium > 1
    True
    >>> bool((fitted.model(disc) - scan.data).norm() < 0.01 * scan.data.norm())
    True
    """
    check_is_scan(scan)
    if sum(given is not None for given in (known_basis, made_of, slabs)) != 1:
        raise InputError("give exactly one of known_basis, made_of and slabs")
    nominal = _with_calibrations(scan, [None] * len(scan.model.channels))
    with threadpoolctl.threadpool_limits(1, "blas"):
        if slabs is not None:
            found = fit_on_slabs(array_scan_of(nominal), slabs)
        elif made_of is not None:
            found = fit_on_named_materials(_middle(nominal), made_of)
        else:
            basis = _check_basis(nominal.model, known_basis)
            found = fit_on_known_object(lazy_scan_of(nominal), _middle(nominal), basis)
    return _with_calibrations(scan, found)


def _check_basis(model: SpectralModel, known_basis: PartsLike) -> np.ndarray:
    """Return the known object as an array ``[material, *image]``."""
    basis = stack_leaves(as_element("known_basis", model.domain, known_basis, "materials"))
    if not np.isfinite(basis).all() or not basis.any():
        raise InputError("known_basis must be finite, and not zero everywhere")
    return basis


def _middle(scan: Scan) -> ArrayScan:
    """Read the middle slice of a stack, the middle rows of a cone beam, or else the whole scan."""
    if scan.slices:
        return array_scan_of(scan.slice(scan.slices // 2))
    if forward_of(scan.model).acquisition.is_cone_beam:
        return middle_rows(lazy_scan_of(scan))
    return array_scan_of(scan)


def _with_calibrations(scan: Scan, calibrations: Sequence[Calibration | None]) -> Scan:
    """Return the scan under a model whose channels have these calibrations."""
    model = scan.model
    pairs = list(zip(model.channels, calibrations, strict=True))
    if all(channel.calibration == calibration for channel, calibration in pairs):
        return scan
    channels = [dataclasses.replace(channel, calibration=calibration) for channel, calibration in pairs]
    return with_model(scan, SpectralModel(model.space, model.materials, channels, backend=model.backend))
