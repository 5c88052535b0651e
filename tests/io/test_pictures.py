import numpy as np
import pytest

from odl_spectral._io.exports.pictures import _hu_window


def object_in_air(bulk, detail, noise):
    image = np.full((100, 100), -1000.0)
    image[30:70, 30:70], image[48:52, 48:52] = bulk, detail
    return image + np.random.default_rng(0).normal(0, noise, image.shape)


def test_a_body_gets_a_soft_tissue_window():
    assert _hu_window(object_in_air(40, 1200, 10)) == pytest.approx((-110, 190), abs=10)


@pytest.mark.parametrize(("bulk", "detail", "noise"), [(3000, 90000, 300), (-900, 0, 3), (700, 1500, 20)])
def test_any_other_object_stands_out_from_air_and_is_not_white(bulk, detail, noise):
    low, high = _hu_window(np.full((9, 9), -1000.0), object_in_air(bulk, detail, noise))
    assert low == -1000 and 0.2 < (bulk - low) / (high - low) < 0.95
