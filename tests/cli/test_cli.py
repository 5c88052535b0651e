import subprocess
import sys
import time

import matplotlib.image
import pytest
import tifffile
from helpers import small_stack, write_scan

import odl_spectral as osp
from odl_spectral._cli.main import main

BRIEF = ["--iterations", "30", "--tolerance", "0"]
PICTURES = {"basis.png", "monochromatic.png", "convergence.png", "residual.png"}


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.mark.slow
def test_the_demo_writes_a_scan_a_result_and_pictures(tmp_path, capsys):
    assert run("demo", "-o", tmp_path) == 0
    result, scan = osp.load_result(tmp_path / "result.h5"), osp.load_scan(tmp_path / "scan.toml")
    truth = osp.Monochromatic(scan.model, 70)(osp.paper_phantom("de472").basis(result.space))
    assert result.converged and (result.monochromatic(70) - truth).norm() < 0.02 * truth.norm()
    assert all(matplotlib.image.imread(tmp_path / name).std() > 0.05 for name in PICTURES)
    assert "reconstructing" in capsys.readouterr().err


@pytest.mark.slow
def test_printed_bounds_can_be_given_back(tmp_path, capsys):
    path = write_scan(tmp_path)
    assert run("reconstruct", path, "-o", tmp_path / "a", "--weights", "uniform") == 0
    flags = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("bounds")).split()[1:]
    assert run("reconstruct", path, "-o", tmp_path / "b", *flags) == 0
    first, second = (osp.load_result(tmp_path / name / "result.h5").basis for name in "ab")
    assert (first - second).norm() < 0.01 * first.norm()


@pytest.mark.parametrize(
    "options",
    [["--method", "two-step"], ["--method", "ncpd", "--gamma", "9", *BRIEF], ["--iterations", "1", "--tolerance", "0"]],
)
@pytest.mark.slow
def test_a_stack_is_reconstructed_drawn_and_exported(tmp_path, options):
    assert run("reconstruct", write_scan(tmp_path, scan=small_stack()), "-o", tmp_path / "out", *options) == 0
    assert (tmp_path / "out" / "monochromatic.png").exists()
    assert run("export", tmp_path / "out" / "result.h5", "-o", tmp_path, "--energy", 55) == 0
    image = osp.load_result(tmp_path / "out" / "result.h5").monochromatic(55, "HU").data
    assert tifffile.imread(tmp_path / "55keV-HU.tif") == pytest.approx(image.T[:, ::-1], abs=0.01)


def test_a_sweep_writes_every_result_and_one_sheet(tmp_path):
    assert run("sweep", write_scan(tmp_path), "--gamma", 8, 10.5, "-o", tmp_path / "out", *BRIEF) == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"gamma-8.h5", "gamma-10.5.h5", "sweep.png"}


def test_check_prints_what_it_understood(tmp_path, capsys):
    assert run("check", write_scan(tmp_path)) == 0
    text = capsys.readouterr().out
    assert all(
        part in text for part in ("36 views over a full turn", "the rays of channel 1", "48 bins", "memory:", "time:")
    )


def test_mistakes_exit_with_2_and_the_text_of_the_python_error(tmp_path, capsys):
    path = write_scan(tmp_path, "bin_size", "binsize")
    with pytest.raises(ValueError) as error:
        osp.load_scan(path)
    assert run("check", path) == 2 and capsys.readouterr().err == f"odl-spectral: error: {error.value}\n"


def test_output_problems_are_found_before_the_scan_is_even_read(tmp_path, capsys):
    (tmp_path / "result.h5").write_text("precious")
    assert run("reconstruct", "absent.toml", "-o", tmp_path) == 2 and "already exists" in capsys.readouterr().err
    assert run("reconstruct", "absent.toml", "-o", tmp_path / "result.h5" / "x") == 2
    assert "cannot write to the folder" in capsys.readouterr().err
    assert (tmp_path / "result.h5").read_text() == "precious"


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_unbroken_result(tmp_path):
    path = write_scan(tmp_path)
    arguments = ["reconstruct", str(path), "-o", str(tmp_path), "--iterations", "1000", "--tolerance", "0", "--quiet"]
    eager = "import odl_spectral._pipeline.checkpointing as c; c.CHECKPOINT_SECONDS = 0.05"
    eager += "; import odl_spectral.__main__"
    with subprocess.Popen([sys.executable, "-c", eager, *arguments]) as process:
        while process.poll() is None and not (tmp_path / "result.h5.checkpoint" / "0.h5").exists():
            time.sleep(0.005)
        process.kill()
    assert not (tmp_path / "result.h5").exists() and main(arguments) == 0
    unbroken = osp.reconstruct(osp.load_scan(path), iterations=1000, tolerance=0)
    assert osp.load_result(tmp_path / "result.h5").basis == unbroken.basis


def test_reconstruct_writes_what_python_gives_and_says_so(tmp_path, capsys):
    path = write_scan(tmp_path)
    assert run("reconstruct", path, "-o", tmp_path / "out", "--smoothing", 2, "--quiet") == 0
    expected = osp.reconstruct(osp.load_scan(path), smoothing=2)
    assert osp.load_result(tmp_path / "out" / "result.h5").basis == expected.basis
    assert {file.name for file in (tmp_path / "out").iterdir()} == {"result.h5", *PICTURES}
    assert f"converged after {expected.iterations} iterations" in capsys.readouterr().out
