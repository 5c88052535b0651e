"""Spectra, attenuation tables and lists of numbers, as tools and spreadsheets write them."""

import contextlib

import numpy as np
import pytest
from helpers import public_data
from hypothesis import given, settings
from hypothesis import strategies as st

import odl_spectral as osp
from odl_spectral._io.formats.tables.lists import read_numbers
from odl_spectral._io.formats.tables.slabs import read_slabs

ENERGIES = np.arange(20.5, 32)
PHOTONS = np.array([0, 12.5, 340.25, 1500, 2750.5, 3100, 2900, 2100.75, 1300, 640, 90.5, 0])


def rows(separator=" ", decimal=".", scale=1.0, form="{e}{s}{p}"):
    """Return the spectrum as text. `form` places a row's energy e, photons p, their half, index n and separator s."""

    def number(value):
        return f"{value:.10g}".replace(".", decimal)

    pairs = enumerate(zip(ENERGIES, PHOTONS, strict=True))
    return "".join(
        form.format(e=number(e * scale), p=number(p), half=number(p / 2), s=separator, n=n) + "\n"
        for n, (e, p) in pairs
    )


VARIANTS = {
    "plain": rows(),
    "commas": rows(","),
    "comma and space": rows(", "),
    "semicolons and decimal commas": rows(";", ","),
    "tabs and decimal commas": rows("\t", ","),
    "spaces and decimal commas": rows("   ", ","),
    "quoted decimal commas": rows(",", ",", form='"{e}","{p}"'),
    "eV": rows(scale=1e3),
    "MeV": "E [MeV],N\n" + rows(",", scale=1e-3),
    "titles with numbers": "Tube 80 kVp 2.5 mm Al\n2024 03 15\n12\nkeV photons\n" + rows(),
    "footers with numbers": rows(",") + "\nTotal,14734.5\nMean 25.9 keV, 12 rows\n",
    "sum under the column": rows(";") + ";14734.5\n",
    "index column": ",keV,N\n" + rows(",", form="{n},{e},{p}"),
    "label column": rows(",", form="bin,{e},{p},ok"),
    "normalised copy": rows(form="{e} {p} {half}"),
    "uncertainty column": "".join(f"{e} {p} {p**0.5:.3f}\n" for e, p in zip(ENERGIES, PHOTONS, strict=True)),
    "titled extra columns": "keV,run,photons,error\n" + rows(form="{e},{n}7,{p},{e}"),
    "swapped with titles": "photons;energy\n" + rows(form="{p};{e}"),
    "empty cells and rows": rows(form=",{e},{p},,\n,,,"),
    "descending": "".join(rows().splitlines(True)[::-1]),
    "thousands": rows("\t").replace("2750.5", "2,750.5").replace("1500", "1,500"),
    "old Mac line ends": rows().replace("\n", "\r"),
    "comments": "# µ\n" + rows(form="{e} {p} # row {n}"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_an_ordinary_variant_gives_the_clean_files_spectrum(tmp_path, variant, encoding):
    (tmp_path / "s").write_bytes(VARIANTS[variant].encode(encoding))
    spectrum = osp.load_spectrum(tmp_path / "s")
    assert spectrum.energies == pytest.approx(ENERGIES) and spectrum.photons == pytest.approx(PHOTONS)


@pytest.mark.parametrize(
    ("text", "message", "option", "photons"),
    [
        ("20 1 9\n30 2 5\n40 3 7\n", "column = N", {"column": 3}, [9, 5, 7]),
        ("20\t1,500\n30\t2,250\n", "decimal", {"decimal": ","}, [1.5, 2.25]),
        ("E(eV) N\n20 1\n30 2\n", "unit =", {"unit": "keV"}, [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_key_that_settles_it(tmp_path, text, message, option, photons):
    (tmp_path / "s").write_text(text)
    with pytest.raises(osp.InputError, match=message):
        osp.load_spectrum(tmp_path / "s")
    assert osp.load_spectrum(tmp_path / "s", **option).photons == pytest.approx(photons)


@pytest.mark.parametrize("row", [1, 5, 10])
@pytest.mark.parametrize("damage", ["{e} 1O0", "{e}", "{e} nan", "{e} -5", "{e} #REF!"])
def test_a_damaged_row_is_named_and_never_skipped(tmp_path, row, damage):
    lines = rows().splitlines()
    lines[row] = damage.format(e=ENERGIES[row])
    (tmp_path / "s").write_text("\n".join(lines))
    with pytest.raises(osp.InputError, match=f"line {row + 1} "):
        osp.load_spectrum(tmp_path / "s")


@pytest.mark.parametrize(
    "text",
    [
        "0\n22.5\n45\n67.5\n",
        "0\n22,5\n45\n67,5",
        "0, 22.5, 45, 67.5",
        "Scan of 3 May\nangle\n0\n22.5\n45\n67.5\n4 views\n",
        "1;0\n2;22,5\n3;45\n4;67,5",
    ],
)
def test_angles_come_as_a_column_or_a_row(tmp_path, text):
    (tmp_path / "a").write_text(text)
    assert read_numbers(tmp_path / "a").tolist() == [0, 22.5, 45, 67.5]


def test_edge_labels_in_front_of_a_row_do_not_shift_it(tmp_path):
    (tmp_path / "t").write_text("  1.0E-02 64 60\n  4.0E-02 1 0.9\nK 4.0E-02 8 3\n  1.6E-01 0.125 0.1\n")
    assert osp.load_material(tmp_path / "t", name="x", density=1).attenuation([20, 80]) == pytest.approx([8, 1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@settings(max_examples=300)
@given(
    variant=st.sampled_from(list(VARIANTS)),
    edits=st.lists(
        st.tuples(
            st.integers(0, 300),
            st.integers(0, 30),
            st.binary(max_size=4) | st.sampled_from([b"e999", b'"', b",", b"\n", b"-"]),
        ),
        max_size=4,
    ),
)
def test_damaged_text_gives_usable_values_or_our_own_error(tmp_path_factory, variant, edits):
    raw, path = VARIANTS[variant].encode(), tmp_path_factory.getbasetemp() / "damaged"
    for at, length, new in edits:
        raw = raw[:at] + new + raw[at + length :]
    path.write_bytes(raw)
    with contextlib.suppress(osp.InputError):
        spectrum = osp.load_spectrum(path)
        assert np.isfinite(spectrum.photons).all() and spectrum.photons.min() >= 0 and 0 < spectrum.mean_energy <= 800
    with contextlib.suppress(osp.InputError):
        assert np.isfinite(osp.load_material(path, name="x", density=1).table).all()
    with contextlib.suppress(osp.InputError):
        assert np.isfinite(read_numbers(path)).all()


def test_a_stray_comma_below_titles_with_numbers_gives_values_or_our_own_error(tmp_path):
    text = VARIANTS["titles with numbers"]
    (tmp_path / "a").write_text(text[:49] + "," + text[52:])
    with contextlib.suppress(osp.InputError):
        read_numbers(tmp_path / "a")


def test_a_spectrum_of_one_negative_row_gives_our_own_error(tmp_path):
    (tmp_path / "s").write_text("5 -1\n")
    with pytest.raises(osp.InputError):
        osp.load_spectrum(tmp_path / "s")


@pytest.mark.parametrize(
    ("name", "count", "last", "mean"),
    [
        ("test.spk", 79, 79.5, 45.3863),
        ("tungsten_tar7.0_120_filt.dat", 240, 119.75, None),
        ("W30kVp_Rh50um_Be1mm.spc", 44, 29.5, 19.3),
        ("02-Spectrum.txt", 131, 140, None),
        ("Boone120kV.csv", 114, 121, None),
    ],
)
def test_spectra_of_other_tools_load(name, count, last, mean):
    spectrum = osp.load_spectrum(public_data("spectra") / name)
    assert (spectrum.energies.size, spectrum.energies[-1]) == (count, last)
    assert mean is None or spectrum.mean_energy == pytest.approx(mean, abs=0.05)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("53-iodine", "I"),
        ("water", "H2O"),
        ("z64.csv", "Gd"),
        ("data_element_Gadolinium_Z_64.csv", "Gd"),
        ("CaCl2.txt", "CaCl2"),
    ],
)
def test_nist_tables_agree_with_xraydb_on_both_sides_of_their_edges(name, formula):
    energies = [20, 33.0, 33.4, 50.0, 50.5, 70, 100, 140]
    table = osp.load_material(public_data("attenuation") / name, name="x", density=2)
    assert table.attenuation(energies) == pytest.approx(
        osp.Material("x", formula=formula, density=2).attenuation(energies), rel=0.02
    )


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize(
    ("row", "damage"),
    [
        (0, "nan{s}4{s}2"),
        (0, "{s}4{s}2"),
        (0, "#REF!{s}4{s}2"),
        (0, "ca. 20.5{s}4{s}2"),
        (0, "20.5{s}#DIV/0!{s}2"),
        (11, "31.5{s}n/a{s}n/a"),
        (11, "inf{s}4{s}2"),
    ],
)
def test_a_damaged_first_or_last_row_is_not_taken_for_a_title_or_footer(tmp_path, separator, row, damage):
    lines = rows(separator, form="{e}{s}{p}{s}{half}").splitlines()
    lines[row] = damage.format(s=separator)
    (tmp_path / "s").write_text("\n".join([separator.join(["keV", "N", "half"]), *lines]))
    with pytest.raises(osp.InputError, match=f"line {row + 2} "):
        osp.load_spectrum(tmp_path / "s", column=2)


def test_spreadsheet_forms_of_negative_angles(tmp_path):
    (tmp_path / "a").write_text("(45)\n22.5-\n\u22121\n0°\n", encoding="utf-8")
    assert read_numbers(tmp_path / "a").tolist() == [-45, -22.5, -1, 0]


def test_an_uneven_grid_warns_and_names_the_key(tmp_path):
    (tmp_path / "s").write_text("".join(f"{e} 1\n" for e in (10, 11, 12, 13, 14, 16, 18, 20, 22)))
    with pytest.warns(osp.SpectralWarning, match='per = "keV"'):
        assert osp.load_spectrum(tmp_path / "s").photons.tolist() == [1] * 9
    assert osp.load_spectrum(tmp_path / "s", per="keV").photons.tolist() == [1, 1, 1, 1, 1.5, 2, 2, 2, 2]


def test_a_title_and_footer_of_bare_numbers_are_left_out_with_a_warning(tmp_path):
    (tmp_path / "s").write_text("80 2.5\n" + rows() + "12 14734.5\n")
    with pytest.warns(osp.SpectralWarning, match="line (1|14) is out of order"):
        assert osp.load_spectrum(tmp_path / "s").photons == pytest.approx(PHOTONS)


def test_one_line_is_a_spectrum(tmp_path):
    (tmp_path / "s").write_text("60 1")
    assert osp.load_spectrum(tmp_path / "s").mean_energy == 60


def test_a_table_of_slabs_with_a_column_of_remarks(tmp_path):
    (tmp_path / "a.csv").write_text("acrylic;Al;remark;\n0;0;air;\n40,5;0;new;\n0;4;old;\n")
    assert {name: mm.tolist() for name, mm in read_slabs(tmp_path / "a.csv").items()} == {
        "acrylic": [0, 40.5, 0],
        "Al": [0, 0, 4],
    }


@pytest.mark.parametrize(
    "text", ["water,Al\n0,0\n40,0\n0,4\n8.5,2", "water;Al\n0;0\n40;0\n0;4\n8,5;2", 'water,Al\n0,0\n40,0\n0,4\n"8,5",2']
)
def test_slabs_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert {name: list(mm) for name, mm in read_slabs(tmp_path / "a.csv").items()} == {
        "water": [0, 40, 0, 8.5],
        "Al": [0, 0, 4, 2],
    }
    (tmp_path / "a.csv").write_text(text.replace("Al", "Al" + text[5] + "Cu"))
    with pytest.raises(osp.InputError, match="no thickness of 'Cu'"):
        read_slabs(tmp_path / "a.csv")


def test_a_table_that_starts_over_is_refused(tmp_path):
    (tmp_path / "s").write_text(rows() + rows())
    with pytest.raises(osp.InputError, match="lines 1 and 13 have the same energy"):
        osp.load_spectrum(tmp_path / "s")


def test_the_negative_row_that_ends_a_table_of_mc_gpu_is_left_out(tmp_path):
    (tmp_path / "s").write_text(rows() + "32.5 -1\n")
    assert osp.load_spectrum(tmp_path / "s").photons == pytest.approx(PHOTONS)
