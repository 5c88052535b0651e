"""Results as series of DICOM CT images.

DICOM's patient axes point left, to the back and to the head. They are our x, -y and -z. That is a rotation, so a
volume keeps its handedness, and a viewer shows a slice as our pictures do: x to the right and y up.

pydicom is imported by the functions that use it, so that only an export loads it.
"""

import datetime
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._physics.materials import Material, attenuations
from ..._results import derived
from ..._results.record import Record
from ..._types import ImageSpace
from ..._version import __version__
from ..files import check_writable, safe_file_name, write_atomically
from .tiff import to_screen_order

if TYPE_CHECKING:
    from pydicom import Dataset

#: DICOM attributes, by their keywords.
Attributes = dict[str, object]

_LARGEST_STORED = 32767  # pixels are stored as signed 16-bit integers
_SOFT_TISSUE_WINDOW = (40.0, 400.0)  # HU: the centre and width with which a viewer opens an image
_NAME_LENGTH = 50  # the most characters of a material's name in a description, for which DICOM allows 64
_SLICE_FILES = "[0-9][0-9][0-9][0-9][0-9].dcm"
#: A result knows no patient and no scanner. These attributes must be there, and may be empty.
_EMPTY_ATTRIBUTES = (
    "PatientName",
    "PatientBirthDate",
    "PatientSex",
    "ReferringPhysicianName",
    "AccessionNumber",
    "PatientPosition",
    "Laterality",
    "PositionReferenceIndicator",
    "Manufacturer",
    "KVP",
    "AcquisitionNumber",
)


class _Unit(NamedTuple):
    """A unit of pixel values: DICOM's term for it, its code and meaning in UCUM, and the finest step that is stored."""

    term: str
    code: str
    meaning: str
    finest_step: float


_HOUNSFIELD = _Unit("HU", "[hnsf'U]", "Hounsfield unit", finest_step=0.1)
_MG_PER_ML = _Unit("MGML", "mg/cm3", "mg/cm3", finest_step=0.001)


@dataclass(frozen=True)
class _Series:
    """One quantity that is exported for all slices.

    Attributes
    ----------
    name, description
        What its folder is called, and what a viewer calls it.
    unit
        The unit of its values.
    compute
        The function that takes basis images ``[material, x, y]`` to the quantity ``[x, y]``.
    image_type
        The fourth value of a multi-energy Image Type.
    energy
        The energy in keV, if it has one.
    """

    name: str
    description: str
    unit: _Unit
    compute: Callable[[np.ndarray], np.ndarray]
    image_type: str
    energy: float | None = None


def write_dicom(record: Record, energies: Sequence[float], folder: Path, overwrite: bool) -> list[Path]:
    """Write a folder for each series within `folder`, with a file for each slice, and return those folders.

    The series are the monochromatic and non-contrast images at `energies` in keV, and each material's concentration.
    """
    all_series = _list_series(record.materials, energies)
    series_by_folder = {folder / safe_file_name(series.name): series for series in all_series}
    for series_folder in series_by_folder:
        for path in {*series_folder.glob(_SLICE_FILES), _slice_path(series_folder, 0)}:
            check_writable(path, overwrite)

    study = _describe_study(record)
    for number, (series_folder, series) in enumerate(series_by_folder.items(), start=1):
        _write_series(record, series, study | {"SeriesNumber": number}, series_folder, overwrite)
    return list(series_by_folder)


