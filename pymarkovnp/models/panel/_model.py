"""The model for many subjects seen at irregular times."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp._ranks import rank_values
from pymarkovnp._types import Array
from pymarkovnp.data._tables import counts_to_long, sequences_to_long
from pymarkovnp.estimate._bandwidths import read_bandwidths
from pymarkovnp.estimate._kernels import get_kernel
from pymarkovnp.estimate._root import choose_gaps
from pymarkovnp.estimate._strata import Options, StrataFit, check_method, settle_smoothing, split_strata
from pymarkovnp.models.panel._cautions import fit_cautions
from pymarkovnp.models.panel._source import PanelSource
from pymarkovnp.models.panel._transitions import Transitions, read_transitions
from pymarkovnp.results.kernel._results import PanelResults
from pymarkovnp.results.kernel._surface import KernelSurface
from pymarkovnp.terms._design import Design
from pymarkovnp.terms._panel import read_panel


def _degrees(design: Design, method: str, degree: Any, widths: Array) -> list[int]:
    """The degrees to choose among."""
    if method == "root":
        return [0]
    if degree != "auto":
        return [int(degree)]
    # A line through two values fits each on its own, where a local constant would blur one into the other.
    is_two_groups = design.two_valued.shape[1] == len(design.quantiles) == 1 and np.isnan(widths).all()
    return [1] if is_two_groups else [0, 1]


class PanelMarkov:
    """A finite Markov chain whose transitions depend on covariates, from subjects seen at irregular times.

    Make one with `from_formula`, `from_counts` or `from_sequences`, then call `fit`.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> visits = mnp.datasets.banknotes()
    >>> model = mnp.PanelMarkov.from_formula("region ~ wear + C(series)", visits, subject="note", time="week")
    >>> model.fit().transition_matrix({"wear": 1.5, "series": "new"}, horizon=4).shape
    (3, 3)
    """

    def __init__(self, _transitions: Transitions, /) -> None:
        if not isinstance(_transitions, Transitions):
            raise DataError("Make the model with PanelMarkov.from_formula(formula, data, subject=..., time=...).")
        self._transitions = _transitions

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        subject: str | None,
        time: str,
        *,
        states: Sequence[Any] | None = None,
        allowed: Any = None,
        absorbing: Any = None,
        exact_entry: Any = None,
        clock: str = "auto",
        time_unit: Any = None,
        weights: Any = None,
        duplicates: str = "raise",
        missing: str = "drop",
    ) -> "PanelMarkov":
        """Check a frame with a row for each visit, and make the model.

        Parameters
        ----------
        formula : str
            ``"state ~ age + C(sex)"``, or ``"state ~ 1"``. Numeric terms are smoothed and categorical terms
            are strata. A covariate that changes is taken at the start of each interval.
        data : DataFrame
            The visits, in any order.
        subject : str or None
            The column of subject ids; None if all rows are one path.
        time : str
            The column of times: numbers, dates, periods or durations.
        states : list, optional
            The states, in the order wanted. By default those seen, sorted or in a categorical's own order.
        allowed : list of (from, to), or a square matrix, optional
            The possible moves, which in a matrix are the nonzero entries; by default all.
            Staying is always possible, and a gap may hold several moves.
        absorbing : state or list of states, optional
            States that are never left.
        exact_entry : state or list of states, optional
            Absorbing states, such as death, whose time is the exact time of entry.
        clock : {"auto", "discrete", "continuous"}
            Whether to estimate a one-step matrix or a generator. ``"auto"`` is discrete when all gaps are
            whole numbers and there is no `exact_entry`.
        time_unit : str, Timedelta or float, optional
            The length of one step. For dates a word such as ``"year"``, and a day by default; for numbers,
            how many of them make a step.
        weights : str or array_like, optional
            Sampling weights, equal within each subject.
        duplicates : {"raise", "first", "last"}
            What to do with rows that disagree about one subject at one time.
        missing : {"drop", "raise"}
            What to do with incomplete rows. Dropping one joins the gaps on either side of it.

        Returns
        -------
        PanelMarkov
            The model, holding the checked data.
        """
        visits = read_panel(
            formula,
            data,
            subject=subject,
            time=time,
            states=states,
            time_unit=time_unit,
            weights=weights,
            duplicates=duplicates,
            missing=missing,
        )
        return cls(read_transitions(visits, allowed, absorbing, exact_entry, clock))

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        gap: float = 1,
        *,
        states: Sequence[Any] | None = None,
        allowed: Any = None,
        absorbing: Any = None,
        clock: str = "auto",
    ) -> "PanelMarkov":
        """Make the model from a table of transitions. The fit is that of the rows that the table stands for.

        Parameters
        ----------
        counts : DataFrame or array_like
            A table with a row for each origin and a column for each destination, which are matched by
            their labels; totals in the margins are left out. Or a tidy frame with the columns ``from``,
            ``to``, ``count`` and perhaps ``gap``. Each transition is taken as independent of the others.
        gap : float
            The time that a transition spans, unless `counts` has a column of gaps.
        states : list, optional
            The states, in the order wanted. They also label the rows and columns of a plain array.
        allowed, absorbing, clock
            As in `from_formula`.

        Returns
        -------
        PanelMarkov
            The model, with the formula ``"state ~ 1"`` and the columns ``subject`` and ``time``.

        Examples
        --------
        >>> model = PanelMarkov.from_counts([[80, 20], [10, 40]], states=["dry", "wet"])
        >>> model.fit().transition_matrix().round(3).loc["wet"].tolist()
        [0.2, 0.8]
        """
        visits, states = counts_to_long(counts, gap, states)
        return cls.from_formula(
            "state ~ 1", visits, "subject", "time", states=states, allowed=allowed, absorbing=absorbing, clock=clock
        )

    @classmethod
    def from_sequences(
        cls,
        sequences: Any,
        *,
        states: Sequence[Any] | None = None,
        allowed: Any = None,
        absorbing: Any = None,
        clock: str = "auto",
    ) -> "PanelMarkov":
        """Make the model from one sequence of states a step apart, or from several.

        Parameters
        ----------
        sequences : list, or list of lists
            One sequence, or several of any lengths: in a list, in a dict, or as the rows of a table. A lone
            string is a sequence of letters. None or NaN marks a step at which the state was not seen.
        states, allowed, absorbing, clock
            As in `from_formula`.

        Returns
        -------
        PanelMarkov
            The model, with the formula ``"state ~ 1"`` and the columns ``subject`` and ``time``.

        Examples
        --------
        >>> PanelMarkov.from_sequences([["a", "a", "b"], ["b", "a"]]).nobs
        3
        """
        visits = sequences_to_long(sequences)
        return cls.from_formula(
            "state ~ 1", visits, "subject", "time", states=states, allowed=allowed, absorbing=absorbing, clock=clock
        )

    @property
    def nobs(self) -> int:
        """The number of transitions."""
        return len(self._transitions.pairs)

    @property
    def states(self) -> list[Any]:
        """The states, in the order of every matrix."""
        return list(self._transitions.setting.states.labels)

    def state_table(self) -> pd.DataFrame:
        """Count the transitions between consecutive visits, whatever their gaps.

        Returns
        -------
        DataFrame
            Unweighted counts; rows are the origins.
        """
        return self._transitions.setting.state_table()

    def fit(
        self,
        method: str = "likelihood",
        bandwidth: str | float | Mapping[str, Any] = "auto",
        kernel: str = "gaussian",
        degree: str | int = "auto",
        gaps: Iterable[int] | None = None,
        regularization: str = "weighted",
    ) -> PanelResults:
        """Fit the chain.

        Parameters
        ----------
        method : {"likelihood", "root"}
            Kernel-weighted maximum likelihood, or the average of matrix roots of Aurouet & Patilea.
        bandwidth : "auto", float or dict
            In each numeric term's own units; a dict goes by term. ``"auto"`` cross-validates over subjects.
            ``np.inf`` with ``degree=1`` makes a term log-linear, and fits ``a:b`` of two such terms as a product.
        kernel : {"gaussian", "epanechnikov", "biweight", "triangular", "uniform"}
            The bandwidth is the standard deviation of the first, and the half-width of the others.
        degree : {"auto", 0, 1}
            Local constant or local linear. ``"auto"`` cross-validates.
        gaps : tuple or list, optional
            For ``"root"``: a tuple ``(least, greatest)``, or a list of the gaps to use. By default, the range
            of the gaps that are at least a fifth as frequent as the commonest.
        regularization : {"weighted", "diagonal", "projection"}
            For ``"root"``: how a logarithm is made a generator; see `pymarkovnp.linalg.regularize`.

        Returns
        -------
        PanelResults
            The fit.
        """
        transitions = self._transitions
        setting = transitions.setting
        pairs = transitions.pairs
        chain = transitions.setting.chain
        check_method(chain, method, degree, gaps, regularization, not chain.continuous and pairs.gap.max() == 1)
        widths = read_bandwidths(bandwidth, setting.design.numeric_names)
        weigher = get_kernel(kernel)
        degrees = _degrees(setting.design, method, degree, widths)
        if 1 in degrees:
            transitions, source = transitions.with_interactions(np.isinf(widths))
            setting = transitions.setting
            pairs = transitions.pairs
            widths = widths[source]
        used_gaps = np.array([])
        if not chain.continuous:
            gap, lengths = rank_values(pairs.gap)
            used_gaps = choose_gaps(gaps, lengths, np.bincount(gap))
        rows = split_strata(transitions.stratum, len(setting.design.strata))
        strata = [pairs] if len(rows) == 1 else [pairs.take(part) for part in rows]
        widths, used_degree, chosen = settle_smoothing(chain, strata, weigher, widths, degrees)
        if degree == "auto" and degrees == [1]:
            chosen = (*chosen[:-1], "the term has two values")
        options = Options(method, weigher, widths, used_degree, chosen, used_gaps, regularization)
        fit = StrataFit(chain, options, rows, strata)
        surface = KernelSurface(setting, options, fit.smoothers)
        if np.isinf(widths).all():  # one fit serves everywhere, so make it now and let it warn
            surface.values(surface.points(setting.design.default_at(1)))
        for caution in fit_cautions(transitions, fit):
            warn(caution)
        return PanelResults(self, surface, PanelSource(surface, transitions, fit, transitions.history.mean_weight))
