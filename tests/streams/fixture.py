"""The data and the arguments behind the committed checkpoints, which must never be written again.

Each format-N.checkpoint holds the first `EARLY` rows. The rows come from integer arithmetic, so no library can
change them.
"""

import pandas as pd

import pymarkovnp as mnp

EARLY = 400
FORMULA = "grade ~ np.log(size) + C(sector)"
AT = {"size": [20, 50, 30], "sector": ["bank", "bank", "café"]}
OPTIONS = {"states": ["A", "B", "C"], "time_unit": "week", "weights": "w", "duplicates": "last"}


def visits():
    rows, number = [], 1
    for firm in range(150):
        week, grade = firm % 4, firm % 3
        for _ in range(5):
            day = pd.Timestamp("2020-03-02 09:00") + pd.Timedelta(weeks=week)
            rows.append((f"f{firm}", day, "ABC"[grade], 10 + firm * 7 % 60, ["bank", "café"][firm % 2], 1 + firm % 5))
            number = number * 48271 % 2147483647
            week, grade = week + 1 + number % 3, (grade + [0, 0, 0, 0, 0, 1, 2][number // 3 % 7]) % 3
    frame = pd.DataFrame(rows, columns=["firm", "date", "grade", "size", "sector", "w"])
    frame["date"] = frame["date"].dt.tz_localize("Europe/Paris")
    return frame.sort_values("date", kind="stable")


def accumulator():
    return mnp.OnlinePanelMarkov(FORMULA, "firm", "date", at=AT, bandwidth=1.5, schedule="recursive", **OPTIONS)
