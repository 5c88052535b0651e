"""Calibrations as TOML files."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import tomli_w

from ..._errors import InputError, context
from ..._odl.channel import Channel
from ..._odl.model import forward_of
from ..._odl.scan import Scan
from ..._physics.calibration import Calibration
from ..._physics.transmission import effective_spectrum
from ..files import PathLike, atomic, check_format
from ..formats.section import Section, read_toml

FORMAT = 3
_KEYS = [field.name for field in dataclasses.fields(Calibration)]
_REQUIRED = _KEYS[:5]  # all that format 1 had; the later ones mean nothing where they are absent


def save_calibration(scan: Scan, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the calibration of a scan that `calibrate` returned. Scan files name it as ``calibration``."""
    if all(channel.calibration is None for channel in scan.model.channels):
        raise InputError("this scan has no calibration; save the one that calibrate returns")
    entries = [
        dataclasses.asdict(channel.calibration or Calibration(energy=spectrum.mean_energy))
        for channel, spectrum in zip(scan.model.channels, forward_of(scan.model).spectra, strict=True)
    ]
    tables = [
        tomli_w.dumps(
            {
                key: value if isinstance(value, tuple) else float(value)
                for key, value in entry.items()
                if value is not None
            }
        )
        for entry in entries
    ]
    with atomic(Path(path), overwrite) as temporary:
        temporary.write_text("\n[[channel]]\n".join([f"format = {FORMAT}\n", *tables]))


def load_calibration(path: PathLike) -> list[Calibration]:
    """Read a calibration file: one entry for each channel, to give as ``Channel(..., calibration=...)``."""
    path = Path(path)
    with context(path):
        top = Section(read_toml(path), ("format", "channel"), path.parent)
        check_format(top["format"], FORMAT, "calibration")
        sections = [Section(entry, _KEYS, path.parent) for entry in top.tables("channel")]
        return [Calibration(**{key: section[key] for key in _REQUIRED} | section.given(*_KEYS)) for section in sections]


def calibrated(channels: Sequence[Channel], path: Path) -> list[Channel]:
    entries = load_calibration(path)
    if len(entries) != len(channels):
        raise InputError(f"{path} has {len(entries)} channels, but the scan has {len(channels)}")
    for n, (channel, entry) in enumerate(zip(channels, entries, strict=True)):
        mean = effective_spectrum(channel.spectrum, channel.detector, []).mean_energy
        if abs(mean / entry.energy - 1) > 0.02:
            raise InputError(
                f"{path} corrects a spectrum with a mean of {entry.energy:.1f} keV, but that of channel {n + 1} "
                f"is {mean:.1f} keV; keep the spectrum and response that were calibrated"
            )
    return [dataclasses.replace(c, calibration=entry) for c, entry in zip(channels, entries, strict=True)]
