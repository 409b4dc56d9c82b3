"""Fit the additive method: next value = location(state) + scale(state, recent residuals) · residual.

A rough pilot gives each row a weight. The location is then fitted under a Student likelihood, the
log scale to what that leaves, and the residuals' law to what both leave. Smoothing and shrinkage
are learnt from the marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import spread
from pymarkovnp.estimate._penalised import Hyperprior, PenalisedFit, Prior, fit_penalised, invert_positive
from pymarkovnp.models.density import _quasi, _volatility
from pymarkovnp.models.density._projection import ROUNDING_WIDTH, rounding_step
from pymarkovnp.models.density._quasi import scale_of
from pymarkovnp.models.density._regressors import Regressors, Surface, bend_pvalue, level_effects
from pymarkovnp.models.density._residuals import ResidualLaw, fit_residual_law, unstretched
from pymarkovnp.terms._design import Design
from pymarkovnp.terms._factors import Extent
from pymarkovnp.terms._splines import DEFAULT_SIZE

# A term typically moves the location by a tenth of a residual's scale, but may do a hundred times that.
LOCATION = Hyperprior(typical=0.1, family_spread=2.0, block_spread=0.7)
_SCALE = Hyperprior(typical=0.02, family_spread=1.0, block_spread=0.7)
# The χ² that the lags' flexible part has to show on later rows. A wrong bend in the location costs most.
LOCATION_DOUBT = 4.0
SCALE_DOUBT = 2.0
_MOST_ROWS = 200_000  # more would not change a forecast, so a longer series is sampled
_MOST_ENTRIES = 2e7  # of the design
_MOST_COLUMNS = 1500
_ALWAYS_BENT = 2  # lags; a later one has to show a bend first
_MOST_BENT_LAGS = 8
_CROWDED = 0.65  # a smooth that uses this share of its bends needs more of them
_LARGER_SIZE = 30
_SCREEN_LEVEL = 0.01  # over all the lags screened
_ENOUGH = 0.1  # of log likelihood, left to gain from the prior's scales; more precision changes no forecast
_PILOT_STEPS = 2
_PILOT_RIDGE = 1e-3  # rows; it only settles what the data leave open
_MOST_WEIGHT = 3.0  # a row's scale counts as within this factor of the median, so that no few rows decide
_LEAST_NOISE = 1e-9  # of the series' spread; less is rounding
_CEILING_SHARES = (1.0, 0.995, 0.98, 0.95, 0.9, 0.8)  # quantiles of the scale at which it may be cut off
_CEILING_HURDLE = 10.0  # the log likelihood that this has to gain
_MOST_EDF = 0.5  # of the rows, in the allowance for the error of the fit


@dataclass(frozen=True)
class LaggedSample:
    """The rows to fit, in time order within subjects."""

    x: Array
    y: Array
    stratum: Array
    subject: Array

    def take(self, rows: Array | slice) -> "LaggedSample":
        """Some of the rows."""
        return LaggedSample(self.x[rows], self.y[rows], self.stratum[rows], self.subject[rows])


@dataclass(frozen=True)
class Spread:
    """A log scale, and the law of the residuals divided by it."""

    log_scale: Surface
    residuals: ResidualLaw
    top: PenalisedFit
    worth: float  # the factor on the log scale's likelihood
    ceiling: float  # the largest scale that the residuals bear out; infinite if they bear out all
    tail_scale: float  # the same for the tails


@dataclass(frozen=True)
class Volatility:
    """How the scale follows the recent residuals."""

    spread: Spread  # its log scale lacks the recent residuals' part
    powers: Array  # of the running means
    typical_size: float  # of a residual over the state's scale, which the running means count as 1
    latest: Array  # the running means at the end of the sample


@dataclass(frozen=True)
class LocationProblem:
    """What the location's coefficients maximise, less their penalty, before the lags' bends are tempered.

    It is -worth · (df + 1) / 2 · Σ log(1 + (weight · residual)² / df), over the rows used.
    """

    df: float
    worth: float
    weight: Array
    maximum: Array


@dataclass(frozen=True)
class AdditiveFit:
    """The estimate. The response is counted in `unit` from `origin`."""

    regressors: Regressors
    origin: float
    unit: float
    location: Surface
    top: PenalisedFit  # of the location
    problem: LocationProblem
    spread: Spread  # given the state alone
    volatility: Volatility | None
    used: Array  # the rows that the coefficients were fitted to

    @property
    def is_sharp(self) -> bool:
        """Whether some term needed a larger basis."""
        return any(len(bends.deviations) > DEFAULT_SIZE for bends in self.regressors.bends.values())


def widening(edf: float, rows: int) -> float:
    """How much wider a new residual is than the fitted ones, by the error of the fit."""
    share = min(edf / rows, _MOST_EDF)
    return float(np.sqrt((1 + share) / (1 - share)))


def _typical_precision(prior: Prior) -> Array:
    return prior.penalty(np.full(len(prior.family), prior.hyperprior.typical)).precision


def _bent_terms(lags: Array, x: Array, z: Array) -> list[int]:
    """The covariates, the first lags, and those later ones along which the residuals bend."""
    by_lag = sorted(np.flatnonzero(lags).tolist(), key=lambda term: lags[term])
    later = by_lag[_ALWAYS_BENT:]
    bounded = np.tanh(z / 2)
    pvalues = {term: bend_pvalue(x[:, term], bounded) for term in later}
    shown = [term for term in sorted(later, key=pvalues.__getitem__) if pvalues[term] * len(later) < _SCREEN_LEVEL]
    return sorted([*np.flatnonzero(lags == 0).tolist(), *(by_lag[:_ALWAYS_BENT] + shown)[:_MOST_BENT_LAGS]])


def _most_rows(lags: Array, design: Design) -> int:
    bent = len(lags) - max(int(np.count_nonzero(lags)) - _MOST_BENT_LAGS, 0)
    columns = len(lags) + bent * DEFAULT_SIZE + sum(effect.patterns.shape[1] for effect in level_effects(design))
    if columns > _MOST_COLUMNS:
        raise DataError(
            f"The formula needs about {columns:,} coefficients, and the limit is {_MOST_COLUMNS:,}. "
            "Use fewer terms or interactions, or merge some levels."
        )
    return int(min(_MOST_ROWS, _MOST_ENTRIES / columns))


def _rows_to_fit(sample: LaggedSample, lags: Array, extent: Extent, most: int) -> Array:
    """The rows without a wild lag, which would set a slope all by itself; or a sample of them."""
    rows = np.arange(len(sample.y))
    if extent.wild:
        is_tame = np.ones(len(rows), dtype=bool)
        for term in np.flatnonzero(lags):
            is_tame &= sample.x[:, term] == sample.x[:, term].clip(*extent.fences)
        if is_tame.mean() > 0.5:
            rows = rows[is_tame]
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def _ceiling(residuals: Array, scale: Array) -> float:
    """A level at which to cut off the fitted scale, if the residuals clearly stop growing with it.

    Effects on a log scale multiply. After a flood they can all be large at once, and a simulation
    would then feed on its own shocks. Laplace's likelihood is used since the tails decide that.
    """
    levels = np.quantile(scale, _CEILING_SHARES)
    losses = []
    for level in levels:
        cut = np.minimum(scale, level)
        sizes = np.abs(residuals) / cut
        losses.append(np.log(cut).mean() + np.log(max(sizes.mean(), _LEAST_NOISE)))
    best = int(np.argmin(losses))
    return float(levels[best]) if len(scale) * (losses[0] - losses[best]) > _CEILING_HURDLE else np.inf


class _Fitter:
    """The design of one fit, and the steps that share it."""

    def __init__(self, sample: LaggedSample, lags: Array, design: Design) -> None:
        self.sample = sample
        extent = Extent.of(sample.y)
        self.used = _rows_to_fit(sample, lags, extent, _most_rows(lags, design))
        self.rows = slice(None) if len(self.used) == len(sample.y) else self.used
        part = sample.take(self.rows)
        self.origin = float(np.median(part.y))
        y = part.y - self.origin
        tame = part.y.clip(*extent.fences) - self.origin

        plain = Regressors.learn(part.x, lags, design)
        matrix = plain.matrix(part.x, part.stratum)
        gram = matrix.T @ matrix + _PILOT_RIDGE * np.diag(np.arange(plain.n_plain) > 0)
        residuals = y - matrix @ (invert_positive(gram) @ (tame @ matrix))
        self.unit = max(spread(residuals), _LEAST_NOISE * spread(sample.y))
        self.y = y / self.unit
        self.tame = tame / self.unit
        self.rounding = ROUNDING_WIDTH * rounding_step(part.y) / self.unit

        self.part = part
        self.use(plain.bending(_bent_terms(lags, part.x, residuals / self.unit), part.x))

    def use(self, regressors: Regressors) -> None:
        """Set up the design."""
        self.regressors = regressors
        self.design = regressors.matrix(self.part.x, self.part.stratum)
        self.grams = _quasi.stretch_grams(self.design)
        self.gram = self.grams.sum(axis=0)
        self.scale_prior = self.regressors.prior(_SCALE)

    def at_all_rows(self, coefficients: Array, surface: Surface) -> Array:
        """A fitted function at every row of the sample, and not only at those used."""
        if isinstance(self.rows, slice):
            return self.design @ coefficients
        return surface(self.sample.x, self.sample.stratum)

    def _rough_log_scale(self, residuals: Array) -> Array:
        """Coefficients from a few scoring steps under the typical penalty."""
        precision = _typical_precision(self.scale_prior)
        coefficients = np.zeros(len(self.gram))
        coefficients[0] = np.log(max(spread(residuals), _quasi.LEAST_VARIANCE))
        for _ in range(_PILOT_STEPS):
            squares = np.square(residuals / scale_of(self.design @ coefficients))
            slope = _quasi.scale_pull(squares) @ self.design - precision @ coefficients
            curvature = max(_quasi.scale_curvature(squares), 1.0) * self.gram + precision
            coefficients += invert_positive(curvature) @ slope
        return coefficients

    def _pilot(self, prior: Prior) -> tuple[Array, Array]:
        """Rough coefficients of the location, and each row's rough scale."""
        precision = _typical_precision(prior)
        plain = np.arange(1, self.regressors.n_plain)
        precision[plain, plain] = _PILOT_RIDGE
        coefficients = invert_positive(self.gram + precision) @ (self.tame @ self.design)
        residuals = self.y - self.design @ coefficients
        scale = scale_of(self.design @ self._rough_log_scale(residuals))
        sizes = np.abs(residuals) / scale
        means = _volatility.recent_sizes(sizes / _volatility.typical_size(sizes), self.sample.subject[self.rows])
        recent = _volatility.log_sizes(means[:-1])
        if (powers := _volatility.rough_powers(residuals / scale, recent)) is not None:
            scale *= np.exp((recent - recent.mean(axis=0)) @ powers)
        median = np.median(scale)
        return coefficients, scale.clip(median / _MOST_WEIGHT, median * _MOST_WEIGHT)

    def location(self) -> tuple[PenalisedFit, Surface, LocationProblem]:
        """The location's coefficients, its surface, and what they solve."""
        prior = self.regressors.prior(LOCATION)
        start, scale = self._pilot(prior)
        likelihood = _quasi.LocationLikelihood(self.design, self.y, scale, self.y - self.design @ start)
        top = fit_penalised(likelihood, prior, start, _ENOUGH)
        problem = LocationProblem(likelihood.df, likelihood.worth, likelihood.weight, top.coefficients)
        top = likelihood.tempered(top, self.regressors.of_lags(lines=False), LOCATION_DOUBT)
        plain = slice(self.regressors.n_plain)
        curvature = (likelihood.information + top.penalty.precision)[plain, plain]
        straight = invert_positive(curvature) @ likelihood.information[plain] @ top.coefficients
        return top, self.regressors.surface(top.coefficients, straight), problem

    def _residual_law(self, residuals: Array, scale: Array, edf: float) -> tuple[ResidualLaw, float, float]:
        """The law of a new residual, with the ceilings of its scale and of its tails' scale.

        It is wider than that of the fitted ones, by the error of the fit. Where the scale needs a
        ceiling, the wildest residuals come in calm spells, and so the tails keep the typical scale.
        """
        ceiling = _ceiling(residuals, scale)
        typical = float(np.median(scale))
        tail_scale = np.inf if np.isinf(ceiling) else typical
        z = unstretched(residuals, np.minimum(scale, ceiling), tail_scale) * widening(edf, len(self.used))
        return fit_residual_law(z, self.rounding / typical), ceiling, tail_scale

    def spread(self, residuals: Array, edf: float) -> tuple[Spread, Array]:
        """The scale and the residuals' law given the state alone; and that scale at every row."""
        start = self._rough_log_scale(residuals[self.rows])
        likelihood = _quasi.ScaleLikelihood(self.design, self.grams, residuals[self.rows], start)
        top = fit_penalised(likelihood, self.scale_prior, start, _ENOUGH)
        top = likelihood.tempered(top, self.regressors.of_lags(lines=True), SCALE_DOUBT)
        surface = self.regressors.surface(top.coefficients)
        scale = scale_of(self.at_all_rows(top.coefficients, surface))
        law, ceiling, tail_scale = self._residual_law(residuals, scale, edf)
        return Spread(surface, law, top, likelihood.worth, ceiling, tail_scale), np.minimum(scale, ceiling)

    def volatility(self, residuals: Array, state: Spread, scale: Array, edf: float) -> Volatility | None:
        """The scale given the recent residuals too; None if they do not help."""
        sizes = np.abs(residuals) / scale
        typical = _volatility.typical_size(sizes)
        means = _volatility.recent_sizes(sizes / typical, self.sample.subject)
        recent = _volatility.log_sizes(means[:-1])
        powers = _volatility.rough_powers((residuals / scale)[self.rows], recent[self.rows])
        if powers is None:
            return None
        active = np.flatnonzero(powers)
        design = np.hstack([self.design, recent[self.rows][:, active]])
        start = np.append(state.top.coefficients, powers[active])
        start[0] -= recent.mean(axis=0) @ powers
        likelihood = _quasi.ScaleLikelihood(design, _quasi.stretch_grams(design), residuals[self.rows], start)
        top = fit_penalised(likelihood, self.regressors.prior(_SCALE, len(active)), start, _ENOUGH)
        flexible = np.append(self.regressors.of_lags(lines=True), np.zeros(len(active), bool))
        top = likelihood.tempered(top, flexible, SCALE_DOUBT)
        of_state, powers[active] = np.split(top.coefficients, [len(self.gram)])
        powers = _volatility.stable(powers)
        surface = self.regressors.surface(of_state)
        following = scale_of(self.at_all_rows(of_state, surface) + recent @ powers)
        law, ceiling, tail_scale = self._residual_law(residuals, following, edf)
        spread = Spread(surface, law, top, likelihood.worth, ceiling, tail_scale)
        return Volatility(spread, powers, typical, means[-1].copy())


