"""What ``python -m r_compat`` does: list what is installed, and run a standard check of each model."""

import argparse
import platform
import warnings
from collections.abc import Callable, Sequence

import numpy as np

import pymarkovnp as mnp
from r_compat._cross_check import cross_check
from r_compat._files import dataset
from r_compat._logm import check_logm
from r_compat._report import CheckReport
from r_compat._session import missing_packages, problem, versions

PACKAGES = ("expm", "msm", "ctmcd", "markovchain")


def _logarithms() -> CheckReport:
    generator = np.array([[-1.0, 1.0], [2.0, -2.0]])
    return check_logm([mnp.linalg.expm(generator), mnp.linalg.expm(1e-3 * generator), [[0.2, 0.8], [0.9, 0.1]]])


def _cav() -> CheckReport:
    allowed = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    return cross_check(
        mnp.PanelMarkov.from_formula("state ~ 1", dataset("msm", "cav"), "PTNUM", "years", allowed=allowed).fit()
    )


def _roots() -> CheckReport:
    model = mnp.PanelMarkov.from_formula("region ~ 1", mnp.datasets.banknotes(1000), "note", "week")
    return cross_check(model.fit(method="root", regularization="diagonal"))


def _fossils() -> CheckReport:
    model = mnp.InhomogeneousMarkov.from_formula("present ~ time", mnp.datasets.fossil_record())
    return cross_check(model.fit(bandwidth=0.8, pair_bandwidth=1.6))


def _series(model: str, formula: str) -> Callable[[], CheckReport]:
    return lambda: cross_check(
        getattr(mnp, model).from_formula(formula, mnp.datasets.simulate_mckeague_zhang(seed=0)).fit()
    )


# Each check, with the R packages that it needs.
CHECKS = {
    "logm: an ordinary matrix, one near the identity, one with none": (_logarithms, PACKAGES[:1]),
    "PanelMarkov: likelihood on msm's cav": (_cav, ("expm", "msm", "markovchain")),
    "PanelMarkov: root estimator on simulated banknotes": (_roots, PACKAGES),
    "InhomogeneousMarkov: the fossil record": (_fossils, PACKAGES[:1]),
    "CumulativeRegressogram: a simulated series": (_series("CumulativeRegressogram", "x ~ lag(x)"), ()),
    "TransitionDistribution: the same": (_series("TransitionDistribution", "x ~ lag(x)"), ()),
    "StationaryDensity: the same": (_series("StationaryDensity", "x ~ 1"), ()),
    "TransitionDensity: the same": (_series("TransitionDensity", "x ~ lag(x)"), ()),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if all checks pass, 1 if one fails, and 2 if something is not installed."""
    parser = argparse.ArgumentParser("python -m r_compat", description="Check pymarkovnp against R.")
    parser.add_argument("-v", "--verbose", action="store_true", help="print each check's full report")
    verbose = parser.parse_args(arguments).verbose
    print(f"{'Python':<12} {platform.python_version()}\n{'pymarkovnp':<12} {mnp.__version__}")
    if reason := problem():
        print(f"\n{reason}")
        return 2
    found = versions(*PACKAGES)
    print(*(f"{name:<12} {version or 'not installed'}" for name, version in found.items()), "", sep="\n")
    missing, failed = [name for name in PACKAGES if found[name] is None], False
    for name, (check, needs) in CHECKS.items():
        if set(needs) & set(missing):
            print(f"{name}\n    not run")
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mnp.MarkovWarning)
            report = check()
        failed |= not report.ok
        print(
            name,
            f"{report.summary()}\n" if verbose or not report.ok else f"    {report._outcome()}",
            sep="\n",
            flush=True,
        )
    if missing:
        print(f"\n{missing_packages(*missing)}")
    return 1 if failed else 2 if missing else 0
