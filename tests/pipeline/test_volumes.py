"""Cone beams from scan files, against exact chords through a long cylinder with balls in it."""

import os
import re
import signal
import tracemalloc
from unittest import mock

import distributed
import numpy as np
import odl
import pytest
from helpers import FAN, ball_chords, design_rays, small_model, small_scan, small_stack, turn, water_mu

import odl_spectral as osp
from odl_spectral._cli.main import main
from odl_spectral._compute import scratch
from odl_spectral._compute.memory import library_bytes
from odl_spectral._io.scan_file.detector_array import DetectorArray
from odl_spectral._odl.binning import bin_scan
from odl_spectral._odl.model import forward_of
from odl_spectral._odl.scan import lazy_scan_of
from odl_spectral._pipeline import batch, checkpointing
from odl_spectral._scan.parts import slabs
from odl_spectral._scan.resampling import Selection
from odl_spectral._solvers.pwls.run import PWLS

BALLS = [((14, 6, 9), 9, 0.5), ((-12, -10, -11), 8, -0.4)]
SIZE, RADIUS = 3.2, 36


def write(folder, slices=12, rows=40, views=72, pitch=0.0, turns=1, tilt=0.0, curved=False, keys="", photons=1e6):
    """Water at 70 keV, with `tilt` in the data. Only `keys` tell the scan file of it."""
    angles = np.arange(views) * turns * 2 * np.pi / views
    u, v = (np.arange(52) - 25.5) * SIZE, (np.arange(rows) - (rows - 1) / 2)[:, None] * SIZE
    cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
    point, direction = (part[:, None] for part in design_rays(angles, 52, SIZE, **FAN, curved=curved))
    along = np.stack([np.cos(angles), np.sin(angles)], -1)[:, None, None]
    direction = direction + (u * (cos - 1) - v * sin)[..., None] * along
    point, column = point + 0 * direction, np.ones((views, rows, 52, 1))
    heights = pitch * (angles - angles.max() / 2)[:, None, None, None] / (2 * np.pi)
    start = np.concatenate([point, heights * column], -1)
    ray = np.concatenate([direction, (u * sin + v * cos)[..., None] * column], -1)
    lengths = ball_chords(point, direction, (2, -1), RADIUS) * np.linalg.norm(ray, axis=-1)
    lengths /= np.linalg.norm(direction, axis=-1)
    lengths += sum(value * ball_chords(start, ray, centre, radius) for centre, radius, value in BALLS)
    np.save(folder / "counts.npy", np.random.default_rng(0).poisson(photons * np.exp(-0.1 * water_mu(70) * lengths)))
    (folder / "scan.toml").write_text(f"""format = 1
materials = ["water"]
geometry = {{beam = "cone", source_to_axis = 300, source_to_detector = 450, pitch = {pitch}}}
image = {{shape = [36, 36, {slices}], pixel_size = 2.6}}
[detector]
bins = 52
bin_size = {SIZE}
response = "counting"
shape = "{"curved" if curved else "flat"}"
{keys}
[[channel]]
data = "counts.npy"
kind = "counts"
air = {photons}
angles = {{start = 0, step = {360 * turns / views}}}
spectrum = {{energy = 70}}
""")
    return folder / "scan.toml"


def errors(result):
    """Each slice's RMS error in HU, away from edges."""
    x, y, z = result.space.meshgrid
    flat, truth = np.hypot(x - 2, y + 1) + 0 * z < RADIUS - 6, 1
    for (a, b, c), radius, value in BALLS:
        distance = np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2)
        flat, truth = flat & (np.abs(distance - radius) > 5), truth + value * (distance < radius)
    return 1000 * np.sqrt(np.mean((result.basis[0].data - truth) ** 2, axis=(0, 1), where=flat))


@pytest.mark.parametrize("slices", [2, 12])
@pytest.mark.slow
def test_an_object_longer_than_the_volume_is_right_in_every_slice_and_other_rows_are_not_read(tmp_path, slices):
    path, read, rows = write(tmp_path, slices), DetectorArray.read_frames, []
    with mock.patch.object(DetectorArray, "read_frames", lambda *a: rows.append((found := read(*a)).shape[1]) or found):
        result = osp.reconstruct(osp.load_scan(path))
    assert result.space.shape == (36, 36, slices) and errors(result).max() < 7 and max(rows) < 32


def test_a_given_prior_on_a_long_object_comes_with_a_warning(tmp_path):
    with pytest.warns(osp.SpectralWarning) as heard:
        osp.reconstruct(osp.load_scan(write(tmp_path, 8, rows=16)), gamma=1e4, iterations=15, tolerance=0)
    assert any("longer than the volume" in str(warning.message) for warning in heard)