def _crowded(regressors: Regressors, top: PenalisedFit) -> list[int]:
    """The terms whose bends limit the fit, as those of a jump do."""
    edf = top.edf
    return [
        term
        for term, own in regressors.bend_slices.items()
        if edf[own].mean() > _CROWDED and top.coefficients[own].any()
    ]


def fit_additive(sample: LaggedSample, lags: Array, design: Design) -> AdditiveFit:
    """Fit the method. `lags` says which lag of the response each term is, with 0 for a covariate."""
    fitter = _Fitter(sample, lags, design)
    top, location, problem = fitter.location()
    if crowded := _crowded(fitter.regressors, top):
        fitter.use(fitter.regressors.enlarged(crowded, fitter.part.x, _LARGER_SIZE))
        top, location, problem = fitter.location()
    residuals = (sample.y - fitter.origin) / fitter.unit - fitter.at_all_rows(top.coefficients, location)
    edf = float(top.edf.sum())
    state, scale = fitter.spread(residuals, edf)
    volatility = fitter.volatility(residuals, state, scale, edf)
    return AdditiveFit(
        regressors=fitter.regressors,
        origin=fitter.origin,
        unit=fitter.unit,
        location=location,
        top=top,
        problem=problem,
        spread=state,
        volatility=volatility,
        used=fitter.used,
    )
