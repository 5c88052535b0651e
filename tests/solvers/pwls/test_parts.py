"""The automatic method's parts: its penalty, its preconditioner, and when it stops."""

import gc
import weakref

import numpy as np
import pytest
from helpers import DISC, LOW, likelihood_for, relative_error, small_model, small_scan, turn
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._compute import arrays, threads
from odl_spectral._odl.model import forward_of
from odl_spectral._scan.thinning import doubled, halved
from odl_spectral._solvers.pwls import kernels, penalty, tensors
from odl_spectral._solvers.pwls.discretisation import Discretisation, interpolated
from odl_spectral._solvers.pwls.preconditioner import Preconditioner
from odl_spectral._solvers.pwls.run import AutomaticRun
from odl_spectral._solvers.state import iterate
from odl_spectral._tomo.joseph import PlaneProjector


def run_of(scan, steps=0):
    likelihood = likelihood_for(scan)
    run = AutomaticRun(likelihood, likelihood.model.zeros(), likelihood.model.acquisition.scanned_circle(), 1, 0, None)
    iterate(run, steps)
    return run


def stated_penalty(found, z):
    """The method page's formula for a slice, with SciPy's filter and LAPACK's eigenvalues."""
    h, variance, total = *(part.reshape(z.shape[1:]) for part in (found.curvature, found._variance)), 0
    for axis in (1, 2):
        jumps = np.diff(z, axis=axis, append=z.take([-1], axis))
        S = ndimage.uniform_filter(np.einsum("axy,bxy->xyab", jumps, jumps), (3, 3, 1, 1), mode="nearest")
        s, delta, q = np.linalg.eigvalsh(S) / variance[..., None], penalty._ROUNDING, penalty._POWER
        total += np.sum((h * variance)[..., None] * delta**2 / (2 - 2 * q) * (1 + s / delta**2) ** (1 - q))
    return penalty._WEIGHT / 2 * total


def test_the_penaltys_gradient_is_that_of_the_stated_formula_and_its_quadratic_lies_above_it():
    run, rng = run_of(small_scan(1e4, dtype="float64"), 13), np.random.default_rng(0)
    found, move = run._penalty, rng.standard_normal(run.images.shape)
    found.reweight(z := run._components, 1)
    slope, curvature = (np.vdot(found.gradient(part), move) for part in (z, move))
    step = 1e-6 * z.std()
    rise = stated_penalty(found, z + step * move) - stated_penalty(found, z - step * move)
    assert rise / (2 * step) == pytest.approx(slope, rel=1e-3)
    for t in z.std() * np.array([-0.1, -1e-3, 1e-4, 1e-2]):
        assert stated_penalty(found, z + t * move) - stated_penalty(found, z) <= t * slope + t**2 * curvature / 2


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5])
def test_a_function_of_tensors_is_that_of_their_eigenvalues(count):
    factors = np.random.default_rng(count).standard_normal((700, count, count)) * np.logspace(0, -3, count)
    matrices, lower = factors @ factors.swapaxes(1, 2), np.tril_indices(count)
    found = tensors.mapped(matrices[:, *lower].T.copy(), lambda values: 1 / (1 + values))
    assert pytest.approx(np.linalg.inv(np.eye(count) + matrices)[:, *lower], abs=1e-6) == found.T


