"""Swapped and repeated files, and objects that look strange in a basis of water and bone but are real."""

import numpy as np
import pytest
from helpers import FAN, turn

import odl_spectral as osp

pytestmark = pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")


def scanner(voltages=(80, 140), angles=None, width=100):
    size = width / 100
    distances = {key: size * value for key, value in FAN.items()}
    channels = []
    for kvp, own in zip(voltages, angles or [turn(48)] * len(voltages), strict=True):
        rays = osp.fan_geometry(own, **distances, bins=48, bin_size=3.5 * size)
        channels.append(osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 4 * size})))
    return osp.SpectralModel(osp.image_space((32, 32), width / 32), ["water", "bone"], channels)


def sinograms(model, material="water"):
    radius = 0.4 * model.space.partition.extent[0]
    parts = [osp.Ellipse((0, 0), radius, (1, 0)), osp.Ellipse((radius / 2, 0), radius / 6, (-1, 1))]
    scan = osp.simulate(model, osp.Phantom([material, "bone"], parts), photons=1e6, rays_per_cell=2)
    return [part.data for part in scan.data]


def unphysical(model, data, **options):
    findings = osp.reconstruct(osp.Scan(model, data), **options).findings
    return [finding.text for finding in findings if finding.kind == "unphysical"]


def solution(element, share):
    return osp.Material("solution", fractions={"H2O": 1 - share, element: share}, density=1 + share)


@pytest.mark.parametrize("options", [{"iterations": 60}, {"method": "two-step"}])
def test_swapped_files_are_named(options):
    model = scanner()
    (text,) = unphysical(model, sinograms(model)[::-1], **options)
    assert "channels 1 and 2 seem to be swapped" in text and "absorption edge" not in text


def test_swapped_files_are_named_if_the_channels_share_no_rays():
    model = scanner(angles=[turn(48), turn(48) + np.pi / 48])
    (text,) = unphysical(model, sinograms(model)[::-1], iterations=60)
    assert "swapped" in text


def test_in_counting_windows_an_edge_in_the_beam_could_do_the_same():
    model = scanner()
    rays, tube = model.channels[0].geometry, model.channels[0].spectrum
    channels = [osp.Channel(rays, tube, osp.Detector("counting", window=window)) for window in ((40, 50), (50, 60))]
    model = osp.SpectralModel(model.space, model.materials, channels)
    (text,) = unphysical(model, sinograms(model)[::-1], method="two-step")
    assert "swapped" in text and "absorption edge in the beam" in text


@pytest.mark.parametrize("other_flat", [0, 0.02])
def test_one_file_twice_is_named_once(other_flat):
    model = scanner()
    low, _ = sinograms(model)
    (text,) = unphysical(model, [low, low + other_flat], method="two-step")
    assert "channels 1 and 2 have the same readings" in text


def test_a_mix_that_no_swap_explains_is_reported_as_it_is():
    model = scanner()
    low, high = sinograms(model)
    (text,) = unphysical(model, [2.5 * low, 0.5 * high], method="two-step")
    assert "a mix that no matter has" in text


@pytest.mark.parametrize(
    "material",
    [
        "adipose",
        osp.Material("wax", formula="CH2", density=0.9),
        "aluminum",
        solution("I", 0.05),
        solution("Gd", 0.05),
        solution("Bi", 0.1),
        osp.Material("tin foam", formula="Sn", density=0.1),
    ],
    ids=lambda material: getattr(material, "name", material),
)
@pytest.mark.parametrize(("voltages", "width"), [((80, 140), 100), ((50, 90), 20)])
def test_real_matter_is_physical(material, voltages, width):
    model = scanner(voltages, width=width)
    assert unphysical(model, sinograms(model, material), method="two-step") == []


@pytest.mark.parametrize("noise", [0, 0.01])
def test_an_empty_scan_is_physical(noise):
    data = np.random.default_rng(0).normal(0, noise, (2, 48, 48))
    assert unphysical(scanner(), list(data), method="two-step") == []
