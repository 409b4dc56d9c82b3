"""
Stationary and transition densities
===================================

Lacour (2006) estimates a chain's stationary density by projection, and its transition density as a quotient of two
projections. We start with one of her chains, whose law is known, and then forecast the Canadian lynx.
"""

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal, stats

import pymarkovnp as mnp

output = Path("output")
output.mkdir(exist_ok=True)

# %%
# The stationary density
# ----------------------
#
# This Metropolis chain has a gamma law. It moves slowly, and the summary says how many independent values it is worth.

chain = mnp.datasets.simulate_lacour(5000, "gamma", seed=0)
truth = stats.gamma(2, scale=1 / 1.5)
model = mnp.StationaryDensity.from_formula("x ~ 1", chain)
res = model.fit()
print(res.summary())

ax = res.plot()
x = np.linspace(0, 6, 400)
ax.plot(x, truth.pdf(x), "k--", linewidth=1, label="true density")
ax.legend(frameon=False)
ax.figure.savefig(output / "density-stationary.png")

# %%
# The summary's test rejects a normal law. Any SciPy family, or any one law, can take its place.

print(res.gof_test(truth).summary())

# %%
# The default averages over four bases. Here is each alone, with the paper's penalty 5·D/n.

figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
for basis, ax in zip(["trigonometric", "histogram", "polynomial", "wavelet"], axes.flat, strict=True):
    fit = model.fit(basis, penalty=5, penalty_scale="data", max_dimension="paper")
    ax.plot(x, fit.pdf(x))
    ax.plot(x, truth.pdf(x), "k--", linewidth=1)
    ax.set_title(f"{basis}, dimension {fit.dimension}")
figure.savefig(output / "density-bases.png")
print(fit.selection)

# %%
# The transition density
# ----------------------
#
# A Metropolis chain often stays put, so it has no transition density. In the next chain, the spread of a step grows
# with the distance from zero. The fit finds that with nothing to tune, and the test rejects a normal autoregression.

path = [0.0]
for shock in np.random.default_rng(0).standard_normal(3000):
    path.append(0.5 * path[-1] + np.sqrt(0.4 + 0.3 * path[-1] ** 2) * shock)
res = mnp.TransitionDensity(path).fit()
print(res.summary())

figure, axes = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
res.plot(axes[0], at=[-1.5, 0, 1.5])
res.plot(axes[1], which="quantile")
figure.savefig(output / "density-transition.png")

# %%
# Two lags: the lynx
# ------------------
#
# A catch of 1,000 leads to a larger one if the numbers are rising, and to a smaller one if they are falling.
# A dict is in the data's own units, and the answer is on the scale of the formula's left side.

formula = "np.log10(trappings) ~ lag(np.log10(trappings)) + lag(np.log10(trappings), 2)"
res = mnp.TransitionDensity.from_formula(formula, mnp.datasets.lynx()).fit()
for before in (400, 2500):
    quantiles = 10 ** res.quantile([0.1, 0.5, 0.9], {"lag(trappings)": 1000, "lag(trappings, 2)": before})
    print(f"After {before} and then 1000, the 10%, 50% and 90% points are {quantiles.round()}")

# %%
# Forecasts
# ---------
#
# With ``lags="auto"`` there is nothing to choose. We fit the first 90 years, and score one-year forecasts of the rest.
# The catches are never negative, so neither are the forecasts.

catches = mnp.datasets.lynx()["trappings"]
res = mnp.TransitionDensity(catches[:90], lags="auto").fit()
scores = res.backtest(catches).loc[90:]
print(f"{res.lags} lags; mean CRPS {scores['crps'].mean():.0f}")
print(res.forecast(3))
res.plot_forecast(24).figure.savefig(output / "density-lynx.png")

# %%
# Seasons and covariates go in the formula. In this simulated river the month follows from the dates, so a forecast
# needs only the rain to come. The plots show each term's effect, and whether the one-step forecasts are calibrated.

rng = np.random.default_rng(0)
river = pd.DataFrame({"date": pd.date_range("1980", periods=480, freq="MS"), "rain": rng.gamma(2, size=480)})
river["month"] = river["date"].dt.month
season = np.cos(np.pi * river["month"] / 6)
inflow = 4 + 2 * np.sqrt(river["rain"]) + season + (0.8 + 0.4 * season) * rng.standard_normal(480)
river["flow"] = signal.lfilter([1], [1, -0.5], inflow)

formula = "flow ~ lag(flow) + lag(flow, 2) + rain + C(month)"
res = mnp.TransitionDensity.from_formula(formula, river[12:], time="date").fit()
print(res.summary())
print(res.forecast(3, future={"rain": [0.5, 2.0, 6.0]}))
res.plot_terms().figure.savefig(output / "density-terms.png")
res.plot_diagnostics().figure.savefig(output / "density-diagnostics.png")