@pytest.mark.parametrize("shape", [(2, 3), (37, 29), (9, 7, 11)])
def test_the_springs_forces_are_those_of_plain_differences_up_to_every_edge(shape):
    rng, size = np.random.default_rng(0), np.prod(shape)
    z, weights, expected = rng.random((2, *shape)), rng.random((len(shape), 3, *shape)), np.zeros((2, *shape))
    for axis, own in enumerate(weights, 1):
        np.moveaxis(own, axis, 0)[-1] = 0
        pulls = np.einsum("ab...,b...->a...", own[[[0, 1], [1, 2]],], np.diff(z, axis=axis, append=0))
        expected -= np.diff(pulls, axis=axis, prepend=0)
    springs = kernels.Springs(weights.reshape(-1, 3, size), tuple(n // 8 for n in z.strides[1:]), (0, 0))
    kernels.forces(0, tensors.runs(size), z.reshape(2, -1), springs, found := np.empty((2, size)))
    assert found == pytest.approx(expected.reshape(2, -1))


def test_the_preconditioner_is_symmetric_and_positive():
    run = run_of(small_scan(pixels=8, dtype="float64"), 13)
    inside, apply = np.tile(run._support.ravel(), 2), Preconditioner(run._penalty, run._support)
    matrix = np.array([apply(unit.reshape(2, 8, 8)).ravel()[inside] for unit in np.eye(128)[inside]])
    assert matrix == pytest.approx(matrix.T, abs=1e-9 * matrix.max()) and np.linalg.eigvalsh(matrix)[0] > 0


def test_the_pixels_error_is_found_in_thin_rays_and_not_in_consistent_data():
    model = small_model(48, 72)
    thin, consistent = (osp.simulate(model, source, photons=1e7) for source in (DISC, DISC.basis(model.space)))
    assert run_of(thin, 30).discretisation.epsilon > 0.1 and run_of(consistent, 30).discretisation.epsilon < 0.01


def test_pixel_means_can_be_undone():
    images = np.random.default_rng(0).random((2, 7, 6, 5))
    assert interpolated(Discretisation(0.11, np.eye(2)).pixel_means(images), 0.11) == pytest.approx(images)


def test_two_materials_on_shared_rays_stop_early_and_close_to_a_long_run():
    scan = osp.simulate(osp.paper_model("large", coarsen=4), osp.paper_phantom("de472"), photons=1e6)
    result, long = osp.reconstruct(scan), osp.reconstruct(scan, iterations=250, tolerance=0)
    assert result.converged and result.iterations <= 50
    assert arrays.rms((result.monochromatic(70, "HU") - long.monochromatic(70, "HU")).data) < 0.5


@pytest.mark.parametrize("stop", [2, 7, 20, 27])
def test_a_run_on_blocks_and_samples_resumes_bit_for_bit(stop, monkeypatch):
    for name, value in (("_BLOCK", 500), ("_SAMPLE", 300), ("_LEAST_SAMPLE", 4)):
        monkeypatch.setattr(arrays, name, value)
    scan = small_scan(1e6)
    resumed = run_of(scan)
    resumed.restore({name: np.array(value)[()] for name, value in run_of(scan, stop).state().items()})
    assert stop - 5 < resumed.iteration <= stop
    iterate(resumed, 40)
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
        run = run_of(small_scan(), 22)
        term = weakref.ref(run._hessian)
        del run
        assert term() is None
    finally:
        gc.enable()


def test_a_projector_that_gives_nan_is_named(monkeypatch):
    scan = small_scan()
    monkeypatch.setattr(PlaneProjector, "transpose", lambda _, v: np.full((len(v[0]), 24, 24), np.nan, np.float32))
    with pytest.raises(osp.InputError, match="check any projector"):
        osp.reconstruct(scan)


@pytest.mark.parametrize("shape", [(57, 60), (28, 28, 9)])
def test_at_half_the_resolution_a_smooth_object_still_fits_its_readings(shape):
    cells = {"source_to_axis": 300, "source_to_detector": 450, "bins": 75, "bin_size": 2.2}
    rays = osp.fan_geometry(turn(90), **cells) if len(shape) == 2 else osp.cone_geometry(turn(40), rows=9, **cells)
    bowtie = LOW.filtered("Al", np.linspace(-2, 2, 75) ** 2)
    model = osp.SpectralModel(osp.image_space(shape, 100 / shape[0]), ["water"], [osp.Channel(rays, bowtie)])

    def blob(axes):
        x, y, *z = np.ix_(*axes)
        return (np.exp(-((x - 6) ** 2 + y**2) / 500) * (1 + z[0] / 40 if z else 1))[None].astype("f4")

    fine = forward_of(model).grid
    coarse = halved(likelihood_for(osp.simulate(model, blob(fine.axes), photons=1e9)))
    images = blob(coarse.model.grid.axes)
    assert np.exp(-coarse.model(images)[0]) == pytest.approx(coarse.readings[0].transmission, abs=0.015)
    assert doubled(images, shape)[..., 1:] == pytest.approx(blob(fine.axes)[..., 1:], abs=0.06)


def test_the_iterations_do_not_grow_with_the_image():
    small, large = (
        osp.reconstruct(osp.simulate(small_model(n, 3 * n // 2), DISC, photons=1e6, rays_per_cell=2)) for n in (64, 192)
    )
    assert large.iterations <= small.iterations + 5 <= 35
