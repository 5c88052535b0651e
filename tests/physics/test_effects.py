"""Blur, pile-up and lag, against their definitions and through the solvers."""

import dataclasses

import cases
import numpy as np
import pytest
from helpers import DISC, FAN, HIGH, LOW, adjoint_error, flat, random_element, small_model, turn
from scipy import ndimage

import odl_spectral as osp
from odl_spectral._model import detection
from odl_spectral._physics import effects

E = osp.Ellipse
EFFECTS = {
    "blur": {"blur": 1.8},
    "pile-up": {"pile_up": 0.2},
    "lag": {"lag": [(0.03, 10), (0.01, 2)]},
    "lag from air": {"lag": [(0.03, 10)], "lag_start": "air"},
    "all": {"blur": 1.0, "pile_up": 0.1, "lag": [(0.03, 5)]},
}


def counting(pixels=48, dtype="float32", edges=(45, 75, 121), rows=0, slices=0, **settings):
    cells = {"bins": 2 * pixels, "bin_size": 85 / pixels} | FAN
    rays = (
        osp.cone_geometry(turn(2 * pixels), rows=rows, **cells) if rows else osp.fan_geometry(turn(2 * pixels), **cells)
    )
    space = osp.image_space((pixels, pixels, slices)[: 2 + bool(slices)], 100 / pixels, dtype=dtype)
    return osp.SpectralModel(space, ["water", "bone"], cases.counting(rays, HIGH, edges, **settings))


def passed(model):
    return np.exp(-model(DISC.basis(model.space)).asarray())


def test_blur_is_a_gaussian_of_the_intensities_with_the_stated_variance():
    ideal = passed(counting(dtype="float64"))
    expected = ndimage.gaussian_filter1d(ideal, 1.3, axis=-1)
    assert passed(counting(dtype="float64", blur=1.3 * 85 / 48)) == pytest.approx(expected, rel=1e-4)
    narrow = passed(counting(dtype="float64", blur=0.3 * 85 / 48))
    assert narrow[..., 1:-1] - ideal[..., 1:-1] == pytest.approx(0.3**2 / 2 * np.diff(ideal, 2), abs=1e-4)


def test_pile_up_is_common_to_windows_and_the_same_for_counts_above_thresholds():
    model = counting(dtype="float64", pile_up=0.2)
    air = np.ravel(osp.simulate(model, DISC, photons=1.0).photons)[:, None, None]
    counts = air * passed(counting(dtype="float64"))
    kept = counts / (1 + 0.25 * counts.sum(axis=0) / air.sum())
    assert passed(model) == pytest.approx(kept / (0.8 * air), rel=1e-9)
    above = [
        dataclasses.replace(c, detector=dataclasses.replace(c.detector, window=(c.detector.window[0], np.inf)))
        for c in model.channels
    ]
    assert passed(osp.SpectralModel(model.space, model.materials, above))[0] == pytest.approx(
        kept.sum(0) / (0.8 * air.sum())
    )


def test_two_voltages_do_not_share_their_dead_time():
    model = small_model(dtype="float64")
    ideal, piled = (
        passed(
            osp.SpectralModel(
                model.space,
                model.materials,
                [
                    osp.Channel(model.channels[0].geometry, s, osp.Detector("counting", pile_up=lost))
                    for s in (LOW, HIGH)
                ],
            )
        )
        for lost in (0, 0.2)
    )
    assert piled == pytest.approx(ideal / (0.8 + 0.2 * ideal))


