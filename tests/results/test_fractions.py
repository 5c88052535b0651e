"""Three tissues from two spectra."""

import functools

import numpy as np
import pytest
import tifffile
from helpers import turn

import odl_spectral as osp
from odl_spectral._cli.main import main

E = osp.Ellipse
IODINE = osp.Material("contrast", fractions={"H2O": 1 - 0.02 / 1.016, "I": 0.02 / 1.016}, density=1.016)
TISSUES = ["adipose", "soft tissue", IODINE]
MIXES = {(45, 0): (0.5, 0.5, 0), (-25, 40): (0, 0.6, 0.4), (-25, -40): (0.2, 0.6, 0.2), (0, 0): (0, 1, 0)}


@functools.cache
def solved(seed=0, bone=False):
    rays = osp.fan_geometry(turn(180), source_to_axis=600, source_to_detector=1000, bins=180, bin_size=2.2)
    channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6})) for kvp in (80, 140)]
    model = osp.SpectralModel(osp.image_space((96, 96), 2.3), ["water", "bone"], channels)
    parts = [E((0, 0), 100, (1, 0, 0, 0)), E((0, 0), 85, (-1, 1, 0, 0))]
    parts += [E(centre, 16, np.r_[np.subtract(mix, (0, 1, 0)), 0]) for centre, mix in MIXES.items()]
    parts += [E((30, 55), 8, (0, -1, 0, 1))] * bone
    scan = osp.simulate(model, osp.Phantom([*TISSUES, "bone"], parts), photons=4e6, seed=seed, rays_per_cell=3)
    return scan, osp.reconstruct(scan)


def test_regions_get_their_fractions_and_air_gets_none():
    _, result = solved()
    fractions = result.fractions(TISSUES)
    assert list(fractions) == ["adipose", "soft tissue", "contrast"]
    images = np.array([image.data for image in fractions.values()])
    for centre, mix in MIXES.items():
        assert images[:, E(centre, 11, [1]).mask(result.space)].mean(axis=1) == pytest.approx(mix, abs=0.02)
    filled = osp.Phantom(["water"], [E((0, 0), 100, [1])]).basis(result.space)[0].data
    assert images.sum(axis=0)[E((0, 0), 94, [1]).mask(result.space)] == pytest.approx(1, abs=1e-4)
    assert (
        np.abs(images.sum(axis=0) - filled).max() < 0.2 and not images[:, ~E((0, 0), 106, [1]).mask(result.space)].any()
    )
    rim = (filled > 0) & (filled < 1)
    assert images[:, rim].min() >= 0 and images[0, rim].sum() > 0.7 * filled[rim].sum()


def test_air_may_be_one_of_the_materials():
    _, result = solved()
    air = result.fractions(["air", "soft tissue", "bone"])["air"].data
    assert (air[1, 48], air[48, 48]) == pytest.approx((1, 0), abs=0.03)


def test_what_no_mix_explains_is_named_with_its_place():
    with pytest.warns(osp.SpectralWarning, match=r"no mix of adipose.*\((29|30)\S*, 5[45]\S*\) mm"):
        solved(bone=True)[1].fractions(TISSUES)


def test_measure_gives_their_errors():
    scores = []
    for scan, result in map(solved, range(3)):
        for centre, mix in MIXES.items():
            found = osp.measure(scan, result, E(centre, 11, [1]).mask(result.space), fractions=TISSUES).values()
            scores += [(one.value - true) / one.error for one, true in zip(found, mix, strict=True)]
            assert sum(one.value for one in found) == pytest.approx(1)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5
    with pytest.raises(osp.InputError, match="holds air"):
        osp.measure(scan, result, E((100, 0), 8, [1]).mask(result.space), fractions=TISSUES)


def test_the_command_exports_them_from_a_stored_result(tmp_path):
    _, result = solved()
    osp.save_result(result, tmp_path / "r.h5")
    table = '{name = "contrast", fractions = {H2O = 0.980315, I = 0.019685}, density = 1.016}'
    assert (
        main(["export", str(tmp_path / "r.h5"), "-o", str(tmp_path), "--fractions", "adipose", "soft tissue", table])
        == 0
    )
    expected = result.fractions(TISSUES)["adipose"].data.T[::-1]
    assert tifffile.imread(tmp_path / "adipose-fraction.tif") == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("materials", "words"),
    [
        (["water", "bone"], "need 3"),
        (["water", *(osp.Material(f"{d}", formula="H2O", density=d) for d in (0.9, 1.1))], "open"),
    ],
)
def test_materials_that_cannot_work_are_refused(materials, words):
    with pytest.raises(osp.InputError, match=words):
        solved()[1].fractions(materials)