def _list_series(materials: Sequence[Material], energies: Sequence[float]) -> Iterator[_Series]:
    """Yield the series of a result with these materials, in the order of their numbers."""
    for energy in dict.fromkeys(energies):
        attenuations(materials, energy)  # refuses an impossible energy before any file is written
        monochromatic = functools.partial(derived.monochromatic, materials, energy=energy, unit="HU")
        yield _Series(
            name=f"{energy:g}keV-HU",
            description=f"Monochromatic {energy:g} keV [HU]",
            unit=_HOUNSFIELD,
            compute=monochromatic,
            image_type="VMI",
            energy=energy,
        )
        if derived.contrast_agents(materials):
            yield _Series(
                name=f"non-contrast-{energy:g}keV-HU",
                description=f"Virtual non-contrast {energy:g} keV [HU]",
                unit=_HOUNSFIELD,
                compute=functools.partial(monochromatic, without=None),  # None leaves out the contrast agents
                image_type="MAT_REMOVED",
                energy=energy,
            )
    for material in materials:
        yield _Series(
            name=f"{material.name}-mg-ml",
            description=f"{material.name[:_NAME_LENGTH]} [mg/ml]",
            unit=_MG_PER_ML,
            compute=functools.partial(derived.concentration, materials, name=material.name),
            image_type="MAT_SPECIFIC",
        )


def _write_series(record: Record, series: _Series, shared: Attributes, folder: Path, overwrite: bool) -> None:
    """Write the slices of one series into its folder. Each file gets the `shared` attributes beside its own."""
    # Each slice is computed twice, for the range of values and for its file, so that no volume is held.
    extremes = np.array([(plane.min(), plane.max()) for plane in _compute_planes(record, series)])
    lowest = float(extremes.min())
    highest = float(extremes.max())
    step = _choose_step(series.unit, max(-lowest, highest))
    shared = shared | _describe_series(series, step, highest) | _describe_multi_energy(series, record.method)

    slice_count = len(extremes)
    for path in folder.glob(_SLICE_FILES):
        if int(path.stem) > slice_count:
            path.unlink()  # it belongs to the series that this one replaces
    for z, plane in enumerate(_compute_planes(record, series)):
        with write_atomically(_slice_path(folder, z), overwrite) as temporary:
            _write_image(temporary, np.round(plane / step), shared | _describe_slice(record.space, z))


def _slice_path(folder: Path, z: int) -> Path:
    """Return the file of the slice with index `z`. Files count from 1."""
    return folder / f"{z + 1:05d}.dcm"


def _compute_planes(record: Record, series: _Series) -> Iterator[np.ndarray]:
    """Yield the values ``[x, y]`` of a series, slice by slice."""
    if record.space.ndim == 2:
        yield series.compute(record.images[...])
        return
    for z in range(record.space.shape[2]):
        yield series.compute(record.images[..., z])


def _choose_step(unit: _Unit, largest: float) -> float:
    """Return the value of one stored integer: the unit's finest step times 1, 2, 5, 10, ... until `largest` fits."""
    steps = (unit.finest_step * 10**power * digit for power in itertools.count() for digit in (1, 2, 5))
    return next(step for step in steps if largest < step * _LARGEST_STORED)


def _describe_study(record: Record) -> Attributes:
    """Return the attributes that all files of one export share."""
    from pydicom import uid

    now = datetime.datetime.now()
    date = now.strftime("%Y%m%d")
    time = now.strftime("%H%M%S")
    return {
        **dict.fromkeys(_EMPTY_ATTRIBUTES),
        "SpecificCharacterSet": "ISO_IR 192",  # UTF-8
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "PatientID": _derive_patient_id(record),
        "StudyID": "1",
        "StudyInstanceUID": uid.generate_uid(),
        "FrameOfReferenceUID": uid.generate_uid(),
        "StudyDate": date,
        "StudyTime": time,
        "ContentDate": date,
        "ContentTime": time,
        "DerivationDescription": f"Spectral reconstruction by odl-spectral, method {record.method}",
        "ManufacturerModelName": "odl-spectral",
        "SoftwareVersions": __version__,
    }


