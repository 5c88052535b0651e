"""The default method, on scans beyond the paper's."""

import dataclasses
import json

import cases
import numpy as np
import pytest
import realistic
from helpers import DISC, flat, likelihood_for, public_data, relative_error, small_model, small_scan, turn

import odl_spectral as osp

TUBE = osp.Spectrum.tube(120, filters={"Al": 6})
INSERTS = [
    osp.Ellipse((55, 0), 22, (0, 0, 1)),
    osp.Ellipse((-40, 35), 22, (-1, 1, 0)),
    osp.Ellipse((-20, -55), 22, (0, 0, 0.5)),
]


def agent_scan(agent, channels, photons, pixels=48, seed=0):
    rays = osp.fan_geometry(
        turn(2 * pixels), source_to_axis=600, source_to_detector=1000, bins=2 * pixels, bin_size=190 / pixels
    )
    model = osp.SpectralModel(osp.image_space((pixels, pixels), 220 / pixels), ["water", "bone", agent], channels(rays))
    return osp.simulate(
        model, osp.Phantom(model.materials, [osp.Ellipse((0, 0), 100, (1, 0, 0)), *INSERTS]), photons=photons, seed=seed
    )


def agent_means(result):
    image = result.concentration(result.materials[2].name)
    return [osp.region_statistics(image, insert.mask(result.space, margin=8)).mean for insert in INSERTS]


@pytest.mark.filterwarnings("ignore:the data cannot determine")
@pytest.mark.parametrize("seed", [0, 1, 12, 16, 23, 27, 41, 49])
def test_on_random_scanners_it_converges_and_beats_two_step(seed):
    _, scan, phantom = cases.random_case(seed)
    result = osp.reconstruct(scan, iterations=600)
    assert (
        cases.block_errors(result, phantom) < 0.7 * cases.block_errors(osp.reconstruct(scan, "two-step"), phantom)
    ).all()


@pytest.mark.parametrize("has_photons", [True, False])
def test_counts_above_thresholds_give_what_their_differences_do(has_photons):
    windows = agent_scan(cases.GADOLINIUM, lambda rays: cases.counting(rays, TUBE, (20, 50, 65, 85, 120)), 2e6)
    nested = cases.above_thresholds(windows)
    nested = nested if has_photons else osp.Scan(nested.model, nested.data)
    assert [noise.inner for noise in likelihood_for(nested).noises] == [1, 2, 3, None]
    result = osp.reconstruct(nested)
    assert agent_means(result) == pytest.approx([10, 0, 5], abs=0.2)
    assert relative_error(result.basis, osp.reconstruct(windows).basis) < 0.01


def test_thresholds_from_separate_exposures_and_layers_are_not_taken_for_nested():
    def separate(rays):
        return [osp.Channel(rays, TUBE, osp.Detector("counting", window=(low, np.inf))) for low in (20, 50, 70)]

    for scan in (agent_scan(cases.GADOLINIUM, separate, 2e6), cases.random_case(49)[1], realistic.Case(2).scan()):
        assert all(noise.inner is None for noise in likelihood_for(scan).noises)


def test_three_voltages_separate_iodine_from_bone():
    scan = agent_scan(
        cases.IODINE,
        lambda rays: [osp.Channel(rays, osp.Spectrum.tube(k, filters={"Al": 6})) for k in (70, 100, 140)],
        1e8,
        64,
    )
    assert agent_means(osp.reconstruct(scan)) == pytest.approx([10, 0, 5], abs=1.5)
    # Automatic bounds lower a poorly determined material, but must still fit the attenuation.
    bounded = osp.reconstruct(scan, weights="statistical", iterations=300, tolerance=0)
    phantom = osp.Phantom(scan.model.materials, [osp.Ellipse((0, 0), 100, (1, 0, 0)), *INSERTS])
    error = bounded.monochromatic(70, "HU").data - cases.true_hu(phantom, bounded.space, 70)
    assert max(abs(error[insert.mask(bounded.space, margin=8)].mean()) for insert in INSERTS) < 20