def test_slices_that_the_detector_does_not_see_whole_come_with_a_warning(tmp_path):
    with pytest.warns(osp.SpectralWarning) as heard:
        osp.reconstruct(osp.load_scan(write(tmp_path, 16, rows=16)), "two-step")
    assert any("4 of the volume's end slices" in str(warning.message) for warning in heard)


@pytest.mark.slow
def test_a_helix(tmp_path):
    scan = osp.load_scan(write(tmp_path, rows=10, views=240, pitch=18.0, turns=4))
    assert errors(osp.reconstruct(scan)).max() < 6
    osp.save_scan(scan, tmp_path / "again.toml")
    before, after = (one.model.channels[0].geometry for one in (scan, osp.load_scan(tmp_path / "again.toml")))
    assert after.src_position(after.angles) == pytest.approx(before.src_position(before.angles), abs=1e-6)
    with pytest.raises(osp.InputError, match="circle"):
        osp.reconstruct(scan, "two-step")


@pytest.mark.parametrize("key", ["3", '"auto"'])
@pytest.mark.slow
def test_a_turned_detector_gives_the_upright_ones_readings(tmp_path, key):
    upright = osp.load_scan(write(tmp_path, 40)).data[0].data
    ignored = osp.load_scan(write(tmp_path, 40, tilt=3)).data[0].data
    scan = osp.load_scan(write(tmp_path, 40, tilt=3, keys=f"tilt = {key}"))
    before, after = (np.abs(data - upright)[scan.mask[0]].mean() for data in (ignored, scan.data[0].data))
    assert after < 0.35 * before


@pytest.mark.slow
def test_check_prints_the_tilt_that_it_found(tmp_path, capsys):
    main(["check", str(write(tmp_path, tilt=3, keys='tilt = "auto"'))])
    assert float(re.search(r"tilt: (.*?)°", capsys.readouterr().out)[1]) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("curved", [False, True])
def test_two_step_of_a_cone_beam(tmp_path, curved):
    result = osp.reconstruct(osp.load_scan(write(tmp_path, 16, views=120, curved=curved)), "two-step")
    assert errors(result).max() < 10


def enough_for(scan, parts, solver):
    return max(slab.bytes for slab in slabs(forward_of(scan.model), parts, solver)) + 1


def worst_slice(first, second):
    return np.sqrt(np.mean((1000 * (first.basis - second.basis)[0].data) ** 2, axis=(0, 1))).max()


@pytest.mark.slow
def test_under_a_limit_it_stays_one_problem_with_its_arrays_in_files_and_resumes(tmp_path, monkeypatch):
    scan, files, step = osp.load_scan(write(tmp_path, 24)), [], PWLS.step
    whole, new = osp.reconstruct(scan), scratch._Files._new
    monkeypatch.setattr(scratch, "_SMALL", 2**12)
    monkeypatch.setattr(scratch._Files, "_new", lambda *a: files.append(a[1]) or new(*a))
    monkeypatch.setattr(checkpointing, "CHECKPOINT_SECONDS", 0)

    def stop_in_the_third_round(run):
        if run.iteration == 12:
            raise KeyboardInterrupt
        step(run)

    options = {"memory": enough_for(scan, 1, "streamed"), "output": tmp_path / "r.h5"}
    with mock.patch.object(PWLS, "step", stop_in_the_third_round), pytest.raises(KeyboardInterrupt):
        osp.reconstruct(scan, **options)
    assert files and (tmp_path / "r.h5.checkpoint" / "0.h5").exists()
    result = osp.reconstruct(scan, output=tmp_path / "r.h5")  # with more memory now
    assert result.provenance.options["parts"] == 1 and worst_slice(result, whole) < 0.01


@pytest.mark.slow
def test_with_still_less_memory_it_is_cut_into_parts_which_resume(tmp_path):
    scan = osp.load_scan(write(tmp_path, 24))
    whole, solve, done = osp.reconstruct(scan), batch.solve, []

    def stop_at_the_third(*job):
        if len(done) == 2:
            raise KeyboardInterrupt
        done.append(solve(*job))
        return done[-1]

    with mock.patch.object(batch, "solve", stop_at_the_third), pytest.raises(KeyboardInterrupt):
        osp.reconstruct(scan, memory=enough_for(scan, 3, "streamed"), output=tmp_path / "r.h5")
    with mock.patch.object(batch, "solve", side_effect=solve) as resumed:
        result = osp.reconstruct(scan, output=tmp_path / "r.h5")  # with more memory now
    assert resumed.call_count == 1 and result.provenance.options["parts"] == 3 and result.slices is None
    difference = 1000 * (result.basis - whole.basis)[0].data
    assert np.sqrt(np.mean(difference**2)) < 3 and errors(result).max() < 7


