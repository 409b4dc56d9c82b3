"""Starting R, doing without it, and the command line."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import r_compat
from r_compat import _session, _standard, _versions

ROOT = Path(r_compat.__file__).parents[1]
WITHOUT_R = """
import sys, runpy, r_compat
assert "rpy2" not in sys.modules and r_compat.available() is False
try:
    r_compat.logm([[1.0]])
except r_compat.RError as error:
    print("raised:", error)
runpy.run_module("r_compat", run_name="__main__")
"""
IN_A_THREAD = """
import sys, warnings, concurrent.futures, r_compat
assert "rpy2" not in sys.modules
warnings.simplefilter("error")
with concurrent.futures.ThreadPoolExecutor(1) as pool:
    print(pool.submit(r_compat.dataset, "datasets", "iris").result().shape)
print(r_compat.dataset("datasets", "iris").shape)
"""


def python(code, **environment):
    variables = {name: value for name, value in os.environ.items() if name != "R_HOME"} | environment
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=variables, cwd=ROOT, timeout=200
    )


@pytest.mark.skipif(os.name == "nt", reason="on Windows, R is found through the registry")
def test_without_r_there_is_one_message(tmp_path):
    done = python(WITHOUT_R, PATH=str(tmp_path))
    assert (done.returncode, done.stderr) == (2, "")
    assert "raised: R was not found. Install R" in done.stdout and done.stdout.count("R was not found") == 2


def test_a_wrong_r_home_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("R_HOME", str(tmp_path))
    assert "holds no R" in _session._start.__wrapped__()


def test_a_missing_or_unfitting_rpy2_is_named(tmp_path, monkeypatch):
    (tmp_path / "library" / "base").mkdir(parents=True)
    monkeypatch.setenv("R_HOME", str(tmp_path))
    monkeypatch.setitem(sys.modules, "rpy2", None)
    assert _session._start.__wrapped__().startswith("rpy2 is not installed. For R")
    (tmp_path / "rpy2.py").write_text("raise ImportError('undefined symbol: R_getVar')")
    monkeypatch.delitem(sys.modules, "rpy2")
    monkeypatch.syspath_prepend(tmp_path)
    message = _session._start.__wrapped__()
    assert "does not load with this R" in message and "R_getVar" in message and "-m pip install" in message


@pytest.mark.skipif(os.name == "nt", reason="the stand-in for R is a shell script")
@pytest.mark.parametrize(
    ("banner", "named", "wanted"),
    [
        ("R version 4.2.2 Patched (2022-11-10)", "R 4.2.2", "rpy2==3.6.6 rpy2-rinterface==3.6.5"),
        ("R version 4.4.3 (2025-02-28)", "R 4.4.3", "rpy2==3.6.6 rpy2-rinterface==3.6.5"),
        ("R version 4.5.0 (2025-04-11)", "R 4.5.0", '"rpy2>=3.6.7"'),
        ("R version 4.10.1", "R 4.10.1", '"rpy2>=3.6.7"'),
        ("R Under development (unstable)", "R 4.5 or later", '"rpy2>=3.6.7"'),
    ],
)
def test_the_remedy_suits_the_installed_r(banner, named, wanted, tmp_path, monkeypatch):
    program = tmp_path / "bin" / "R"
    program.parent.mkdir()
    program.write_text(f"#!/bin/sh\necho '{banner}'\n")
    program.chmod(0o755)
    monkeypatch.setenv("R_HOME", str(tmp_path))
    heading, uninstall, install = _versions.remedy().splitlines()
    assert heading.startswith(f"For {named},") and "pip uninstall" in uninstall
    assert sys.executable in install and wanted in install


@pytest.mark.r
def test_r_starts_in_a_thread_other_than_the_main_one():
    done = python(IN_A_THREAD)
    assert (done.returncode, done.stdout, done.stderr) == (0, "(150, 5)\n(150, 5)\n", "")


@pytest.mark.r
def test_the_command_lists_versions_and_passes(capsys):
    assert _standard.main([]) == 0
    printed = capsys.readouterr().out
    assert printed.count("    passed") == len(_standard.CHECKS) and "markovchain" in printed


@pytest.mark.r
def test_the_command_names_missing_packages_once(capsys, monkeypatch):
    monkeypatch.setattr(_standard, "PACKAGES", ("expm", "absent", "gone"))
    monkeypatch.setattr(_standard, "CHECKS", {"needs one": (None, ("absent",))})
    assert _standard.main([]) == 2
    printed = capsys.readouterr().out
    assert "not run" in printed and printed.count('install.packages(c("absent", "gone"))') == 1


@pytest.mark.r
def test_starting_r_leaves_the_library_path_of_child_processes_alone():
    show = [sys.executable, "-c", "import os, ssl; print(os.environ.get('LD_LIBRARY_PATH'))"]
    code = (
        f"import r_compat, subprocess as s; s.run({show}); assert r_compat.available('msm'); s.run({show}, check=True)"
    )
    clean = {name: value for name, value in os.environ.items() if name != "LD_LIBRARY_PATH"}
    done = subprocess.run([sys.executable, "-c", code], env=clean, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["None", "None"]
