"""Installations and programs unlike the developer's, each in a process of its own."""

import os
import subprocess
import sys

from helpers import ROOT, write_scan

PROJECT = "from helpers import small_model; model = small_model(); data = model(model.domain.one()); "


def run(code, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")} | variables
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
