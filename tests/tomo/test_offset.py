import numpy as np
import pytest
from helpers import DISC, FAN, LOW, ball_chords, design_rays, turn
from tomo.references import BEAMS, geometry, make_rays

import odl_spectral as osp
from odl_spectral._tomo.offset import ConjugateRays


def model(offset, angles, beam):
    channel = osp.Channel(geometry(angles, bins=200, bin_size=0.9, offset=offset, **beam), LOW)
    return osp.SpectralModel(osp.image_space((32, 32), 3.0), ["water"], [channel])


@pytest.mark.parametrize("angles", [turn(90), turn(180)[40:160]], ids=["full", "short"])
@pytest.mark.parametrize("beam", ["parallel", "flat"])
def test_conjugate_rays_agree_best_under_the_true_offset_and_direction(beam, angles):
    options = BEAMS[beam] | {"bins": 64, "bin_size": 2.0}
    chords = ball_chords(*design_rays(angles, **options, offset=3.3), (14, -9), 20)
    good = np.arange(64) != 5
    chords[:, 5] = 1e3
    conjugates = ConjugateRays(chords, good, make_rays(angles, **options))
    shift, mismatch = conjugates.best_shift()
    assert shift == pytest.approx(3.3, abs=0.2)
    if beam == "flat":
        assert conjugates.mismatch(shift, sign=-1) > 10 * mismatch


@pytest.mark.slow
@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("bins", [0.0, 0.27, -3.6, 41.3])
def test_a_simulated_offset_is_found_to_a_tenth_of_a_bin(beam, bins):
    angles = np.random.default_rng(0).permutation(turn(181))
    data = osp.simulate(model(0.9 * bins, angles, BEAMS[beam]), DISC, photons=2e4).data
    mask = np.arange(200) != 77
    (found,) = osp.estimate_offset(osp.Scan(model(0.0, angles, BEAMS[beam]), [data[0].data * mask], mask=[mask]))
    assert found / 0.9 == pytest.approx(bins, abs=0.1)


def test_a_scan_that_measures_no_line_twice_is_refused():
    quarter = model(0.0, turn(120)[:30], FAN)
    chords = ball_chords(*design_rays(turn(120)[:30], bins=200, bin_size=0.9, **FAN), (0, 0), 40)
    with pytest.raises(osp.InputError, match="half turn"):
        osp.estimate_offset(osp.Scan(quarter, [0.02 * chords]))
