"""
Coming from R
=============

Calls to msm, ctmcd and markovchain beside their pymarkovnp counterparts, with the numbers side by side. The R code
runs as you read, so this page needs R with those packages, and rpy2. To stay in R, use the R package ``markovnp``;
:doc:`/r-bridge` shows it, and :doc:`/msm` maps each argument and function of msm to ours.
"""

# %%
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymarkovnp as mnp
import r_compat

if not r_compat.available("msm", "expm", "ctmcd", "markovchain"):
    print("This vignette needs R with msm, expm, ctmcd and markovchain, and rpy2. See: python -m r_compat")
    sys.exit(0)

from rpy2.robjects import globalenv, r

output = Path("output")
output.mkdir(exist_ok=True)


def side_by_side(title: str, labels: list[str], ours: object, r_code: str) -> None:
    """Print our numbers beside those of an R expression."""
    table = pd.DataFrame({"pymarkovnp": np.ravel(ours), "R": list(r(f"as.numeric({r_code})"))}, index=labels)
    table["difference"] = [f"{gap:.0e}" for gap in (table["pymarkovnp"] - table["R"]).abs()]
    print(f"\n{title}\n{table.to_string(float_format='{:.5f}'.format)}")


# %%
# msm: a chain in continuous time
# -------------------------------
#
# ``cav`` follows 622 heart transplant patients through three grades of vasculopathy, and death. msm takes the possible
# moves and their starting values as one matrix. Here they are that matrix or a list of pairs, and only its zeros count.

r("""
suppressMessages(library(msm))
Q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), c(0, 0, 0, 0))
fit <- msm(state ~ years, subject = PTNUM, data = cav, qmatrix = Q, deathexact = 4)
""")

cav = r_compat.dataset("msm", "cav")
allowed = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
setting = {"subject": "PTNUM", "time": "years", "allowed": allowed, "exact_entry": 4}
fit = mnp.PanelMarkov.from_formula("state ~ 1", cav, **setting).fit()

moves = [f"{a} -> {b}" for a, b in allowed]
side_by_side("-2 log L", [""], -2 * fit.llf, "fit$minus2loglik")
side_by_side("Rates", moves, fit.rates()["estimate"], 't(qmatrix.msm(fit, ci = "none"))[t(Q) > 0]')
side_by_side(
    "Five years after state 1", list("1234"), fit.transition_matrix(horizon=5).loc[1], "pmatrix.msm(fit, t = 5)[1, ]"
)
side_by_side("Mean stays", list("123"), fit.sojourn_times()["estimate"][:3], "sojourn.msm(fit)$estimates")

# %%
# The differences are where msm's optimiser stops by default. The intervals differ by design. msm's are symmetric
# in the log rate; ours are score intervals, which allow for dependence among one patient's visits. They part most for
# a rate that is poorly determined, such as 2 -> 4.

side_by_side("Upper 95% limits of the rates", moves, fit.rates()["upper"], "t(qmatrix.msm(fit)$U)[t(Q) > 0]")

# %%
# msm: covariates
# ---------------
#
# msm's covariates act log-linearly on the rates. That model is ``AdditiveMarkov`` without shrinking, and
# ``rate_ratios()`` is ``hazard.msm()``. With ``s()``, each rate may bend. To keep msm quick, the donor's age acts
# here on a simpler chain: well, ill or dead.

simple = cav.assign(state=cav["statemax"].map({1: 1, 2: 2, 3: 2, 4: 3}), decades=cav["dage"] / 10)
globalenv["simple"] = r_compat.to_r(simple)
r("""
Q3 <- rbind(c(0, 0.1, 0.05), c(0, 0, 0.2), c(0, 0, 0))
by_age <- msm(state ~ years, subject = PTNUM, data = simple, qmatrix = Q3, deathexact = 3, covariates = ~ decades)
""")

