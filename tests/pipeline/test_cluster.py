"""On a Dask cluster whose workers are threads of this process, which starts at once."""

from unittest import mock

import distributed
import pytest
from helpers import DISC, FAN, HIGH, LOW, relative_error, small_stack, turn

import odl_spectral as osp
from odl_spectral._pipeline import shares

BRIEF = {"iterations": 15, "tolerance": 0}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(processes=False, protocol="tcp", **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


def test_a_stack_equals_that_of_one_process(client):
    stack = small_stack()
    assert osp.reconstruct(stack, client=client, **BRIEF).basis == osp.reconstruct(stack, **BRIEF).basis


def test_a_volume_whose_views_are_shared_equals_that_of_one_process(client, monkeypatch):
    rays = osp.cone_geometry(turn(24), **FAN, bins=20, bin_size=8.5, rows=4)
    channels = [osp.Channel(rays, spectrum) for spectrum in (LOW, HIGH)]
    model = osp.SpectralModel(osp.image_space((12, 12, 2), 8.0), ["water", "bone"], channels)
    scan = osp.simulate(model, DISC, photons=1e5)
    monkeypatch.setattr(shares, "_LEAST_WORK", 0)
    with mock.patch.object(shares, "_views_of_share", side_effect=shares._views_of_share) as dealt:
        spread = osp.reconstruct(scan, client=client, **BRIEF)
    assert dealt.call_count == 2
    assert relative_error(spread.basis, osp.reconstruct(scan, **BRIEF).basis) < 1e-4


@pytest.mark.parametrize(("views", "count"), [(24, 2), (90, 4), (37, 3), (8, 8)])
def test_each_view_is_in_one_share_and_no_share_is_empty(views, count):
    dealt = [shares._views_of_share(views, share, count).tolist() for share in range(count)]
    assert sorted(sum(dealt, [])) == list(range(views)) and all(dealt)
