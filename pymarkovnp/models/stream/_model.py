"""The panel model for data that arrive in chunks, or do not fit in memory."""

import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice, check_count
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import At
from pymarkovnp.models.stream import _checkpoint
from pymarkovnp.models.stream._checkpoint_plan import first_difference
from pymarkovnp.models.stream._feed import feed
from pymarkovnp.models.stream._fit import fit_stream
from pymarkovnp.models.stream._paths import close, merge
from pymarkovnp.models.stream._plan import StreamPlan, make_plan
from pymarkovnp.models.stream._reader import make_reader
from pymarkovnp.models.stream._state import StreamState
from pymarkovnp.results.kernel._results import PanelResults
from pymarkovnp.terms._formula import caller_namespace
from pymarkovnp.terms._stream_formula import parse_stream_formula

# The arguments behind those entries of a plan's description that have other names.
_ARGUMENTS = {
    "names": "the values that the formula uses",
    "strata": "at",
    "automatic": "bandwidth",
    "allowed": "allowed or absorbing",
    "allowed_listed": "allowed",
}


class OnlinePanelMarkov:
    """`PanelMarkov` for a stream of chunks. It keeps kernel-weighted counts at the points in `at`, and no rows.

    With a fixed bandwidth the estimate is that of ``PanelMarkov.fit(bandwidth=h, degree=0)`` on all the rows,
    however they were split.

    Parameters
    ----------
    formula : str
        As for `PanelMarkov.from_formula`.
    subject : str or None
        The column of subject ids; None if all rows are one path.
    time : str
        The column of times: numbers, dates, periods or durations.
    states : list
        All the states, in the order wanted.
    at : dict, DataFrame or array_like, optional
        Every point at which an estimate will be wanted; see `pymarkovnp.grid`. It also says which terms are
        numeric and which strata are kept. Leave it out if the formula has no covariates.
    bandwidth : "auto", float or dict
        In each numeric term's own units. Unless the schedule is fixed, a number is the constant c of
        c·m^(−decay), where m counts the paths. ``"auto"`` takes c from the term's standard deviation so far,
        and is too wide for a curve with narrow bends.
    schedule : {"auto", "fixed", "batch", "recursive"}
        One bandwidth, one for each call of `update`, or one for each path. ``"auto"`` is fixed if all
        bandwidths are numbers, and recursive otherwise.
    decay : float, optional
        The α of Aurouet & Patilea, between 0 and 1/p for p numeric terms; by default 1/(p + 4).
    weight_power : float, optional
        Their β: path m has the weight m^β. From 0, the default, to αp.
    kernel : {"gaussian", "epanechnikov", "biweight", "triangular", "uniform"}
        As for `PanelMarkov.fit`.
    resolution : float, str or Timedelta, optional
        Gaps are rounded to multiples of this, and to at least one. It is needed unless all gaps are whole steps.
    whole_paths : bool
        True promises that no subject comes back in a later chunk, so that nothing is kept for each subject.
    allowed, absorbing, exact_entry, time_unit, duplicates, missing
        As for `PanelMarkov.from_formula`.
    clock : {"auto", "discrete", "continuous"}
        ``"auto"`` is discrete unless `resolution` or `exact_entry` is given.
    weights : str, optional
        The column of sampling weights, equal within each subject.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> visits = mnp.datasets.banknotes()
    >>> stream = mnp.OnlinePanelMarkov(
    ...     "region ~ wear", subject="note", time="week", states=["north", "centre", "south"], at=[1.3, 1.5, 1.7]
    ... )
    >>> for _, chunk in visits.groupby(visits["week"] // 10):
    ...     _ = stream.update(chunk)
    >>> stream.fit().transition_matrix({"wear": 1.5}).shape
    (3, 3)
    """

    def __init__(
        self,
        formula: str,
        subject: str | None,
        time: str,
        states: Sequence[Any] | None = None,
        at: At = None,
        bandwidth: str | float | Mapping[str, Any] = "auto",
        *,
        schedule: str = "auto",
        decay: float | None = None,
        weight_power: float | None = None,
        kernel: str = "gaussian",
        resolution: Any = None,
        whole_paths: bool = False,
        allowed: Iterable[tuple[Any, Any]] | None = None,
        absorbing: Any = None,
        exact_entry: Any = None,
        clock: str = "auto",
        time_unit: Any = None,
        weights: str | None = None,
        duplicates: str = "raise",
        missing: str = "drop",
    ) -> None:
        reader = make_reader(
            formula,
            at,
            states,
            parse=partial(parse_stream_formula, namespace=caller_namespace()),
            subject=subject,
            time=time,
            time_unit=time_unit,
            weights=weights,
            duplicates=duplicates,
            missing=missing,
        )
        plan = make_plan(
            reader,
            bandwidth=bandwidth,
            schedule=schedule,
            decay=decay,
            weight_power=weight_power,
            kernel=kernel,
            resolution=resolution,
            whole_paths=whole_paths,
            allowed=allowed,
            absorbing=absorbing,
            exact_entry=exact_entry,
            clock=clock,
        )
        self._begin(plan, StreamState.empty(plan))

    def _begin(self, plan: StreamPlan, state: StreamState) -> None:
        self._plan = plan
        self._state = state
        self._changing = threading.RLock()
        self._saving = threading.Lock()  # so that an older state cannot be written over a newer one

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_changing", "_saving")}

    def __setstate__(self, parts: dict[str, Any]) -> None:
        vars(self).update(parts)
        self._begin(self._plan, self._state)

    def __repr__(self) -> str:
        return f"<OnlinePanelMarkov: {self._plan.reader.formula.text}, {self.n_rows:,} rows so far>"

    @property
    def nobs(self) -> int:
        """The number of transitions so far."""
        state = self._state
        visits = state.store.everything()
        waiting = 0 if visits is None else np.count_nonzero(visits.open_ends())
        return int(state.sums.counts.sum() + waiting)

    @property
    def n_rows(self) -> int:
        """The number of rows given so far, with dropped ones but not those sent twice: the position to resume at."""
        return self._state.rows

    @property
    def n_subjects(self) -> int:
        """The number of subjects so far that have a complete row."""
        return self._state.spread.count

    @property
    def states(self) -> list[Any]:
        """The states, in the order of every matrix."""
        return list(self._plan.reader.states.labels)

    @property
    def at(self) -> pd.DataFrame:
        """The points at which counts are kept."""
        return self._plan.reader.design.default_at()

    def state_table(self) -> pd.DataFrame:
        """Count the transitions so far, whatever their gaps.

        Returns
        -------
        DataFrame
            Unweighted counts; rows are the origins.
        """
        states = self._plan.reader.states
        table = close(self._plan, self._state).sums.move_table(self._plan)
        return pd.DataFrame(table, states.index("from_state"), states.index("to_state"))

    def _change(self, step: Callable[[StreamState], StreamState]) -> "OnlinePanelMarkov":
        """Replace the state, one thread at a time. Readers need no lock, as a state never changes."""
        with self._changing:
            before = self._state
            after = step(before)
            if self._state is not before:
                raise DataError("The iterable of chunks changed the accumulator that it feeds. Let it only yield rows.")
            for note in after.notes[len(before.notes) :]:
                warn(note)  # first, since the caller may have made warnings errors
            self._state = after
        return self

    def update(
        self, chunk: Any, bandwidth: float | Mapping[str, Any] | None = None, *, start: int | None = None
    ) -> "OnlinePanelMarkov":
        """Add some visits. If anything fails, the accumulator is left as it was. Calls from threads take turns.

        Parameters
        ----------
        chunk : DataFrame, Dask DataFrame, or an iterable of them
            Rows in any order, none older than the last one that an earlier chunk had for its subject. A Dask
            DataFrame is one chunk, and is computed on the active scheduler. Without `start`, a chunk with just
            the rows of an earlier one is left out, with a warning.
        bandwidth : float or dict, optional
            With ``schedule="batch"``, the bandwidth for this chunk in place of the rule's.
        start : int, optional
            The position of the first row among all the rows for this accumulator, from 0. Rows before position
            `n_rows` are passed over, so a job that is restarted may send them again, in chunks of any size.

        Returns
        -------
        OnlinePanelMarkov
            This accumulator.
        """
        given = self._plan.batch_bandwidth(bandwidth)
        start = None if start is None else check_count("start", start, 0)
        return self._change(lambda state: feed(self._plan, state, chunk, given, start))

    def merge(self, other: "OnlinePanelMarkov") -> "OnlinePanelMarkov":
        """Add what another accumulator has seen, which is left unchanged.

        Parameters
        ----------
        other : OnlinePanelMarkov
            Made with the same arguments. A subject may be in both, for periods that do not overlap.

        Returns
        -------
        OnlinePanelMarkov
            This accumulator.
        """
        if not isinstance(other, OnlinePanelMarkov):
            raise DataError(f"merge takes an OnlinePanelMarkov, not a {type(other).__name__}. For rows, use update.")
        if other is self:
            raise DataError("An accumulator cannot be merged with itself: its rows would count twice.")
        if (key := first_difference(self._plan, other._plan)) is not None:
            raise DataError(
                f"The accumulators differ in {_ARGUMENTS.get(key, key)}, so their counts cannot be added. "
                "Make both with the same arguments."
            )
        return self._change(lambda state: merge(self._plan, state, other._state))

    def fit(
        self, method: str = "likelihood", gaps: Iterable[int] | None = None, regularization: str = "weighted"
    ) -> PanelResults:
        """Fit the chain to the visits so far. The stream can go on afterwards.

        Parameters
        ----------
        method : {"likelihood", "root"}
            Kernel-weighted maximum likelihood, or the average of matrix roots of Aurouet & Patilea.
        gaps, regularization
            For ``"root"``, as in `PanelMarkov.fit`.

        Returns
        -------
        PanelResults
            The fit, at the points in `at`. Its methods that need the rows raise a DataError.
        """
        source = fit_stream(self._plan, close(self._plan, self._state), method, gaps, regularization)
        surface = source.surface
        if np.isinf(surface.options.bandwidth).all():  # few fits serve everywhere, so let them warn now
            surface.values(surface.points(None))
        return PanelResults(self, surface, source)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, which every later release can load.

        An existing file is replaced in one step, so it survives a crash during the save.

        Parameters
        ----------
        path : str or path-like
            The file. Unless `whole_paths` is set, it holds each subject's id and first and last visits.
        """
        with self._saving:
            _checkpoint.save(path, self._plan, self._state)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, trust: bool = False) -> "OnlinePanelMarkov":
        """Read a checkpoint.

        Parameters
        ----------
        path : str or path-like
            A file that `save` wrote.
        trust : bool
            Consent to evaluate a formula that goes beyond columns, arithmetic and known transforms. Such a
            formula is Python code, and finds its functions in the caller's scope.

        Returns
        -------
        OnlinePanelMarkov
            The accumulator, ready for more chunks.
        """
        check_choice("trust", trust, (False, True))
        stream = cls.__new__(cls)
        stream._begin(*_checkpoint.load(path, caller_namespace() if trust else None))
        return stream