def test_readings_do_not_depend_on_how_many_rows_are_read_together(tmp_path, monkeypatch):
    with pytest.warns(osp.SpectralWarning, match="zero or negative"):
        scan, window = osp.load_scan(write(tmp_path, photons=8)), [Selection(rows=slice(3, 37))]
        (whole,) = lazy_scan_of(scan).source.read(window)
        monkeypatch.setattr("odl_spectral._io.scan_file.source._READ_TOGETHER", 10_000)
        (banded,) = lazy_scan_of(scan).source.read(window)
    assert banded.data == pytest.approx(whole.data, abs=1e-6) and banded.deficit == pytest.approx(
        whole.deficit, abs=1e-6
    )


def test_a_bad_cell_is_found_in_whichever_band_of_rows_it_lies(tmp_path, monkeypatch):
    path, counts = write(tmp_path, 24), np.load(tmp_path / "counts.npy")
    clean = osp.reconstruct(osp.load_scan(path), "two-step")
    counts[:, 9, 20] //= 2
    counts[:, 30, 33] //= 2
    np.save(tmp_path / "counts.npy", counts)
    monkeypatch.setattr("odl_spectral._compute.memory._BAND", 1000)
    with pytest.warns(osp.SpectralWarning):
        result = osp.reconstruct(osp.load_scan(path), "two-step")
    assert {finding.kind for finding in result.findings} == {"bad cell"} and worst_slice(result, clean) < 2


@pytest.mark.slow
def test_too_little_memory_is_refused_with_an_amount_that_is_enough(tmp_path, capsys):
    words = ["reconstruct", str(write(tmp_path)), "-o", str(tmp_path), "--method", "two-step", "--memory"]
    assert main([*words, "100MB"]) == 2
    assert main([*words, re.search(r"thinnest parts of this volume need (.*? GB)", capsys.readouterr().err)[1]]) == 0
    with pytest.raises(osp.InputError, match=r"needs about 0\.\d+ GB"):
        osp.reconstruct(small_scan(), memory=1e8)


@pytest.mark.slow
def test_on_a_cluster_it_stays_one_problem_and_outlives_a_worker_that_is_killed(tmp_path, monkeypatch):
    scan, step = osp.load_scan(write(tmp_path, 24)), PWLS.step
    expected = osp.reconstruct(scan)
    monkeypatch.setattr("odl_spectral._pipeline.shares._LEAST_WORK", 0)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(set_as_default=False, **local) as client:
        processes, holding = client.run(os.getpid), []

        def kill_in_the_third_round(run):
            if run.iteration == 12:
                holding.extend(address for address, keys in client.has_what().items() if keys)
                os.kill(processes[holding[0]], signal.SIGKILL)
            step(run)

        with mock.patch.object(PWLS, "step", kill_in_the_third_round):
            result = osp.reconstruct(scan, client=client)
    assert len(holding) == 2 and result.provenance.options["parts"] == 1 and worst_slice(result, expected) < 0.1


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.slow
def test_calibrating_reads_only_the_rows_that_it_needs(tmp_path):
    scan, read, sizes = osp.load_scan(write(tmp_path)), DetectorArray.read_frames, []
    with mock.patch.object(
        DetectorArray, "read_frames", lambda *a: sizes.append((found := read(*a)).shape[1]) or found
    ):
        osp.calibrate(scan, made_of=["water"])
    assert sizes and max(sizes) < 12


