"""Installations and programs unlike the developer's, each in a process of its own."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT, write_scan

import odl_spectral as osp

pytestmark = pytest.mark.slow  # each process imports the libraries anew

PROJECT = "from helpers import small_model; model = small_model(); data = model(model.domain.one()); "


def run(code, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])} | variables
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_everything_but_its_back_ends_works_without_astra():
    code = "import sys; sys.modules['astra'] = None; import odl_spectral as osp, pytest; " + PROJECT
    code += "print(pytest.raises(osp.InputError, osp.SpectralModel, model.space, ['water'], model.channels, "
    assert "install astra-toolbox" in run(code + "backend='astra_cpu').value)")


def test_the_package_runs_with_nowhere_to_cache_its_kernels():
    code = "import numba.core.caching as c; c.CacheImpl._locator_classes.clear(); " + PROJECT
    assert float(run(code + "print(data[0].data.max())")) > 1


def test_a_projection_leaves_the_start_method_open():
    code = PROJECT + "import multiprocessing as m; m.set_start_method('spawn'); print(m.get_start_method())"
    assert run(code).strip() == "spawn"


def test_a_reader_that_has_seen_enough_causes_no_traceback(tmp_path):
    command = [sys.executable, "-m", "odl_spectral", "check", write_scan(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 141


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, xraydb ignores XDG_CONFIG_HOME")
def test_a_users_own_list_of_materials_is_saved_whole_and_its_mistakes_are_named(tmp_path):
    listing = tmp_path / "xraydb" / "materials.dat"
    listing.parent.mkdir()
    listing.write_text("kapton | 2.5 | polymer | C22 H10 N2 O5\n")
    code = "import odl_spectral as osp; from helpers import small_model; m = small_model(); "
    code += "m = osp.SpectralModel(m.space, ['kapton', 'bone'], m.channels); "
    run(
        code + f"osp.save_scan(osp.Scan(m, m.range.zero()), {str(tmp_path / 'a.toml')!r})",
        XDG_CONFIG_HOME=str(tmp_path),
    )
    assert osp.load_scan(tmp_path / "a.toml").model.materials[0].density == 2.5
    listing.write_text("kapton | dense | polymer | C22 H10 N2 O5\n")
    code = "import odl_spectral as osp, pytest; print(pytest.raises(osp.InputError, osp.Material, 'kapton').value)"
    assert "materials.dat" in run(code, XDG_CONFIG_HOME=str(tmp_path))
