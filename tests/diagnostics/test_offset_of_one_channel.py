"""A centre of rotation that differs between two voltages, as when the focal spot moves."""

import re

import numpy as np
import pytest
from diagnostics.scans import BODY, scanner

import odl_spectral as osp

BIN = 1.7


def scan_with_offsets(*offsets):
    data = [osp.simulate(scanner(offset=mm), BODY, rays_per_cell=2).data[n] for n, mm in enumerate(offsets)]
    return osp.Scan(scanner(), data)


@pytest.mark.parametrize("wrong", [0, 1])
def test_the_advice_names_the_channel_whether_it_is_the_brighter_one_or_not(wrong):
    with pytest.warns(osp.SpectralWarning):
        result = osp.reconstruct(scan_with_offsets(*1.5 * BIN * np.eye(2)[wrong]), "two-step")
    assert "misalignment" not in [finding.kind for finding in result.findings]
    pattern = rf"offset of channel {wrong + 1} .* set detector.offset = (\S+) under its \[\[channel\]\]"
    assert float(re.search(pattern, result.findings[0].text)[1]) == pytest.approx(1.5 * BIN, abs=0.1 * BIN)


@pytest.mark.parametrize(("offsets", "expected"), [((0, 2.5), (0, 2.5)), ((2.2, 2.6), (2.4, 2.4))])
def test_auto_keeps_offsets_apart_only_if_they_clearly_differ(tmp_path, offsets, expected):
    path = tmp_path / "scan.toml"
    osp.save_scan(scan_with_offsets(*offsets), path)
    path.write_text(path.read_text().replace("offset = 0.0", 'offset = "auto"'))
    found = [channel.geometry.det_partition.mid_pt[0] for channel in osp.load_scan(path).model.channels]
    assert found == pytest.approx(expected, abs=0.05 * BIN)
    assert (found[0] == found[1]) == (expected[0] == expected[1])
