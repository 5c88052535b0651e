import os
import signal
import tracemalloc

import numpy as np
import pytest
from helpers import DISC, HIGH, LOW, flat, relative_error, small_model, small_scan, small_stack, turn, write_scan

import odl_spectral as osp
from odl_spectral._pipeline import batch
from odl_spectral._solvers.ncpd.iteration import NCPD
from odl_spectral._solvers.pdhg.iteration import PrimalDual

BRIEF = {"iterations": 30, "tolerance": 0}


@pytest.mark.parametrize("method", ["preconditioned", "ncpd"])
def test_a_stack_equals_its_slices_one_by_one(method):
    stack = small_stack()
    result = osp.reconstruct(stack, method, 20.0, **BRIEF)
    assert result.basis in stack.model.domain and result.slices == 3
    for row in range(3):
        alone = osp.reconstruct(
            osp.Scan(small_model(), [part.data[:, row] for part in stack.data]), method, 20.0, **BRIEF
        )
        assert np.array_equal(result.basis[1].data[..., row], alone.basis[1].data)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_slices_of_a_stack_on_disk(tmp_path):
    peaks = []
    for run, slices in enumerate((2, 2, 40)):
        model = small_model(128, 36, slices=slices, bins=48, bin_size=85 / 24)
        path = write_scan(
            tmp_path, "[24, 24]", "[128, 128]", "4.166666666666667", "0.78125", scan=osp.simulate(model, DISC)
        )
        tracemalloc.start()
        osp.reconstruct(osp.load_scan(path), gamma=50.0, iterations=1, tolerance=0, output=tmp_path / f"{run}.h5")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * 38 * 2 * 128**2 * 4  # a fifth of the added slices' images


def interrupt_at(monkeypatch, solver, iteration):
    step = solver.step

    def interrupted(self):
        if self.iteration == iteration:
            os.kill(os.getpid(), signal.SIGINT)
        step(self)

    monkeypatch.setattr(solver, "step", interrupted)


@pytest.mark.parametrize(
    ("method", "gamma", "at"),
    [
        ("preconditioned", None, 12),
        ("preconditioned", None, 47),
        ("preconditioned", 20.0, 54),
        ("ncpd", 8.0, 33),
        ("cpd", 8.0, 5),
    ],
)
def test_resuming_after_ctrl_c_gives_the_unbroken_run(tmp_path, monkeypatch, method, gamma, at):
    scan, solver = small_scan(), PrimalDual if method == "preconditioned" else NCPD
    options = {"method": method, "gamma": gamma, "iterations": 80, "tolerance": 0, "weights": "statistical"}
    unbroken = osp.reconstruct(scan, **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, solver, at)
        osp.reconstruct(scan, output=tmp_path / "r.h5", **options)
    with pytest.raises(osp.InputError, match="checkpoint is from another scan"):
        osp.reconstruct(small_scan(1e4), output=tmp_path / "r.h5", overwrite=True, **options)
    interrupt_at(monkeypatch, solver, 0)  # a run that started over would stop here
    resumed = osp.reconstruct(scan, output=tmp_path / "r.h5", **options)
    assert resumed.basis == unbroken.basis and np.array_equal(resumed.history["D_g"], unbroken.history["D_g"])
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]


def test_a_stopped_stack_continues_with_the_missing_slices(tmp_path, monkeypatch):
    stack, solve, solved = small_stack(), batch.solve, []

    def counted(*args):
        solved.append(1)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(*args)

    unbroken = osp.reconstruct(stack, **BRIEF)
    monkeypatch.setattr(batch, "solve", counted)
    with pytest.raises(KeyboardInterrupt):
        osp.reconstruct(stack, output=tmp_path / "r.h5", **BRIEF)
    assert osp.reconstruct(stack, output=tmp_path / "r.h5", **BRIEF).basis == unbroken.basis and len(solved) == 4


