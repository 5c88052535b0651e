"""Where the pixels of a TIFF lie."""

import numpy as np
import pytest
import tifffile

import odl_spectral as osp


@pytest.mark.parametrize("shape", [(5, 4), (5, 4, 3)])
def test_a_tiff_has_x_to_the_right_y_up_and_the_pixel_size(tmp_path, shape):
    image = osp.image_space(shape, (0.5, 0.25, 2.0)[: len(shape)], dtype="float64").element(
        lambda p: p[0] + 10 * p[1] + 100 * sum(p[2:])
    )
    osp.save_tiff(image, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        pages, metadata = file.asarray(), file.imagej_metadata
        assert file.pages[0].resolution == (2, 4) and metadata["unit"] == "mm"
    assert pages.dtype == np.float32 and pages.shape == shape[::-1]
    assert np.diff(pages, axis=-1) == pytest.approx(0.5) and np.diff(pages, axis=-2) == pytest.approx(-2.5)
    assert len(shape) == 2 or (metadata["spacing"] == 2 and np.diff(pages, axis=0) == pytest.approx(200))
