"""The model of a finite-state process whose law changes over time."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError
from pymarkovnp.chain._structure import is_continuous, whole_gaps
from pymarkovnp.estimate._bandwidths import read_bandwidths
from pymarkovnp.estimate._kernels import get_kernel
from pymarkovnp.models.inhomogeneous._bandwidth import select_bandwidth
from pymarkovnp.models.inhomogeneous._estimator import TimeSmoother
from pymarkovnp.models.inhomogeneous._fit import TimeFit
from pymarkovnp.models.inhomogeneous._moves import Moves, check_pairs, note_states
from pymarkovnp.models.inhomogeneous._results import InhomogeneousResults
from pymarkovnp.models.inhomogeneous._sample import split_strata
from pymarkovnp.terms._record import RecordData, read_record

_PRECISION = 1e-13  # of the times, below which a bandwidth is lost in their rounding
_MOST_TAPER = 0.25
_TO_WHOLE_STEPS = "Rescale the times to whole steps"


def _is_continuous(data: RecordData, clock: str, has_exact_entry: bool) -> bool:
    if data.end is not None:
        if clock == "discrete":
            raise DataError("clock='discrete' does not go with end=, because spells run in continuous time. Drop one.")
        return is_continuous(clock, data.end - data.time, False, has_exact_entry)
    gaps = np.diff(data.time)[data.joined[:-1]]
    whole = len(gaps) == 0 or whole_gaps(gaps, abs(data.origin) + data.time.max()) is not None
    return is_continuous(clock, gaps, whole, has_exact_entry, _TO_WHOLE_STEPS)


def _on_axis(data: RecordData, value: Any, name: str) -> Any:
    """A length of time as a number. Anything else is left for `read_bandwidths` to judge."""
    if data.axis.is_numeric or (isinstance(value, str) and value == "auto"):
        return value
    if isinstance(value, np.timedelta64):  # which would pass for a Real
        return data.axis.span(pd.Timedelta(value), name)
    return value if isinstance(value, Real) else data.axis.span(value, name)


def _read_bandwidth(data: RecordData, value: Any, name: str) -> float | None:
    """A bandwidth on the numeric axis, or None for "auto"."""
    if isinstance(value, Mapping):
        value = {key: _on_axis(data, part, name) for key, part in value.items()}
    else:
        value = _on_axis(data, value, name)
    bandwidth = float(read_bandwidths(value, data.design.numeric_names, name)[0])
    if bandwidth < _PRECISION * data.time.max():
        raise DataError(f"{name}={bandwidth:g} is below the precision of {data.time_name!r}. Give a larger one.")
    return None if np.isnan(bandwidth) else bandwidth


class InhomogeneousMarkov:
    """State and transition probabilities that change smoothly over time.

    The process has finitely many states, and is seen at irregular instants or continuously, in one
    record or many. The arguments are those of `from_formula`.

    References
    ----------
    P. Hall and E. Bura (2004). Nonparametric methods of inference for finite-state, inhomogeneous Markov processes.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> res = mnp.InhomogeneousMarkov.from_formula("present ~ time", mnp.datasets.fossil_record()).fit(bandwidth=0.8)
    >>> res.state_probabilities([-8, -6])[1].round(3).tolist()
    [0.158, 0.592]
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        subject: str | None = None,
        *,
        end: str | None = None,
        states: Sequence[Any] | None = None,
        allowed: Iterable[tuple[Any, Any]] | None = None,
        absorbing: Any = None,
        exact_entry: Any = None,
        clock: str = "auto",
        time_unit: Any = None,
        duplicates: str = "raise",
        missing: str = "drop",
    ) -> None:
        self._data = record = read_record(
            formula, data, subject=subject, end=end, states=states, time_unit=time_unit, duplicates=duplicates,
            missing=missing,
        )  # fmt: skip
        self._moves = Moves.read(record, allowed, absorbing, exact_entry)
        self._continuous = _is_continuous(record, clock, bool(self._moves.exact.any()))
        check_pairs(record, self._moves, self._continuous)
        note_states(record, self._moves)
        self._samples = split_strata(record)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        subject: str | None = None,
        *,
        end: str | None = None,
        states: Sequence[Any] | None = None,
        allowed: Iterable[tuple[Any, Any]] | None = None,
        absorbing: Any = None,
        exact_entry: Any = None,
        clock: str = "auto",
        time_unit: Any = None,
        duplicates: str = "raise",
        missing: str = "drop",
    ) -> "InhomogeneousMarkov":
        """Set up the model from a frame with a row for each observation or spell.

        Parameters
        ----------
        formula : str
            Such as ``"present ~ time"`` or ``"state ~ date + C(site)"``. The one numeric term is
            the time: numbers, dates, periods or durations, or a transform of numbers such as
            ``I(-age)``. Categorical terms are strata.
        data : DataFrame
            The rows, in any order.
        subject : str, optional
            The column that names each row's record. Without it, each stratum is one record.
        end : str, optional
            For a process observed continuously: the column with the time at which each row's spell
            ends. The formula's time is then its start.
        states : sequence, optional
            The states, in the order wanted. By default those that occur.
        allowed : list of (from, to), optional
            The moves that can happen directly. By default, those that some pair of consecutive rows
            shows.
        absorbing : label or list, optional
            States that are never left.
        exact_entry : label or list, optional
            Absorbing states, such as death, whose rows give the very time of entry. The state just
            before is unknown.
        clock : {"auto", "discrete", "continuous"}
            Whether the process moves in whole steps, by a one-step matrix, or at any time, by a
            generator. ``"auto"`` is discrete when all gaps are whole numbers and there is neither
            `end` nor `exact_entry`.
        time_unit : str or Timedelta, optional
            For dates, the length of one step or unit, such as ``"week"``. The default is a day.
        duplicates : {"raise", "first", "last"}
            What to do with rows that disagree about one record at one time.
        missing : {"drop", "raise"}
            What to do with incomplete rows. The summary counts those dropped.

        Returns
        -------
        InhomogeneousMarkov
            The model, ready to fit.
        """
        return cls(
            formula, data, subject, end=end, states=states, allowed=allowed, absorbing=absorbing,
            exact_entry=exact_entry, clock=clock, time_unit=time_unit, duplicates=duplicates, missing=missing,
        )  # fmt: skip

    @property
    def states(self) -> list[Any]:
        """The states' labels, in order."""
        return list(self._data.states.labels)

    @property
    def nobs(self) -> int:
        """The number of observations, or of spells."""
        return len(self._data.time)

    @property
    def clock(self) -> str:
        """Either ``"discrete"`` or ``"continuous"``."""
        return "continuous" if self._continuous else "discrete"

    def fit(
        self,
        bandwidth: Any = "auto",
        pair_bandwidth: Any = "auto",
        link: str = "identity",
        kernel: str = "gaussian",
        ridge: float = 0.0,
        taper: float = 0.0,
    ) -> InhomogeneousResults:
        """Choose the smoothing.

        Parameters
        ----------
        bandwidth : "auto", float or Timedelta
            For the state probabilities, in units of time. ``"auto"`` cross-validates, allowing for
            serial dependence.
        pair_bandwidth : "auto", float or Timedelta
            For the transition probabilities. With ``"auto"``, ``method="intensity"``
            cross-validates its likelihood and ``method="dual"`` takes `bandwidth`.
        link : {"identity", "log", "logit"}
            Local linear, local log-linear or local logit state probabilities, each by least
            squares.
        kernel : {"gaussian", "epanechnikov", "biweight", "triangular", "uniform"}
            The bandwidth is the Gaussian's standard deviation, and the others' half-width.
        ridge : float
            Steadies the least-squares fits where observations are few, by shrinking their slopes,
            and the dual-state estimate from a rare state. It has no units; 0.01 is mild.
        taper : float
            If above 0, least-squares estimates within this distance of 0 or 1 curve smoothly to
            that limit, instead of being cut off there. At most 0.25.

        Returns
        -------
        InhomogeneousResults
            The fit.
        """
        check_choice("link", link, ("identity", "log", "logit"))
        if not isinstance(ridge, Real) or not 0 <= ridge < np.inf:
            raise DataError(f"ridge={ridge!r} must be a number of at least 0.")
        if not isinstance(taper, Real) or not 0 <= taper <= _MOST_TAPER:
            raise DataError(f"taper={taper!r} must be a number from 0 to {_MOST_TAPER}.")
        shape = get_kernel(kernel)
        data = self._data
        given = _read_bandwidth(data, bandwidth, "bandwidth")
        pair = _read_bandwidth(data, pair_bandwidth, "pair_bandwidth")
        span = max(sample.limits[1] for sample in self._samples)
        chosen = select_bandwidth(self._samples, shape) if given is None else given
        smoother = TimeSmoother(shape, chosen, span, float(ridge), link, float(taper))
        fit = TimeFit(
            self._samples, self._continuous, self._moves, smoother, automatic=given is None, given_pair_bandwidth=pair
        )
        return InhomogeneousResults(data, fit, _model=self)
