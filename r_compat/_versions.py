"""Which rpy2 suits which R, and the command that installs it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

# From 3.6.7, rpy2 calls R_getVar, which came with R 4.5. R 4.6 in turn needs that rpy2.
_FIRST_R_WITH_GETVAR = (4, 5)
_FOR_NEWER_R = ("rpy2>=3.6.7",)
# rpy2 puts no upper limit on its own two parts, so they are pinned with it.
_FOR_OLDER_R = ("rpy2==3.6.6", "rpy2-rinterface==3.6.5", "rpy2-robjects==3.6.4")
_PARTS = ("rpy2", "rpy2-rinterface", "rpy2-robjects")
_SECONDS_TO_ANSWER = 30


def r_version() -> tuple[int, ...] | None:
    """The version of the R that rpy2 would start, found without rpy2. None if it names no release."""
    home = os.environ.get("R_HOME")
    program = shutil.which("R", path=Path(home) / "bin" if home else None)
    if program is None:
        return None
    try:
        done = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=_SECONDS_TO_ANSWER)
    except (OSError, subprocess.SubprocessError):
        return None
    found = re.search(r"R version (\d+)\.(\d+)\.(\d+)", done.stdout + done.stderr)
    return None if found is None else tuple(map(int, found.groups()))


def pip_commands(version: tuple[int, ...] | None) -> list[list[str]]:
    """The arguments of pip that put in the right rpy2; for an unknown R, the newest.

    The old one goes first, since upgrading from 3.5 would delete files of the new parts. The cache is passed
    over, since it may hold a build for another R.
    """
    is_older = version is not None and version < _FIRST_R_WITH_GETVAR
    wanted = _FOR_OLDER_R if is_older else _FOR_NEWER_R
    return [["uninstall", "-y", *_PARTS], ["install", "--no-cache-dir", *wanted]]


def _quoted(word: str) -> str:
    return f'"{word}"' if re.search(r"[\s<>]", word) else word


def remedy() -> str:
    """The exact commands for this Python and the R that is installed."""
    version = r_version()
    which = "R 4.5 or later" if version is None else "R " + ".".join(map(str, version))
    lines = [" ".join(map(_quoted, [sys.executable, "-m", "pip", *words])) for words in pip_commands(version)]
    return "\n    ".join([f"For {which}, run `python -m r_compat --install-rpy2`, which does this:", *lines])


def install_rpy2() -> int:
    """Run those commands. Return pip's exit status."""
    for words in pip_commands(r_version()):
        if status := subprocess.run([sys.executable, "-m", "pip", "--quiet", *words]).returncode:
            return status
    return 0
