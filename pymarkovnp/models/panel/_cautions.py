"""The warnings of a panel fit: where its assumptions fail, and where its data are too thin."""

import numpy as np

from pymarkovnp.data._signs import NO_STAY, never_stays
from pymarkovnp.estimate._strata import GIVEN, StrataFit
from pymarkovnp.models.panel._transitions import Transitions
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.kernel._cautions import CountedPairs, ignored_terms, thin_strata

_SEPARATED = 10.0  # the change in a log rate across a range, which is 20,000-fold


def fit_cautions(transitions: Transitions, fit: StrataFit) -> list[str]:
    """The warnings of `fit`, which the summary repeats."""
    data = transitions.data
    setting = transitions.setting
    options = fit.options
    cautions = [NO_STAY] if never_stays(data.subject, data.time, data.state, setting.chain.exact) else []
    if options.chosen[-1] != GIVEN:
        cautions += ignored_terms(setting, options)
    return cautions + _thin_strata(transitions, fit) + _separation(setting, fit)


def _thin_strata(transitions: Transitions, fit: StrataFit) -> list[str]:
    pairs = transitions.pairs
    strata = [part for part in fit.strata if len(part)]

    def smallest() -> str:
        return f"{min(len(np.unique(part.subject)) for part in strata):,} subjects"

    counted = [CountedPairs(part.origin, part.destination, part.gap, part.weight) for part in strata]
    changes = int(np.count_nonzero(pairs.origin != pairs.destination))
    return thin_strata(transitions.setting, fit.options, counted, changes, smallest)


def _separation(setting: Setting, fit: StrataFit) -> list[str]:
    """A caution if a log-linear fit changes some move over 20,000-fold across a covariate's range."""
    for smoother in fit.smoothers if fit.options.log_linear else ():
        if smoother is not None:
            covariates = smoother.pairs.covariates
            chain = setting.chain
            labels = setting.states.labels
            reach = np.abs(smoother.fit(covariates[:1]).slopes[0]) * np.ptp(covariates, axis=0)[:, None]
            if reach.max() > _SEPARATED:
                term, move = divmod(int(reach.argmax()), chain.n_moves)
                name = setting.design.numeric_names[term]
                ends = (chain.source[move], chain.target[move])
                return [
                    f"The effect of {name} on the move from {labels[ends[0]]!r} to {labels[ends[1]]!r} is extreme, "
                    "and may have no finite estimate: at some values the data show that move never, or always. "
                    "A finite bandwidth keeps it in check."
                ]
    return []
