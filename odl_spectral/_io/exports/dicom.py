"""Results as series of DICOM CT images.

DICOM's patient axes point left, to the back and to the head. They are our x, -y and -z. That is a rotation, so a
volume keeps its handedness, and a viewer shows a slice as our pictures do: x to the right and y up.
"""

import datetime
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._physics.materials import Material, attenuations
from ..._results import derived
from ..._results.record import Record
from ..._version import __version__
from ..files import atomic, check_writable, file_name

_STORED = 32767  # the largest stored value
_FINEST = {"HU": 0.1, "MGML": 0.001}  # steps; coarser ones are used where the values need the room
_UCUM = {"HU": ("[hnsf'U]", "Hounsfield unit"), "MGML": ("mg/cm3", "mg/cm3")}


@dataclass(frozen=True)
class _Series:
    name: str
    description: str
    unit: str
    plane: Callable[[np.ndarray], np.ndarray]
    kind: str  # the fourth value of a multi-energy Image Type
    energy: float | None = None


def _all_series(materials: Sequence[Material], energies: Sequence[float]) -> Iterator[_Series]:
    for energy in dict.fromkeys(energies):
        attenuations(materials, energy)
        image = functools.partial(derived.monochromatic, materials, energy=energy, unit="HU")
        yield _Series(f"{energy:g}keV-HU", f"Monochromatic {energy:g} keV [HU]", "HU", image, "VMI", energy)
        if derived.contrast_agents(materials):
            yield _Series(
                f"non-contrast-{energy:g}keV-HU",
                f"Virtual non-contrast {energy:g} keV [HU]",
                "HU",
                functools.partial(image, without=None),
                "MAT_REMOVED",
                energy,
            )
    for name in (material.name for material in materials):
        yield _Series(
            f"{name}-mg-ml",
            f"{name[:50]} [mg/ml]",
            "MGML",
            functools.partial(derived.concentration, materials, name=name),
            "MAT_SPECIFIC",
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
    study["PatientID"] = _identity(record)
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
            "RealWorldValueMappingSequence": [_mapping(series, step)],
        }
        shared |= _multi_energy(series, record.method)
        for stale in own.glob("[0-9]" * 5 + ".dcm"):
            if int(stale.stem) > len(cuts):
                stale.unlink()  # it belongs to the series that this one replaces
        for z, cut in enumerate(cuts):
            with atomic(own / f"{z + 1:05d}.dcm", overwrite) as temporary:
                _write(temporary, np.round(series.plane(record.images[cut]) / step), record, z, shared)
    return list(folders)


def _identity(record: Record) -> str:
    """The same for all results of one scan. Archives would merge objects that share a patient ID."""
    known = record.runs[0].signature
    values = record.images[:, record.space.shape[0] // 2] if known is None else known
    return "odl-spectral-" + hashlib.sha256(np.asarray(values).tobytes()).hexdigest()[:12]


def _item(**attributes: object) -> Any:
    from pydicom import Dataset

    (item := Dataset()).update(attributes)
    return item


def _mapping(series: _Series, step: float) -> Any:
    code, meaning = _UCUM[series.unit]
    item = _item(
        LUTExplanation=series.description,
        LUTLabel=series.unit,
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=float(f"{step:.6g}"),
        MeasurementUnitsCodeSequence=[_item(CodeValue=code, CodingSchemeDesignator="UCUM", CodeMeaning=meaning)],
    )
    item.add_new("RealWorldValueFirstValueMapped", "SS", -_STORED)
    item.add_new("RealWorldValueLastValueMapped", "SS", _STORED)
    return item


def _multi_energy(series: _Series, method: str) -> dict[str, object]:
    """What the Multi-energy CT Image module (PS3.3 C.8.2.2) says of an image, from which viewers take the keV.

    Its Acquisition Sequence, and the flag that announces it, need a scanner's sources and times, which no result knows.
    """
    decomposition = _item(DecompositionMethod="PROJECTION_BASED", DecompositionDescription=method)
    attributes: dict[str, object] = {
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL", series.kind],
        "MultienergyCTProcessingSequence": [decomposition],
    }
    if series.energy is not None:
        attributes["MultienergyCTCharacteristicsSequence"] = [_item(MonoenergeticEnergyEquivalent=series.energy)]
    return attributes


def _write(path: Path, plane: np.ndarray, record: Record, z: int, shared: Mapping[str, object]) -> None:
    from pydicom import Dataset, uid
    from pydicom.dataset import FileMetaDataset

    axes, sides = record.space.grid.coord_vectors, record.space.cell_sides
    height = -float(axes[2][z]) if len(axes) == 3 else 0.0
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
            "StudyID": "1",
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