def test_a_sweep_gives_each_gammas_result(tmp_path):
    scan = small_scan()
    results = osp.sweep(scan, [20, 15.5], output=tmp_path)
    assert osp.load_result(tmp_path / "gamma-15.5.h5").basis == results[1].basis
    assert results[0].basis == osp.reconstruct(scan, gamma=20).basis
    apart = results[1].monochromatic(100, "HU") - osp.reconstruct(scan, gamma=15.5).monochromatic(100, "HU")
    assert apart.data.std() < 1  # it started from the first one's images
    assert results[0].constraints[0].gamma == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "npcd"}, "did you mean 'ncpd'"),
        ({"gamma": -1}, "gamma must be positive"),
        ({"gamma": np.nan}, "gamma must be a finite"),
        ({"iterations": 2.5}, "iterations must be a whole number"),
        ({"gamma": 1, "constraints": []}, "either gamma or constraints"),
        ({"constraints": [osp.Constraint(material="bones")]}, "did you mean 'bone'"),
        ({"method": "ncpd", "constraints": [osp.Constraint(material="bone")]}, "other constraints need"),
        ({"method": "two-step", "gamma": 1}, "takes no gamma"),
        ({"support": np.ones((3, 3))}, "support is 3 x 3, but images are 24 x 24"),
        ({"weights": "statistical"}, "need the counts"),
        ({"client": "localhost"}, "must be a dask.distributed.Client"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(osp.InputError, match=message):
        osp.reconstruct(small_scan(photons=None), **options)


@pytest.mark.parametrize(
    ("materials", "spectra", "message"),
    [
        (["water", "bone"], [LOW], r"fewer channels \(1\) than materials \(2\)"),
        (["water", "bone"], [LOW, LOW], "cannot tell the materials 'water' and 'bone' apart"),
        (["water", osp.Material("ice", formula="H2O", density=0.92)], [LOW, HIGH], "'water' and 'ice' apart"),
    ],
)
def test_materials_that_cannot_be_separated_are_named(materials, spectra, message):
    base = small_model()
    model = osp.SpectralModel(base.space, materials, [osp.Channel(base.channels[0].geometry, s) for s in spectra])
    with pytest.raises(osp.InputError, match=message):
        osp.reconstruct(osp.Scan(model, model.range.zero()))


def filtered_scan(*tins, angles=None):
    """One channel for each profile of tin across the detector."""
    angles = turn(120) if angles is None else angles
    rays = osp.parallel_geometry(angles, bins=64, bin_size=1.6)
    channels = [osp.Channel(rays, HIGH.filtered("Sn", tin(np.linspace(-1, 1, 64)))) for tin in tins]
    model = osp.SpectralModel(osp.image_space((48, 48), 2.0), ["water", "bone"], channels)
    return osp.simulate(model, DISC.basis(model.space))


@pytest.mark.parametrize("tins", [[lambda u: 0.6 * (u > 0)], [lambda u: 0.6 * (u > 0), lambda u: 0.6 * (u < 0)]])
def test_a_split_filter_separates_two_materials(tins):
    scan = filtered_scan(*tins)
    assert relative_error(osp.reconstruct(scan).basis, DISC.basis(scan.model.space)) < 0.05


def test_one_channel_is_refused_where_a_line_sees_one_spectrum():
    bowtie, split = (lambda u: u**2), (lambda u: 0.6 * (u > 0))
    for scan in (filtered_scan(bowtie), filtered_scan(split, angles=turn(120)[:60])):
        with pytest.raises(osp.InputError, match="fewer channels"):
            osp.reconstruct(scan)
    with pytest.raises(osp.InputError, match="a channel for each material"):
        osp.reconstruct(filtered_scan(split), "two-step")


def test_the_noise_level_is_the_simulated_one_and_a_wrong_spectrum_is_noticed():
    scan = small_scan(1e5, views=120)
    poisson = np.sqrt(np.mean(np.exp(scan.data[0].data)) / 1e5)
    fit = osp.reconstruct(scan).fit[0]
    assert (fit.noise, fit.residual) == pytest.approx((poisson, poisson), rel=0.2)
    with pytest.warns(osp.SpectralWarning, match="model does not fit the data: channel"):
        wrong = osp.Scan(scan.model, [scan.data[0].data + 0.1, scan.data[1]])
        osp.reconstruct(wrong, iterations=100, tolerance=0, corrections=False)


@pytest.mark.parametrize(
    ("bins", "radius", "message"), [(70, 62, "wider than the image"), (30, 45, "wider than the scanned circle")]
)
def test_an_object_that_is_too_wide_is_noticed(bins, radius, message):
    scan = osp.simulate(small_model(bins=bins), osp.Phantom(["water"], [osp.Ellipse((0, 0), radius, [1])]))
    with pytest.warns(osp.SpectralWarning, match=message):
        osp.reconstruct(scan, iterations=1, tolerance=0)


def test_readings_that_are_not_finite_are_masked_without_changing_the_callers_data():
    scan = small_scan()
    scan.data[0].data[3, 20] = np.nan
    with pytest.warns(osp.SpectralWarning, match="1 of 1728 readings"):
        masked = osp.Scan(scan.model, scan.data)
    assert (
        np.isnan(scan.data[0].data[3, 20])
        and np.isfinite(flat(osp.reconstruct(masked, "ncpd", 8.0, **BRIEF).basis)).all()
    )
