# %% [markdown]
# # A study with all of its covariates
#
# After a heart transplant, 622 patients were examined about yearly for disease of the graft's arteries:
# none (1), mild (2) or severe (3). Deaths (4) are dated. The data are `cav` from R's msm, so this page needs R.

# %%
import sys
from pathlib import Path

import numpy as np

import pymarkovnp as mnp
import r_compat

if not r_compat.available("msm"):
    print("This vignette needs R with msm, and rpy2. See: python -m r_compat")
    sys.exit(0)

output = Path("output")
output.mkdir(exist_ok=True)

cav = r_compat.dataset("msm", "cav")
moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
study = {"subject": "PTNUM", "time": "years", "exact_entry": 4}

# %% [markdown]
# ## Fit
#
# The patient's age has a smooth effect, and keeps running between visits. The donor's age is linear.

# %%
formula = "state ~ s(age) + dage + C(sex)"
res = mnp.AdditiveMarkov.from_formula(formula, cav, allowed=moves, advancing=["age"], **study).fit()
print(res.summary())

res.plot_terms().figure.savefig(output / "additive-terms.png", dpi=70)
res.plot_rate_ratios().figure.savefig(output / "additive-ratios.png")

# %% [markdown]
# The goodness-of-fit test rejects: too many patients die long after their last examination. Do the covariates
# still help to predict patients whom the fit has not seen?

# %%
held_out = cav["PTNUM"].isin(cav["PTNUM"].unique()[::4])
for terms, advancing in ((formula, ["age"]), ("state ~ 1", None)):
    model = mnp.AdditiveMarkov.from_formula(terms, cav[~held_out], allowed=moves, advancing=advancing, **study)
    print(f"{terms}: {model.fit().log_score(cav[held_out]).sum():.1f}")

# %% [markdown]
# ## Years in each state
#
# First for one patient, and then the effect of a donor of 20 against one of 50, over all of the study's patients.

# %%
patient = {"age": 50, "dage": 30, "sex": 0}
print(res.life_expectancy(patient))
print(res.time_in_states(patient, horizon=10).query("from_state == 1"))
res.plot_occupancy(patient, start=1).figure.savefig(output / "additive-occupancy.png")

patients = cav.groupby("PTNUM").head(1)
effect = res.contrast(patients.assign(dage=20), patients.assign(dage=50), horizon=10, average=True, which="time")
print(effect.table.query("from_state == 1"))

# %% [markdown]
# ## Grades that are misread
#
# The disease is thought never to recede, so a better grade may be an error. The first grade is certain.

# %%
forward = [(a, b) for a, b in moves if a < b]
errors = [(1, 2), (2, 1), (2, 3), (3, 2)]
hidden = mnp.AdditiveMarkov.from_formula(
    "state ~ dage", cav, allowed=forward, misclassified=errors, verified="firstobs", **study
).fit()
print(hidden.misclassification())

states = hidden.hidden_states()
differs = np.mean(states["likeliest"] != states["state"])
print(f"The likeliest path differs from the grade seen in {differs:.1%} of rows.")
hidden.plot_path(100103).figure.savefig(output / "additive-path.png")
