"""The one way in to all calibrations."""

import dataclasses
from collections.abc import Mapping, Sequence

import threadpoolctl
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._operators.model import SpectralModel, forward_of
from ..._physics.calibration import Calibration
from ..._physics.materials import Material
from ..._types import PartsLike
from ..faults.correct import corrected
from ..scan import Scan, channels_of, likelihood_of, scan_from, with_model
from .by_name import fit_by_name
from .known import fit_known
from .slabs import fit_slabs


def calibrate(
    scan: Scan,
    known_basis: PartsLike | None = None,
    *,
    made_of: Sequence[Material | str] | None = None,
    slabs: Mapping[Material | str, ArrayLike] | None = None,
) -> Scan:
    """The scan with a model whose channels each have a fitted `Calibration`. Give one of the three.

    Parameters
    ----------
    known_basis
        The object: an element of ``scan.model.domain``, or one array per material.
    made_of
        The uniform materials in the object, the bulk first, as names or `Material` objects. They need not be basis
        materials, and the object may hold others. Of a stack or a cone beam, the middle is used.
    slabs
        For a scan whose views are exposures through flat slabs: each material's thickness in mm in each view.
        Every detector cell is then fitted on its own.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"scan must be a Scan, not {type(scan).__name__}")
    if sum(given is not None for given in (known_basis, made_of, slabs)) != 1:
        raise InputError("give exactly one of known_basis, made_of and slabs")
    nominal = _with_calibrations(scan, [None] * len(scan.model.channels))
    with threadpoolctl.threadpool_limits(1, "blas"):
        if slabs is not None:
            found = fit_slabs(nominal, slabs)
        elif made_of is None:
            found = fit_known(nominal, known_basis)
        else:
            part = nominal if scan.slices is None else nominal.slice(scan.slices // 2)
            likelihood = likelihood_of(forward_of(part.model), channels := channels_of(part))
            found = fit_by_name(scan_from(part.model, corrected(likelihood, channels, keep_level=True)[0]), made_of)
    return _with_calibrations(scan, found)


def _with_calibrations(scan: Scan, calibrations: Sequence[Calibration | None]) -> Scan:
    model = scan.model
    if all(old.calibration == new for old, new in zip(model.channels, calibrations, strict=True)):
        return scan
    channels = [
        dataclasses.replace(old, calibration=new) for old, new in zip(model.channels, calibrations, strict=True)
    ]
    return with_model(scan, SpectralModel(model.space, model.materials, channels, backend=model.backend))
