"""A run of the default method as a whole: its result, its state and its memory."""

import dataclasses
import gc
import weakref

import numpy as np
import pytest
from helpers import DISC, likelihood_for, relative_error, small_model, small_scan
from scipy import ndimage
from solvers.pwls.common import run_of, stated_weights_and_estimates

import odl_spectral as osp
from odl_spectral._compute import arrays, threads
from odl_spectral._solvers.pwls import majoriser, subset
from odl_spectral._solvers.pwls.passes import linearise_locally
from odl_spectral._solvers.pwls.run import PWLS
from odl_spectral._solvers.state import iterate
from odl_spectral._tomo.joseph import PlaneProjector


@pytest.fixture
def no_garbage_collector():
    gc.disable()
    yield
    gc.enable()


def test_a_run_converges_to_the_object_and_its_solution_is_filtered_by_epsilon():
    model = small_model()
    history = osp.History()
    run = run_of(osp.simulate(model, DISC, photons=1e7), 100, tolerance=5e-4, history=history)
    assert run.converged and run.iteration <= 60
    assert history["iteration"].tolist() == list(range(10, run.iteration + 1, 5))
    assert np.abs(run.solution() - DISC.basis(model.space).asarray()).mean() < 0.01

    epsilon = history["epsilon"][-1]
    taps = np.array([epsilon, 1 - 2 * epsilon, epsilon])
    expected = ndimage.correlate(run.images, np.outer(taps, taps)[None], mode="nearest") * run._settings.support
    assert epsilon > 0.05
    assert np.abs(run.solution() - expected).max() < 1e-6


def test_the_recorded_misfit_is_the_data_term_over_the_norm_of_the_weighted_data():
    history = osp.History()
    run = run_of(small_scan(pixels=8, dtype="float64"), 14, history=history)
    gamma = run.discretisation.covariance
    run.step()

    (paths,) = run._likelihood.model.acquisition.projector.forward(run.images)
    point = run._likelihood.move_towards_water(paths)
    weights, estimates = stated_weights_and_estimates(run._likelihood, point, run._noise_covariance, gamma)
    misses = paths.reshape(2, -1).T - estimates
    data_term = np.einsum("na,nab,nb->", misses, weights, misses) / 2
    norm = np.einsum("na,nab,nb->", estimates, weights, estimates) ** 0.5
    assert history["D_g"][-1] == pytest.approx(data_term / norm, rel=1e-4)


def test_a_start_that_fits_the_data_gives_its_discretisation_and_needs_no_initial_rounds():
    scan = osp.simulate(small_model(), DISC, photons=1e7)
    first = run_of(scan, 100, tolerance=5e-4)
    second = PWLS(likelihood_for(scan), first.images.copy(), first._settings)
    second.skip_initial_rounds()
    assert second.discretisation.epsilon == pytest.approx(first.discretisation.epsilon, rel=0.2)
    iterate(second, 100)
    assert second.iteration <= 10 < first.iteration


@pytest.mark.parametrize("stop", [2, 7, 20, 27])
def test_a_run_on_blocks_and_samples_resumes_bit_for_bit(stop, monkeypatch):
    monkeypatch.setattr(arrays, "_BLOCK", 500)
    monkeypatch.setattr(arrays, "_SAMPLE", 300)
    monkeypatch.setattr(arrays, "_LEAST_SAMPLE", 4)
    monkeypatch.setattr(subset, "_SUBSET_RAYS", 300)
    monkeypatch.setattr(subset, "_SELECTED_RAYS", 300)
    scan = osp.simulate(small_model(), DISC, photons=1e6)
    run = run_of(scan, stop)
    stored = {name: np.array(value)[()] for name, value in run.state().items()}
    assert stored.keys() == {"images", "rounds", "converged", "cold", "changes", "epsilon", "covariance"}

    resumed = run_of(scan, 11)  # nothing of that may be left
    resumed.restore(stored)
    assert stop - 5 < resumed.iteration <= stop
    np.testing.assert_equal(resumed.state(), stored)
    iterate(run, 40)
    iterate(resumed, 40)
    assert np.array_equal(resumed.solution(), run.solution())


def test_a_restored_run_knows_that_it_has_converged_and_that_it_skipped_the_initial_rounds():
    run = run_of(small_scan(pixels=8))
    run.restore(run.state() | {"converged": True, "cold": 0})
    assert run.converged
    assert run.state()["cold"] == 0


@pytest.mark.parametrize("options", [{}, {"gamma": 20.0}, {"method": "two-step"}])
def test_blocks_on_threads_give_the_result_of_whole_arrays(options, monkeypatch):
    scan = small_scan(1e6, dtype="float64")
    whole = osp.reconstruct(scan, **options)
    monkeypatch.setattr(arrays, "_BLOCK", 300)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(majoriser, "_TILE_PIXELS", 144)
    monkeypatch.setattr(majoriser, "_LEAST_TILE_SIDE", 12)
    assert relative_error(osp.reconstruct(scan, **options).basis, whole.basis) < 1e-4


def test_a_run_frees_its_arrays_without_the_garbage_collector(no_garbage_collector):
    """Otherwise one part of a volume would still hold its memory while the next is solved."""
    run = run_of(small_scan(), 22)
    parts = [weakref.ref(part) for part in (run, run._round, run._round._data_hessian, run._round._majoriser)]
    del run
    assert [part() for part in parts] == [None] * 4


def test_a_rounds_arrays_are_freed_before_the_next_is_made(no_garbage_collector):
    made = []

    def linearise(*arguments):
        assert [array() for array in made] == [None] * len(made)
        hessian, sums = linearise_locally(*arguments)
        made.extend([weakref.ref(hessian), weakref.ref(sums)])
        return hessian, sums

    likelihood = likelihood_for(small_scan(pixels=8))
    settings = dataclasses.replace(run_of(small_scan(pixels=8))._settings, linearise=linearise)
    iterate(PWLS(likelihood, likelihood.model.zeros(), settings), 16)
    assert len(made) == 8


def test_a_projector_that_gives_nan_is_named(monkeypatch):
    scan = small_scan()
    monkeypatch.setattr(PlaneProjector, "transpose", lambda _, v: np.full((len(v[0]), 24, 24), np.nan, np.float32))
    with pytest.raises(osp.InputError, match="check any projector"):
        osp.reconstruct(scan)


@pytest.mark.slow
def test_two_materials_on_shared_rays_stop_early_and_close_to_a_long_run():
    scan = osp.simulate(osp.paper_model("large", coarsen=4), osp.paper_phantom("de472"), photons=1e6)
    result = osp.reconstruct(scan)
    long = osp.reconstruct(scan, iterations=250, tolerance=0)
    assert result.converged and result.iterations <= 50
    assert arrays.rms((result.monochromatic(70, "HU") - long.monochromatic(70, "HU")).data) < 0.5


@pytest.mark.slow
def test_the_iterations_do_not_grow_with_the_image():
    def count_iterations(pixels):
        scan = osp.simulate(small_model(pixels, 3 * pixels // 2), DISC, photons=1e6, rays_per_cell=2)
        return osp.reconstruct(scan).iterations

    assert count_iterations(192) <= count_iterations(64) + 5 <= 35