@pytest.mark.parametrize("start", ["settled", "air"])
def test_lag_follows_its_recursion(start):
    ideal, pairs = passed(counting(16, "float64")), [(0.03, 10), (0.02, 2.5)]
    expected = 0.95 * ideal
    for share, views in pairs:
        held = ideal[:, 0] if start == "settled" else 1
        for n in range(ideal.shape[1]):
            held = held + (ideal[:, n] - held) / views
            expected[:, n] += share * held
    assert passed(counting(16, "float64", lag=pairs, lag_start=start)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("shape", [{}, {"slices": 2}, {"slices": 4, "rows": 5}])
@pytest.mark.parametrize("name", EFFECTS)
def test_the_derivative_and_its_adjoint_are_exact(name, shape):
    model = counting(10, "float64", **shape, **EFFECTS[name])
    for x in (0.9 * DISC.basis(model.space), model.domain.zero()):
        step, derivative = 1e-5 * random_element(model.domain), model.derivative(x)
        assert flat(derivative(step)) == pytest.approx(flat(model(x + step) - model(x - step)) / 2, abs=1e-10)
        assert adjoint_error(derivative) < 1e-10


def regions(result):
    image = result.monochromatic(70, "HU").data
    return np.array(
        [image[region.mask(result.space)].mean() for region in (E((15, 8), 7, [1]), E((-15, -10), 12, [1]))]
    )


@pytest.mark.parametrize("options", [{}, {"method": "two-step"}, {"weights": "uniform"}])
@pytest.mark.parametrize("name", ["pile-up", "lag", "lag from air"])
def test_stated_pile_up_and_lag_leave_the_ideal_detectors_values(name, options):
    ideal, real = (osp.simulate(counting(**e), DISC, photons=1e8, rays_per_cell=2) for e in ({}, EFFECTS[name]))
    assert regions(osp.reconstruct(real, **options)) == pytest.approx(regions(osp.reconstruct(ideal, **options)), abs=2)


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.parametrize("shape", [{}, {"pixels": 32, "slices": 4, "rows": 14}])
@pytest.mark.parametrize("method", ["preconditioned", "two-step"])
@pytest.mark.slow
def test_a_stated_blur_gives_sharper_edges(method, shape):
    real, ideal = counting(**shape, blur=2.6), counting(**shape)
    scan, truth = osp.simulate(real, DISC, photons=1e7, rays_per_cell=2), cases.true_hu(DISC, real.space, 70)
    stated, ignored = (
        (
            osp.reconstruct(osp.Scan(model, scan.data, photons=scan.photons), method).monochromatic(70, "HU").data
            - truth
        ).std()
        for model in (real, ideal)
    )
    assert stated < (0.85 if method == "two-step" else 0.8) * ignored  # the Hann window blurs as much


@pytest.mark.parametrize("name", EFFECTS)
def test_a_scan_file_keeps_them(name, tmp_path):
    model = counting(12, sensor=("CdTe", 1.0), **EFFECTS[name])
    osp.save_scan(osp.simulate(model, DISC), tmp_path / "s.toml")
    assert passed(osp.load_scan(tmp_path / "s.toml").model) == pytest.approx(passed(model), rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pile_up": 20}, "below 1"),
        ({"pile_up": 0.1, "response": "integrating"}, "counting"),
        ({"blur": -1}, "negative"),
        ({"lag": [0.03, 10]}, "pairs"),
        ({"lag": [(10, 0.03)]}, "add up to less than 1"),
        ({"lag_start": "dark"}, "settled"),
    ],
)
def test_bad_values_are_named(keys, words):
    with pytest.raises(osp.InputError, match=words):
        osp.Detector(**{"response": "counting"} | keys)


class Compression(effects.Effect):
    """A made-up effect, T ← √T, that takes the place of the lag and borrows its setting."""

    setting = "lag"

    def apply(self, transmissions):
        def derivative(changes):
            return [change / (2 * np.sqrt(own)) for change, own in zip(changes, transmissions, strict=True)]

        return effects.Response([np.sqrt(own) for own in transmissions], derivative, derivative)

    def undo(self, readings):
        return [own**2 for own in readings]


def test_a_new_effect_in_the_list_reaches_the_model_its_derivative_and_the_solvers(monkeypatch):
    ideal = counting(pixels=16)
    monkeypatch.setattr(detection, "EFFECTS", [effects.Blur, Compression])
    model = counting(pixels=16, lag=[(0.1, 2)])
    truth = DISC.basis(model.space)
    assert flat(model(truth)) == pytest.approx(flat(ideal(truth)) / 2, abs=1e-6)
    assert flat(model.derivative(truth)(truth)) == pytest.approx(flat(ideal.derivative(truth)(truth)) / 2, abs=1e-5)
    assert adjoint_error(model.derivative(truth)) < 1e-5
    found, expected = (osp.reconstruct(osp.simulate(one, truth), "two-step").basis for one in (model, ideal))
    assert flat(found) == pytest.approx(flat(expected), abs=1e-3)
