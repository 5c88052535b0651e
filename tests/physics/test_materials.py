"""Materials by name, formula, mass fractions and table."""

import numpy as np
import pytest
import xraydb
from helpers import water_mu

import odl_spectral as osp
from odl_spectral._physics.materials import is_contrast_agent


@pytest.mark.parametrize(
    ("name", "energy", "nist"),
    [("water", 100, 0.1707), ("bone", 100, 0.1855 * 1.92), ("bone", 50, 0.4242 * 1.92), ("Al", 60, 0.2778 * 2.699)],
)
def test_attenuation_agrees_with_nist(name, energy, nist):
    assert osp.Material(name).attenuation(energy) == pytest.approx(nist, rel=3e-3)


@pytest.mark.parametrize(
    "composition", [{"formula": "H2O"}, {"fractions": {"H": 0.1119, "O": 0.8881}}, {"fractions": {"H2O": 1}}]
)
def test_a_formula_and_fractions_give_the_same_water(composition):
    water = osp.Material("x", density=1, **composition)
    assert water.attenuation([30, 90]) == pytest.approx(water_mu([30, 90]), rel=1e-4)


def test_remembered_attenuation_keeps_the_order_and_shape_of_the_energies():
    water = osp.Material("water")
    water.attenuation([41.5, 77.5])[:] = 0  # a caller may change what it is given
    assert water.attenuation([41.5, 77.5]) == pytest.approx(water_mu([41.5, 77.5]))

    partly_new = np.array([[77.5, 23.5], [41.5, 77.5]])
    assert water.attenuation(partly_new) == pytest.approx(water_mu(partly_new.ravel()).reshape(2, 2))


def test_a_formula_is_not_mistaken_for_an_element():
    assert dict(osp.Material("CO", density=1).fractions).keys() == {"C", "O"}
    assert dict(osp.Material("Co").fractions).keys() == {"Co"}


def test_a_name_may_have_any_letter_case_and_an_underscore_for_a_space():
    assert osp.Material("Soft_Tissue").fractions == osp.Material("soft tissue").fractions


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
        ("TiN", {}, "could be the compound TiN or 'tin'"),
        ("x", {"formula": "Xq2", "density": 1}, "not a chemical formula"),
        ("x", {"formula": "", "density": 1}, "not a chemical formula"),
        ("x", {"formula": "H2O", "fractions": {"H": 1}, "density": 1}, "only one of"),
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
        ("CaSO4.0.5H2O", "Ca2S2O9H2"),
        ("TiN", "NTi"),
        ("CO", "OC"),
        ("HF", "FH"),
        ("CSI", "CsI"),
    ],
)
def test_formulas_mean_what_a_chemist_means(given, formula):
    masses = {element: count * xraydb.atomic_mass(element) for element, count in xraydb.chemparse(formula).items()}
    per_mole = sum(mass * xraydb.mu_elam(element, 6e4) for element, mass in masses.items())
    per_gram = per_mole / sum(masses.values())
    assert osp.Material(given, density=2.0).attenuation(60) == pytest.approx(2 * per_gram, rel=1e-4)


def test_heavy_water_has_as_many_molecules_in_more_mass():
    heavy = osp.Material("D2O", density=1.107)
    light = osp.Material("water")
    assert heavy.attenuation(60) == pytest.approx(light.attenuation(60) * 1.107 * 18.015 / 20.028, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "expected"), [("iodine", True), ("gold", True), ("water", False), ("bone", False), ("air", False)]
)
def test_a_contrast_agent_has_an_edge_at_a_diagnostic_energy(name, expected):
    assert is_contrast_agent(osp.Material(name)) == expected