@pytest.mark.parametrize("method", ["preconditioned", "two-step"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:channel 1. hot, weak or dead")
def test_the_estimate_of_memory_is_a_little_above_what_a_job_takes(tmp_path, method, monkeypatch):
    for name, value in (
        ("_compute.arrays._BLOCK", 4096),
        ("_compute.arrays._SAMPLE", 4096),
        ("_statistics.high_pass._SAMPLE", 8000),
    ):
        monkeypatch.setattr(f"odl_spectral.{name}", value)  # as small a share as they are of a large scan
    monkeypatch.setattr("odl_spectral._tomo.fbp._FILTERED_TOGETHER", 8000)
    path = write(tmp_path, 24, views=144)
    counts = np.load(tmp_path / "counts.npy")
    counts[:, 20, 9] *= 2  # a hot cell, since the estimate leaves room for the corrections
    np.save(tmp_path / "counts.npy", counts)
    scan = osp.load_scan(path)
    options = {} if method == "two-step" else {"tolerance": 1}
    assert osp.reconstruct(scan, method, **options).corrections  # this also compiles
    tracemalloc.start()
    osp.reconstruct(scan, method, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (part,) = slabs(forward_of(scan.model), 1, method.replace("preconditioned", "default"))
    assert 0.6 < peak / (part.bytes - library_bytes()) < 1.1


@pytest.mark.filterwarnings("ignore:the object goes on")
def test_bin_sums_counts_before_the_logarithm(tmp_path):
    scan = osp.load_scan(write(tmp_path, 32))
    counts = np.load(tmp_path / "counts.npy").reshape(72, 20, 2, 26, 2).sum(axis=(2, 4))
    assert bin_scan(scan, 2, False).data[0].data == pytest.approx(np.log(4e6 / counts), abs=1e-5)
    result = osp.reconstruct(scan, "two-step", bin=2)
    assert result.space.shape == (18, 18, 16) and result.basis[0].data[9, 13, 8] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("scan", "shape"), [(small_scan, (12, 12)), (lambda: small_stack(5), (12, 12, 2))])
def test_bin_of_slices(scan, shape):
    result = osp.reconstruct(scan(), bin=2)
    assert result.space.shape == shape and result.basis[0].data[4, 4].mean() == pytest.approx(1, abs=0.08)


def test_absurd_rows_are_refused(tmp_path):
    for options in ({}, {"gamma": 1.0}):
        with pytest.raises(osp.InputError, match="row_size"):
            osp.reconstruct(osp.load_scan(write(tmp_path, keys="row_size = 1e10")), **options)


@pytest.mark.filterwarnings("ignore:the object goes on")
@pytest.mark.parametrize(("slices", "count", "keys"), [(24, 3, ""), (40, 6, ""), (7, 2, "row_offset = 3.2")])
def test_the_bands_of_two_step_add_up_to_the_one_piece_result(tmp_path, slices, count, keys):
    scan = osp.load_scan(write(tmp_path, slices, keys=keys, photons=1e9))
    whole = osp.reconstruct(scan, "two-step")
    with mock.patch("odl_spectral._pipeline.planning.part_count", return_value=count):
        results = [osp.reconstruct(scan, "two-step", output=file) for file in (None, tmp_path / "r.h5")]
    for result in results:
        assert result.provenance.options["parts"] == count
        assert result.basis[0].data == pytest.approx(whole.basis[0].data, abs=1e-4)
        assert 0.3 < result.fit[0].residual / whole.fit[0].residual < 3
        assert any("not seen whole" in message for message in result.provenance.warnings) == (slices == 40)


@pytest.mark.slow
def test_a_part_far_from_the_sources_plane_shows_no_seam():
    """Its rays climb through some thirty thin slices beyond the part, where the object must not seem to end."""
    cells = {"bins": 128, "bin_size": 3.15, "rows": 80, "row_size": 1.05, "row_offset": 50.4}
    rays = osp.cone_geometry(turn(120), source_to_axis=1000, source_to_detector=1500, **cells)
    space = odl.uniform_discr([-125, -125, 21.56], [125, 125, 41.16], (86, 86, 20), dtype="float32", weighting=1.0)
    channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (80, 140)]
    model = osp.SpectralModel(space, ["water", "bone"], channels)
    balls = [osp.Ellipse((55 * np.cos(angle), 55 * np.sin(angle), 55), 18, (-0.2, 0.2)) for angle in turn(4)]
    phantom = osp.Phantom(model.materials, [osp.Ellipse((0, 0, 0), (105, 105, 115), (1, 0)), *balls])
    result = osp.reconstruct(osp.simulate(model, phantom, photons=5e4))
    assert np.abs(result.monochromatic(70, "HU").data[40:46, 40:46].mean(axis=(0, 1))).max() < 4


@pytest.mark.parametrize("photons", [1e3, 1e5])
def test_a_slice_or_part_with_only_air_raises_no_doubt_about_the_materials(photons):
    model = small_model(48, 72)
    result = osp.reconstruct(osp.simulate(model, model.domain.zero(), photons=photons), "two-step")
    assert not result.provenance.warnings


@pytest.mark.slow
def test_a_volume_can_lie_around_one_part_of_the_object(tmp_path):
    path = write(tmp_path)
    path.write_text(path.read_text().replace("[36, 36, 12]", "[12, 12, 6], centre = [14, 6, 9]"))
    scan = osp.load_scan(path)
    with pytest.warns(osp.SpectralWarning, match="larger image is solved"):
        image = osp.reconstruct(scan).basis[0].data
    assert (image[5:7, 5:7, 2:4].mean(), image[0, 0].mean()) == pytest.approx((1.5, 1), abs=0.02)
    osp.save_scan(scan, tmp_path / "again.toml")
    assert osp.load_scan(tmp_path / "again.toml").model.space.grid.mid_pt == pytest.approx([14, 6, 9])
    path.write_text(path.read_text().replace("[14, 6, 9]", "[14]"))
    with pytest.raises(osp.InputError, match="centre must be"):
        osp.load_scan(path)


def test_a_sweep_takes_bin_and_memory():
    scan = small_scan(pixels=48)
    assert osp.sweep(scan, smoothing=[2], bin=2)[0].basis == osp.reconstruct(scan, smoothing=2, bin=2).basis
    with pytest.raises(osp.InputError, match="needs about"):
        osp.sweep(scan, smoothing=[2], memory=1e8)
