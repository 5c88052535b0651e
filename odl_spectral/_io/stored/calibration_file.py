"""Calibrations as TOML files, with one ``[[channel]]`` table whose keys are the fields of each `Calibration`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import tomli_w

from ..._errors import InputError, context
from ..._odl.channel import Channel
from ..._odl.model import SpectralModel, forward_of
from ..._odl.scan import Scan
from ..._physics.calibration import Calibration
from ..._physics.effective_spectrum import effective_spectrum
from ..._types import Toml
from ..files import PathLike, check_format, write_atomically
from ..formats.section import Section, read_toml

FORMAT = 4

_KEYS = tuple(field.name for field in dataclasses.fields(Calibration))
#: All that format 1 had. The later keys correct nothing where they are absent.
_REQUIRED_KEYS = ("energy", "hardening", "tilt", "scatter", "air_level")
_ENERGY_TOLERANCE = 0.02  # the share by which a spectrum's mean energy may differ from that of the calibrated one


def save_calibration(scan: Scan, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the calibration of a scan, for use with other scans of the same scanner.

    A scan file names the file with its key ``calibration``, and `load_calibration` reads it for a script.

    Parameters
    ----------
    scan : Scan
        A scan that `calibrate` returned. Any channel that has no calibration gets one that corrects nothing.
    path : str or path-like
        The file, which is TOML. Its folder is made if it does not exist.
    overwrite : bool, optional
        Whether an existing file may be replaced. Default: False.

    Raises
    ------
    InputError
        If no channel has a calibration, or if the file exists or cannot be written.

    See Also
    --------
    calibrate, load_calibration

    Examples
    --------
    A scanner whose channels read 0.02 in air:

    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=8)
    >>> disc = osp.paper_phantom("disc").basis(model.space)
    >>> scan = osp.Scan(model, [part.data + 0.02 for part in model(disc)])
    >>> osp.save_calibration(osp.calibrate(scan, disc), "scanner.toml")
    >>> [round(calibration.air_level, 2) for calibration in osp.load_calibration("scanner.toml")]
    [0.02, 0.02]
    """
    if all(channel.calibration is None for channel in scan.model.channels):
        raise InputError("this scan has no calibration; save the one that calibrate returns")
    text = format_calibrations(scan.model)
    with write_atomically(Path(path), overwrite) as temporary:
        temporary.write_text(text)


def format_calibrations(model: SpectralModel) -> str:
    """Return the text of the calibration file for a model's channels."""
    tables = []
    for channel, spectrum in zip(model.channels, forward_of(model).spectra, strict=True):
        tables.append(_describe_calibration(channel.calibration or Calibration(energy=spectrum.mean_energy)))
    return tomli_w.dumps({"format": FORMAT, "channel": tables})


def _describe_calibration(calibration: Calibration) -> dict[str, Toml]:
    """Return the fields of a calibration as plain values, without those that are None."""
    table: dict[str, Toml] = {}
    for key, value in dataclasses.asdict(calibration).items():
        if key == "uncertainty" and value is not None:
            table[key] = dict(value)
        elif value is not None:
            table[key] = value if isinstance(value, tuple) else float(value)
    return table


def load_calibration(path: PathLike) -> list[Calibration]:
    """Read a calibration file that this release or an earlier one wrote.

    Parameters
    ----------
    path : str or path-like
        A file from `save_calibration`.

    Returns
    -------
    list of Calibration
        One for each channel, to give as ``Channel(..., calibration=...)``. It holds only for the spectrum and the
        detector that were calibrated.

    Raises
    ------
    InputError
        If the file cannot be read, has an unknown key or a wrong value, or has the format of a later release.

    See Also
    --------
    calibrate, save_calibration

    Examples
    --------
    >>> import odl_spectral as osp
    >>> from pathlib import Path
    >>> _ = Path("tube.toml").write_text('''
    ... format = 3
    ... [[channel]]
    ... energy = 60.0
    ... hardening = 0.1
    ... tilt = 0.0
    ... scatter = 0.01
    ... air_level = 0.0
    ... ''')
    >>> (calibration,) = osp.load_calibration("tube.toml")
    >>> calibration.hardening, calibration.scatter
    (0.1, 0.01)
    """
    path = Path(path)
    with context(path):
        top = Section(read_toml(path), ("format", "channel"), path.parent)
        check_format(top["format"], FORMAT, "calibration")
        sections = [Section(table, _KEYS, path.parent) for table in top.tables("channel")]
        return [_parse_calibration(section) for section in sections]


def _parse_calibration(section: Section) -> Calibration:
    """Return the calibration in one channel's table."""
    required = {key: section[key] for key in _REQUIRED_KEYS}
    return Calibration(**(required | section.subset(*_KEYS)))


def apply_calibration_file(channels: Sequence[Channel], path: Path) -> list[Channel]:
    """Return the channels with the calibrations in a file, or raise if those were made for other spectra."""
    calibrations = load_calibration(path)
    if len(calibrations) != len(channels):
        raise InputError(f"{path} has {len(calibrations)} channels, but the scan has {len(channels)}")
    pairs = list(zip(channels, calibrations, strict=True))
    for number, (channel, calibration) in enumerate(pairs):
        mean_energy = effective_spectrum(channel.spectrum, channel.detector, []).mean_energy
        if abs(mean_energy / calibration.energy - 1) > _ENERGY_TOLERANCE:
            raise InputError(
                f"{path} corrects a spectrum with a mean of {calibration.energy:.1f} keV, but that of channel "
                f"{number + 1} is {mean_energy:.1f} keV; keep the spectrum and response that were calibrated"
            )
    return [dataclasses.replace(channel, calibration=calibration) for channel, calibration in pairs]
