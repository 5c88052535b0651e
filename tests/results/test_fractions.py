"""The volume fractions of three tissues, from a scan with two spectra."""

import functools
import warnings

import numpy as np
import pytest
import tifffile
from helpers import turn

import odl_spectral as osp
from odl_spectral._cli.main import main

IODINE = osp.Material("contrast", fractions={"H2O": 1 - 0.02 / 1.016, "I": 0.02 / 1.016}, density=1.016)
TISSUES = ["adipose", "soft tissue", IODINE]
# The fractions of the tissues in each insert, by its centre.
MIXES = {(45, 0): (0.5, 0.5, 0), (-25, 40): (0, 0.6, 0.4), (-25, -40): (0.2, 0.6, 0.2), (0, 0): (0, 1, 0)}
SPACE = osp.image_space((96, 96), 2.3)


def disc(centre, radius):
    """Return the mask of a disc, in mm."""
    return osp.Ellipse(centre, radius, [1]).mask(SPACE)


def body_phantom(with_bone):
    """Return soft tissue in a layer of fat, with the inserts of `MIXES`."""
    ellipses = [osp.Ellipse((0, 0), 100, (1, 0, 0, 0)), osp.Ellipse((0, 0), 85, (-1, 1, 0, 0))]
    for centre, (adipose, soft_tissue, contrast) in MIXES.items():
        ellipses.append(osp.Ellipse(centre, 16, (adipose, soft_tissue - 1, contrast, 0)))
    if with_bone:
        ellipses.append(osp.Ellipse((30, 55), 8, (0, -1, 0, 1)))
    return osp.Phantom([*TISSUES, "bone"], ellipses)


