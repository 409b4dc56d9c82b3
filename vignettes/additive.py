"""
States that are misread
=======================

The disease of the :doc:`tutorial <tutorial>` is thought never to recede, yet 63 times a grade improves from one visit
to the next. Here a better grade can only be an error of reading. The grades are none (1), mild (2) and severe (3), and
4 is death. The data are ``cav`` from R's msm.
"""

# %%
import sys
from pathlib import Path

import pymarkovnp as mnp
import r_compat

if not r_compat.available("msm"):
    print("This vignette needs R with msm, and rpy2. See: python -m r_compat")
    sys.exit(0)

output = Path("output")
output.mkdir(exist_ok=True)

cav = r_compat.dataset("msm", "cav")
study = {"subject": "PTNUM", "time": "years", "exact_entry": 4}
forward = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]

# %%
# Fit
# ---
#
# ``misclassified`` lists the errors that can occur, as (true, seen). The first grade is certain, since a new heart has
# no disease, and the column ``firstobs`` marks those rows.

errors = [(1, 2), (2, 1), (2, 3), (3, 2)]
hidden = mnp.AdditiveMarkov.from_formula(
    "state ~ dage", cav, allowed=forward, misclassified=errors, verified="firstobs", **study
).fit()
print(hidden.misclassification().round(3))

# %%
# Errors explain the improvements better than real recoveries do, by Akaike's criterion.

recovering = mnp.AdditiveMarkov.from_formula("state ~ dage", cav, allowed=[*forward, (2, 1), (3, 2)], **study).fit()
print(f"With errors: {hidden.aic:.1f}. With recoveries: {recovering.aic:.1f}.")

# %%
# The true states
# ---------------
#
# ``hidden_states`` gives the chance of each true grade at each visit, from all of that patient's visits.

states = hidden.hidden_states()
print(states[states["PTNUM"] == 100103].round(2))
print(
    f"The likeliest path differs from the grade seen in {(states['likeliest'] != states['state']).mean():.1%} of rows."
)
hidden.plot_path(100103).figure.savefig(output / "additive-path.png")
