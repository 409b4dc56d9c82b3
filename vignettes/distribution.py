r"""
The distribution of the next value
==================================

``TransitionDistribution`` estimates :math:`F(y \mid x) = P(X_{t+1} \le y \mid X_t = x)` with no model for its shape,
by the method of Yakowitz (1979). We try it on the paper's chain, then on a stream that runs dry.
"""

# %%
from pathlib import Path

import numpy as np
import pandas as pd

import pymarkovnp as mnp

output = Path("output")
output.mkdir(exist_ok=True)

# %%
# A chain that no autoregression can predict
# ------------------------------------------
#
# The next value is :math:`\sin(\pi x)`, with a uniform shock on one step in five. We fit 20,000 values and predict
# the next 1,500, each from the one before.

x = mnp.datasets.simulate_yakowitz(21_500, "sine", seed=0)["x"].to_numpy()
train, state, actual = x[:20_000], x[19_999:-1], x[20_000:]
sine = mnp.TransitionDistribution(train).fit()

predictions = {
    "cells": sine.mean(state),
    "true mean": np.sin(np.pi * state),
    "AR(1)": np.polyval(np.polyfit(train[:-1], train[1:], 1), state),
}
for name, prediction in predictions.items():
    print(f"{name:>10}: root mean square error {np.sqrt(np.mean((actual - prediction) ** 2)):.3f}")
sine.plot().figure.savefig(output / "distribution_mean.png")

# %%
# A stream that runs dry
# ----------------------
#
# In these made-up flows, storms come at random, the flow recedes between them, and a trickle stops altogether. The
# law of tomorrow's flow is skewed and has an atom at zero.

rng = np.random.default_rng(1)
flow = np.zeros(7300)
for day in range(1, len(flow)):
    level = flow[day - 1] * rng.uniform(0.6, 0.95) + (rng.random() < 0.08) * rng.exponential(30)
    flow[day] = level if level > 1 else 0
stream = pd.DataFrame({"date": pd.date_range("2001-01-01", periods=len(flow)), "flow": flow})

res = mnp.TransitionDistribution.from_formula("flow ~ lag(flow)", stream, time="date").fit()
print(res.summary())

# %%
# How likely is a dry bed tomorrow, after a dry day, a trickle, or a good flow? And what is the median flow?

print(res.conf_int([0, 1.3, 20], y=0))
print(res.conf_int([0, 1.3, 20], q=0.5))
res.plot(which="cdf", at=[0, 10, 40]).figure.savefig(output / "distribution_cdf.png")

# %%
# Simulation and forecasts
# ------------------------
#
# A simulation should look like the record, and be dry about as often.

print(f"Dry days: {np.mean(flow == 0):.1%} recorded, {np.mean(res.simulate(100_000, seed=0) == 0):.1%} simulated")
res.plot_simulation(365).figure.savefig(output / "distribution_simulation.png")

print(res.forecast(5, start={"flow": 50}))
res.plot_forecast(20, start={"flow": 50}).figure.savefig(output / "distribution_forecast.png")

# %%
# Is one lag enough?
# ------------------
#
# The series below needs two. With one, a value that was high for its state tends to be followed by a low one, as the
# "previous" rows of the table show. With two lags the test is content.

z = rng.standard_normal(3000)
for t in range(2, len(z)):
    z[t] += 0.4 * z[t - 1] + 0.4 * z[t - 2]
print(mnp.TransitionDistribution(z, lags=1).fit().gof_test().summary())
print("With two lags, p =", round(mnp.TransitionDistribution(z, lags=2).fit().gof_test().pvalue, 3))