def test_many_narrow_windows_with_hardly_a_count_are_as_good_as_their_sums():
    def channels(edges):
        return lambda rays: cases.counting(rays, TUBE, edges)

    for step in (2, 24):  # one scan's data leave the agent in bone open by 1 mg/ml
        edges = np.arange(26.25, 119, step)
        scans = (agent_scan(cases.GADOLINIUM, channels(edges), 2e4, 32, seed) for seed in range(3))
        found = np.mean([agent_means(osp.reconstruct(scan)) for scan in scans], axis=0)
        assert found == pytest.approx([10, 0, 5], abs=1.5)


def test_a_soft_beam_at_micrometre_pixels_keeps_its_region_means():
    rays = osp.parallel_geometry(turn(192)[:96], bins=96, bin_size=0.0011)
    model = osp.SpectralModel(
        osp.image_space((48, 48), 0.002),
        ["water", "bone"],
        [osp.Channel(rays, osp.Spectrum.tube(k, filters={"Al": 0.02})) for k in (12, 30)],
    )
    insert = osp.Ellipse((0.018, 0), 0.009, (-1, 1))
    result = osp.reconstruct(
        osp.simulate(model, osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 0.04, (1, 0)), insert]))
    )
    assert result.basis.asarray()[:, insert.mask(model.space, margin=0.0035)].mean(axis=1) == pytest.approx(
        [0, 1], abs=0.015
    )


def detector_readings(scan, air, gain, read, rng):
    return [
        gain * rng.poisson(air * np.exp(-part.data.astype(float))) + rng.normal(100, read, part.shape)
        for part in scan.data
    ]


@pytest.mark.parametrize("dark_frames", [True, False])
def test_an_integrating_detectors_gain_and_read_noise_are_found(tmp_path, dark_frames):
    model, rng = small_model(64, 240), np.random.default_rng(0)
    clean = osp.simulate(model, osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 42, (1, 0.8))]))
    np.save(tmp_path / "counts.npy", detector_readings(clean, 3000, 7.0, 60, rng)[0])
    np.save(tmp_path / "dark.npy", rng.normal(100, 60, (200, 128)))
    osp.save_scan(clean, tmp_path / "s.toml")
    keys = '"counts.npy"\nkind = "counts"\nair = 21100\ndark = ' + ('"dark.npy"' if dark_frames else "100")
    (tmp_path / "s.toml").write_text((tmp_path / "s.toml").read_text().replace('"s-1-data.npy"', keys))
    with pytest.warns(osp.SpectralWarning, match="zero or negative"):
        noise = likelihood_for(osp.load_scan(tmp_path / "s.toml")).noises[0]
    assert np.mean(noise.shot) * 21000 == pytest.approx(7, rel=0.35)
    assert np.mean(noise.read) ** 0.5 * 21000 == pytest.approx(60, rel=0.03 if dark_frames else 0.25)


@pytest.mark.filterwarnings("ignore:.*zero or negative")
@pytest.mark.parametrize(("method", "within"), [("preconditioned", 8), ("two-step", 20)])
def test_net_counts_below_zero_do_not_bias_the_image(tmp_path, method, within):
    model, rng = small_model(48, 360), np.random.default_rng(1)
    body = osp.Phantom(["water", "bone"], [osp.Ellipse((0, 0), 42, (1, 0.4))])
    signals = [(values - 100) / 1000 for values in detector_readings(osp.simulate(model, body), 1000, 1.0, 6, rng)]
    osp.save_scan(osp.Scan(model, signals, photons=[1000, 1000]), tmp_path / "s.toml")
    (tmp_path / "s.toml").write_text(
        (tmp_path / "s.toml").read_text().replace("photons =", 'kind = "transmission"\nphotons =')
    )
    scan = osp.load_scan(tmp_path / "s.toml")
    osp.save_scan(scan, tmp_path / "again.toml")
    assert (signals[0] < 0).sum() > 30
    assert likelihood_for(osp.load_scan(tmp_path / "again.toml")).readings[0].transmission == pytest.approx(
        signals[0], abs=1e-6
    )
    error = osp.reconstruct(scan, method).monochromatic(70, "HU").data - cases.true_hu(body, model.space, 70)
    assert abs(error[osp.Ellipse((0, 0), 25, [1]).mask(model.space)].mean()) < within


