"""The one way in to all calibrations."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import threadpoolctl
from numpy.typing import ArrayLike

from .._calibration.blur import estimate_blur
from .._calibration.by_name import fit_by_name
from .._calibration.known import Known
from .._calibration.pile_up import best_pile_up, is_open
from .._calibration.slabs import Slabs
from .._compute.arrays import distance
from .._errors import InputError, SpectralWarning
from .._physics.calibration import Calibration
from .._physics.materials import Material
from .._preprocess.faults.correct import corrected
from .._preprocess.readout import without_pile_up_and_lag
from .._scan.parts import has_slabs, rows_scan
from .._solvers.elements import leaves
from .._types import PartsLike
from .model import SpectralModel, forward_of
from .scan import ChannelData, Scan, channels_of, likelihood_of, scan_from, with_model

_AROUND = 4  # rows on either side, against which faults are judged


def calibrate(
    scan: Scan,
    known_basis: PartsLike | None = None,
    *,
    made_of: Sequence[Material | str] | None = None,
    slabs: Mapping[Material | str, ArrayLike] | None = None,
) -> Scan:
    """The scan with a model whose channels each have a fitted `Calibration`. Give one of the three.

    Pile-up is fitted too, and blur is measured on an object's outline, unless the detector states them.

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
            found = _on_slabs(nominal, Slabs(nominal, slabs))
        else:
            found = _on_object(nominal, known_basis, made_of)
    return _with_calibrations(scan, found)


def _ideal(scan: Scan, channels: Sequence[ChannelData]) -> Scan:
    """With the pile-up and the lag that are stated undone in these readings."""
    return scan_from(scan.model, without_pile_up_and_lag(forward_of(scan.model), channels)[1])


def _on_slabs(scan: Scan, slabs: Slabs) -> list[Calibration]:
    data, model = list(leaves(_ideal(scan, channels_of(scan)).data)), forward_of(scan.model)
    if not is_open(model):
        return slabs.fit(data)
    for _ in range(2):  # the windows' shares of the dead time depend on the thresholds
        lost, undone = best_pile_up(model, data, slabs.misfit)
        with warnings.catch_warnings(action="ignore", category=SpectralWarning):
            model = forward_of(_with_calibrations(scan, slabs.fit(undone)).model) if lost else model
    return [dataclasses.replace(one, pile_up=lost) for one in slabs.fit(undone)]


def _middle(scan: Scan) -> Scan:
    """Of a stack one slice, and of a cone beam the rows around the plane of its source. No others are read."""
    acquisition = forward_of(scan.model).acquisition
    if scan.slices:
        return scan.slice(scan.slices // 2)
    if not has_slabs(acquisition):
        return scan
    rows = [rays.central_row() for rays in acquisition.rays if rays is not None]
    return rows_scan(scan, slice(max(min(rows) - _AROUND, 0), max(rows) + _AROUND + 1))


def _on_object(
    scan: Scan, known_basis: PartsLike | None, made_of: Sequence[Material | str] | None
) -> list[Calibration]:
    part = _middle(scan)
    model = forward_of(part.model)
    if made_of is None:
        known = Known(scan, known_basis)
        found = known.fit()
    else:
        channels = corrected(likelihood_of(model, channels_of(part)), channels_of(part), keep_level=True)[0]
        found = fit_by_name(_ideal(part, channels), made_of)
    # Channels of the same cells have the same blur.
    blurs = [None if model.readouts[n].blur else estimate_blur(model, n, c) for n, c in enumerate(channels_of(part))]
    set_of = model.acquisition.set_of
    seen = [[b for b, m in zip(blurs, set_of, strict=True) if m == n and b is not None] for n in set_of]
    pairs = zip(found, seen, strict=True)
    blurred = [dataclasses.replace(one, blur=float(np.median(own)) if own else None) for one, own in pairs]
    if made_of is None and any(seen):  # the known pixels may be all that rounds the outline off
        sharp, soft = (known.readings(_with_calibrations(scan, some).model) for some in (found, blurred))
        if distance(sharp, known.data) < distance(sharp, soft) / 2:
            return [dataclasses.replace(one, blur=0.0) for one in found]
    return blurred


def _with_calibrations(scan: Scan, calibrations: Sequence[Calibration | None]) -> Scan:
    model = scan.model
    if all(old.calibration == new for old, new in zip(model.channels, calibrations, strict=True)):
        return scan
    channels = [
        dataclasses.replace(old, calibration=new) for old, new in zip(model.channels, calibrations, strict=True)
    ]
    return with_model(scan, SpectralModel(model.space, model.materials, channels, backend=model.backend))
