"""
A species through time: Hall and Bura's fossil record
=====================================================

At 83 dated horizons in the Dominican Republic, the bryozoan *Metrarabdotos lacrymosum* was either found or not.
This vignette redraws the two figures of Hall and Bura (2004), and then shows what the package adds to them.
"""

# %%
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymarkovnp as mnp

output = Path("output")
output.mkdir(exist_ok=True)

fossil = mnp.datasets.fossil_record()
model = mnp.InhomogeneousMarkov.from_formula("present ~ time", fossil)
res = model.fit(bandwidth=0.8, pair_bandwidth=1.6)  # the paper's; fit() alone chooses them
print(res.state_probabilities([-8, -7, -6, -5, -4, -3]).round(4))

# %%
# Figure 1: the probability of presence
# -------------------------------------
#
# The paper cuts the record into six blocks, runs a homogeneous chain in each, and draws percentiles of 500 refitted
# curves. Panel (b) first flips one simulated state in ten. Percentile bands follow the blocks rather than the true
# curve, and the package warns of that; here the warning is silenced.

times = np.linspace(-8, -1.85, 100)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
with warnings.catch_warnings(action="ignore", category=mnp.ReliabilityWarning):
    for ax, error_rate, title in zip(axes, (0.0, 0.1), ("(a) As recorded", "(b) With 10% errors"), strict=True):
        for alpha, style in ((0.2, ":"), (0.1, "-."), (0.05, "--")):
            band = res.conf_int(times, alpha, blocks=6, error_rate=error_rate, percentile=True).query("state == 1")
            ax.plot(times, band["lower"], style, color="C0", linewidth=1, label=f"{1 - alpha:.0%}")
            ax.plot(times, band["upper"], style, color="C0", linewidth=1)
        ax.plot(times, band["estimate"], color="black")
        ax.set(title=title, xlabel="Millions of years")
axes[0].set_ylabel("Probability of presence")
axes[0].legend(frameon=False, loc="lower center")
figure.savefig(output / "inhomogeneous_figure1.png")

# %%
# Figure 2: transition probabilities from 7.9 million years ago
# -------------------------------------------------------------
#
# The dual-state estimator, with 70% percentile bands.

with warnings.catch_warnings(action="ignore", category=mnp.ReliabilityWarning):
    bands = res.transition_band(-7.9, times[times > -7.9], "dual", alpha=0.3, blocks=6, percentile=True)
names = {0: "absent", 1: "present"}
figure, axes = plt.subplots(2, 2, figsize=(8, 6), sharex=True, sharey=True, layout="constrained")
for (origin, destination), band in bands.groupby(["from_state", "to_state"]):
    ax = axes[origin, destination]
    ax.plot(band["time"], band["estimate"], color="black")
    ax.plot(band["time"], band[["lower", "upper"]], "--", color="C0", linewidth=1)
    ax.set_title(f"From {names[origin]} to {names[destination]}")
figure.supxlabel("Millions of years")
figure.savefig(output / "inhomogeneous_figure2.png")

# %%
# How much of the curve is real?
# ------------------------------
#
# The default band holds the whole true curve with 95% confidence. It has room for a flat line, and the test finds no
# evidence that the transition law changed: 83 observations say little.

res.plot().figure.savefig(output / "inhomogeneous_band.png")
print(res.summary())

# %%
# Near times need the likelihood
# ------------------------------
#
# This chain keeps its state on 95% of days. The dual-state estimator averages over two overlapping windows, so its
# rows are nearly equal whatever the persistence. The default method works from consecutive pairs.

days = pd.date_range("2010-01-01", periods=5000)
switches = np.random.default_rng(0).random(len(days)) < 0.05
machine = pd.DataFrame({"day": days, "mode": np.where(switches.cumsum() % 2, "busy", "idle")})
daily = mnp.InhomogeneousMarkov.from_formula("mode ~ day", machine).fit()
print(daily.transition_matrix("2016-06-01", "2016-06-02").round(3))
with warnings.catch_warnings(record=True, action="always") as caught:
    print(daily.transition_matrix("2016-06-01", "2016-06-02", method="dual").round(3))
print(caught[0].message)
print(daily.simulate(days[:5], start="idle", seed=1))

# %%
# Records watched without a break
# -------------------------------
#
# With ``end=``, each row is a spell. These 20 records come from the second process of the paper's section 4.1.

spells = mnp.datasets.simulate_hall_bura(process=2, delta=0.02, observed="spells", n_subjects=20, seed=0)
watched = mnp.InhomogeneousMarkov.from_formula("state ~ time", spells, subject="subject", end="end").fit()
print(watched.generator(0.5).round(1))
print(watched.homogeneity_test().summary())
watched.plot().figure.savefig(output / "inhomogeneous_spells.png")
