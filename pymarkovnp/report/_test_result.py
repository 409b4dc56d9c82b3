"""The one type that every test returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class TestResult:
    """The outcome of a hypothesis test.

    Attributes
    ----------
    name : str
        What the test is called.
    null : str
        The hypothesis, in words.
    statistic : float
        The test statistic; NaN when the data cannot support the test, and `notes` then says why.
    df : float
        Degrees of freedom of the χ² reference distribution; NaN for a test on the supremum of a curve.
    pvalue : float
        The chance of a statistic at least this large if the hypothesis holds.
    table : DataFrame or None
        The cells behind the statistic, such as observed and expected counts.
    params, bse : Series or None
        Estimates and standard errors of a fitted parametric null.
    notes : tuple of str
        Anything that bears on how to read the result.
    """

    __test__ = False  # keeps pytest from collecting the class

    name: str
    null: str
    statistic: float
    df: float
    pvalue: float
    table: pd.DataFrame | None = field(default=None, repr=False)
    params: pd.Series | None = field(default=None, repr=False)
    bse: pd.Series | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        outcome = "no answer" if np.isnan(self.pvalue) else f"p = {self.pvalue:.3g}"
        return f"{self.name}: {outcome}. Null hypothesis: {self.null}"

    def summary(self) -> "Summary":
        """Report the test, with its table.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        from pymarkovnp.report._summary import make_summary

        tables = []
        if self.params is not None:
            estimates = pd.DataFrame({"estimate": self.params})
            if self.bse is not None:
                estimates["std err"] = self.bse
            tables.append(("Fitted null model", estimates.rename_axis("parameter").reset_index()))
        if self.table is not None:
            tables.append(("Behind the statistic", self.table))
        return make_summary(self.name, [], tables, tests=[self])


def chi2_result(name: str, null: str, statistic: float, df: float, **more: Any) -> TestResult:
    """A result whose p-value comes from the χ² distribution."""
    return TestResult(name, null, float(statistic), df, float(special.chdtrc(df, statistic)), **more)


def untestable(name: str, null: str, reason: str, **more: Any) -> TestResult:
    """The result when the data cannot support a test. Public methods also warn; summaries do not."""
    return TestResult(name, null, np.nan, 0, np.nan, notes=(reason,), **more)
