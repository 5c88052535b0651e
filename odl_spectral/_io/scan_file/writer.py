"""Writing a scan file, with its arrays in files beside it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomli_w

from ..._errors import InputError, context
from ..._model.acquisition import RaySet
from ..._odl.channel import Channel, geometry_of
from ..._odl.geometry import with_axis_at
from ..._odl.geometry_rays import rays_of
from ..._odl.model import SpectralModel, forward_of
from ..._odl.scan import Scan, array_scan_of
from ..._physics.calibration import threshold_shifts
from ..._physics.detectors import jumps
from ..._physics.materials import absorption_edges
from ..._physics.spectra import split_at
from ..._scan.readings import Readings
from ..._tomo.orbit import TURN
from ..._types import Geometry, Toml
from ..files import PathLike, check_writable, write_atomically
from ..stored.calibration_file import format_calibrations
from .attachments import Attachments
from .geometry_tables import (
    DetectorTable,
    GeometryTable,
    build_geometry,
    describe_cells,
    describe_geometry,
    middle_of_angles,
)
from .image import describe_image
from .materials import describe_material
from .pose_keys import describe_pose
from .reader import FORMAT
from .response import SENSITIVITY_KEYS, describe_effects, describe_sensitivity
from .spectrum import describe_spectrum

# How much is written of numbers that were computed, which drops their rounding errors.
_ANGLE_DECIMALS = 11
_PITCH_DIGITS = 13
_PHOTON_DIGITS = 14

_TURN_TOLERANCE = 1e-6  # of a turn; keeps rounding from deciding in which turn a helix passes z = 0


class _Orbit(NamedTuple):
    """The angle in radians of each view, as a scan file gives it, and the mm by which the source rises in a turn."""

    angles: np.ndarray
    pitch: float


class _RayTables(NamedTuple):
    """All that a scan file says about one channel's rays. The angles are in radians."""

    angles: np.ndarray
    geometry: GeometryTable
    cells: DetectorTable


