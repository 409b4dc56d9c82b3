"""
Tutorial: one study, from the frame to the tables
=================================================

After a heart transplant, the arteries of the new heart may narrow. At Papworth Hospital, 622 patients were examined
for this about once a year. We ask what drives the disease, and how many healthy years a younger donor brings.

The data are ``cav``, from R's package msm (Sharples et al. 2003). Reading them needs R; see :doc:`/r-bridge`.
"""

# %%
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pymarkovnp as mnp
import r_compat

if not r_compat.available("msm", "mgcv"):
    print("This tutorial needs R with msm and mgcv, and rpy2. See: python -m r_compat")
    sys.exit(0)

output = Path("output")
output.mkdir(exist_ok=True)

# %%
# Look at the data
# ----------------
#
# The frame has a row for each examination, and one for each death. We give the states names, and count the donor's
# age in decades, so that its effect is per ten years.

raw = r_compat.dataset("msm", "cav")
states = ["well", "mild", "severe", "dead"]
cav = pd.DataFrame(
    {
        "patient": raw["PTNUM"],
        "years": raw["years"],
        "state": raw["state"].map(dict(enumerate(states, 1))),
        "age": raw["age"],
        "donor": raw["dage"] / 10,
        "female": raw["sex"],
    }
)
print(cav.head(8).round(2))

# %%
# Each line below is one patient. We know the state only at the dots, and what happened in between is unseen.

_, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
some = cav[cav["patient"].isin(cav["patient"].unique()[:250:10])]
line = pd.Series(pd.factorize(some["patient"])[0] + 1, some.index)
ax.hlines(line, 0, some["years"], color="0.85", zorder=0)
for state, marker in zip(states, "ooox", strict=True):
    seen = some["state"] == state
    ax.scatter(some["years"][seen], line[seen], marker=marker, s=22, label=state)
ax.set(xlabel="Years since the transplant", ylabel="Patient")
ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
ax.figure.savefig(output / "tutorial-patients.png")

# %%
# A model needs two facts that the rows cannot show.
#
# - **Which moves can happen in an instant.** The disease changes by one grade at a time, and death can come in any
#   grade. A patient seen well and then severe passed through mild in between.
# - **Which times are exact.** A death is recorded on its day, whereas a grade is found only at the next visit.

worse = [("well", "mild"), ("mild", "severe")]
better = [("mild", "well"), ("severe", "mild")]
deaths = [(state, "dead") for state in states[:3]]
study = {"subject": "patient", "time": "years", "states": states, "exact_entry": "dead"}
study["allowed"] = worse + better + deaths

plain = mnp.AdditiveMarkov.from_formula("state ~ 1", cav, **study)
print(plain.state_table())

# %%
# Fit
# ---
#
# Each of the seven moves has its own rate, and the formula says what the rates depend on. ``s(age)`` is a curve whose
# shape the data choose. ``advancing`` lets a patient grow older between visits, and in predictions.

terms = "s(age) + donor + female"
first = mnp.AdditiveMarkov.from_formula(f"state ~ {terms}", cav, advancing="age", **study).fit()

# %%
# Check the fit
# -------------
#
# Start with a picture. The Kaplan–Meier curve drops at once, from deaths soon after the operation, and the fit does
# not.

ax = first.plot_survival(horizon=8)
ax.set_ylim(0.5, 1.01)
ax.figure.savefig(output / "tutorial-survival.png")

# %%
# So we let that one move, from well to dead, have another rate in the first three months. To see whether the change
# is real, we fit each model to three quarters of the patients and score it on the rest. Higher is better.

early = {"by_move": {("well", "dead"): f"{terms} + piecewise(years, [0.25])"}, "advancing": ["age", "years"]}
candidates = {
    "no covariates": ("state ~ 1", {}),
    "age, donor and sex": (f"state ~ {terms}", {"advancing": "age"}),
    "and early deaths": (f"state ~ {terms}", early),
}
held_out = cav["patient"].isin(cav["patient"].unique()[::4])
for name, (formula, options) in candidates.items():
    trained = mnp.AdditiveMarkov.from_formula(formula, cav[~held_out], **options, **study).fit()
    print(f"{name:>20}: {trained.log_score(cav[held_out]).sum():.1f}")

# %%
# Each step helps, so we keep the last model.

res = mnp.AdditiveMarkov.from_formula(f"state ~ {terms}", cav, **early, **study).fit()
print(res.summary())

# %%
# The test at the foot of the summary still rejects. Its table shows where.

cells = res.gof_test().table
print(cells[cells["to_state"] == "dead"].groupby("gap", sort=False)[["observed", "expected"]].sum().round(1))
print(res.markov_test())

# %%
# There are too many deaths long after a patient's last examination. Deaths are on record for longer than visits are,
# so those who stopped coming appear again only if they die. The state before last matters too, as it would if grades
# were sometimes misread; :doc:`additive` fits that.
#
# The intervals allow for dependence among a patient's visits, but they cannot remove a bias: here, the follow-up
# overstates mortality after many years. Report both findings with the results.
#
# Rate ratios
# -----------
#
# This is the paper's first table. A donor ten years older raises the rate of onset by about a quarter, and also the
# rate of death while well. Estimates are shrunk towards 1 and intervals are not, so an estimate may lie at the very
# edge of its interval. For plain estimates, as msm gives them, use ``fit(shrink=False)``.

print(res.rate_ratios().query("term == 'donor'").round(2))
res.plot_rate_ratios(["donor", "female"]).figure.savefig(output / "tutorial-ratios.png")

# %%
# Curves
# ------
#
# A smooth term has a curve for each move, in place of a ratio. Each band holds over its whole curve. Age matters for
# death, and shows little effect on the disease itself.

res.plot_terms().figure.savefig(output / "tutorial-age.png")

# %%
# Years in each state
# -------------------
#
# Rates are hard to picture, and years are not. Take a man of 50 on the day of his transplant, with a donor of 30.

man = {"age": 50, "years": 0, "donor": 3, "female": 0}
res.plot_occupancy(man, start="well", horizon=15).figure.savefig(output / "tutorial-occupancy.png")
print(res.time_in_states(man, horizon=10).query("from_state == 'well'").iloc[:, -4:].round(2))

# %%
# For the second table, we give every patient a donor of 20, and then one of 50. The result is the mean difference in
# the first ten years: the younger heart brings over a year more without disease, and no clear gain in survival. That
# is the effect of the donor's age only if no other cause was left out of the model.

patients = cav.groupby("patient").head(1)
young, old = patients.assign(donor=2), patients.assign(donor=5)
effect = res.contrast(young, old, horizon=10, average=True, which="time")
print(effect.table.query("from_state == 'well'").round(2))

# %%
# Check against R
# ---------------
#
# A reviewer may ask whether msm agrees. ``cross_check`` hands R the data and the model, and compares the answers.

report = r_compat.cross_check(res)
print(report.summary())

# %%
# From here, :doc:`/choosing` says which model suits other data, and :doc:`/methods/additive` has every option of
# this one.
