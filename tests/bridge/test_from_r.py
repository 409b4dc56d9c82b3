"""Calls from R: through the R package, whose own tests are in R, and through reticulate alone."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import r_compat
from r_compat import _standard
from r_compat._session import call

ROOT = Path(r_compat.__file__).parents[1]


@pytest.fixture
def run_r(tmp_path):
    """Run a program of R's, with this Python for reticulate and a library of its own."""
    if not (r_compat.available("reticulate", "msm") or os.environ.get("PYMARKOVNP_REQUIRE_R")):
        pytest.skip("the R packages reticulate and msm are not both installed")
    folder = Path(call('function() R.home("bin")'))
    variables = {
        "RETICULATE_PYTHON": sys.executable,
        "PYTHONPATH": str(ROOT),
        "R_LIBS": os.pathsep.join([str(tmp_path), os.environ.get("R_LIBS", "")]),
        "PYMARKOVNP_REQUIRE_R": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }

    def run(program, *arguments):
        command = [folder / program, *arguments]
        done = subprocess.run(command, env=os.environ | variables, cwd=tmp_path, capture_output=True, timeout=600)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    return run


@pytest.fixture
def embedded_python(run_r):
    """Skip where reticulate cannot start this Python at all: 1.28 imports `imp`, which Python 3.12 removed."""
    if sys.version_info >= (3, 12) and call('function() utils::packageVersion("reticulate") <= "1.28"'):
        pytest.skip("this reticulate cannot start Python 3.12 or later")


@pytest.fixture
def package(run_r, tmp_path, capsys):
    """The folder of the R package, once it is installed."""
    assert _standard.main(["--r-package"]) == 0
    folder = Path(capsys.readouterr().out.strip())
    run_r("R", "CMD", "INSTALL", "--no-docs", "--no-byte-compile", "--no-test-load", "-l", tmp_path, folder)
    return folder


@pytest.mark.r
def test_the_r_package_installs_and_passes_its_tests(embedded_python, run_r, package):
    run_r("Rscript", package / "tests" / "models.R")


@pytest.mark.r
def test_a_python_that_does_not_start_is_not_blamed_on_the_package(run_r, package):
    script = 'Sys.setenv(RETICULATE_PYTHON = "absent/python"); cat(try(markovnp::pymarkovnp(), silent = TRUE))'
    assert "could not start Python" in run_r("Rscript", "-e", script)


@pytest.mark.r
def test_a_plain_import_is_safe(embedded_python, run_r):
    run_r("Rscript", Path(__file__).with_name("plain_import.R"))
