"""The command as ``python -m odl_spectral``."""

import runpy
import sys

import pytest


def test_it_runs_the_command_and_exits_with_its_status(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", ["odl_spectral", "check", str(tmp_path / "absent.toml")])
    with pytest.raises(SystemExit) as stopped:
        runpy.run_module("odl_spectral", run_name="__main__")
    assert stopped.value.code == 2
    assert "absent.toml" in capsys.readouterr().err
