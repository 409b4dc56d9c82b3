"""
Which model suits this series?
==============================

``CumulativeRegressogram`` integrates the conditional mean of a series, and puts a band round the result. Each kind
of autoregression leaves its own shape. This vignette redraws Figures 1 and 2 of McKeague and Zhang (1991), then
tests some models.
"""

# %%
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid

import pymarkovnp as mnp

Path("output").mkdir(exist_ok=True)
rng = np.random.default_rng(0)
means = {
    "linear": lambda x: 0.8 * x,
    "threshold": lambda x: np.where(x > 0, 0.8, -0.3) * x,
    "exponential": lambda x: (0.8 - 1.1 * np.exp(-50 * x**2)) * x,
}


def fit_on_the_papers_bins(n: int, design: str) -> mnp.CumulativeResults:
    """Twelve bins of width 0.05."""
    series = mnp.datasets.simulate_mckeague_zhang(n, design, seed=rng)
    return mnp.CumulativeRegressogram.from_formula("x ~ lag(x)", series).fit(12, (-0.3, 0.3), "width")


# %%
# Figure 1: three shapes
# ----------------------
#
# A linear mean integrates to a parabola. The exponential model flattens its base, and the threshold model rises on
# both sides. The dashed line is Λ*, the true mean averaged over the bins, which the band is for.
#
# The threshold series seldom falls below -0.2, so some of the paper's bins are thin or empty. The package warns of
# that, and we silence it here. An empty bin adds nothing to the estimate or to Λ*, so the dotted Λ runs above both.

x = np.linspace(-0.3, 0.3, 241)
figure, axes = plt.subplots(2, 3, figsize=(12, 7), sharex=True, layout="constrained")
with warnings.catch_warnings(action="ignore", category=mnp.MarkovWarning):
    for row, n in zip(axes, (250, 500), strict=True):
        for ax, (design, mean) in zip(row, means.items(), strict=True):
            ax.plot(x, cumulative_trapezoid(mean(x), x, initial=0), ":", color="C3", label="true Λ")
            fit_on_the_papers_bins(n, design).plot(ax, null=mean).set_title(f"{design}, n = {n}")
figure.savefig("output/cumulative_figure1.png")

# %%
# Figure 2: do two series share a mean?
# -------------------------------------
#
# If they do, the band for the difference holds zero 95% of the time, and one pair in twenty has a p-value below 0.05.

pairs = [("linear", "linear"), ("linear", "threshold"), ("linear", "exponential"), ("threshold", "exponential")]
figure, axes = plt.subplots(2, 4, figsize=(15, 7), sharex=True, layout="constrained")
with warnings.catch_warnings(action="ignore", category=mnp.MarkovWarning):
    for row, n in zip(axes, (250, 500), strict=True):
        for ax, (first, second) in zip(row, pairs, strict=True):
            comparison = fit_on_the_papers_bins(n, first).compare(fit_on_the_papers_bins(n, second))
            comparison.plot(ax).set_title(f"{first} − {second}\nn = {n}, p = {comparison.test.pvalue:.2g}")
figure.savefig("output/cumulative_figure2.png")

# %%
# Testing a form
# --------------
#
# With no arguments, ``fit`` chooses the interval and the bins, and the summary tests a linear mean and a constant
# variance.

series = mnp.datasets.simulate_mckeague_zhang(1000, "threshold", seed=rng)
res = mnp.CumulativeRegressogram.from_formula("x ~ lag(x)", series).fit()
print(res.summary())

# %%
# Any other null is a formula's right side, or a function of the parameters and the lag.

print(res.gof_test("0 + lag(x):I(lag(x) > 0)").summary())
print(res.gof_test(lambda theta, x: theta[0] * x + theta[1] * np.abs(x)).pvalue)
print(res.gof_test("I(lag(x)**2)", which="variance").params)

# %%
# Two lags: the Canadian lynx
# ---------------------------
#
# The classic model for the log counts is linear in two lags. The series is far from zero, so the surface is clearer
# with that model subtracted. With 112 transitions, the verdict depends on the groups; fix them in advance in real work.

lynx = mnp.datasets.lynx().assign(x=lambda frame: np.log10(frame["trappings"]))
res = mnp.CumulativeRegressogram.from_formula("x ~ lag(x) + lag(x, 2)", lynx, time="year").fit()
print(res.gof_test().summary())
print("With 3 by 3 groups, p =", res.gof_test(groups=9).pvalue)
res.plot(kind="departure").figure.savefig("output/cumulative_lynx.png")
