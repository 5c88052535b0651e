import numpy as np
import pytest
import xraydb
from helpers import water_mu

import odl_spectral as osp


@pytest.mark.parametrize(
    ("name", "energy", "nist"),
    [("water", 100, 0.1707), ("bone", 100, 0.1855 * 1.92), ("bone", 50, 0.4242 * 1.92), ("Al", 60, 0.2778 * 2.699)],
)
def test_attenuation_agrees_with_nist(name, energy, nist):
    assert osp.Material(name).attenuation(energy) == pytest.approx(nist, rel=3e-3)


def test_name_formula_and_fractions_give_the_same_water():
    recipes = {"formula": "H2O"}, {"fractions": {"H": 0.1119, "O": 0.8881}}, {"fractions": {"H2O": 1}}
    for recipe in recipes:
        assert osp.Material("x", density=1, **recipe).attenuation([30, 90]) == pytest.approx(
            water_mu([30, 90]), rel=1e-4
        )


def test_a_formula_is_not_mistaken_for_an_element():
    assert dict(osp.Material("CO", density=1).fractions).keys() == {"C", "O"}
    assert dict(osp.Material("Co").fractions).keys() == {"Co"}


def test_a_table_is_interpolated_on_each_side_of_its_edge():
    material = osp.Material("x", table=([10, 40, 40, 160], [64, 1, 8, 0.125]), density=2)
    assert material.attenuation([20, 80]) == pytest.approx([16, 2])
    with pytest.raises(osp.InputError, match="from 10 to 160 keV"):
        material.attenuation(200)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("watr", {}, "did you mean 'water'"),
        ("CaCl2", {}, "density"),
        ("x", {"formula": "Xq2", "density": 1}, "not a chemical formula"),
        ("x", {"formula": "", "density": 1}, "not a chemical formula"),
        ("x", {"fractions": {"H": 11, "O": 89}, "density": 1}, "add up to 1"),
        ("water", {"density": -1}, "positive"),
        ("water", {"density": np.nan}, "finite"),
    ],
)
def test_bad_materials_name_the_cause(name, options, message):
    with pytest.raises(osp.InputError, match=message):
        osp.Material(name, **options)


@pytest.mark.parametrize(
    ("given", "formula"),
    [
        ("GdCl3.6H2O", "GdCl3H12O6"),
        ("CuSO4·5H2O", "CuSO9H10"),
        ("TiN", "NTi"),
        ("CO", "OC"),
        ("HF", "FH"),
        ("CSI", "CsI"),
    ],
)
def test_formulas_mean_what_a_chemist_means(given, formula):
    masses = {element: n * xraydb.atomic_mass(element) for element, n in xraydb.chemparse(formula).items()}
    expected = sum(mass * xraydb.mu_elam(element, 6e4) for element, mass in masses.items()) / sum(masses.values())
    assert osp.Material(given, density=2.0).attenuation(60) == pytest.approx(2 * expected, rel=1e-4)


def test_heavy_water_has_as_many_molecules_in_more_mass():
    heavy, light = osp.Material("D2O", density=1.107), osp.Material("water")
    assert heavy.attenuation(60) == pytest.approx(light.attenuation(60) * 1.107 * 18.015 / 20.028, rel=1e-3)
