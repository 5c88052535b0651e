"""Results as series of DICOM CT images.

DICOM's patient axes point left, to the back and to the head. They are our x, -y and z, so that a viewer shows a
slice as our pictures do: x to the right and y up.
"""

import datetime
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._physics.materials import Material, attenuations
from ..._results import derived
from ..._results.record import Record
from ..._version import __version__
from ..files import atomic, check_writable, file_name

_STORED = 32767  # the largest stored value
_FINEST = {"HU": 0.1, "MGML": 0.001}  # steps; coarser ones are used where the values need the room


@dataclass(frozen=True)
class _Series:
    name: str
    description: str
    unit: str
    plane: Callable[[np.ndarray], np.ndarray]


def _all_series(materials: Sequence[Material], energies: Sequence[float]) -> Iterator[_Series]:
    for energy in dict.fromkeys(energies):
        attenuations(materials, energy)
        image = functools.partial(derived.monochromatic, materials, energy=energy, unit="HU")
        yield _Series(f"{energy:g}keV-HU", f"Monochromatic {energy:g} keV [HU]", "HU", image)
        if derived.contrast_agents(materials):
            yield _Series(
                f"non-contrast-{energy:g}keV-HU",
                f"Virtual non-contrast {energy:g} keV [HU]",
                "HU",
                functools.partial(image, without=None),
            )
    for name in (material.name for material in materials):
        yield _Series(
            f"{name}-mg-ml",
            f"{name[:50]} [mg/ml]",
            "MGML",
            functools.partial(derived.concentration, materials, name=name),
        )


def write_dicom(record: Record, energies: Sequence[float], folder: Path, overwrite: bool) -> list[Path]:
    """One folder for each series, with a file for each slice. Returns the folders."""
    from pydicom.uid import generate_uid

    cuts = [np.s_[..., z] for z in range(record.space.shape[2])] if record.space.ndim == 3 else [np.s_[...]]
    folders = {folder / file_name(series.name): series for series in _all_series(record.materials, energies)}
    for own in folders:
        for path in {*own.glob("[0-9]" * 5 + ".dcm"), own / "00001.dcm"}:
            check_writable(path, overwrite)
    now = datetime.datetime.now()
    study: dict[str, object] = {"StudyInstanceUID": generate_uid(), "FrameOfReferenceUID": generate_uid()}
    study |= {f"{what}Date": now.strftime("%Y%m%d") for what in ("Study", "Content")} | {
        f"{what}Time": now.strftime("%H%M%S") for what in ("Study", "Content")
    }
    for number, (own, series) in enumerate(folders.items()):
        ranges = np.array([(plane.min(), plane.max()) for plane in (series.plane(record.images[cut]) for cut in cuts)])
        low, high = float(ranges.min()), float(ranges.max())
        step = next(
            s
            for n in itertools.count()
            for s in (_FINEST[series.unit] * 10**n * k for k in (1, 2, 5))
            if max(-low, high) < s * _STORED
        )
        centre, width = (40.0, 400.0) if series.unit == "HU" else (high / 2, max(high, step))
        shared = study | {
            "SeriesInstanceUID": generate_uid(),
            "SeriesNumber": number + 1,
            "SeriesDescription": series.description,
            "ImageComments": series.description,
            "RescaleSlope": f"{step:.6g}",
            "RescaleType": series.unit,
            "WindowCenter": f"{centre:.6g}",
            "WindowWidth": f"{max(width, 1):.6g}",
        }
        for stale in own.glob("[0-9]" * 5 + ".dcm"):
            if int(stale.stem) > len(cuts):
                stale.unlink()  # it belongs to the series that this one replaces
        for z, cut in enumerate(cuts):
            with atomic(own / f"{z + 1:05d}.dcm", overwrite) as temporary:
                _write(temporary, np.round(series.plane(record.images[cut]) / step), record, z, shared)
    return list(folders)


def _write(path: Path, plane: np.ndarray, record: Record, z: int, shared: Mapping[str, object]) -> None:
    from pydicom import Dataset, uid
    from pydicom.dataset import FileMetaDataset

    axes, sides = record.space.grid.coord_vectors, record.space.cell_sides
    height = float(axes[2][z]) if len(axes) == 3 else 0.0
    # A result knows no patient and no scanner. These must be there, and may be empty.
    unknown = (
        "PatientName PatientBirthDate PatientSex ReferringPhysicianName AccessionNumber"
        " PatientPosition Laterality PositionReferenceIndicator Manufacturer KVP AcquisitionNumber"
    )
    image = Dataset()
    image.update(dict.fromkeys(unknown.split()) | dict(shared))
    image.update(
        {
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": uid.CTImageStorage,
            "SOPInstanceUID": uid.generate_uid(),
            "Modality": "CT",
            "PatientID": "odl-spectral",
            "StudyID": "1",
            "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
            "DerivationDescription": f"Spectral reconstruction by odl-spectral, method {record.method}",
            "ManufacturerModelName": "odl-spectral",
            "SoftwareVersions": __version__,
            "InstanceNumber": z + 1,
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "ImagePositionPatient": [f"{value:z.9g}" for value in (axes[0][0], -axes[1][-1], height)],
            "SliceLocation": f"{height:z.9g}",
            "PixelSpacing": [f"{sides[1]:.9g}", f"{sides[0]:.9g}"],  # between rows, then between columns
            "SliceThickness": f"{sides[2]:.9g}" if len(sides) == 3 else None,
            "RescaleIntercept": 0,
        }
    )
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    image.set_pixel_data(np.ascontiguousarray(plane.T[::-1], np.int16), "MONOCHROME2", 16, generate_instance_uid=False)
    image.save_as(path, enforce_file_format=True)
