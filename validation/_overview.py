"""Count and draw all the recorded levels and coverages: ``python -m validation._overview``."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation._harness import AIMS, DOCS, RECORDS, markdown, record_table

VERDICTS = {"Within the aim": "C0", "Too cautious": "C2", "Too bold": "C3"}
_SHOWN = {"level": (0.0, 12.0), "coverage": (85.0, 100.0)}  # in percent; a row beyond is drawn at the edge
_LABELS = {"level": "Rejections of a true null at 5%", "coverage": "Coverage of 95% intervals and bands"}
_JITTER = 0.3


def _rows() -> pd.DataFrame:
    rows = pd.concat([pd.read_csv(path) for path in sorted(RECORDS.glob("*.csv"))], ignore_index=True)
    rows = rows[rows["Measure"] != "power"]
    is_bold = rows["Aim"] == np.where(rows["Measure"] == "level", "above", "below")
    within, cautious, bold = VERDICTS
    verdict = np.select([rows["Aim"].isna(), is_bold], [within, bold], cautious)
    return rows.assign(verdict=verdict, percent=rows["%"].str.split().str[0].astype(float))


def _draw(rows: pd.DataFrame) -> Figure:
    place, models = pd.factorize(rows["Model"], sort=True)
    rows = rows.assign(height=place + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(rows)))
    figure = Figure((10, 4.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (measure, ends) in zip(axes, _SHOWN.items(), strict=True):
        ax.axvspan(*np.multiply(AIMS[measure], 100), color="0.92")
        for verdict, colour in VERDICTS.items():
            own = rows[(rows["Measure"] == measure) & (rows["verdict"] == verdict)]
            for marker, some in (("o", own["percent"].between(*ends)), ("x", ~own["percent"].between(*ends))):
                label = verdict if marker == "o" and measure == "level" else None
                x = own["percent"][some].clip(*ends)
                ax.plot(x, own["height"][some], marker, color=colour, markersize=4, alpha=0.7, label=label)
        ax.set_xlabel(f"{_LABELS[measure]} (%)")
    axes[0].set_yticks(range(len(models)), models)
    axes[0].invert_yaxis()
    axes[0].plot([], [], "x", color="C3", markersize=4, label="Off the scale")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def record() -> pd.DataFrame:
    """Rewrite the manual's picture and its table of counts, and return that table."""
    rows = _rows()
    _draw(rows).savefig(DOCS / "images" / "calibration.png", dpi=90)
    counts = pd.crosstab(rows["Model"], rows["verdict"], margins=True)[["All", *VERDICTS]].reset_index()
    counts = counts.rename(columns={"All": "Levels and coverages"})
    record_table("overview", counts)
    return counts


if __name__ == "__main__":
    print(markdown(record()))
