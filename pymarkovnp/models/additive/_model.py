"""The model for a study with many covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError, warn
from pymarkovnp.chain._chain import MAX_MOVES
from pymarkovnp.data._foreign import is_dask
from pymarkovnp.models.additive._cautions import fit_cautions
from pymarkovnp.models.additive._fit import fit_study
from pymarkovnp.models.additive._precision import Precision
from pymarkovnp.models.additive._results import AdditiveResults
from pymarkovnp.models.additive._rows import Reading
from pymarkovnp.models.additive._source import AdditiveSource
from pymarkovnp.models.additive._study import Arguments, Study, read_study
from pymarkovnp.models.additive._surface import AdditiveSurface, make_setting

_FEWEST_CLUSTERS = 5


class AdditiveMarkov:
    """A finite Markov chain in which each move's log rate is a sum of linear, categorical and smooth terms.

    Make one with `from_formula`, then call `fit`.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> visits = mnp.datasets.banknotes()
    >>> model = mnp.AdditiveMarkov.from_formula("region ~ s(wear) + C(series)", visits, subject="note", time="week")
    >>> list(model.fit().rate_ratios().columns)
    ['term', 'from_state', 'to_state', 'estimate', 'lower', 'upper']
    """

    def __init__(self, _study: Study, /) -> None:
        if not isinstance(_study, Study):
            raise DataError("Make the model with AdditiveMarkov.from_formula(formula, data, subject=..., time=...).")
        self._study = _study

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
        time_unit: Any = None,
        weights: Any = None,
        duplicates: str = "raise",
        missing: str = "drop",
        clock: str = "continuous",
        by_move: Mapping[Any, str] | None = None,
        shared: Mapping[str, Any] | None = None,
        cluster: str | None = None,
        advancing: Sequence[str] | str | None = None,
        censored: Mapping[Any, Any] | None = None,
        exact: bool | str | None = None,
        misclassified: Any = None,
        verified: str | None = None,
        initial: Any = None,
    ) -> "AdditiveMarkov":
        """Check a frame with a row for each visit, and make the model.

        Parameters
        ----------
        formula : str
            ``"state ~ s(age) + dage + C(sex)"``, with patsy's meaning. ``s(x)`` and ``s(x, by=group)`` are penalised
            smooths, and ``piecewise(x, [5, 10])`` is constant between those breaks. A covariate that changes is
            taken at the start of each interval, unless it is `advancing`.
        data : DataFrame
            The visits, in any order. A Dask DataFrame stays on the active scheduler's workers, which then fit it.
        subject : str or None
            The column of subject ids; None if all rows are one path.
        time : str
            The column of times: numbers, dates, periods or durations.
        states, allowed, absorbing, exact_entry, time_unit, weights, duplicates, missing
            As in `PanelMarkov.from_formula`.
        clock : {"continuous", "discrete"}
            Whether the terms add up to a log rate, or to the log odds of making a move in one step against staying.
        by_move : dict, optional
            ``{(1, 2): "dage"}``: these moves take this right side instead of the formula's.
        shared : dict, optional
            ``{"dage": [(1, 4), (2, 4)]}``: these moves have one coefficient or curve for this term. ``"all"`` stands
            for every move, a list of lists gives several groups, and ``"Intercept"`` is a term too.
        cluster : str, optional
            A column. Subjects in one cluster, such as a hospital, may be dependent.
        advancing : list of str, optional
            Columns that keep running between visits and along predictions, such as age or the time column itself.
            Their pace is found from the data, and they may be rounded.
        censored : dict, optional
            ``{99: [1, 2, 3]}``: this label means one of these states.
        exact : bool or str, optional
            True, or a boolean column: the previous state lasted until this row's time, when any change happened.
        misclassified : list of (true, seen), or a square matrix, optional
            The errors that can occur. Their chances are estimated.
        verified : str, optional
            With `misclassified`, a boolean column: this row's state is the true one.
        initial : state, dict or list, optional
            With `misclassified`, the true first state or the chance of each, for first rows that are not verified.
            By default the chances are estimated.

        Returns
        -------
        AdditiveMarkov
            The model, holding the checked data.
        """
        reading = Reading(subject, time, time_unit, duplicates, missing, exact, verified, cluster)
        given = Arguments(
            states=states,
            allowed=allowed,
            absorbing=absorbing,
            exact_entry=exact_entry,
            clock=clock,
            weights=weights,
            by_move=by_move,
            shared=shared,
            advancing=advancing,
            censored=censored,
            misclassified=misclassified,
            initial=initial,
        )
        if is_dask(data):
            from pymarkovnp.models.additive._dask import read_dask_study

            study = read_dask_study(formula, data, reading, given)
        else:
            study = read_study(formula, data, reading, given)
        if study.n_clusters is not None and study.n_clusters < _FEWEST_CLUSTERS:
            raise DataError(
                f"cluster={cluster!r} has only {study.n_clusters} values, too few to measure a variance by. "
                f"Put C({cluster}) in the formula instead."
            )
        if (moves := study.history.chain.n_moves) > MAX_MOVES:
            raise DataError(
                f"The likelihood is limited to {MAX_MOVES:,} possible moves, and this chain has {moves:,}. "
                "List the possible ones in allowed=, or merge states."
            )
        return cls(study)

    @property
    def nobs(self) -> int:
        """The number of transitions."""
        return self._study.census.pairs

    @property
    def states(self) -> list[Any]:
        """The states, in the order of every matrix."""
        return list(self._study.history.visits.states.labels)

    def state_table(self) -> pd.DataFrame:
        """Count the transitions between consecutive visits, whatever their gaps.

        Returns
        -------
        DataFrame
            Unweighted counts; rows are the origins. Censored labels come after the states.
        """
        labels = self._study.labels.levels
        return pd.DataFrame(self._study.census.table, labels.index("from_state"), labels.index("to_state"), copy=True)

    def fit(self, shrink: bool = True, cov_type: str = "robust") -> AdditiveResults:
        """Fit the chain. With ``shrink=False, cov_type="model"`` and no ``s()``, this is msm's maximum likelihood.

        Parameters
        ----------
        shrink : bool
            Draw every effect towards none, as far as the marginal likelihood says. That keeps the effects of rare
            levels and on rare moves finite, and makes an idle term cost little.
        cov_type : {"robust", "model"}
            The sandwich over subjects or clusters, which holds if the model is somewhat wrong, or the inverse of
            the observed information.

        Returns
        -------
        AdditiveResults
            The fit.
        """
        check_choice("cov_type", cov_type, ("robust", "model"))
        if not isinstance(shrink, bool | np.bool_):
            raise DataError(f"shrink={shrink!r} must be True or False. How far to shrink is found from the data.")
        study = self._study
        if cov_type == "model" and (study.n_clusters is not None or study.census.unequal_weights):
            warn("cov_type='model' makes no allowance for clusters or unequal weights. Use cov_type='robust'.")
        fit = fit_study(study, bool(shrink))
        cautions = fit_cautions(fit)
        for caution in cautions:
            warn(str(caution), type(caution))
        surface = AdditiveSurface(make_setting(fit), fit, Precision(fit, robust=cov_type == "robust"))
        return AdditiveResults(self, surface, AdditiveSource(surface, cautions))