@functools.cache
def scan_and_reconstruct(seed, with_bone=False):
    """Return a noisy scan of the phantom, and its images of water and bone."""
    geometry = osp.fan_geometry(turn(180), source_to_axis=600, source_to_detector=1000, bins=180, bin_size=2.2)
    channels = [osp.Channel(geometry, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (80, 140)]
    model = osp.SpectralModel(SPACE, ["water", "bone"], channels)
    scan = osp.simulate(model, body_phantom(with_bone), photons=4e6, seed=seed, rays_per_cell=3)
    return scan, osp.reconstruct(scan)


@pytest.fixture
def result():
    """Return the reconstruction of the phantom without bone."""
    return scan_and_reconstruct(0)[1]


@pytest.fixture
def fractions(result):
    """Return the fractions [tissue, x, y]."""
    return np.array([image.data for image in result.fractions(TISSUES).values()])


def test_regions_get_their_fractions(result, fractions):
    assert list(result.fractions(TISSUES)) == ["adipose", "soft tissue", "contrast"]
    for centre, mix in MIXES.items():
        assert fractions[:, disc(centre, 11)].mean(axis=1) == pytest.approx(mix, abs=0.02)


def test_fractions_add_up_to_one_in_the_body_and_are_zero_in_air(fractions):
    assert fractions.sum(axis=0)[disc((0, 0), 94)] == pytest.approx(1, abs=1e-4)
    assert not fractions[:, ~disc((0, 0), 106)].any()


def test_the_border_holds_the_outer_tissue_in_the_part_that_is_filled(fractions):
    filling = osp.Phantom(["water"], [osp.Ellipse((0, 0), 100, [1])]).basis(SPACE)[0].data
    border = (filling > 0) & (filling < 1)
    assert np.abs(fractions.sum(axis=0) - filling).max() < 0.2
    assert fractions[:, border].min() >= 0
    assert fractions[0, border].sum() > 0.7 * filling[border].sum()


def test_air_may_be_one_of_the_materials(result):
    air = result.fractions(["air", "soft tissue", "bone"])["air"].data
    assert air[1, 48] == pytest.approx(1, abs=0.03)
    assert air[48, 48] == pytest.approx(0, abs=0.03)


def test_what_no_mix_explains_is_named_with_its_place():
    _, result = scan_and_reconstruct(0, with_bone=True)
    with pytest.warns(osp.SpectralWarning, match=r"no mix of adipose.*\((29|30)\S*, 5[45]\S*\) mm"):
        result.fractions(TISSUES)


def test_measure_gives_fractions_that_add_up_to_one_and_refuses_air():
    scan, result = scan_and_reconstruct(0)
    measured = osp.measure(scan, result, disc((45, 0), 11), fractions=TISSUES)
    assert sum(fraction.value for fraction in measured.values()) == pytest.approx(1)
    with pytest.raises(osp.InputError, match="holds air"):
        osp.measure(scan, result, disc((100, 0), 8), fractions=TISSUES)


@pytest.mark.slow
def test_the_errors_of_measured_fractions_match_their_deviations():
    scores = []
    for seed in range(8):  # the regions of one scan share much of their noise
        scan, result = scan_and_reconstruct(seed)
        for centre, mix in MIXES.items():
            measured = osp.measure(scan, result, disc(centre, 11), fractions=TISSUES).values()
            assert sum(fraction.value for fraction in measured) == pytest.approx(1)
            for fraction, truth in zip(measured, mix, strict=True):
                scores.append((fraction.value - truth) / fraction.error)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_the_command_exports_them_from_a_stored_result(result, tmp_path):
    path = tmp_path / "result.h5"
    osp.save_result(result, path)
    contrast = '{name = "contrast", fractions = {H2O = 0.980315, I = 0.019685}, density = 1.016}'
    assert main(["export", str(path), "-o", str(tmp_path), "--fractions", "adipose", "soft tissue", contrast]) == 0

    as_picture = result.fractions(TISSUES)["adipose"].data.T[::-1]
    assert tifffile.imread(tmp_path / "adipose-fraction.tif") == pytest.approx(as_picture, abs=1e-3)


def test_too_few_materials_are_refused(result):
    with pytest.raises(osp.InputError, match="need 3"):
        result.fractions(["water", "bone"])


def test_materials_that_differ_only_in_density_are_refused(result):
    lighter = osp.Material("lighter", formula="H2O", density=0.9)
    denser = osp.Material("denser", formula="H2O", density=1.1)
    with pytest.raises(osp.InputError, match="open"):
        result.fractions(["water", lighter, denser])


def test_each_slice_of_a_stack_has_the_fractions_that_it_has_alone():
    geometry = osp.fan_geometry(turn(48), source_to_axis=600, source_to_detector=1000, bins=48, bin_size=8.2)
    channels = [osp.Channel(geometry, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (80, 140)]
    plane = osp.SpectralModel(osp.image_space((32, 32), 6.9), ["water", "bone"], channels)
    body = osp.simulate(plane, body_phantom(with_bone=False), rays_per_cell=3)
    beside_air = [np.stack([part.data, 0 * part.data, 0 * part.data], axis=1) for part in body.data]
    stack = osp.Scan(osp.SpectralModel(osp.image_space((32, 32, 3), 6.9), plane.materials, channels), beside_air)
    alone, stacked = osp.reconstruct(body, "two-step"), osp.reconstruct(stack, "two-step")

    with warnings.catch_warnings(action="ignore"):  # pixels this large straddle the inserts
        expected, found = alone.fractions(TISSUES), stacked.fractions(TISSUES)
    assert expected["soft tissue"].data[16, 16] == pytest.approx(1, abs=0.1)
    for name, image in found.items():
        assert image.data[..., 0] == pytest.approx(expected[name].data, abs=1e-3)
        assert not image.data[..., 1:].any()

    insert = osp.Ellipse((-25, 40), 10, [1]).mask(plane.space)
    in_first_slice = insert[..., None] & [True, False, False]
    measured = osp.measure(stack, stacked, in_first_slice, fractions=TISSUES)
    for name, own in osp.measure(body, alone, insert, fractions=TISSUES).items():
        assert (measured[name].value, measured[name].error) == pytest.approx((own.value, own.error), abs=1e-3)


@pytest.mark.slow
def test_fractions_of_an_iodine_solution_are_right_though_the_basis_has_no_iodine():
    solution = osp.Material("solution", fractions={"H2O": 0.985, "I": 0.015}, density=1.015)
    mixture = ["water", "adipose", solution]
    inserts = [osp.Ellipse((40, 20), 22, (-0.6, 0, 0.6)), osp.Ellipse((-35, -30), 22, (-0.7, 0.4, 0.3))]
    phantom = osp.Phantom(mixture, [osp.Ellipse((0, 0), 100, (1, 0, 0)), *inserts])
    angles = np.arange(180) * np.pi / 90
    rays = osp.fan_geometry(angles, source_to_axis=1000, source_to_detector=1500, bins=192, bin_size=2.0)
    channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (80, 140)]
    model = osp.SpectralModel(osp.image_space((96, 96), 2.6), ["water", "bone"], channels)
    scan = osp.simulate(model, phantom, photons=1e9)
    result = osp.reconstruct(scan)
    for insert in inserts:
        found = osp.measure(scan, result, insert.mask(model.space, margin=8), fractions=mixture)
        assert [one.value for one in found.values()] == pytest.approx(np.add(insert.values, (1, 0, 0)), abs=0.03)
