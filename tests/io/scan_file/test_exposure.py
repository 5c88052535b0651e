"""Views that were exposed longer or shorter than the flat field."""

import numpy as np
import pytest
from helpers import small_model

import odl_spectral as osp

AIR = 1e5
DARK = 100
KEYS = {"counts": f"air = {AIR + DARK}\ndark = {DARK}", "transmission": "", "log": ""}


def transmission_of(radius, centre=(3, -2)):
    phantom = osp.Phantom(["water", "bone"], [osp.Ellipse(centre, radius, (1, 0))])
    return np.exp(-osp.simulate(small_model(), phantom).data[0].data.astype(float))


@pytest.fixture
def load_exposed(tmp_path, load):
    def load_with(transmission, factor, exposure, kind="counts", keys=""):
        counts = np.random.default_rng(0).poisson(factor * AIR * transmission)
        values = {"counts": counts + DARK, "transmission": counts / AIR, "log": np.log(AIR / counts)}[kind]
        np.save(tmp_path / "exposed.npy", values)
        stated = "" if exposure is None else f"exposure = {exposure}"
        return load('"low.npy"', f'"exposed.npy"\nkind = "{kind}"\n{KEYS[kind]}\n{stated}\n{keys}')

    return load_with


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("factor", [0.2, 1, 30])
@pytest.mark.parametrize("is_stated", [True, False])
def test_the_transmission_is_that_of_equal_exposures(load_exposed, kind, factor, is_stated):
    truth = transmission_of(30)
    scan = load_exposed(truth, factor, factor if is_stated else '"Auto"', kind)
    assert np.mean(scan.data[0].data + np.log(truth)) == pytest.approx(0, abs=1e-3)
    if kind == "counts":
        assert scan.photons[0] == pytest.approx(factor * AIR, rel=1e-3)


def test_air_at_one_end_will_do_and_masked_cells_do_not_count(load_exposed, tmp_path):
    truth = transmission_of(30)
    truth[:, 30:] = np.linspace(0.3, 0.6, 18)
    truth[:, 1] = 1.5
    np.save(tmp_path / "mask.npy", np.arange(48) != 1)
    assert load_exposed(truth, 3, '"auto"', keys='mask = "mask.npy"').photons[0] == pytest.approx(3 * AIR, rel=1e-3)


@pytest.mark.parametrize(("radius", "centre"), [(65, (0, 0)), (70, (5, -3)), (120, (0, 0))])
def test_a_shadow_is_not_taken_for_air(load_exposed, radius, centre):
    with pytest.raises(osp.InputError, match='channel 1: exposure = "auto" needs a few cells .* only air'):
        load_exposed(transmission_of(radius, centre), 3, '"auto"')


@pytest.mark.parametrize(("kind", "factor"), [("counts", 3), ("transmission", 3), ("log", 30)])
def test_a_longer_exposure_that_is_not_stated_is_refused_with_the_key(load_exposed, kind, factor):
    with pytest.raises(osp.InputError, match="give exposure"):
        load_exposed(transmission_of(30), factor, None, kind)


@pytest.mark.parametrize("exposure", [0, -1, "nan", '"long"', [1, 2], "true"])
def test_an_exposure_must_be_a_positive_number(load_exposed, exposure):
    with pytest.raises(osp.InputError, match="channel 1: exposure"):
        load_exposed(transmission_of(30), 1, exposure)