def test_zero_counts_may_come_as_infinity():
    scan = osp.simulate(small_model(), DISC, photons=15)
    counts = [np.round(15 * np.exp(-part.data) - 0.01) for part in scan.data]
    with np.errstate(divide="ignore"):
        plain = osp.Scan(scan.model, [np.log(15 / part) for part in counts], photons=[15, 15])
    assert plain.mask == [None, None] and (counts[0] == 0).any()
    assert 15 * likelihood_for(plain).readings[0].transmission == pytest.approx(counts[0], abs=1e-4)


def test_the_score_and_the_information_are_those_of_poisson_counts():
    scan = small_scan(1e7, pixels=8, views=40, dtype="float64")
    likelihood, model = likelihood_for(scan), scan.model
    likelihood.noises = [dataclasses.replace(n, shot=np.array(1e-7), read=np.array(0.0)) for n in likelihood.noises]
    (paths,) = likelihood.model.acquisition.projector.forward(1.001 * DISC.basis(model.space).asarray())
    score, information = likelihood.expand(0, paths, slice(None))

    def counts(p):
        return np.array([1e7 * np.exp(-t(p)).ravel() for t in likelihood.model.transmissions])

    slopes = np.array(
        [(counts(paths + 1e-4 * e) - counts(paths - 1e-4 * e)) / 2e-4 for e in np.eye(2)[..., None, None]]
    )
    expected, measured = counts(paths), 1e7 * np.exp(-flat(scan.data)).reshape(2, -1)
    assert information == pytest.approx(np.einsum("ksj,lsj->klj", slopes / expected, slopes), rel=1e-6)
    assert score == pytest.approx(np.sum(slopes * (measured / expected - 1), axis=1), rel=0.01, abs=1.0)


@pytest.mark.parametrize("values", [(0.5, 1, 2), (2, 1, 0.5)])
def test_a_sweep_starts_each_value_from_the_last_and_ends_where_it_would_alone(values):
    scan = osp.simulate(small_model(48, 90), DISC, photons=1e5, rays_per_cell=3)
    swept, alone = osp.sweep(scan, smoothing=values)[1:], [osp.reconstruct(scan, smoothing=s) for s in values[1:]]
    assert sum(result.iterations for result in swept) < sum(result.iterations for result in alone)
    for one, other in zip(swept, alone, strict=True):
        assert (one.monochromatic(70, "HU") - other.monochromatic(70, "HU")).data.std() < 1


def test_smoothing_trades_noise_for_detail(tmp_path):
    scan = osp.simulate(small_model(48, 90), DISC, photons=2e4)
    results = osp.sweep(scan, smoothing=[0.25, 1, 3], output=tmp_path)
    water = osp.Ellipse((-15, -10), 14, [1]).mask(scan.model.space)
    found = [osp.region_statistics(result.monochromatic(70, "HU"), water) for result in results]
    assert found[0].std > 2 * found[1].std > 2 * found[2].std and max(abs(part.mean) for part in found) < 4
    assert osp.load_result(tmp_path / "smoothing-3.h5").basis == results[2].basis
    for options in ({"gamma": 9.0}, {"method": "two-step"}, {"denoiser": np.abs}):
        with pytest.raises(osp.InputError, match="smoothing"):
            osp.reconstruct(scan, smoothing=2, **options)


def test_the_listed_bounds_are_the_images_total_variation_and_can_be_given_back():
    scan = small_scan()
    result = osp.reconstruct(scan)
    assert [c.gamma for c in result.constraints] == pytest.approx(
        [osp.total_variation(result.monochromatic(c.energy)) for c in result.constraints], rel=1e-5
    )
    assert relative_error(osp.reconstruct(scan, constraints=result.constraints).basis, result.basis) < 0.05