setting = {"subject": "PTNUM", "time": "years", "allowed": [(1, 2), (1, 3), (2, 3)], "exact_entry": 3}
linear = mnp.AdditiveMarkov.from_formula("state ~ decades", simple, **setting).fit(shrink=False, cov_type="model")
ratios = linear.rate_ratios()
moves = ["1 -> 2", "1 -> 3", "2 -> 3"]
side_by_side("Rate ratios for ten years", moves, ratios["estimate"], "hazard.msm(by_age)$decades[, 1]")
side_by_side("Their upper 95% limits", moves, ratios["upper"], "hazard.msm(by_age)$decades[, 3]")

# %%
decades = np.linspace(1.2, 5.2, 21)
smooth = mnp.AdditiveMarkov.from_formula("state ~ s(decades)", simple, **setting).fit()
band = smooth.conf_band(decades, horizon=5).query("from_state == 1 and to_state == 1")
staying = r("function(x) sapply(x, function(a) pmatrix.msm(by_age, t = 5, covariates = list(decades = a))[1, 1])")
_, ax = plt.subplots(layout="constrained")
ax.fill_between(10 * decades, band["lower"], band["upper"], alpha=0.2, label="95% band")
ax.plot(10 * decades, band["estimate"], label="pymarkovnp, smoothing chosen from the data")
ax.plot(10 * decades, list(staying(r_compat.to_r(decades))), "--", label="msm, log-linear")
ax.set(xlabel="Donor's age", ylabel="Chance of being well after five years")
ax.legend()
plt.savefig(output / "coming_from_r.png", dpi=120)

# %%
# ctmcd: a generator from a one-year matrix
# -----------------------------------------
#
# ``tm_abs`` counts a year's changes of credit rating. The logarithm of its matrix has negative rates, and ctmcd's
# diagonal adjustment is our ``"diagonal"``. Its ``"WA"`` keeps the diagonal fixed, and so differs from our
# ``"weighted"``.

r("""
suppressMessages(library(ctmcd))
data(tm_abs)
P <- rbind((tm_abs / rowSums(tm_abs))[1:7, ], D = c(rep(0, 7), 1))
""")

counts = r_compat.dataset("ctmcd", "tm_abs")
counts.loc["D", "D"] = 1
log = mnp.linalg.logm(counts.div(counts.sum(axis=1), axis=0))
for ours, theirs in (("diagonal", "DA"), ("weighted", "WA")):
    rates = mnp.linalg.regularize(log, ours).loc["C"]
    side_by_side(f"Rates from C: {ours}, {theirs}", list(counts), rates, f'gm(P, te = 1, method = "{theirs}")$par[7, ]')

# %%
# markovchain: one sequence in discrete time
# ------------------------------------------
#
# ``rain`` has 1,096 days of rainfall on Alofi, in three classes. One path is a panel with no subject column.

r("""
suppressMessages(library(markovchain))
data(rain)
chain <- markovchainFit(rain$rain)$estimate
""")

rain = r_compat.dataset("markovchain", "rain")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", mnp.ReliabilityWarning)
    weather = mnp.PanelMarkov.from_formula("rain ~ 1", rain.assign(day=range(len(rain))), None, "day").fit()

classes = [str(state) for state in weather.states]
steps = [f"{a} -> {b}" for a in classes for b in classes]
side_by_side("One-step matrix", steps, weather.transition_matrix(), "t(chain@transitionMatrix)")
side_by_side("Stationary law", classes, weather.stationary_distribution()["estimate"], "steadyStates(chain)")

# %%
# A report for a reviewer, and a file for a colleague
# ---------------------------------------------------
#
# ``cross_check`` does such comparisons for any fit. ``save_rds`` writes a plain list that ``readRDS`` opens without
# Python.

print(r_compat.cross_check(fit).summary())
r_compat.save_rds(fit, output / "cav.rds")
print(r('round(readRDS("output/cav.rds")$generator, 4)'))
