import pytest
from helpers import small_scan, write_scan

import odl_spectral as osp


@pytest.fixture(scope="session")
def simulated():
    return small_scan()


@pytest.fixture
def log_data(simulated):
    """The first channel's data, of 36 views and 48 bins, which the scan file names "low.npy"."""
    return simulated.data[0].data.copy()


@pytest.fixture
def load(tmp_path, simulated):
    """A function that loads the small scan's file, after replacing each old text in it by the new one that follows."""

    def load_with(*changes, scan=simulated):
        return osp.load_scan(write_scan(tmp_path, *changes, scan=scan))

    return load_with
