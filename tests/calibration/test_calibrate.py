import numpy as np
import pytest
from helpers import DISC, HIGH, LOW, relative_error, small_model, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main

OTHER = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), (42, 33), (1, 0)), osp.Ellipse((-12, 0), 10, (-0.5, 0.5))])


def real_scan(phantom):
    """The nominal model, with data from a scanner that has 3 mm more aluminium, scatter and an air level."""
    nominal = small_model()
    channels = [osp.Channel(nominal.channels[0].geometry, spectrum.filtered("Al", 3)) for spectrum in (LOW, HIGH)]
    primary = osp.simulate(
        osp.SpectralModel(nominal.space, nominal.materials, channels), phantom.basis(nominal.space), photons=1e8
    )
    return osp.Scan(nominal, [0.02 - np.log((np.exp(-part.data) + 0.03) / 1.03) for part in primary.data])


@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_a_calibration_on_one_object_corrects_another(tmp_path):
    space = small_model().space
    np.save(tmp_path / "known.npy", [part.data for part in DISC.basis(space)])
    path = write_scan(tmp_path, scan=real_scan(DISC))
    assert main(["calibrate", str(path), "--known", str(tmp_path / "known.npy"), "-o", str(tmp_path / "c.toml")]) == 0
    for fitted in osp.load_calibration(tmp_path / "c.toml"):
        assert fitted.scatter == pytest.approx(0.03, abs=4e-3) and fitted.air_level == pytest.approx(0.02, abs=1e-3)
    calibrated = osp.load_scan(
        write_scan(tmp_path, "format = 1", 'format = 1\ncalibration = "c.toml"', scan=real_scan(OTHER))
    )
    after, before = (
        relative_error(osp.reconstruct(scan, corrections=False).basis, OTHER.basis(space))
        for scan in (calibrated, real_scan(OTHER))
    )
    assert after < 0.03 and before > 5 * after


@pytest.mark.slow
def test_a_calibration_of_another_spectrum_is_refused(tmp_path):
    scan = real_scan(DISC)
    osp.save_calibration(osp.calibrate(scan, DISC.basis(scan.model.space)), tmp_path / "c.toml")
    with pytest.raises(osp.InputError, match="c.toml corrects a spectrum with a mean of"):
        osp.load_scan(
            write_scan(tmp_path, "format = 1", 'format = 1\ncalibration = "c.toml"', '"low.txt"', '"high.txt"')
        )


@pytest.mark.slow
def test_a_misplaced_object_is_noticed():
    scan = real_scan(DISC)
    with pytest.warns(osp.SpectralWarning, match="orientation"):
        osp.calibrate(scan, [np.roll(part.data, 5, 0) for part in DISC.basis(scan.model.space)])
