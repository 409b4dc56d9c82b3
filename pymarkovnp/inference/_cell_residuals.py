"""One stratum's residuals in cells of origin × group × destination, less their regression on nuisances.

A feature f is a function of a record and its outcome. Its residual is Σ w (O − E) f, the regression weighs
by Σ w E ff', and the residuals' covariance is Σ w² E ff' if the records are uncorrelated. The features are:

- the cells' indicators;
- the scores of the fitted parameters, which all origins share;
- in a comparison of groups, the misfit that the groups may share: each origin's destinations, times
  functions of the covariates and of the gap. These are removed first, an origin at a time.
"""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._groups import sum_by
from pymarkovnp._threads import in_parallel
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._likelihood import unit_diagonal
from pymarkovnp.inference._cell_outcomes import Departures, Outcomes, Records

_GAP_POWERS = np.array([1, 2])  # shared misfit is a quadratic in a bounded function of the gap
_COLLINEAR = 1e-9  # share of a nuisance's variance below which the others are taken to span it
_MIN_UNFITTED = 0.5  # the least share of the residuals' variance that a refit is taken to leave
_CHUNK = 2**19  # numbers in the features of one chunk of records
_FEWEST_CHUNK_RECORDS = 16  # in smaller chunks, Python's overhead would dominate


@dataclass(frozen=True)
class _Regression:
    """Of some features, and of the outcomes, on other features."""

    nuisance: slice  # the features regressed on
    slopes: Array  # (nuisances, kept): of the first features
    coefficients: Array  # (features,): the log expected numbers would rise by f @ coefficients if refitted

    def remainder(self, values: Array) -> Array:
        """From (features, ...) values to those of the first features less their regression."""
        return values[: self.slopes.shape[1]] - self.slopes.T @ values[self.nuisance]

    def expand(self, combinations: Array) -> Array:
        """Write (kept, ...) combinations of the remainders as combinations of all features."""
        expanded = np.zeros((len(self.coefficients), *combinations.shape[1:]))
        expanded[: len(combinations)] = combinations
        expanded[self.nuisance] = -self.slopes @ combinations
        return expanded


@dataclass(frozen=True)
class _Sums:
    """The sums of some features."""

    residual: Array
    information: Array
    covariance: Array

    @classmethod
    def zeros(cls, size: int) -> "_Sums":
        return cls(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)))

    def add(self, other: "_Sums", index: Array) -> None:
        self.residual[index] += other.residual
        self.information[np.ix_(index, index)] += other.information
        self.covariance[np.ix_(index, index)] += other.covariance

    def less(self, regression: _Regression) -> "_Sums":
        """The sums of what a regression leaves of the first features."""
        left = regression.remainder
        return _Sums(left(self.residual), left(left(self.information).T), left(left(self.covariance).T))

    def regression(self, kept: int, nuisance: slice, scale: Array | None = None) -> _Regression:
        """Regress the first `kept` features on the nuisances.

        `scale` has the nuisances' standard deviations before any earlier regression, which may have left
        nothing of them but rounding error.
        """
        information = self.information[nuisance, nuisance]
        if scale is None:
            scale = unit_diagonal(information)[1]
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        spans = values > _COLLINEAR
        root = vectors[:, spans] / np.sqrt(values[spans]) / scale[:, None]
        slopes = root @ (root.T @ self.information[nuisance, :kept])
        coefficients = np.zeros(len(self.residual))
        coefficients[nuisance] = root @ (root.T @ self.residual[nuisance])
        return _Regression(nuisance, slopes, coefficients)


@dataclass(frozen=True)
class _Origin:
    """What one origin adds to its stratum."""

    departures: Departures
    on_misfit: _Regression
    covariance: Array  # of its cells and the scores, after that regression
    index: Array  # their positions among the stratum's features


def _products(columns: Array, by_outcome: Array) -> Array:
    """Each of (rows, a) columns times each of (rows, outcomes, b), as (rows, outcomes, a × b)."""
    products = columns[:, None, :, None] * by_outcome[:, :, None, :]
    return products.reshape(*by_outcome.shape[:2], columns.shape[1] * by_outcome.shape[2])


class CellTotals:
    """The cells' sums over all strata."""

    def __init__(self, n_states: int, n_groups: int) -> None:
        size = n_states**2 * n_groups
        self.counts = np.zeros((3, n_states, n_groups, n_states))  # Σ w O, Σ w E and Σ w² E
        self.residual = np.zeros(size)
        self.covariance = np.zeros((size, size))
        self.raw_covariance = np.zeros((size, size))  # before any regression
        self.covariance_ignoring_gaps = np.zeros((size, size))  # after that on the covariates' misfit alone


