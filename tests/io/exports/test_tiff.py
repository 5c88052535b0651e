"""Images as TIFF files for ImageJ."""

import numpy as np
import pytest
import tifffile

import odl_spectral as osp


def test_pages_go_up_in_z_and_show_x_to_the_right_and_y_up(tmp_path):
    volume = osp.image_space((5, 4, 2), (0.5, 0.25, 3.0)).zero()
    volume.data[3, 0, 1] = 7
    osp.save_tiff(volume, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert np.argwhere(file.asarray() == 7).tolist() == [[1, 3, 3]]
        assert file.pages.first.resolution == (2, 4)
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("mm", 3)


def test_a_plain_array_is_refused_since_it_has_no_pixel_size(tmp_path):
    with pytest.raises(osp.InputError, match="one ODL image"):
        osp.save_tiff(np.zeros((4, 4)), tmp_path / "a.tif")