def save_scan(scan: Scan, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a scan file that `load_scan` reads back, with its arrays in files that are named after it.

    Each spectrum is written as the photons that its channel detects, so windows and sensors are part of it. With
    pile-up or calibrated thresholds, they are written on their own.

    Parameters
    ----------
    scan : Scan
        The scan to write, with its calibration if it has one.
    path : str or path-like
        The scan file. The others go into the same folder, which is made if it does not exist.
    overwrite : bool, optional
        Whether existing files may be replaced. Default: False.

    Raises
    ------
    InputError
        If one of the files exists or cannot be written, or if a scan file cannot describe the rays. It describes a
        circle, or a helix about z = 0, in ODL's default orientation.

    See Also
    --------
    load_scan, save_calibration

    Examples
    --------
    >>> import odl_spectral as osp
    >>> from pathlib import Path
    >>> scan = osp.simulate(osp.paper_model("small", coarsen=8), osp.paper_phantom("disc"))
    >>> osp.save_scan(scan, "simulated/disc.toml")
    >>> sorted(file.name for file in Path("simulated").glob("disc-1-*"))
    ['disc-1-angles.txt', 'disc-1-data.npy', 'disc-1-spectrum.txt']
    >>> osp.load_scan("simulated/disc.toml").data == scan.data
    True
    """
    path = Path(path)
    attachments = Attachments(prefix=f"{path.stem}-")
    text = tomli_w.dumps(_describe_scan(scan, attachments))
    files = attachments.contents | {path.name: text}

    for name in files:
        check_writable(path.with_name(name), overwrite)
    for name, content in files.items():
        with write_atomically(path.with_name(name), overwrite) as temporary:
            if isinstance(content, str):
                temporary.write_text(content, encoding="utf-8")
            else:
                np.save(temporary, content)


def _describe_scan(scan: Scan, attachments: Attachments) -> dict[str, Toml]:
    """Return the top table of the scan file, and add the files that it names to `attachments`."""
    model = scan.model
    channels = []
    for number in range(len(model.channels)):
        with context(f"channel {number + 1}"):
            channels.append(_describe_channel(scan, number, attachments.of_channel(number)))

    materials = []
    for number, material in enumerate(model.materials):
        materials.append(describe_material(material, f"material-{number + 1}", attachments))
    top: dict[str, Toml] = {"format": FORMAT, "materials": materials}
    if any(channel.calibration for channel in model.channels):
        top["calibration"] = attachments.add("calibration.toml", format_calibrations(model))
    top["geometry"] = _extract_shared_table(channels, "geometry")
    top["detector"] = _extract_shared_table(channels, "detector")
    top["image"] = describe_image(model.space)
    top["channel"] = channels
    return top


def _extract_shared_table(channels: list[dict[str, Toml]], name: str) -> dict[str, Toml]:
    """Return the first channel's table `name` for all to share, and leave each channel only what differs from it.

    A channel can override a key but cannot unset one, so only keys that all channels have are shared.
    Those of the sensitivity always stay with their channel.
    """
    common_keys = set.intersection(*(set(channel[name]) for channel in channels)) - set(SENSITIVITY_KEYS)
    shared = {key: value for key, value in channels[0][name].items() if key in common_keys}
    for channel in channels:
        channel[name] = {key: value for key, value in channel[name].items() if shared.get(key) != value}
        if not channel[name]:
            del channel[name]
    return shared


def _describe_channel(scan: Scan, number: int, attachments: Attachments) -> dict[str, Toml]:
    """Return the table of one channel, with the whole of its geometry and its detector."""
    model = scan.model
    detector = model.channels[number].detector
    ray_set = forward_of(model).acquisition.set_of_channel(number)
    rays = _describe_rays(model, number)

    all_detectors = [channel.detector for channel in model.channels]
    detector_keys = rays.cells.to_toml() | {"response": detector.response} | describe_effects(detector, all_detectors)
    window_keys = {}
    if _needs_whole_spectrum(model, number):
        energies, photons = _incident_spectrum(model, number)
        detector_keys |= describe_sensitivity(detector, attachments)
        if detector.window:
            window_keys["window"] = list(detector.window)
    else:
        energies, photons = _detected_spectrum(model, number)
    if ray_set.has_bins_before_rows and photons.ndim == 3:
        photons = photons.swapaxes(0, 1)
    spectrum = describe_spectrum(energies, photons, attachments)

    readings_keys = _describe_readings(array_scan_of(scan).readings[number], ray_set, attachments)
    degrees = np.round(np.degrees(rays.angles), _ANGLE_DECIMALS)
    return {
        "data": readings_keys.pop("data"),
        "angles": {"file": attachments.add_columns("angles.txt", "degrees", degrees), "unit": "degrees"},
        "spectrum": spectrum,
        **readings_keys,
        **window_keys,
        **describe_pose(geometry_of(model.channels[number])),
        "geometry": rays.geometry.to_toml(),
        "detector": detector_keys,
    }


def _describe_rays(model: SpectralModel, number: int) -> _RayTables:
    """Return the angles and the tables of one channel, or raise if they would not give its rays back."""
    if forward_of(model).acquisition.rays[number] is None:
        raise InputError("a scan file cannot describe a projector that has no geometry")
    geometry = _about_the_origin(model.channels[number])
    rays = rays_of(geometry)
    if rays.is_helical:
        orbit = _unwind_helix(geometry.angles, rays.source_heights)
        middle_angle = _middle_of_helices(model)
    else:
        orbit = _Orbit(geometry.angles % TURN, pitch=0.0)
        middle_angle = 0.0

    tables = _RayTables(orbit.angles, describe_geometry(geometry, rays, orbit.pitch), describe_cells(geometry))
    rebuilt = build_geometry(tables.angles, tables.geometry, tables.cells, middle_angle)
    if not rays_of(rebuilt).same_as(rays):
        raise InputError("a scan file can only describe a circle, or a helix about z = 0, in ODL's default orientation")
    return tables


def _about_the_origin(channel: Channel) -> Geometry:
    """Return a channel's geometry without the translation that its key `shift` stands for."""
    geometry = geometry_of(channel)
    return with_axis_at(geometry, np.zeros(geometry.ndim)) if geometry.translation.any() else geometry


def _unwind_helix(angles: np.ndarray, heights: np.ndarray) -> _Orbit:
    """Return a helix's pitch, and its angles without the whole turns that were added to make them increase for ODL."""
    upwards = np.argsort(heights)
    unwound = np.empty_like(angles)
    unwound[upwards] = np.unwrap(angles[upwards])
    angle_swept = unwound[upwards[-1]] - unwound[upwards[0]]
    pitch = TURN * np.ptp(heights) / angle_swept if angle_swept else 0.0

    # Whole turns are counted from where the helix passes z = 0, so that all channels agree.
    angle_at_zero = unwound[0] - TURN * heights[0] / pitch if pitch else unwound[0]
    turns = np.floor(angle_at_zero / TURN + _TURN_TOLERANCE)
    return _Orbit(unwound - TURN * turns, float(f"{pitch:.{_PITCH_DIGITS}g}"))


def _middle_of_helices(model: SpectralModel) -> float:
    """Return the angle at which the reader will let the model's helices pass z = 0."""
    angles_by_channel = []
    for channel, rays in zip(model.channels, forward_of(model).acquisition.rays, strict=True):
        if rays is not None and rays.is_cone:
            geometry = _about_the_origin(channel)
            angles_by_channel.append(_unwind_helix(geometry.angles, rays_of(geometry).source_heights).angles)
    return middle_of_angles(angles_by_channel)


def _needs_whole_spectrum(model: SpectralModel, number: int) -> bool:
    """Tell whether a channel depends on more than what it detects, as dead time and a corrected source or window do."""
    calibration = model.channels[number].calibration
    has_shifts = calibration is not None and (
        threshold_shifts(calibration) is not None or bool(calibration.voltage_shift or calibration.aluminium)
    )
    return bool(forward_of(model).readouts[number].pile_up) or has_shifts


def _incident_spectrum(model: SpectralModel, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the energies and photons that reach a channel's detector, split at every edge and threshold."""
    edges = [edge for material in model.materials for edge in absorption_edges(material)]
    edges += [edge for channel in model.channels for edge in jumps(channel.detector)]
    spectrum = split_at(model.channels[number].spectrum, edges)
    return spectrum.energies, spectrum.photons


def _detected_spectrum(model: SpectralModel, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the energies and photons from which a detector with no window or sensor gets this channel's signal."""
    effective = forward_of(model).spectra[number]
    is_integrating = model.channels[number].detector.response == "integrating"
    signal_per_photon = effective.energies if is_integrating else 1
    return effective.energies, effective.weights / signal_per_photon


def _describe_readings(readings: Readings, ray_set: RaySet, attachments: Attachments) -> dict[str, Toml]:
    """Return a channel's key `data`, and those of `kind`, `photons` and `mask` that it needs."""

    def attach(name: str, values: np.ndarray) -> str:
        """Keep an array as ``[bin]`` if it is that in a plane, or else with a value for each ray and the bins last."""
        if values.ndim == 1 and len(readings.shape) == 2:
            return attachments.add(name, values)
        return attachments.add(name, np.moveaxis(np.broadcast_to(values, readings.shape), ray_set.bin_axis, -1))

    keys: dict[str, Toml] = {}
    if readings.deficit is None:
        keys["data"] = attach("data.npy", readings.data)
    else:  # the logarithm would lose the starved readings
        keys["data"] = attach("data.npy", readings.as_transmission().transmission)
        keys["kind"] = "transmission"

    photons = readings.photons
    if photons is not None:
        keys["photons"] = attach("photons.npy", photons) if photons.ndim else float(f"{photons:.{_PHOTON_DIGITS}g}")
    if readings.mask is not None:
        keys["mask"] = attach("mask.npy", readings.mask)
    return keys