def _derive_patient_id(record: Record) -> str:
    """Return an ID that only the results of one scan share, since archives merge objects with the same patient ID."""
    signature = record.runs[0].signature
    if signature is None:  # an old result has none, and a cut through its images stands in
        signature = record.images[:, record.space.shape[0] // 2]
    digest = hashlib.sha256(np.asarray(signature).tobytes()).hexdigest()
    return f"odl-spectral-{digest[:12]}"


def _describe_series(series: _Series, step: float, highest: float) -> Attributes:
    """Return the attributes that name a series, scale its stored integers by `step`, and set a viewer's window."""
    from pydicom import uid

    if series.unit == _HOUNSFIELD:
        centre, width = _SOFT_TISSUE_WINDOW
    else:
        centre = highest / 2
        width = max(highest, step, 1)  # DICOM allows no width below 1
    return {
        "SeriesInstanceUID": uid.generate_uid(),
        "SeriesDescription": series.description,
        "ImageComments": series.description,
        "RescaleIntercept": 0,
        "RescaleSlope": f"{step:.6g}",
        "RescaleType": series.unit.term,
        "WindowCenter": f"{centre:.6g}",
        "WindowWidth": f"{width:.6g}",
        "RealWorldValueMappingSequence": [_make_value_mapping(series, step)],
    }


def _make_value_mapping(series: _Series, step: float) -> "Dataset":
    """Return the Real World Value Mapping, which states the step again with a coded unit."""
    unit = series.unit
    unit_code = _make_dataset(CodeValue=unit.code, CodingSchemeDesignator="UCUM", CodeMeaning=unit.meaning)
    mapping = _make_dataset(
        LUTExplanation=series.description,
        LUTLabel=unit.term,
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=float(f"{step:.6g}"),
        MeasurementUnitsCodeSequence=[unit_code],
    )
    # These two may be signed or not, so their type is stated: SS is a signed short.
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -_LARGEST_STORED)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", _LARGEST_STORED)
    return mapping


def _describe_multi_energy(series: _Series, method: str) -> Attributes:
    """Return what the Multi-energy CT Image module (PS3.3 C.8.2.2) says of an image, from which viewers take the keV.

    Its Acquisition Sequence, and the flag that announces it, need a scanner's sources and times, which no result knows.
    """
    decomposition = _make_dataset(DecompositionMethod="PROJECTION_BASED", DecompositionDescription=method)
    attributes: Attributes = {
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL", series.image_type],
        "MultienergyCTProcessingSequence": [decomposition],
    }
    if series.energy is not None:
        characteristics = _make_dataset(MonoenergeticEnergyEquivalent=series.energy)
        attributes["MultienergyCTCharacteristicsSequence"] = [characteristics]
    return attributes


def _describe_slice(space: ImageSpace, z: int) -> Attributes:
    """Return the attributes that identify the slice with index `z`, and place it in the patient's axes in mm."""
    from pydicom import uid

    centres = space.grid.coord_vectors
    sides = space.cell_sides
    is_volume = space.ndim == 3
    location = -float(centres[2][z]) if is_volume else 0.0
    top_left_pixel = (centres[0][0], -centres[1][-1], location)
    return {
        "SOPInstanceUID": uid.generate_uid(),
        "InstanceNumber": z + 1,
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "ImagePositionPatient": [f"{coordinate:z.9g}" for coordinate in top_left_pixel],
        "SliceLocation": f"{location:z.9g}",
        "PixelSpacing": [f"{sides[1]:.9g}", f"{sides[0]:.9g}"],  # between rows, then between columns
        "SliceThickness": f"{sides[2]:.9g}" if is_volume else None,
    }


def _write_image(path: Path, stored: np.ndarray, attributes: Attributes) -> None:
    """Write one file with these attributes and the whole numbers `stored` ``[x, y]`` as its pixels."""
    from pydicom import uid
    from pydicom.dataset import FileMetaDataset

    image = _make_dataset(**attributes)
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    image.set_pixel_data(to_screen_order(stored, np.int16), "MONOCHROME2", 16, generate_instance_uid=False)
    image.save_as(path, enforce_file_format=True)


def _make_dataset(**attributes: Any) -> "Dataset":
    """Return a pydicom dataset with these attributes."""
    from pydicom import Dataset

    dataset = Dataset()
    dataset.update(attributes)
    return dataset
