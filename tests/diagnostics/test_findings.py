"""A cause is named only where trying it explains the misfit."""

import dataclasses
import warnings

import cases
import numpy as np
import pytest
from helpers import FAN, HIGH, LOW, small_scan, turn, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main

E = osp.Ellipse
BODY = osp.Phantom(["water", "bone"], [E((5, -3), (38, 28), (1, 0.3)), E((18, 6), 8, (-0.6, 0.6))])
TIME = np.linspace(0, 1, 96)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")


def scanner(angles=None, spectra=(LOW, HIGH), bins=96, **options):
    angles = [turn(96)] * len(spectra) if angles is None else angles
    rays = [osp.fan_geometry(own, **FAN, bins=bins, bin_size=1.7, **options) for own in angles]
    return osp.SpectralModel(osp.image_space((48, 48), 2.1), ["water", "bone"], list(map(osp.Channel, rays, spectra)))


def passed(model=None, phantom=BODY):
    return np.exp(-osp.simulate(model or scanner(), phantom, rays_per_cell=2).data.asarray().astype(float))


def solved(transmission, model=None, **options):
    counts = np.random.default_rng(0).poisson(1e6 * transmission)
    scan = osp.Scan(model or scanner(), list(np.log(1e6 / counts)), photons=[1e6] * len(counts))
    return osp.reconstruct(scan, iterations=100, **options)


def kinds(result):
    return {finding.kind for finding in result.findings} - {"not converged"}


def lagging():
    views, held = passed(), np.ones((2, 96))
    for n in range(96):
        held += (views[:, n] - held) / 10
        views[:, n] += 0.05 * (held - views[:, n])
    return views


def moving():
    moved = osp.Phantom(
        BODY.materials, [dataclasses.replace(e, center=np.add(e.center, (4, 2))) for e in BODY.ellipses]
    )
    return np.where(TIME < 0.5, passed(), passed(phantom=moved))


@pytest.mark.parametrize(
    ("kind", "transmission"),
    [
        ("lag", lagging),
        ("motion", moving),
        ("dark drift", lambda: passed() + 0.06 * TIME),
        ("tube current", lambda: passed() * (1 + 0.1 * np.cos(6 * np.pi * TIME))),
    ],
)
def test_a_misfit_gets_its_true_cause(kind, transmission):
    assert kinds(solved(transmission(), corrections=False)) - {"truncation", "offset"} == {"misfit", kind}


def test_a_wrong_spectrum_is_named_where_more_channels_than_materials_show_it():
    stated, real = ([osp.Spectrum.tube(k, filters={"Al": mm}) for k in (50, 80, 140)] for mm in (0.01, 3))
    assert kinds(solved(passed(scanner(spectra=real)), scanner(spectra=stated))) == {"misfit", "spectrum"}


def test_a_misfit_with_no_known_cause_says_where_it_sits():
    views = passed()
    views[1] *= 1 + 0.15 * np.sin(np.arange(96) / 4) * (np.arange(96) < 48)
    result = solved(views, corrections=False)
    text = next(finding.text for finding in result.findings if finding.kind == "misfit")
    assert "cause is unknown" in text and "channel 2" in text.split("unknown")[1] and "the cell" in text


def test_a_prior_that_is_too_strong_is_not_blamed_on_the_scanner():
    result = solved(passed(), gamma=12.0)
    assert kinds(result) == {"misfit"} and "prior" in result.findings[-1].text


@pytest.mark.parametrize("method", ["preconditioned", "two-step"])
def test_a_good_scan_has_no_finding(method):
    counts = np.random.default_rng(0).poisson(1e6 * passed())
    assert not osp.reconstruct(osp.Scan(scanner(), list(np.log(1e6 / counts)), photons=[1e6] * 2), method).findings


def helix(heights):
    angles = np.radians(9.0 * np.arange(120))
    rays = osp.cone_geometry(angles, **FAN, bins=32, bin_size=5, rows=6, heights=heights(angles - angles.mean()) * 2)
    return osp.SpectralModel(osp.image_space((20, 20, 8), 5.0), ["water"], [osp.Channel(rays, HIGH)])


@pytest.mark.parametrize(
    ("kind", "heights"),
    [(None, lambda t: t), ("pitch", lambda t: -t), ("helix angles", lambda t: t % (2 * np.pi) - np.pi)],
)
def test_a_helix_that_is_stated_wrongly_is_named(kind, heights):
    balls = osp.Phantom(["water"], [E((0, 0, 0), (38, 32, 14), [1]), E((12, 5, 4), 8, [0.8])])
    found = kinds(solved(passed(helix(lambda t: t), balls), helix(heights)))
    assert {"misfit", kind} <= found if kind else not found