class StratumResiduals:
    """Adds one stratum's cells to `totals`. With `shared_misfit`, only differences between groups are left."""

    def __init__(self, chain: Chain, records: Records, breaks: Array, shared_misfit: bool, totals: CellTotals) -> None:
        self._chain = chain
        self._records = records
        self._n_groups = totals.counts.shape[2]
        self._shared_misfit = shared_misfit
        self._typical_gap = np.median(records.gap)
        self._weighted = not np.array_equal(records.weight, records.weight2)
        self._width = self._n_groups * chain.n_states  # cells of one origin
        self._n_scores = chain.n_moves * records.basis.shape[1]
        self._n_misfits = chain.n_states * (records.basis.shape[1] + len(_GAP_POWERS)) * shared_misfit
        self._origins: list[_Origin] = []

        n_cells = len(totals.residual)
        stratum = _Sums.zeros(n_cells + self._n_scores)
        score_information = np.zeros((self._n_scores, self._n_scores))
        scores = slice(self._width, self._width + self._n_scores)
        n_features = self._width + self._n_scores + self._n_misfits
        chunk = max(_CHUNK // (chain.n_states * n_features), _FEWEST_CHUNK_RECORDS)
        origins = np.intersect1d(chain.source, records.origin)
        by_origin = [Departures(chain, records, origin, breaks, chunk, raked=shared_misfit) for origin in origins]

        def sum_origin(departures: Departures) -> _Sums:
            return self._sum_origin(departures, totals.counts[:, departures.origin])

        with in_parallel(sum_origin, by_origin, "Testing", is_slight=len(records.gap) <= chunk) as found:
            for departures, sums in zip(by_origin, found, strict=True):
                score_information += sums.information[scores, scores]
                self._add_origin(departures, sums, stratum, totals)

        _, score_scale = unit_diagonal(score_information)
        self._on_scores = stratum.regression(n_cells, slice(n_cells, None), score_scale)
        remaining = stratum.less(self._on_scores)
        totals.residual += remaining.residual
        totals.covariance += remaining.covariance

    def _membership(self, rows: Array, time: Array) -> Array:
        groups = self._records.grouping(rows, time)
        return (groups[:, :, None] == np.arange(self._n_groups)).any(axis=1).astype(float)

    def _features(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """The destinations that can occur, and (rows, those, features): cells, scores and shared misfit."""
        size = self._chain.n_states
        used = np.flatnonzero(outcomes.expected.any(axis=0) | outcomes.observed.any(axis=0))
        indicator = np.broadcast_to(np.eye(size)[used], (len(outcomes.rows), len(used), size))
        gradient = outcomes.gradient[:, used]
        if outcomes.exclusive:
            indicator = indicator - outcomes.expected[:, None]
            gradient = gradient - outcomes.expected[:, None, used] @ gradient
        basis = self._records.basis[outcomes.rows]
        member = self._membership(outcomes.rows, outcomes.time)
        features = [_products(member, indicator), _products(basis, gradient)]
        if self._shared_misfit:
            length = outcomes.time / (outcomes.time + self._typical_gap)
            features.append(_products(np.hstack([basis, length[:, None] ** _GAP_POWERS]), indicator))
        return used, np.concatenate(features, axis=2)

    def _sum_origin(self, departures: Departures, counts: Array) -> _Sums:
        """Sum one origin's features, and add to its `counts`."""
        sums = _Sums.zeros(self._width + self._n_scores + self._n_misfits)
        for outcomes in departures:
            weight = self._records.weight[outcomes.rows, None]
            weight2 = self._records.weight2[outcomes.rows, None]
            counted = np.array([weight * outcomes.observed, weight * outcomes.expected, weight2 * outcomes.expected])
            counts += self._membership(outcomes.rows, outcomes.time).T @ counted
            used, features = self._features(outcomes)
            expected = outcomes.expected[:, used]
            information = _gram(features, weight * expected)
            sums.residual[:] += np.tensordot(weight * (outcomes.observed[:, used] - expected), features, 2)
            sums.information[:] += information
            sums.covariance[:] += _gram(features, weight2 * expected) if self._weighted else information
        return sums

    def _add_origin(self, departures: Departures, sums: _Sums, stratum: _Sums, totals: CellTotals) -> None:
        """Regress out one origin's shared misfit, and add what is left to its stratum."""
        width = self._width
        kept = width + self._n_scores
        cells = departures.origin * width + np.arange(width)
        index = np.concatenate([cells, len(totals.residual) + np.arange(self._n_scores)])
        on_misfit = sums.regression(kept, slice(kept, None))
        remaining = sums.less(on_misfit)
        stratum.add(remaining, index)
        self._origins.append(_Origin(departures, on_misfit, remaining.covariance, index))

        block = np.ix_(cells, cells)
        totals.raw_covariance[block] += sums.covariance[:width, :width]
        if self._shared_misfit:
            of_covariates = slice(kept, -len(_GAP_POWERS) * self._chain.n_states)
            on_covariates = sums.regression(width, of_covariates)
            totals.covariance_ignoring_gaps[block] += sums.less(on_covariates).covariance

    def record_terms(self, directions: Array) -> tuple[Array, float]:
        """Split the stratum's residuals along some directions into a term for each record, and estimate their squares.

        That estimate is the one that the chances imply, times a dispersion pooled over the groups. The terms'
        own squares would not do: they are smallest just when a small group has too few events.
        """
        terms = np.zeros((len(self._records.gap), directions.shape[1]))
        squares = 0.0
        expanded = self._on_scores.expand(directions)
        for origin in self._origins:
            combinations = expanded[origin.index]
            origin_terms, dispersion = self._origin_terms(origin, combinations)
            unfitted = self._unfitted_share(origin.departures.rows)
            terms[origin.departures.rows] = origin_terms / np.sqrt(unfitted)
            squares += dispersion / unfitted * np.sum(combinations * (origin.covariance @ combinations))
        return terms, squares

    def _centred_membership(self, rows: Array) -> Array:
        member = self._membership(rows, self._records.gap[rows])
        return member - member.mean(axis=0)

    def _unfitted_share(self, rows: Array) -> float:
        """The share of the clusters' variance that survives the refit, relative to that in Pearson's test.

        A function of the gap costs one record. A function of the covariates costs as many as a cluster has
        in one group.
        """
        records = self._records
        assert records.cluster is not None
        member = self._centred_membership(rows)
        if not member.any():
            return 1.0
        together = np.sum(sum_by(records.cluster[rows], member) ** 2) / np.sum(member**2)
        of_gap = min(len(np.unique(records.gap[rows])) - 1, len(_GAP_POWERS))
        cost = records.basis.shape[1] * max(together, 1) + of_gap - 1
        count = records.weight[rows].sum() ** 2 / records.weight2[rows].sum()
        return float(max(1 - cost / count, _MIN_UNFITTED))

    def _origin_terms(self, origin: _Origin, combinations: Array) -> tuple[Array, float]:
        """The terms of one origin's records and their dispersion, both about a refit with all nuisances."""
        rows = origin.departures.rows
        size = self._chain.n_states
        on_misfit = origin.on_misfit
        coefficients = on_misfit.coefficients + on_misfit.expand(self._on_scores.coefficients[origin.index])
        importance = self._importance(rows, combinations)
        combinations = on_misfit.expand(combinations)
        terms = np.zeros((len(rows), combinations.shape[1]))
        residuals = np.zeros((len(rows), size))
        implied = np.zeros((size, size))
        for outcomes in origin.departures:
            used, features = self._features(outcomes)
            weight = self._records.weight[outcomes.rows, None]
            refitted = outcomes.expected.copy()
            refitted[:, used] *= 1 + features @ coefficients
            residual = weight * (outcomes.observed - refitted)
            distinct, record = np.unique(np.searchsorted(rows, outcomes.rows), return_inverse=True)
            residuals[distinct] += sum_by(record, residual)
            by_feature = np.einsum("nd,ndf->nf", residual[:, used], features)
            terms[distinct] += sum_by(record, by_feature @ combinations)
            variance = weight**2 * outcomes.expected
            implied += np.diag(variance.sum(axis=0))
            if outcomes.exclusive:
                implied -= variance.T @ outcomes.expected
        implied_squares = np.sum(importance * implied)
        seen_squares = np.sum(importance * (residuals.T @ residuals))
        return terms, float(seen_squares / implied_squares) if implied_squares > 0 else 1.0

    def _importance(self, rows: Array, combinations: Array) -> Array:
        """(S, S): the form in a record's residuals that gives its squared term, on average over the groups."""
        member = self._centred_membership(rows)
        by_cell = combinations[: self._width].reshape(self._n_groups, self._chain.n_states, -1)
        return np.tensordot(by_cell, np.tensordot(member.T @ member, by_cell, 1), ([0, 2], [0, 2]))


def _gram(features: Array, weights: Array) -> Array:
    scaled = (features * np.sqrt(weights)[:, :, None]).reshape(weights.size, features.shape[2])
    return scaled.T @ scaled
