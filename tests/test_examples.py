import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, adjoint_error, public_data

import odl_spectral as osp

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example in an empty folder, check that it drew a picture, and return its variables."""

    def example(name, *arguments):
        path = ROOT / "examples" / f"{name}.py"
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
        variables = runpy.run_path(str(path))
        plt.close("all")
        assert list(tmp_path.rglob("*.png"))
        return variables

    return example


def test_the_error_falls_in_every_odl_solver(run):
    for name, errors in run("odl_solvers")["errors"].items():
        assert errors[-1] < (0.45 if name in ("ncpd", "pdhg", "admm_linearized") else 0.92 * errors[0]), name


def test_the_error_is_small_with_an_odl_penalty(run):
    assert run("odl_penalty")["error"] < 0.2


@pytest.mark.parametrize(
    ("name", "largest"), [("clinical", 0.3), ("photon_counting", 0.3), ("micro_ct", 30), ("odl_penalty", 60)]
)
def test_a_worked_example_ends_in_numbers_whose_errors_are_small_and_cover_the_truth(run, name, largest):
    for value, true in run(name)["found"].values():
        assert abs(value.value - true) < 3 * value.error and value.error < largest


def test_an_odl_solver_does_better_under_the_likelihood(run):
    errors = run("odl_likelihood")["errors"]
    assert errors["likelihood"] < min(0.8 * errors["least squares"], 0.2)


def test_volume_conservation_gives_three_tissues_from_two_spectra(run):
    assert run("breast")["error"] < 1e-3


def test_two_arcs_are_reconstructed_with_and_without_directional_bounds(run):
    assert max(run("two_arcs")["errors"].values()) < 0.05


def test_a_learned_denoiser_lowers_the_error_of_an_unseen_object(run):
    pytest.importorskip("torch", reason="PyTorch is the extra [torch]")
    errors = run("learned_denoiser", "--quick")["errors"]
    assert errors["learned denoiser"] < 0.6 * errors["no prior"]


def test_an_existing_odl_script_becomes_spectral(run):
    variables = run("odl_script")
    assert variables["errors"][-1] < 0.05 and adjoint_error(variables["model"].derivative(variables["x"])) < 1e-4


@pytest.mark.parametrize("study", ["1_consistent", "2_precision"])
def test_every_metric_falls_on_consistent_data(run, study):
    for history in run(f"paper/{study}", "--quick")["histories"].values():
        assert len(history) == 9 and all(
            abs(history[name][-1]) < 0.5 * history[name].max() for name in list(history)[1:]
        )


def test_ncpd_settles_on_noisy_data(run):
    history = run("paper/3_noisy", "--quick")["result"].history
    assert max(history[name][-1] for name in ("dD_g", "D_TV", "dD_b", "T", "S")) < 0.02


def test_cpd_keeps_the_beam_hardening_that_the_nonlinear_model_removes(run):
    images = run("paper/4_de472", "--quick")["images"]
    water = np.s_[30:34, 6:8]  # between the rim and the inserts
    assert abs(images["preconditioned"][water].mean()) < 3 < abs(images["CPD"][water].mean())


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")  # the quick size's pixels are too coarse to fit
def test_a_larger_gamma_gives_a_rougher_clinical_image(run):
    roughness = [osp.total_variation(image) for image in run("paper/5_clinical", "--quick")["images"].values()]
    assert roughness == sorted(roughness)


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")  # likewise
def test_short_scans_resemble_the_full_scan(run):
    full, *short = run("paper/6_short_scans", "--quick")["by_ncpd"].values()
    assert all(np.std(image - full) < 0.1 * np.std(full) for image in short)


def test_the_five_window_system_reaches_ten_percent_within_100_iterations(run):
    variables = run("five_windows", public_data("mory2018"), "--quick")
    assert variables["settled"] < 100 and variables["means"][-1] == pytest.approx([10, 10, 1000], rel=0.1)
    bounded = {constraint.material for constraint in variables["report"].constraints}
    assert bounded == {None, "iodine", "gadolinium"}


def test_the_quail_calibrates_itself(run):
    with pytest.warns(osp.SpectralWarning) as heard:
        variables = run("quail", public_data("quail"), "--quick")
    assert any("does not fit" in str(warning.message) for warning in heard)
    before, after = variables["nominal"], variables["result"]
    assert after.converged and all(a.smooth < 0.4 * b.smooth for a, b in zip(after.fit, before.fit, strict=True))
    assert np.ptp(variables["means"]["calibrated"]) < 40 < np.ptp(variables["means"]["published spectra"])
    with pytest.warns(osp.SpectralWarning, match="channel 1: the tube has no filter"):
        with_all_views = osp.load_scan(variables["args"].output / "scan.toml")
    assert all(0.25 <= offset / 0.2 <= 0.55 for offset in osp.estimate_offset(with_all_views))


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")  # of drift and rings, and the nominal misfit
def test_a_real_disc_is_flat_after_calibrating_on_itself(run):
    variables = run("calibration", public_data("htc2022"), "--quick")
    assert variables["rim"] / variables["centre"] == pytest.approx(1, abs=0.025)


def test_each_symptom_has_its_cure(run):
    for name, (faulty, cured) in run("symptoms")["errors"].items():
        assert cured < min(6, 0.5 * faulty), name
