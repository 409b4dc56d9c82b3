"""The columns of the additive method, and the functions of the state that they span.

Every numeric term has a line, and some have bends too: the wiggles of a penalised spline. Every
level of a categorical term has an effect, and the formula's interactions multiply lines and levels.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.estimate._additive import FLAT
from pymarkovnp.estimate._penalised import Hyperprior, Prior
from pymarkovnp.terms._design import Design
from pymarkovnp.terms._splines import DEFAULT_SIZE, learn_wiggles

_REACH = 0.5  # standard deviations beyond the data over which a lag's bends go on
_STRAIGHT_ENDS = 5  # a smooth is a line through this many outermost values, or this share if that is more
_STRAIGHT_SHARE = 0.005
_NODES_PER_KNOT = 3  # of the table that stands for a spline
_COLLINEAR = 1e-11  # the share of a line's variance that is lost to rounding
_LAG_DECAY = 0.5  # the prior deviation of a lag's effect falls as this power of its rank
_LAG_FAMILIES = (2, 13)  # the last ranks of the near lags, and of those within a monthly season
_SCREEN_BINS = 6
_SCREEN_SAMPLE = 1000  # values that place the bins


class Surface(NamedTuple):
    """A function of the state: a polynomial and some curves, which goes on as a plane beyond `limits`."""

    centre: Array  # of each term; all else is in standard deviations from it
    unit: Array
    limits: Array  # (2, terms)
    far_slopes: Array  # (strata, 2, terms): below and above the limits
    levels: Array  # (strata,)
    slopes: Array  # (strata, terms)
    products: Array  # (products, terms): marks the factors of each product of numeric terms
    product_slopes: Array  # (strata, products)
    bent: Array  # the term of each curve
    edges: Array  # where each curve starts in the next two
    nodes: Array
    heights: Array

    def __call__(self, x: Array, stratum: Array) -> Array:
        own = stratum if len(self.levels) > 1 else 0
        total = np.zeros(len(x)) + self.levels[own]
        products = np.ones((len(self.products), len(x)))
        for k, column in enumerate(x.T):
            u = (column - self.centre[k]) / self.unit[k]
            within = u.clip(*self.limits[:, k])
            total += self.slopes[own, k] * within
            if (beyond := np.flatnonzero(u != within)).size:
                excess = (u - within)[beyond]
                total[beyond] += self.far_slopes[stratum[beyond], (excess > 0).astype(np.intp), k] * excess
            products[self.products[:, k]] *= within
            for curve in np.flatnonzero(self.bent == k):
                span = slice(*self.edges[curve : curve + 2])
                total += np.interp(within, self.nodes[span], self.heights[span])
        for product, slopes in zip(products, self.product_slopes.T, strict=True):
            total += slopes[own] * product
        return total


@dataclass(frozen=True)
class Bends:
    """A spline's wiggles, tabulated in the term's standard deviations. They are straight beyond the ends."""

    nodes: Array
    table: Array  # (nodes, wiggles)
    deviations: Array

    @classmethod
    def learn(cls, u: Array, size: int) -> "Bends | None":
        """The bends that suit some values; None if these are too few to show any."""
        ordered = np.sort(u)
        outer = max(_STRAIGHT_ENDS, int(_STRAIGHT_SHARE * len(u)))
        inner = ordered[outer:-outer]
        wiggles = learn_wiggles(inner, size) if len(inner) else None
        if wiggles is None:
            return None
        knots = wiggles.curves.x
        places = np.linspace(0, len(knots) - 1, _NODES_PER_KNOT * (len(knots) - 1) + 1)
        between = np.interp(places, np.arange(len(knots)), knots)
        beyond = np.ptp(ordered) + 2 * _REACH  # far enough for any other lag of the same series
        nodes = np.concatenate([[ordered[0] - beyond], between, [ordered[-1] + beyond]])
        return cls(nodes, wiggles(nodes), wiggles.deviations)

    def __call__(self, u: Array) -> Array:
        left = (np.searchsorted(self.nodes, u) - 1).clip(0, len(self.nodes) - 2)
        slopes = np.diff(self.table, axis=0) / np.diff(self.nodes)[:, None]
        return self.table.take(left, axis=0) + slopes.take(left, axis=0) * (u - self.nodes[left])[:, None]


def bend_pvalue(column: Array, z: Array) -> float:
    """The p-value of a quick test that some bounded residuals are linear in a column."""
    some = column[:: 1 + len(column) // _SCREEN_SAMPLE]
    bins = np.searchsorted(np.quantile(some, np.arange(1, _SCREEN_BINS) / _SCREEN_BINS), column)
    counts = np.bincount(bins)
    filled = counts > 0
    if filled.sum() < 3 or z.var() == 0:
        return 1.0
    root = np.sqrt(counts[filled])
    line = np.column_stack([root, np.bincount(bins, column)[filled] / root])
    sums = np.bincount(bins, z)[filled] / root
    left = sums - line @ np.linalg.lstsq(line, sums)[0]
    return float(special.chdtrc(filled.sum() - 2, left @ left / z.var()))


@dataclass(frozen=True)
class LevelEffect:
    """A term with categories in it, or with several numeric factors: a column for each cell."""

    name: str
    factors: tuple[int, ...]  # its numeric terms
    patterns: Array  # (strata, cells): each column's value in each stratum, before the factors multiply it


def level_effects(design: Design) -> list[LevelEffect]:
    """The categorical terms and the interactions. Each is coded in full, and its prior shares it out."""
    numeric = design.numeric_names
    categorical = [term.name for term in design.categorical_terms]
    codes = np.array(design.strata, np.intp).reshape(len(design.strata), -1)
    effects = []
    for names in dict.fromkeys([*((name,) for name in categorical), *design.products]):
        factors = tuple(numeric.index(name) for name in names if name in numeric)
        categories = [categorical.index(name) for name in names if name in categorical]
        if categories:
            cell = np.unique(codes[:, categories], axis=0, return_inverse=True)[1].ravel()
            patterns = np.eye(cell.max() + 1)[cell] - 1 / (cell.max() + 1)
            effects.append(LevelEffect(":".join(names), factors, patterns))
        elif len(factors) > 1:
            effects.append(LevelEffect(":".join(names), factors, np.ones((len(codes), 1))))
    return effects


@dataclass(frozen=True)
class Regressors:
    """The columns, in this order: a constant, the lines, the level effects, and the bends."""

    centre: Array
    unit: Array
    extent: Array  # (2, terms): the range of the data, in standard deviations
    lags: Array  # of each term; 0 for a covariate
    whitening: Array  # from the standardised terms to the lines
    n_strata: int
    effects: tuple[LevelEffect, ...]
    bends: dict[int, Bends]  # by term

    @classmethod
    def learn(cls, x: Array, lags: Array, design: Design) -> "Regressors":
        """The columns without bends.

        Lags are nearly collinear, so each line is cleared of the more recent lags. Its coefficient is
        then like a partial autocorrelation, and can be shrunk alone.
        """
        centre = x.mean(axis=0)
        unit = x.std(axis=0)
        is_lag = lags > 0
        centre[is_lag] = centre[is_lag][:1]  # so that the lags can share their bends
        unit[is_lag] = unit[is_lag][:1]
        unit[unit == 0] = 1.0
        u = (x - centre) / unit
        by_lag = np.flatnonzero(is_lag)[np.argsort(lags[is_lag], kind="stable")]
        whitening = np.eye(len(lags))
        if len(by_lag) > 1:
            covariance = np.cov(u[:, by_lag].T, bias=True)
            root = np.linalg.cholesky(covariance + _COLLINEAR * np.eye(len(by_lag)) * max(covariance.max(), 1))
            whitening[np.ix_(by_lag, by_lag)] = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
        extent = np.array([u.min(axis=0), u.max(axis=0)])
        return cls(centre, unit, extent, lags, whitening, len(design.strata), tuple(level_effects(design)), {})

    def standardised(self, x: Array) -> Array:
        """The terms in standard deviations from their centres."""
        return (x - self.centre) / self.unit

    def bending(self, terms: Iterable[int], x: Array, size: int = DEFAULT_SIZE) -> "Regressors":
        """The same columns, with bends in just these terms."""
        learnt: dict[int, Bends | None] = {}
        bends = {}
        for term in terms:
            source = -1 if self.lags[term] else term
            if source not in learnt:
                learnt[source] = Bends.learn((x[:, term] - self.centre[term]) / self.unit[term], size)
            if (own := learnt[source]) is not None:
                bends[term] = own
        return replace(self, bends=bends)

    def enlarged(self, terms: Iterable[int], x: Array, size: int) -> "Regressors":
        """The same columns, with a basis of another size for some of the bent terms."""
        return replace(self, bends=self.bends | self.bending(terms, x, size).bends)

    @property
    def n_plain(self) -> int:
        """The number of columns before the bends."""
        return 1 + len(self.lags) + sum(effect.patterns.shape[1] for effect in self.effects)

    def _slices(self, start: int, widths: Sequence[int]) -> list[slice]:
        ends = start + np.cumsum(widths, dtype=int)
        return [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]

    @property
    def effect_slices(self) -> list[slice]:
        """Where each level effect's columns are."""
        return self._slices(1 + len(self.lags), [effect.patterns.shape[1] for effect in self.effects])

    @property
    def bend_slices(self) -> dict[int, slice]:
        """Where each term's bends are."""
        widths = [len(bends.deviations) for bends in self.bends.values()]
        return dict(zip(self.bends, self._slices(self.n_plain, widths), strict=True))

    def of_lags(self, lines: bool) -> Array:
        """Mark the columns of the lags' bends and, if asked, of their lines."""
        marks = np.zeros(self.n_plain + sum(len(bends.deviations) for bends in self.bends.values()), dtype=bool)
        marks[1 : 1 + len(self.lags)] = lines & (self.lags > 0)
        for term, own in self.bend_slices.items():
            marks[own] = self.lags[term] > 0
        return marks

    def matrix(self, x: Array, stratum: Array) -> Array:
        """(rows, columns)."""
        u = self.standardised(x)
        blocks = [np.ones((len(x), 1)), u @ self.whitening]
        for effect in self.effects:
            blocks.append(effect.patterns[stratum] * u[:, effect.factors].prod(axis=1, keepdims=True))
        blocks += [bends(u[:, term]) for term, bends in self.bends.items()]
        return np.hstack(blocks)

    def prior(self, hyperprior: Hyperprior, extras: int = 0) -> Prior:
        """A prior about 0. The lags' lines form a few families, by how far back they are, and their bends one.

        The constant is not shrunk, and nor are `extras` further columns.
        """
        rank = np.argsort(np.argsort(np.where(self.lags > 0, self.lags, np.inf), kind="stable")) + 1
        decay = np.where(self.lags > 0, 1 / rank**_LAG_DECAY, 1.0)
        reach = np.searchsorted(_LAG_FAMILIES, rank)
        blocks: list[tuple[object, Array]] = [
            (("lags", reach[term]) if lag else ("line", term), decay[term : term + 1])
            for term, lag in enumerate(self.lags)
        ]
        blocks += [(effect.name, np.ones(effect.patterns.shape[1])) for effect in self.effects]
        for term, bends in self.bends.items():
            blocks.append(("bends" if self.lags[term] else ("bend", term), decay[term] * bends.deviations))
        families = {key: number for number, key in enumerate(dict.fromkeys(key for key, _ in blocks))}
        family = np.array([families[key] for key, _ in blocks], np.intp)
        shapes = [shape for _, shape in blocks]
        deviation = np.concatenate([[FLAT], *shapes, np.full(extras, FLAT)])
        block = np.repeat(np.arange(len(blocks)), [len(shape) for shape in shapes])
        block = np.concatenate([[-1], block, np.full(extras, -1)])
        return Prior(np.zeros(len(block)), deviation, block, family, hyperprior)

    def _polynomial(self, coefficients: Array) -> tuple[Array, Array, Array, Array]:
        """Each stratum's level and slopes; and the products of numeric terms, with their slopes."""
        terms = len(self.lags)
        levels = np.full(self.n_strata, coefficients[0])
        slopes = np.tile(self.whitening @ coefficients[1 : 1 + terms], (self.n_strata, 1))
        products = []
        product_slopes = []
        for effect, own in zip(self.effects, self.effect_slices, strict=True):
            by_stratum = effect.patterns @ coefficients[own]
            if not effect.factors:
                levels += by_stratum
            elif len(effect.factors) == 1:
                slopes[:, effect.factors[0]] += by_stratum
            else:
                products.append(np.isin(np.arange(terms), effect.factors))
                product_slopes.append(by_stratum)
        marks = np.array(products, dtype=bool).reshape(-1, terms)
        return levels, slopes, marks, np.array(product_slopes).reshape(-1, self.n_strata).T.copy()

    def surface(self, coefficients: Array, straight: Array | None = None) -> Surface:
        """The function with these coefficients. It is level beyond the data, unless `straight` is given.

        Those are the coefficients of the fit without bends. A covariate's curve then goes on along its
        tangent. A lag's does so only briefly, and then takes the slope of that fit: a tangent could
        make the chain explode, but a bounded change to a stable autoregression cannot.
        """
        levels, slopes, products, product_slopes = self._polynomial(coefficients)
        nodes = [bends.nodes for bends in self.bends.values()]
        heights = [self.bends[term].table @ coefficients[own] for term, own in self.bend_slices.items()]
        limits = self.extent
        far_slopes = np.zeros((self.n_strata, 2, len(self.lags)))
        if straight is not None:
            limits = limits + np.array([[-_REACH], [_REACH]])
            far_slopes += slopes[:, None]
            for term, at, height in zip(self.bends, nodes, heights, strict=True):
                far_slopes[:, :, term] += (np.diff(height) / np.diff(at))[[0, -1]]
            is_lag = self.lags > 0
            far_slopes[:, :, is_lag] = self._polynomial(straight)[1][:, None, is_lag]
        return Surface(
            centre=self.centre,
            unit=self.unit,
            limits=limits,
            far_slopes=far_slopes,
            levels=levels,
            slopes=slopes,
            products=products,
            product_slopes=product_slopes,
            bent=np.array(list(self.bends), np.intp),
            edges=np.cumsum([0, *map(len, nodes)]),
            nodes=np.concatenate([np.empty(0), *nodes]),
            heights=np.concatenate([np.empty(0), *heights]),
        )
