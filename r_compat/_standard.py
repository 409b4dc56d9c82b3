"""What ``python -m r_compat`` does: list what is installed, and run a standard check of each model."""

import argparse
import platform
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import pymarkovnp as mnp
from pymarkovnp._door import collect_warnings
from r_compat._cross_check import cross_check
from r_compat._files import dataset
from r_compat._logm import check_logm
from r_compat._report import CheckReport, outcome
from r_compat._session import missing_packages, problem, versions
from r_compat._versions import install_rpy2

PACKAGES = ("expm", "msm", "ctmcd", "markovchain", "mgcv")
_FOR_CHAINS = ("expm", "msm", "markovchain")
_FAILED = 1
_NOT_INSTALLED = 2


def _logarithms() -> CheckReport:
    generator = np.array([[-1.0, 1.0], [2.0, -2.0]])
    return check_logm([mnp.linalg.expm(generator), mnp.linalg.expm(1e-3 * generator), [[0.2, 0.8], [0.9, 0.1]]])


def _cav() -> CheckReport:
    allowed = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    model = mnp.PanelMarkov.from_formula("state ~ 1", dataset("msm", "cav"), "PTNUM", "years", allowed=allowed)
    return cross_check(model.fit())


def _psor() -> CheckReport:
    visits = dataset("msm", "psor")
    allowed = [(1, 2), (2, 3), (3, 4)]
    model = mnp.AdditiveMarkov.from_formula("state ~ C(hieffusn)", visits, "ptnum", "months", allowed=allowed)
    return cross_check(model.fit())


def _roots() -> CheckReport:
    model = mnp.PanelMarkov.from_formula("region ~ 1", mnp.datasets.banknotes(1000), "note", "week")
    return cross_check(model.fit(method="root", regularization="diagonal"))


def _fossils() -> CheckReport:
    model = mnp.InhomogeneousMarkov.from_formula("present ~ time", mnp.datasets.fossil_record())
    return cross_check(model.fit(bandwidth=0.8, pair_bandwidth=1.6))


def _series(model: str, formula: str) -> Callable[[], CheckReport]:
    def check() -> CheckReport:
        series = mnp.datasets.simulate_mckeague_zhang(seed=0)
        return cross_check(getattr(mnp, model).from_formula(formula, series).fit())

    return check


# Each check, with the R packages that it needs.
CHECKS = {
    "logm: an ordinary matrix, one near the identity, one with none": (_logarithms, ("expm",)),
    "PanelMarkov: likelihood on msm's cav": (_cav, _FOR_CHAINS),
    "PanelMarkov: root estimator on simulated banknotes": (_roots, (*_FOR_CHAINS, "ctmcd")),
    "AdditiveMarkov: a factor on msm's psor": (_psor, _FOR_CHAINS),
    "InhomogeneousMarkov: the fossil record": (_fossils, ("expm",)),
    "CumulativeRegressogram: a simulated series": (_series("CumulativeRegressogram", "x ~ lag(x)"), ()),
    "TransitionDistribution: the same": (_series("TransitionDistribution", "x ~ lag(x)"), ()),
    "StationaryDensity: the same": (_series("StationaryDensity", "x ~ 1"), ()),
    "TransitionDensity: the same": (_series("TransitionDensity", "x ~ lag(x)"), ("mgcv",)),
}


def _run_checks(missing: list[str], verbose: bool) -> bool:
    """Run the checks whose packages are installed. Tell whether all of those passed."""
    passed = True
    for name, (check, needs) in CHECKS.items():
        print(name, flush=True)
        if set(needs) & set(missing):
            print("    not run")
            continue
        with collect_warnings():
            report = check()
        passed &= report.ok
        print(f"{report.summary()}\n" if verbose or not report.ok else f"    {outcome(report)}")
    return passed


def _check_installation(verbose: bool) -> int:
    print(f"{'Python':<12} {platform.python_version()}")
    print(f"{'pymarkovnp':<12} {mnp.__version__}")
    if reason := problem():
        print(f"\n{reason}")
        return _NOT_INSTALLED
    found = versions(*PACKAGES)
    for name, version in found.items():
        print(f"{name:<12} {version or 'not installed'}")
    print()
    missing = [name for name in PACKAGES if found[name] is None]
    passed = _run_checks(missing, verbose)
    if missing:
        print(f"\n{missing_packages(*missing)}")
    if not passed:
        return _FAILED
    return _NOT_INSTALLED if missing else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if all checks pass, 1 if one fails, and 2 if something is not installed."""
    parser = argparse.ArgumentParser("python -m r_compat", description="Check pymarkovnp against R.")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("-v", "--verbose", action="store_true", help="print each check's full report")
    choice.add_argument("--install-rpy2", action="store_true", help="replace rpy2 by the version that suits this R")
    choice.add_argument("--r-package", action="store_true", help="print the R package's folder, for R CMD INSTALL")
    options = parser.parse_args(arguments)
    if options.install_rpy2:
        return install_rpy2()
    if options.r_package:
        print(Path(__file__).with_name("markovnp"))
        return 0
    return _check_installation(options.verbose)
