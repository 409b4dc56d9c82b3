"""A generator or one-step matrix that changes over time, and the transition matrices it multiplies up to.

The local linear likelihood is maximised at knots half a kernel deviation apart. Between them the rates
are interpolated, and held constant on the cells of one fixed mesh. Every P(s, t) is thus an exact product over
the same cells, and the Chapman-Kolmogorov equations hold to rounding.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import ConvergenceWarning, DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._local import LocalFit, LocalLikelihood
from pymarkovnp.estimate._pairs import Pairs
from pymarkovnp.inference._intervals import score_interval
from pymarkovnp.models.inhomogeneous._estimator import LEAST_MASS
from pymarkovnp.models.inhomogeneous._intervals import Bounds, Level, critical_values, student
from pymarkovnp.models.inhomogeneous._misfit import HORIZONS, Misfit, measure_misfit
from pymarkovnp.models.inhomogeneous._pairs import fitted_chain
from pymarkovnp.models.inhomogeneous._sample import Sample

_LEAST_KNOTS = 12
_MOST_KNOTS = 5000
_LEAST_CELLS = 256
_DOUBT = 0.01  # the chance of passing through a state at a time without data on it, above which a row is NaN
_INFLUENCES = 2**22
_SIZEABLE = 0.02  # the least misfit in a probability that is worth a warning
_NEAR_ENOUGH = 1.25  # a lag this close to a measured horizon needs no longer one


@dataclass(frozen=True)
class _Legs:
    """The stretches from one start to the last of some times, each within one cell."""

    length: Array
    middle: Array  # of the cell
    stop: Array  # for each time, the number of legs before it


@dataclass(frozen=True)
class _Rates:
    """The parameters at some times, by linear interpolation of exp θ between the knots."""

    theta: Array
    knots: Array  # the knots involved
    sides: Array  # (times, 2): positions among those of the knot before and the knot after
    shares: Array  # (times, 2, moves): their shares in exp θ
    unknown: Array  # (times, S): states with no data nearby


@dataclass(frozen=True, eq=False)
class Intensity:
    """One stratum's fit. Nothing is computed until it is needed."""

    chain: Chain
    sample: Sample
    pairs: Pairs
    kernel: Kernel
    bandwidth: float
    absorbing: Array  # (S,) bool, as declared

    @cached_property
    def _likelihood(self) -> LocalLikelihood:
        chain = fitted_chain(self.chain, self.sample)
        return LocalLikelihood(chain, self.pairs, self.kernel, np.array([self.bandwidth]), 1)

    @cached_property
    def _knots(self) -> Array:
        """Equally spaced times over the pairs, less those far from any. Discrete steps sit at their middles."""
        times = np.unique(self.pairs.covariates)
        width, deviation = times[-1] - times[0], self.bandwidth * np.sqrt(self.kernel.variance)
        if width == 0:
            return times
        count = max(np.ceil(2 * width / deviation - 1e-6), _LEAST_KNOTS)
        step = width / count
        if not self.chain.continuous and step < 3:
            step, count = 1.0, np.ceil(width - 1e-6)
        reach = np.ceil(min(4 * deviation / step, count)) + 1
        near = np.unique(np.rint((times - times[0]) / step))
        if len(near) <= _MOST_KNOTS:
            near = np.unique(np.clip(near[:, None] + np.arange(-reach, reach + 1), 0, count))
        if len(near) > _MOST_KNOTS:
            raise DataError(
                f"pair_bandwidth={self.bandwidth:g} would need fits at over {_MOST_KNOTS:,} times. Give a larger one."
            )
        return times[0] + step * near

    @cached_property
    def _edges(self) -> Array:
        knots = self._knots
        parts = max(_LEAST_CELLS // len(knots), 8)
        edges = np.append(np.linspace(knots[:-1], knots[1:], parts, endpoint=False).T.ravel(), knots[-1])
        if self.chain.continuous:
            return edges
        edges = edges - self.sample.limits[0]
        return np.unique([np.floor(edges + 1e-6), np.ceil(edges - 1e-6)]) + self.sample.limits[0]

    @cached_property
    def _fits(self) -> dict[int, list[Array]]:
        return {}

    def _fit(self, knots: Array, quiet: bool = False) -> LocalFit:
        """The local fits at some of the knots. Each is made once."""
        if new := [knot for knot in knots.tolist() if knot not in self._fits]:
            found = self._likelihood.fit(self._knots[new, None], tolerance=1e-8)
            for k, knot in enumerate(new):
                self._fits[knot] = [getattr(found, field.name)[k] for field in fields(found)]
        fit = LocalFit(*map(np.array, zip(*(self._fits[knot] for knot in knots.tolist()), strict=True)))
        if not (quiet or fit.converged.all()):
            warn(
                "The local likelihood did not converge at some of the times involved. Try a larger pair_bandwidth.",
                ConvergenceWarning,
            )
        return fit

    def converges(self, start: float, end: float) -> bool:
        """Whether the local fits between two times reach their maxima."""
        first, last = np.interp([start, end], self._knots, np.arange(len(self._knots)))
        knots = np.arange(int(first), int(np.ceil(last)) + 1)
        return self.chain.n_moves == 0 or bool(self._fit(knots, quiet=True).converged.all())

    @cached_property
    def _ending(self) -> Array:
        """The states that need no data: the absorbing ones, and those that only ever end a record."""
        entered = self.sample.table.sum(axis=0) > 0
        starts = np.isin(np.arange(self.chain.n_states), self.pairs.origin)
        return self.absorbing | (entered & ~starts)

    def _rates(self, times: Array, quiet: bool = False) -> _Rates:
        place = np.interp(times, self._knots, np.arange(len(self._knots)))
        sides = np.column_stack([np.floor(place + 1e-9), np.ceil(place - 1e-9)]).astype(np.intp)
        upper, size = np.clip(place - sides[:, 0], 0, 1), self.chain.n_states
        knots = np.unique(sides)
        sides = np.searchsorted(knots, sides)
        if self.chain.n_moves:
            fit = self._fit(knots, quiet)
            sizes, mass = np.where(fit.zero, 1e-100, np.exp(fit.theta)), fit.mass[:, :size]
        else:
            sizes, mass = np.zeros((len(knots), 0)), np.tile(self.sample.table.sum(axis=1), (len(knots), 1))
        parts = np.column_stack([1 - upper, upper])[:, :, None] * sizes[sides]
        total, unknown = parts.sum(axis=1), (mass < LEAST_MASS) & ~self._ending
        return _Rates(np.log(total), knots, sides, parts / total[:, None], unknown[sides[:, 0]] | unknown[sides[:, 1]])

    def _cell_middles(self, times: Array) -> Array:
        edges = np.concatenate([[self._edges[0] - 1], self._edges, [self._edges[-1] + 1]])
        cell = np.searchsorted(self._edges, times, side="right")
        return (edges[cell] + edges[cell + 1]) / 2

    def generators(self, times: Array) -> Array:
        """(times, S, S) generators, or one-step matrices. A row is NaN where there are no data on it."""
        rates = self._rates(self._cell_middles(times))
        matrices = self.chain.matrix(np.where(rates.theta < -200, -np.inf, rates.theta))
        return np.where((rates.unknown | ~self.sample.within(times)[:, None])[:, :, None], np.nan, matrices)

    def _legs(self, start: float, times: Array) -> _Legs:
        if not self.chain.continuous:
            origin = self.sample.limits[0]
            start, times = origin + np.floor(start - origin + 0.5), np.rint(times - start)
            times = start + times
        edges = self._edges
        marks = np.unique(np.concatenate([[start], times, edges[(edges > start) & (edges < times.max())]]))
        length = np.diff(marks) if self.chain.continuous else np.rint(np.diff(marks))
        return _Legs(length, self._cell_middles((marks[1:] + marks[:-1]) / 2), np.searchsorted(marks, times))

    def _multiply(self, start: float, times: Array, differentiate: bool = False) -> tuple[Array, Array, Array]:
        """(times, S, S) transition matrices, their (times, S × S, knots × moves) derivatives, and those knots."""
        size, moves = self.chain.n_states, self.chain.n_moves
        inside = self.sample.within(times) & self.sample.within(np.array(start))
        legs = self._legs(start, np.where(inside, times, start))
        rates = self._rates(legs.middle if len(legs.middle) else np.array([start]))
        width = len(rates.knots) * moves * differentiate
        needed = size**2 * (2 * len(times) * width + 2 * len(legs.length) * (moves + 2))
        check_memory(needed, f"Transition matrices at {len(times):,} times", "Use fewer times, or merge states.")
        theta, unknown = rates.theta[: len(legs.length)], rates.unknown[: len(legs.length)]
        steps, changes = np.tile(np.eye(size), (len(theta), 1, 1)), np.zeros(0)
        if moves and len(theta):
            steps, changes = self.chain.transition(theta, legs.length)
        products, slots = np.empty((len(theta) + 1, size, size)), dict.fromkeys(legs.stop.tolist())
        products[0] = np.eye(size)
        slope = np.zeros((width, size, size))
        found = {0: slope}
        for k, step in enumerate(steps):
            products[k + 1] = products[k] @ step
            if width:
                slope = (slope.reshape(-1, size) @ step).reshape(-1, moves, size, size)
                local = products[k] @ changes[k].transpose(2, 0, 1)
                for knot, share in zip(rates.sides[k], rates.shares[k], strict=True):
                    slope[knot] += share[:, None, None] * local
            if k + 1 in slots:
                found[k + 1] = slope
        exposed = np.concatenate([np.zeros((1, size)), (products[:-1] @ unknown[:, :, None])[:, :, 0]])
        doubtful = (np.maximum.accumulate(exposed)[legs.stop] > _DOUBT) | ~inside[:, None]
        matrices = np.where(products[legs.stop] < 1e-80, 0, products[legs.stop])
        matrices = np.where(doubtful[:, :, None], np.nan, matrices / matrices.sum(axis=2, keepdims=True))
        return matrices, np.stack([found[stop].reshape(width, size**2).T for stop in legs.stop.tolist()]), rates.knots

    def transitions(self, start: float, times: Array) -> Array:
        """(times, S, S): P(start, t) for each t."""
        return self._multiply(start, times)[0]

    @cached_property
    def _misfits(self) -> dict[float, Misfit | None]:
        return {}

    def _misfit(self, horizon: float) -> Misfit | None:
        if horizon not in self._misfits:
            self._misfits[horizon] = measure_misfit(
                self.chain, lambda times: self._rates(times, quiet=True).theta, self.sample.visits, horizon
            )
        return self._misfits[horizon]

    def _stretched(self, lags: Array, matrices: Array, bounds: Bounds, critical: Array) -> Bounds:
        """The bounds, stretched to hold the misfit at these lags. At one gap, which is fitted, there is none."""
        gap, size = self.sample.visits.typical_gap, self.chain.n_states
        horizons, measured = [gap], [np.zeros((2, size, size))]
        plain = np.zeros((size, size), dtype=bool)
        for horizon in gap * np.array(HORIZONS):
            if lags.max() > _NEAR_ENOUGH * horizons[-1] and (misfit := self._misfit(horizon)):
                horizons.append(horizon)
                measured.append(np.stack([misfit.excess, misfit.error]))
                plain |= misfit.plain
        shares = np.column_stack([np.interp(lags, horizons, unit) for unit in np.eye(len(horizons))])
        going = matrices @ self.chain.allowed.any(axis=1)
        allowance, error = np.tensordot(shares, measured, 1).swapaxes(0, 1) * going[:, :, None]
        lower, upper = bounds
        half = (upper - lower) / 2
        if (serious := plain & (np.abs(allowance) > np.maximum(half, _SIZEABLE))).any():
            warn(
                "The process is not Markov: over a few gaps, the transitions seen differ from the estimates by up to "
                f"{np.abs(allowance[serious]).max():.2f}. The intervals allow for that up to a horizon of "
                f"{horizons[-1]:.3g}. Subjects may differ or states be misrecorded; strata can help."
            )
        doubt = np.hypot(half, critical * error) - half
        lower = lower + np.minimum(allowance - doubt, 0)
        upper = upper + np.maximum(allowance + doubt, 0)
        return np.maximum(lower, 0), np.minimum(upper, 1)

    def bounds(self, start: float, times: Array, level: Level, rng: np.random.Generator) -> Bounds:
        """(times, S, S) bounds by the delta method, about the bias-corrected estimate.

        Only the sandwich gives the covariance between knots. It collapses for a move that was seen a few times,
        so it is scaled up where the model's variances at the knots are the larger. The bounds stretch to hold what
        rows several gaps apart show, where that is not what a Markov chain would.
        """
        matrices, jacobian, knots = self._multiply(start, times, differentiate=True)
        if self.chain.n_moves == 0:
            return np.zeros_like(matrices), np.ones_like(matrices)
        groups = int(np.clip(_INFLUENCES // (len(self._knots) * self.chain.n_moves), 200, 80 * len(self._knots)))
        law = self._likelihood.uncertainty(self._knots[knots, None], self._fit(knots), groups=groups)
        shape = matrices.shape
        assert law.influence is not None
        check_memory(len(law.influence) * matrices.size, f"A band at {len(times):,} times", "Use fewer times.")
        errors = law.influence.reshape(len(law.influence), -1) @ jacobian.reshape(matrices.size, -1).T
        by_knot = jacobian.reshape(matrices.size, *law.shift.shape).transpose(1, 0, 2)
        robust, model = (np.sum((by_knot @ matrix) * by_knot, axis=(0, 2)) for matrix in (law.robust, law.model))
        scale = np.maximum(model / np.maximum(robust, 1e-280), 1)
        error = np.sqrt(np.minimum(np.sum(errors**2, axis=0) * scale, 1e6)).reshape(shape)
        shift = (jacobian @ law.shift.ravel()).reshape(shape)
        critical = critical_values(errors.reshape(-1, *shape), times, level, rng)
        window = min(3 * self.bandwidth * np.sqrt(self.kernel.variance) / max(self.sample.span, 1e-300), 1)
        critical = student(critical, window * self.sample.changes, self.sample.n_subjects)
        gap = np.maximum(times - start, self.sample.visits.typical_gap)
        size = law.exposure[0, : self.chain.n_states] / gap[:, None]
        lower, upper = score_interval(matrices, shift, error, size[:, :, None], critical, bounded=True)
        lower, upper = self._stretched(times - start, matrices, (lower, upper), critical)
        still = (times == start)[:, None, None]
        return np.where(still, matrices, lower), np.where(still, matrices, upper)