def test_a_stack_whose_axis_leans_is_named():
    rows = np.stack([passed(scanner(offset=mm)) for mm in (-2.5, 0, 2.5)], axis=2)
    stack = osp.SpectralModel(osp.image_space((48, 48, 3), 2.1), ["water", "bone"], scanner().channels)
    found = kinds(solved(rows, stack))
    assert "tilt" in found and "offset" not in found


@pytest.mark.parametrize(("arc", "is_enough"), [(90, False), (120, False), (200, True)])
def test_views_that_cannot_determine_the_image_are_named(arc, is_enough):
    model = scanner([np.radians(start + np.linspace(0, arc, 60, endpoint=False)) for start in (0, arc)])
    assert ("limited angles" in kinds(solved(passed(model), model, tolerance=0.05))) != is_enough


def test_readings_that_level_off_are_named():
    assert "floor" in kinds(solved(np.maximum(passed(), np.exp(-1.5)), tolerance=0.05))


def test_a_table_beyond_the_scanned_circle_costs_little():
    table = [E((x, -42 + x * x / 600), 1.0, (1, 0)) for x in np.arange(-75, 75, 1.3)]
    with_table = solved(passed(phantom=osp.Phantom(BODY.materials, [*BODY.ellipses, *table])))
    apart = (with_table.monochromatic(70, "HU") - solved(passed()).monochromatic(70, "HU")).data
    assert kinds(with_table) == {"truncation"} and abs(apart[E((-10, -12), 12, [1]).mask(with_table.space)].mean()) < 5


def counts_file(tmp_path, beam, keys):
    scan = small_scan(1e9)
    np.save(tmp_path / "counts.npy", np.exp(-scan.data[0].data) * beam)
    return write_scan(tmp_path, '"low.npy"', f'"counts.npy"\nkind = "counts"\n{keys}', scan=scan), scan


def test_flats_from_before_and_after_are_interpolated_and_their_change_is_noticed(tmp_path):
    rng = np.random.default_rng(0)
    before, after = rng.normal(1e5, 2e3, (2, 48))
    np.save(tmp_path / "flats.npy", rng.poisson(np.repeat([before, after], 10, axis=0)))
    beam = before + np.linspace(0, 1, 36)[:, None] * (after - before)
    keys = 'air = {file = "flats.npy", frames = [0, 10]}\nair_after = {file = "flats.npy", frames = [10, 20]}'
    path, clean = counts_file(tmp_path, beam, keys)
    with warnings.catch_warnings(action="error"):
        assert np.abs(osp.load_scan(path).data[0].data - clean.data[0].data).max() < 4e-3
    result = osp.reconstruct(
        osp.load_scan(counts_file(tmp_path, beam, 'air = "flats.npy"')[0]), output=tmp_path / "r.h5"
    )
    assert result.findings[0].kind == "flat change" and "[10, 20]" in result.findings[0].text
    assert osp.load_result(tmp_path / "r.h5").findings == result.findings


def test_flats_that_image_keys_put_before_and_after_are_interpolated(tmp_path):
    path, clean = counts_file(tmp_path, np.linspace(1e5, 9e4, 36)[:, None], "")
    frames = [np.full((2, 48), 1e5), np.load(tmp_path / "counts.npy"), np.full((2, 48), 9e4)]
    np.save(tmp_path / "counts.npy", np.vstack(frames))
    keys = [1, 1, *[0] * 36, 1, 1]
    path.write_text(path.read_text().replace('"counts.npy"', f'{{file = "counts.npy", image_key = {keys}}}'))
    assert osp.load_scan(path).data[0].data == pytest.approx(clean.data[0].data, abs=1e-5)


def test_a_cell_whose_flat_field_is_only_dark_noise_is_left_out_and_check_lists_it(tmp_path, capsys):
    beam = np.where(np.arange(48) == 17, 0.5, 6e4)
    np.save(tmp_path / "air.npy", beam)
    path, _ = counts_file(tmp_path, beam, 'air = "air.npy"')
    assert not osp.load_scan(path).mask[0][:, 17].any()
    assert main(["check", str(path)]) == 0 and "[bad cell]" in capsys.readouterr().out


def test_pile_up_is_named():
    rays = scanner().channels[0].geometry
    model = osp.SpectralModel(scanner().space, ["water", "bone"], cases.counting(rays, HIGH, (45, 70, 85, 100, 121)))
    ideal, shares = passed(model), np.ravel(osp.simulate(model, BODY, photons=1.0).photons)
    live = 1.6 / (1 + 0.6 * np.tensordot(shares / shares.sum(), ideal, 1))
    assert kinds(solved(ideal * live, model)) & {"pile-up", "spectrum"} == {"pile-up"}
