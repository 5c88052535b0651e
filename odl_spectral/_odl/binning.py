"""The option `bin`: a scan with larger cells and pixels, for a quick look.

The readings and the spectra are binned as arrays. The result is a public `Scan` again, with ODL geometries and an ODL
space, since a user's penalties, the paper's methods and ASTRA all need those.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import odl

from .._errors import InputError
from .._findings import Finding, condense
from .._preprocess.faults.correct import correct_faults
from .._scan.bands import join_rows, map_bands, split_evenly
from .._scan.readings import Readings
from .._scan.resampling import ALL, Binning, Selection
from .._statistics.likelihood import Likelihood
from .._types import Geometry, ImageSpace
from .channel import Channel
from .geometry import with_cells
from .model import SpectralModel, forward_of
from .scan import Scan, array_scan_of, lazy_scan_of, scan_from, scan_origin, with_origin

_BINNED_TOGETHER = 2**24  # readings; a larger scan is read in bands of rows, since it may not fit into memory


def bin_scan(scan: Scan, size: int, corrections: bool) -> Scan:
    """Return the scan with the counts of `size` bins and rows summed into one cell, and pixels that much wider.

    Any `corrections` come first, since a sum hides its bad cells.
    """
    binning = Binning(bins=size, rows=size, adds_counts=True)
    model = _bin_model(scan.model, binning)
    findings: list[Finding] = []

    def bin_band(rows: slice) -> list[Readings]:
        """Read some rows, correct them, and bin them."""
        if corrections:
            readings, found = _correct_rows(scan, rows)
            findings.extend(found)
        else:
            readings = lazy_scan_of(scan).source.read([Selection(rows=rows)] * len(model.channels))
        return [binning.readings(own) for own in readings]

    transmissions = map_bands(bin_band, _bands(forward_of(scan.model).acquisition.shapes, size))
    binned = scan_from(model, [_take_logarithm(own) for own in transmissions])
    return with_origin(binned, dataclasses.replace(scan_origin(scan), before_binning=condense(findings)))


def _bin_model(model: SpectralModel, binning: Binning) -> SpectralModel:
    """Return the model of the larger cells and pixels."""
    forward = forward_of(model)
    size = binning.bins
    if any(isinstance(channel.geometry, odl.Operator) for channel in model.channels):
        raise InputError("bin needs each channel's geometry, but a channel has a projector of its own")
    fewest = min(cells for shape in forward.acquisition.shapes for cells in shape[1:] if cells > 1)
    if fewest < size:
        raise InputError(f"bin = {size} is more than the detector's {fewest} bins or rows")

    channels = []
    for channel, on_arrays in zip(model.channels, forward.channels, strict=True):
        binned = binning.channel(on_arrays, model.space.ndim)
        geometry = _bin_geometry(channel.geometry, size)
        channels.append(Channel(geometry, binned.spectrum, binned.detector, calibration=binned.calibration))
    space = _bin_space(model.space, size, forward.acquisition.is_stack)
    return SpectralModel(space, model.materials, channels, backend=model.backend)


def _bin_geometry(geometry: Geometry, size: int) -> Geometry:
    """Return the geometry whose cells are `size` times as large each way, without those that are left over."""
    cells = geometry.det_partition
    counts = np.maximum(np.array(cells.shape) // size, 1)
    far_ends = cells.min_pt + cells.cell_sides * np.minimum(counts * size, cells.shape)
    return with_cells(geometry, ALL, odl.uniform_partition(cells.min_pt, far_ends, counts.tolist()))


def _bin_space(space: ImageSpace, size: int, is_stack: bool) -> ImageSpace:
    """Return the space that covers the same field with fewer pixels. A stack's slices follow its detector rows."""
    counts = [math.ceil(pixels / size) for pixels in space.shape]
    far_ends = space.max_pt.copy()
    if is_stack:
        counts[2] = max(space.shape[2] // size, 1)
        far_ends[2] = space.min_pt[2] + space.cell_sides[2] * min(counts[2] * size, space.shape[2])
    return odl.uniform_discr(space.min_pt, far_ends, counts, dtype=space.dtype, weighting=1.0)


def _bands(shapes: Sequence[tuple[int, ...]], size: int) -> list[slice]:
    """Return the bands of rows in which sinograms of these shapes are binned. Each holds whole new cells."""
    if len(shapes[0]) < 3 or len({shape[1] for shape in shapes}) > 1:
        return [ALL]
    rows = shapes[0][1]
    count = min(1 + sum(map(math.prod, shapes)) // _BINNED_TOGETHER, rows // size)
    return split_evenly(range(rows), count, multiple=size) if count > 1 else [ALL]


def _correct_rows(scan: Scan, rows: slice) -> tuple[list[Readings], list[Finding]]:
    """Correct the faults in these rows of a stack or a cone beam, or else in all of the scan."""
    if scan.slices is None:
        is_volume = scan.model.space.ndim == 3
        part = lazy_scan_of(scan).select(Selection(rows=rows)) if is_volume else array_scan_of(scan)
        return correct_faults(part, Likelihood(part))

    slices = []
    findings = []
    for row in range(scan.slices)[rows]:
        readings, found = _correct_rows(scan.slice(row), ALL)
        slices.append([own.map_arrays(_add_row_axis) for own in readings])
        findings += [finding.at(f"slice {row}") for finding in found]
    return [join_rows(of_channel) for of_channel in zip(*slices, strict=True)], findings


def _add_row_axis(values: np.ndarray) -> np.ndarray:
    """Turn ``[view, bin]`` into ``[view, row, bin]``. An array with fewer axes broadcasts as it is."""
    return values[:, None] if values.ndim == 2 else values


def _take_logarithm(readings: Readings) -> Readings:
    """Return -ln transmission, with readings of zero or less raised to half the least positive one."""
    transmission = readings.transmission
    logarithm = readings.as_log(floor=transmission.min(where=transmission > 0, initial=1) / 2)
    if logarithm.deficit is not None and not logarithm.deficit.any():
        return dataclasses.replace(logarithm, deficit=None)
    return logarithm
