"""Results as DICOM series, read back by pydicom and by other programs."""

import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from helpers import FAN, HIGH, LOW, small_scan, turn
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._cli.main import main

CENTRE = np.array([18.0, 10.0])


@pytest.fixture(scope="module", params=[(), (3,)], ids=["slice", "stack"])
def exported(request, tmp_path_factory):
    """Return a result with a rod of iodine off the axis, on pixels that are not square, and its files."""
    folder = tmp_path_factory.mktemp("dicom")
    rays = osp.fan_geometry(turn(90), **FAN, bins=80, bin_size=2.2)
    space = osp.image_space((50, 40, *request.param), (2.0, 2.5, 5.0)[: 2 + len(request.param)])
    model = osp.SpectralModel(space, ["water", "iodine"], [osp.Channel(rays, spectrum) for spectrum in (LOW, HIGH)])
    x, y, *z = space.meshgrid
    rod = np.exp(-((x - CENTRE[0]) ** 2 + (y - CENTRE[1]) ** 2) / 60) * (1 + 0.1 * sum(z))
    images = [np.exp(-(((x**2 + y**2) / 1300) ** 3)) + 0 * rod, 0.002 * rod]
    result = osp.reconstruct(osp.simulate(model, images), "two-step", output=folder / "r.h5")
    assert main(["export", str(folder / "r.h5"), "--format", "DICOM", "--energy", "60", "-o", str(folder)]) == 0
    return result, folder


def test_values_lie_where_the_files_say(exported):
    result, folder = exported
    wanted = {
        "60keV-HU": result.monochromatic(60, "HU"),
        "non-contrast-60keV-HU": result.virtual_non_contrast(60, "HU"),
        "iodine-mg-ml": result.concentration("iodine"),
    }
    for name, image in wanted.items():
        planes = np.atleast_3d(image.data)
        files = [pydicom.dcmread(path) for path in sorted((folder / name).iterdir())]
        assert len(files) == planes.shape[2] and len({file.SeriesInstanceUID for file in files}) == 1
        for z, file in enumerate(files):
            values = pydicom.pixels.apply_modality_lut(file.pixel_array, file)
            assert pytest.approx(planes[..., z], abs=0.06) == values[::-1].T and file.ImageType[0] == "DERIVED"
    weights = np.maximum(values - 0.2 * values.max(), 0)
    row, column = ndimage.center_of_mass(weights)
    along_row, along_column = np.reshape(file.ImageOrientationPatient, (2, 3))
    steps = column * file.PixelSpacing[1] * along_row + row * file.PixelSpacing[0] * along_column
    height = -5.0 if len(files) > 1 else 0.0
    assert np.array(file.ImagePositionPatient) + steps == pytest.approx([CENTRE[0], -CENTRE[1], height], abs=0.3)


def test_a_volume_keeps_its_handedness(exported):
    files = [pydicom.dcmread(path) for path in sorted((exported[1] / "60keV-HU").iterdir())]
    along_row, along_column = np.reshape(files[0].ImageOrientationPatient, (2, 3))
    ends = [np.array(file.ImagePositionPatient) for file in (files[0], files[-1])]
    # Rows run along x, columns against y, and the files along z.
    volume = np.linalg.det([along_row, -along_column, ends[1] - ends[0]])
    assert volume == pytest.approx(10.0 if len(files) > 1 else 0.0)


def test_viewers_are_told_the_energy_and_the_unit(exported):
    _, folder = exported
    image = pydicom.dcmread(folder / "60keV-HU" / "00001.dcm")
    iodine = pydicom.dcmread(folder / "iodine-mg-ml" / "00001.dcm")
    assert (image.ImageType[3], iodine.ImageType[3]) == ("VMI", "MAT_SPECIFIC")
    assert image.MultienergyCTCharacteristicsSequence[0].MonoenergeticEnergyEquivalent == 60
    (mapping,) = iodine.RealWorldValueMappingSequence
    assert mapping.MeasurementUnitsCodeSequence[0].CodeValue == "mg/cm3"
    assert mapping.RealWorldValueSlope == iodine.RescaleSlope


def test_results_share_a_patient_only_if_they_share_a_scan(tmp_path):
    patients = []
    for n, (photons, cutoff) in enumerate([(1e5, 1), (1e5, 0.5), (2e5, 1)]):
        osp.reconstruct(small_scan(photons), "two-step", cutoff=cutoff, output=tmp_path / f"{n}.h5")
        main(["export", str(tmp_path / f"{n}.h5"), "--format", "dicom", "-o", str(tmp_path / str(n))])
        patients.append(pydicom.dcmread(tmp_path / str(n) / "70keV-HU" / "00001.dcm").PatientID)
    assert patients[0] == patients[1] != patients[2]


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy, of dicom3tools, is not installed")
def test_an_independent_validator_finds_no_error(exported):
    for path in exported[1].glob("*/00001.dcm"):
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
        assert "CTImage" in report and "Error" not in report


@pytest.mark.skipif(not shutil.which("dcm2pnm"), reason="dcm2pnm, of DCMTK, is not installed")
def test_an_independent_reader_shows_the_rod_at_the_upper_right(exported, tmp_path):
    subprocess.run(["dcm2pnm", "+opb", "+Wm", exported[1] / "iodine-mg-ml" / "00001.dcm", tmp_path / "a"], check=True)
    width, height, _, *greys = map(int, (tmp_path / "a").read_text().split()[1:])
    row, column = divmod(int(np.argmax(greys)), width)
    assert (width, height) == (50, 40) and (row, column) == pytest.approx((19.5 - 10 / 2.5, 24.5 + 18 / 2), abs=1)
