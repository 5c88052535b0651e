"""The automatic method's short schedule: its pilot, when it takes its edges, and when it stops."""

import gc
import weakref

import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, likelihood_for, relative_error, small_model, small_scan, turn

import odl_spectral as osp
from odl_spectral._compute import arrays, threads
from odl_spectral._solvers.automatic import run as automatic
from odl_spectral._solvers.automatic.run import AutomaticRun
from odl_spectral._tomo.joseph import PlaneProjector


@pytest.fixture(autouse=True)
def as_on_a_large_grid(monkeypatch):
    monkeypatch.setattr(automatic, "_SMALL", 0)


def run_of(scan, steps=0):
    likelihood = likelihood_for(scan)
    run = AutomaticRun(likelihood, likelihood.model.zeros(), likelihood.model.acquisition.scanned_circle(), 1, 0, None)
    for _ in range(steps):
        run.step()
    return run


def dense_problem(term, preconditioner, support):
    """B and D F D B as matrices, on the pixels of the support."""
    units = np.eye(2 * support.size).reshape(-1, 2, *support.shape)[np.tile(support.ravel(), 2)]
    columns = [term.along(term.paths(unit.astype(term.targets[0].dtype))) for unit in units]
    filtered = [[preconditioner.filter(n, slice(None), part) for n, part in enumerate(column)] for column in columns]
    return (np.reshape(parts, (len(units), -1)).T for parts in (columns, filtered))


def test_the_pilot_solves_ramp_weighted_least_squares():
    run = run_of(small_scan(pixels=6, dtype="float64"))
    pilot, support = run._run, run._support
    B, filtered = dense_problem(run._term, pilot._preconditioner, support)
    for _ in range(150):
        pilot.step()
    expected = np.linalg.solve(filtered.T @ B, filtered.T @ np.ravel(run._term.targets))
    assert pilot.images[:, support].ravel() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("views", "bins"), [(40, 30), (6, 30), (40, 6), (6, 6)])
def test_the_hasty_norm_is_at_most_a_third_too_low(views, bins):
    rays = osp.fan_geometry(turn(views), **FAN, bins=bins, bin_size=150 / bins)
    model = osp.SpectralModel(small_model(16).space, ["water", "bone"], [osp.Channel(rays, s) for s in (LOW, HIGH)])
    run = run_of(osp.simulate(model, DISC, photons=1e5), 11)
    preconditioner = run._run._preconditioner
    B, filtered = dense_problem(run._term, preconditioner, run._support)
    norm = np.linalg.eigvals(np.kron(preconditioner.whitening, np.eye(run._support.sum())) @ filtered.T @ B).real.max()
    assert 2 / 3 < preconditioner.squared_norm(is_hasty=True) / norm < 1.001


def test_two_materials_on_shared_rays_stop_early_and_close_to_a_long_run():
    scan = osp.simulate(osp.paper_model("large", coarsen=4), osp.paper_phantom("de472"), photons=1e6)
    result, long = osp.reconstruct(scan), osp.reconstruct(scan, iterations=250, tolerance=0)
    assert result.converged and result.iterations <= 50
    assert arrays.rms((result.monochromatic(70, "HU") - long.monochromatic(70, "HU")).data) < 0.5


@pytest.mark.parametrize(
    ("photons", "pattern", "metal", "is_slow"),
    [(1e6, "full", 0, False), (300, "full", 0, True), (1e6, "switching", 0, True), (1e6, "full", 1, True)],
)
def test_edges_wait_where_a_mix_of_materials_settles_slowly(photons, pattern, metal, is_slow):
    phantom = osp.Phantom(["water", "titanium"], [osp.Ellipse((0, 0), 40, (1, 0)), osp.Ellipse((9, 5), 6, (0, metal))])
    run = run_of(osp.simulate(small_model(48, 72, pattern=pattern), phantom, photons=photons), 28)
    assert (run._stage.is_slow, run._edges.timing.taken == 0) == (is_slow, is_slow)


@pytest.mark.parametrize("stop", [2, 7, 19, 27])
def test_a_run_on_blocks_and_samples_resumes_bit_for_bit(stop, monkeypatch):
    for name, value in (("_BLOCK", 500), ("_SAMPLE", 300), ("_LEAST_SAMPLE", 4)):
        monkeypatch.setattr(arrays, name, value)
    scan = small_scan(1e6)
    resumed = run_of(scan)
    resumed.restore({name: np.array(value)[()] for name, value in run_of(scan, stop).state().items()})
    while resumed.iteration < 40:
        resumed.step()
    assert np.array_equal(resumed.solution(), run_of(scan, 40).solution())


@pytest.mark.parametrize("options", [{}, {"gamma": 20.0}, {"method": "two-step"}])
def test_blocks_on_threads_give_the_result_of_whole_arrays(options, monkeypatch):
    scan = small_scan(1e6, dtype="float64")
    whole = osp.reconstruct(scan, **options)
    monkeypatch.setattr(arrays, "_BLOCK", 300)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    assert relative_error(osp.reconstruct(scan, **options).basis, whole.basis) < 1e-4


def test_a_run_frees_its_arrays_without_the_garbage_collector():
    """Otherwise one part of a volume would still hold its memory while the next is solved."""
    gc.disable()
    try:
        run = run_of(small_scan(), 20)
        term = weakref.ref(run._term)
        del run
        assert term() is None
    finally:
        gc.enable()


def test_a_projector_that_gives_nan_is_named(monkeypatch):
    scan = small_scan()
    monkeypatch.setattr(PlaneProjector, "transpose", lambda *_: np.full((2, 24, 24), np.nan, np.float32))
    with pytest.raises(osp.InputError, match="check any projector"):
        osp.reconstruct(scan)
