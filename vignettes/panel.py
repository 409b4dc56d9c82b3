"""
Subjects seen at irregular times
================================

Banknotes move between three regions and are sighted every few months. How does the weekly chance of a move depend
on a note's wear and series? The data are simulated from the design of Aurouet & Patilea, so the truth is known.
"""

# %%
from pathlib import Path

import numpy as np

import pymarkovnp as mnp

output = Path("output")
output.mkdir(exist_ok=True)

visits = mnp.datasets.banknotes()
print(visits.head(6))

# %%
# Fit
# ---
#
# ``wear`` is smoothed and ``series`` makes strata. No note is seen in two consecutive weeks, yet the likelihood
# recovers the weekly matrix, with no starting values and no bandwidth.

model = mnp.PanelMarkov.from_formula("region ~ wear + C(series)", visits, subject="note", time="week")
res = model.fit()
print(res.summary())

typical = {"wear": 1.5, "series": "new"}
print(res.transition_matrix(typical, horizon=4).round(3))

# %%
# Each band holds over its whole curve. The dashed lines are the truth. Of twelve 95% bands, one may well miss,
# as the one for old notes from south to centre does here.

figure = res.plot().figure
wear = np.linspace(1.1, 1.9, 50)
for series in (0, 1):
    truth = mnp.datasets.panel_truth(3, wear, series)[:, ~np.eye(3, dtype=bool)]
    for ax, curve in zip(figure.axes, truth.T, strict=True):
        ax.plot(wear, curve, "k--", linewidth=0.8)
figure.savefig(output / "panel_bands.png", dpi=120)

# %%
# Check the model, and ask questions of it
# ----------------------------------------

for test in (res.gof_test(), res.markov_test(), res.homogeneity_test(), res.covariate_test("wear")):
    print(test)

print(res.contrast({"wear": 1.5, "series": "old"}, typical, horizon=4).summary())
print(res.sojourn_times(typical).round(1))
print(res.stationary_distribution(typical).round(3))

# %%
# The paper's estimator
# ---------------------
#
# It takes a matrix root for each gap and averages them. A gap whose matrix has no real logarithm is left out.

root = model.fit(method="root", gaps=(6, 20))
worn = {"wear": 1.5, "series": "old"}
print(root.gap_diagnostics(worn).round(3))
for fit in (res, root):
    error = np.linalg.norm(fit.transition_matrix(worn) - mnp.datasets.panel_truth(3, 1.5, 0), 2)
    print(f"Spectral error of method={fit.method!r}: {error:.4f}")

# %%
# Prevalence
# ----------
#
# Without covariates, in five states. The model is true, yet the observed shares stray from the expected ones: a subject
# counts in its last seen state until its next visit, which here comes sooner from states 1 and 2.
# ``gof_test`` is not misled by that.

paths = mnp.datasets.simulate_panel(3000, n_states=5, window=60, covariates=False, seed=0)
plain = mnp.PanelMarkov.from_formula("state ~ 1", paths, subject="subject", time="time").fit()
plain.plot_prevalence(range(0, 61, 5)).figure.savefig(output / "panel_prevalence.png", dpi=120)

# %%
# Only a matrix
# -------------
#
# With a yearly matrix and no data, ``linalg`` gives a monthly one.

yearly = [[0.90, 0.08, 0.02], [0.10, 0.80, 0.10], [0.00, 0.00, 1.00]]
print(mnp.linalg.embeddability(yearly).reason)
print(mnp.linalg.matrix_root(yearly, 12).round(4))
