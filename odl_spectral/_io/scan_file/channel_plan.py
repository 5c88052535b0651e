"""One ``[[channel]]`` table: checked as far as it can be without its readings, and then built into a `Channel`."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError, context
from ..._findings import Finding
from ..._odl.channel import Channel
from ..._physics.detectors import Detector
from ..._physics.spectra import Spectrum
from ..._scan.resampling import ALL
from ..._types import Geometry, Toml
from ..formats.section import Section
from .channel_arrays import find_channel_files, select_data
from .detector_array import DetectorArray
from .exposure import estimate_exposure, parse_exposure
from .geometry_tables import (
    AUTO,
    CELL_KEYS,
    GEOMETRY_KEYS,
    DetectorTable,
    GeometryTable,
    build_geometry,
    override,
    parse_detector_table,
    parse_geometry_table,
)
from .pose_keys import POSE_KEYS, StatedPose, parse_pose
from .response import RESPONSE_KEYS, parse_detector
from .source import ChannelFiles
from .spectrum import is_bare_tube, parse_spectrum

DETECTOR_KEYS = (*CELL_KEYS, *RESPONSE_KEYS)
_CHANNEL_KEYS = (
    "data",
    "angles",
    "spectrum",
    "kind",
    "air",
    "air_after",
    "dark",
    "exposure",
    "photons",
    "mask",
    "window",
    "geometry",
    "detector",
    *POSE_KEYS,
)


@dataclass(frozen=True, eq=False)
class ChannelPlan:
    """What a scan file says about one channel.

    Attributes
    ----------
    section
        The channel's table. Its spectrum is parsed last, because a bowtie depends on the detector's offset.
    angles
        The angle in radians of each selected view.
    geometry, cells
        The beam, and the detector with its selected rows but with all of its bins.
    pose
        Where the channel sees the object.
    shares_offset
        Whether the offset is to be estimated together with other channels, and not for this one alone.
    detector
        The detector's response and its effects.
    files
        Where the readings are.
    """

    section: Section
    angles: np.ndarray
    geometry: GeometryTable
    cells: DetectorTable
    pose: StatedPose
    shares_offset: bool
    detector: Detector
    files: ChannelFiles

    @property
    def name(self) -> str:
        """What messages call the channel."""
        return self.files.name

    @property
    def data(self) -> DetectorArray:
        """The selected part of the channel's data."""
        return self.files.data

    def build_geometry(self, middle_angle: float = 0.0) -> Geometry:
        """Return the ODL geometry of the selected readings. A helix passes z = 0 at `middle_angle`."""
        cells = self.cells if self.data.bins is None else self.cells.select_bins(self.data.bins)
        return self.pose.build_geometry(self.angles, self.geometry, cells, middle_angle)


def plan_channel(table: Toml, name: str, shared_geometry: Section, shared_detector: Section) -> ChannelPlan:
    """Check a channel's `table`, which may override single keys of the two tables that all channels share."""
    folder = shared_geometry.folder
    section = Section(table, _CHANNEL_KEYS, folder)
    with context("geometry"):
        own_geometry = Section(section.get("geometry", {}), GEOMETRY_KEYS, folder)
    with context("detector"):
        own_detector = Section(section.get("detector", {}), DETECTOR_KEYS, folder)

    geometry = parse_geometry_table(shared_geometry, own_geometry)
    detector_section = override(shared_detector, own_detector, DETECTOR_KEYS)
    cells = parse_detector_table(detector_section, geometry.beam)
    with context("[detector]"):
        detector = parse_detector(detector_section)
    detector = dataclasses.replace(detector, window=section.get("window"))

    data = select_data(section, cells)
    cells = dataclasses.replace(cells, rows=data.array.stored_shape[1])
    if data.array.rows is not None:
        cells = cells.select_rows(data.array.rows)
    return ChannelPlan(
        section=section,
        angles=data.angles,
        geometry=geometry,
        cells=cells,
        pose=parse_pose(section, geometry.beam),
        shares_offset=cells.offset == AUTO and "offset" not in own_detector,
        detector=detector,
        files=_with_exposure(find_channel_files(section, data, name), section),
    )


def _with_exposure(files: ChannelFiles, section: Section) -> ChannelFiles:
    """Return the files with the exposure that the channel's table states, or that the middle row shows."""
    exposure = parse_exposure(section.get("exposure", 1.0))
    if exposure is None:
        middle = files.data.shape[1] // 2
        exposure = estimate_exposure(files.select(ALL, slice(middle, middle + 1)).read_raw())
    return dataclasses.replace(files, exposure=exposure)


def build_channel(plan: ChannelPlan, middle_angle: float) -> Channel:
    """Return the channel of a plan whose offset is settled. A helix passes z = 0 at `middle_angle`."""
    with context(plan.name):
        all_bins = build_geometry(plan.angles, plan.geometry, plan.cells, middle_angle)
        with context("spectrum"):
            fan_angles = functools.partial(_compute_fan_angles, plan, all_bins)
            spectrum = parse_spectrum(plan.section["spectrum"], plan.section.folder, fan_angles)
        is_as_built = plan.data.bins is None and plan.pose == StatedPose()
        geometry = all_bins if is_as_built else plan.build_geometry(middle_angle)
        return Channel(geometry, _select_cells(spectrum, plan.data), plan.detector)


def _compute_fan_angles(plan: ChannelPlan, all_bins: Geometry) -> np.ndarray:
    """Return the fan angle in radians of each bin of the whole detector, in the order in which they are stored."""
    if plan.geometry.beam == "parallel":
        raise InputError("a parallel beam has no fan angles; give one thickness for each bin")
    positions = all_bins.det_partition.coord_vectors[0]  # on a curved detector, these are the angles already
    angles = positions if plan.cells.shape == "curved" else np.arctan(positions / plan.geometry.source_to_detector)
    return angles[::-1] if plan.cells.reverse else angles


def _select_cells(spectrum: Spectrum, data: DetectorArray) -> Spectrum:
    """Return a spectrum that is given for the stored cells as one for the selected cells, in the model's order."""
    photons = spectrum.photons  # [energy], [bin, energy] or [row, bin, energy]
    _, stored_rows, stored_bins = data.stored_shape
    if photons.ndim > 1 and data.bins is not None and photons.shape[-2] == stored_bins:
        photons = photons[..., data.bins, :]
    if photons.ndim > 1 and data.reverse:
        photons = photons[..., ::-1, :]
    if photons.ndim == 3 and data.rows is not None and photons.shape[0] == stored_rows:
        photons = photons[data.rows]
    return dataclasses.replace(spectrum, photons=photons)


def find_doubts(plan: ChannelPlan, is_calibrated: bool) -> list[Finding]:
    """Return what is allowed in a channel's table, but is likely to make its values wrong."""
    doubts = []
    loss = plan.data.file.describe_loss()
    if loss is not None:
        doubts.append(Finding("coarse file", loss))
    if is_bare_tube(plan.section["spectrum"]) and not is_calibrated:
        text = (
            "the tube has no filter, but every real beam passes a window and air. Without them the model holds "
            "soft photons that never arrive, and all values are off; give at least filters = {Be = 0.5, air = 300}, "
            "with your own mm"
        )
        doubts.append(Finding("no filter", text))
    return [doubt.at(plan.name) for doubt in doubts]