def test_a_foreign_simulators_iodine_is_not_taken_for_bone():
    folder = public_data("xcist") / "counting"
    result = osp.reconstruct(osp.load_scan(folder / "scan.toml"))
    for region in json.loads((folder / "truth.json").read_text())["regions"][1:8]:
        found = osp.region_statistics(
            result.concentration("iodine"), osp.Ellipse(region["centre_mm"], 10, [1]).mask(result.space)
        )
        assert found.mean == pytest.approx(region["iodine_mg_ml"], abs=1.5 if region["iodine_mg_ml"] else 2), region[
            "name"
        ]


def test_faint_lesions_keep_most_of_their_iodine_and_a_blob_has_no_steps():
    scan, phantom, lesions = realistic.lesion_scan(1000)
    kept, noise, peak, blob = realistic.lesion_figures(osp.reconstruct(scan), phantom, lesions)
    linear, its_noise, *_ = realistic.lesion_figures(osp.reconstruct(scan, "two-step"), phantom, lesions)
    assert (kept / linear > [0.6, 0.6, 0.4]).all() and noise < its_noise / 4 and peak < 6 and blob < 0.22


def test_less_smoothing_raises_the_noise_steadily_and_without_specks():
    scan, flat_area = (
        osp.simulate(small_model(64, 128), DISC, photons=3e4, rays_per_cell=3),
        osp.Ellipse((-14, -10), 18, [1]),
    )
    results = [osp.reconstruct(scan, smoothing=s) for s in (2, 1, 0.5, 0.25)] + [osp.reconstruct(scan, "two-step")]
    images = np.array([r.monochromatic(70, "HU").data[flat_area.mask(r.space)] for r in results])
    assert (np.diff(images.std(axis=1)) > 0).all()
    assert (np.abs(images.T - images.mean(axis=1)) < 6 * images.std(axis=1)).all()


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.parametrize("seed", [3, 12, 25, 27, 34, 1008])
def test_with_wide_cells_and_fine_objects_it_converges_and_beats_two_step(seed):
    case = realistic.Case(seed)
    result, two_step = osp.reconstruct(case.scan()), osp.reconstruct(case.scan(shared=True), "two-step")
    assert result.converged
    assert (cases.block_errors(result, case.phantom) < cases.block_errors(two_step, case.phantom)).all()


def test_zeros_among_counts_that_are_not_whole_are_not_read_as_a_half():
    scan = osp.simulate(small_model(), DISC, photons=15)
    counts = [1.07 * np.round(15 * np.exp(-part.data) - 0.01) for part in scan.data]
    with np.errstate(divide="ignore"):
        scaled = osp.Scan(scan.model, [np.log(16.05 / part) for part in counts], photons=[16.05, 16.05])
    assert 16.05 * likelihood_for(scaled).readings[0].transmission == pytest.approx(counts[0], abs=1e-4)


def test_thin_ribs_in_a_k_edge_scan_do_not_read_as_iodine():
    rays = osp.fan_geometry(turn(240), source_to_axis=1000, source_to_detector=1500, bins=212, bin_size=1.3)
    channels = cases.counting(rays, TUBE, (20, 34, 50, 70, 120))
    model = osp.SpectralModel(osp.image_space((128, 128), 1.3), ["water", "bone", cases.IODINE], channels)
    centres = [(62 * np.cos(t), 62 * np.sin(t)) for t in np.arange(0.6, 6, 0.9)]
    ribs = [osp.Ellipse(c, r, sign * np.array([-1, 1, 0])) for c in centres for r, sign in ((7, 1), (5.5, -1))]
    phantom = osp.Phantom(model.materials, [osp.Ellipse((0, 0), 78, (1, 0, 0)), *ribs])
    result = osp.reconstruct(osp.simulate(model, phantom, photons=6e5))
    cortex = phantom.basis(model.space)[1].data > 0.6
    assert abs(result.concentration("iodine").data[cortex].mean()) < 0.6
