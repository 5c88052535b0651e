"""How close the default method comes to the truth, on scans beyond the paper's."""

import json

import cases
import numpy as np
import pytest
import realistic
from helpers import DISC, public_data, relative_error, small_model, small_scan, turn
from solvers.pwls.common import INSERTS, TUBE, agent_means, agent_phantom, agent_scan

import odl_spectral as osp


def hounsfield(result):
    return result.monochromatic(70, "HU").data


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the data cannot determine")
@pytest.mark.parametrize("seed", [0, 1, 12, 16, 23, 27, 41, 49])
def test_on_random_scanners_it_converges_and_beats_two_step(seed):
    _, scan, phantom = cases.random_case(seed)
    result = osp.reconstruct(scan, iterations=600)
    two_step = osp.reconstruct(scan, "two-step")
    assert result.converged
    assert (cases.block_errors(result, phantom) < 0.7 * cases.block_errors(two_step, phantom)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.parametrize("seed", [3, 12, 25, 27, 34, 1008])
def test_with_wide_cells_and_fine_objects_it_converges_and_beats_two_step(seed):
    case = realistic.Case(seed)
    result = osp.reconstruct(case.scan())
    two_step = osp.reconstruct(case.scan(shared=True), "two-step")
    assert result.converged
    assert (cases.block_errors(result, case.phantom) < cases.block_errors(two_step, case.phantom)).all()


@pytest.mark.slow
def test_three_voltages_separate_iodine_from_bone():
    def make_channels(rays):
        return [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (70, 100, 140)]

    scan = agent_scan(cases.IODINE, make_channels, photons=1e8, pixels=64)
    assert agent_means(osp.reconstruct(scan)) == pytest.approx([10, 0, 5], abs=1.5)

    # Automatic bounds lower a poorly determined material, but must still fit the attenuation.
    bounded = osp.reconstruct(scan, weights="statistical", iterations=300, tolerance=0)
    error = hounsfield(bounded) - cases.true_hu(agent_phantom(scan.model.materials), bounded.space, 70)
    for insert in INSERTS:
        assert abs(error[insert.mask(bounded.space, margin=8)].mean()) < 20


@pytest.mark.slow
@pytest.mark.parametrize("width", [2, 24])
def test_many_narrow_windows_with_hardly_a_count_are_as_good_as_their_sums(width):
    def make_channels(rays):
        return cases.counting(rays, TUBE, np.arange(26.25, 119, width))

    # One scan's data leave the agent in bone open by 1 mg/ml.
    scans = [agent_scan(cases.GADOLINIUM, make_channels, photons=2e4, pixels=32, seed=seed) for seed in range(3)]
    found = np.mean([agent_means(osp.reconstruct(scan)) for scan in scans], axis=0)
    assert found == pytest.approx([10, 0, 5], abs=1.5)


@pytest.mark.slow
def test_a_soft_beam_at_micrometre_pixels_keeps_its_region_means():
    rays = osp.parallel_geometry(turn(192)[:96], bins=96, bin_size=0.0011)
    channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 0.02})) for kvp in (12, 30)]
    model = osp.SpectralModel(osp.image_space((48, 48), 0.002), ["water", "bone"], channels)
    insert = osp.Ellipse((0.018, 0), 0.009, (-1, 1))
    phantom = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 0.04, (1, 0)), insert])
    images = osp.reconstruct(osp.simulate(model, phantom)).basis.asarray()
    assert images[:, insert.mask(model.space, margin=0.0035)].mean(axis=1) == pytest.approx([0, 1], abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("values", [(0.5, 1, 2), (2, 1, 0.5)])
def test_a_sweep_starts_each_value_from_the_last_and_ends_where_it_would_alone(values):
    scan = osp.simulate(small_model(48, 90), DISC, photons=1e5, rays_per_cell=3)
    swept = osp.sweep(scan, smoothing=values)[1:]
    alone = [osp.reconstruct(scan, smoothing=value) for value in values[1:]]
    assert sum(result.iterations for result in swept) < sum(result.iterations for result in alone)
    for one, other in zip(swept, alone, strict=True):
        assert np.sqrt(np.mean((hounsfield(one) - hounsfield(other)) ** 2)) < 1


def test_smoothing_trades_noise_for_the_fit_to_the_data(tmp_path):
    scan = osp.simulate(small_model(48, 90), DISC, photons=2e4)
    results = osp.sweep(scan, smoothing=[0.25, 1, 3], output=tmp_path)
    water = osp.Ellipse((-15, -10), 14, [1]).mask(scan.model.space)
    found = [osp.region_statistics(result.monochromatic(70, "HU"), water) for result in results]
    assert found[0].std > 2 * found[1].std > 2 * found[2].std
    assert max(abs(part.mean) for part in found) < 4
    assert results[0].fit[0].residual < results[1].fit[0].residual < results[2].fit[0].residual
    assert osp.load_result(tmp_path / "smoothing-3.h5").basis == results[2].basis


@pytest.mark.parametrize("options", [{"gamma": 9.0}, {"method": "two-step"}, {"denoiser": np.abs}])
def test_smoothing_is_refused_beside_other_priors_and_methods(options):
    with pytest.raises(osp.InputError, match="smoothing"):
        osp.reconstruct(small_scan(), smoothing=2, **options)


@pytest.mark.slow
def test_less_smoothing_raises_the_noise_steadily_and_without_specks():
    scan = osp.simulate(small_model(64, 128), DISC, photons=3e4, rays_per_cell=3)
    flat_area = osp.Ellipse((-14, -10), 18, [1]).mask(scan.model.space)
    results = [osp.reconstruct(scan, smoothing=value) for value in (2, 1, 0.5, 0.25)]
    results.append(osp.reconstruct(scan, "two-step"))
    values = np.array([hounsfield(result)[flat_area] for result in results])
    assert (np.diff(values.std(axis=1)) > 0).all()
    assert (np.abs(values.T - values.mean(axis=1)) < 6 * values.std(axis=1)).all()


def test_the_listed_bounds_are_the_images_total_variation_and_can_be_given_back():
    scan = small_scan()
    result = osp.reconstruct(scan)
    assert len(result.constraints) == 2
    for constraint in result.constraints:
        assert constraint.gamma == pytest.approx(osp.total_variation(result.monochromatic(constraint.energy)), rel=1e-5)
    assert 0 < relative_error(osp.reconstruct(scan, constraints=result.constraints).basis, result.basis) < 0.05


@pytest.mark.slow
def test_a_foreign_simulators_iodine_is_not_taken_for_bone():
    folder = public_data("xcist") / "counting"
    result = osp.reconstruct(osp.load_scan(folder / "scan.toml"))
    regions = json.loads((folder / "truth.json").read_text())["regions"][1:8]
    assert len(regions) == 7
    for region in regions:
        mask = osp.Ellipse(region["centre_mm"], 10, [1]).mask(result.space)
        found = osp.region_statistics(result.concentration("iodine"), mask).mean
        true = region["iodine_mg_ml"]
        assert found == pytest.approx(true, abs=1.5 if true else 2), region["name"]


@pytest.mark.slow
def test_faint_lesions_keep_most_of_their_iodine_and_a_blob_has_no_steps():
    scan, phantom, lesions = realistic.lesion_scan(1000)
    kept, noise, peak, blob = realistic.lesion_figures(osp.reconstruct(scan), phantom, lesions)
    linear_kept, linear_noise, *_ = realistic.lesion_figures(osp.reconstruct(scan, "two-step"), phantom, lesions)
    assert (kept / linear_kept > [0.6, 0.6, 0.4]).all()
    assert noise < linear_noise / 4
    assert peak < 6
    assert blob < 0.22


@pytest.mark.slow
def test_thin_ribs_in_a_k_edge_scan_do_not_read_as_iodine():
    rays = osp.fan_geometry(turn(240), source_to_axis=1000, source_to_detector=1500, bins=212, bin_size=1.3)
    channels = cases.counting(rays, TUBE, (20, 34, 50, 70, 120))
    model = osp.SpectralModel(osp.image_space((128, 128), 1.3), ["water", "bone", cases.IODINE], channels)
    shapes = [osp.Ellipse((0, 0), 78, (1, 0, 0))]
    for angle in np.arange(0.6, 6, 0.9):
        centre = (62 * np.cos(angle), 62 * np.sin(angle))
        shapes.append(osp.Ellipse(centre, 7, (-1, 1, 0)))
        shapes.append(osp.Ellipse(centre, 5.5, (1, -1, 0)))
    phantom = osp.Phantom(model.materials, shapes)
    result = osp.reconstruct(osp.simulate(model, phantom, photons=6e5))
    cortex = phantom.basis(model.space)[1].data > 0.6
    assert abs(result.concentration("iodine").data[cortex].mean()) < 0.6
