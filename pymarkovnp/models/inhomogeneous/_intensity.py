"""A generator or one-step matrix that changes over time, and the transition matrices it multiplies up to.

The local linear likelihood is maximised at knots half a kernel deviation apart. Between them the
rates are interpolated, and held constant on the cells of one fixed mesh. Every P(s, t) is thus an
exact product over the same cells, and the Chapman-Kolmogorov equations hold to rounding.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import accumulate

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import ConvergenceWarning, warn
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._products import Stretch, transition_legs
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._local import LocalFit, LocalLikelihood
from pymarkovnp.estimate._pairs import Pairs
from pymarkovnp.models.inhomogeneous._estimator import LEAST_MASS
from pymarkovnp.models.inhomogeneous._mesh import Mesh, MeshLegs
from pymarkovnp.models.inhomogeneous._misfit import Misfit, measure_misfit
from pymarkovnp.models.inhomogeneous._pairs import fitted_chain
from pymarkovnp.models.inhomogeneous._sample import Sample

_TOLERANCE = 1e-8  # of the local fits
_ON_KNOT = 1e-9  # a time this close to a knot, in their spacing, needs no second one
# The chance of passing through a state at a time without data on it, above which a row is NaN.
_DOUBT = 0.01
# A rate of zero is carried as a tiny one, which has a logarithm. What it leads to is set back to zero.
_ZERO_RATE = 1e-100
_ZERO_THETA = -200
_ZERO_CHANCE = 1e-80


@dataclass(frozen=True)
class _Interpolated:
    """The parameters at some times, by linear interpolation of exp θ between the knots."""

    theta: Array
    knots: Array  # the knots involved
    sides: Array  # (times, 2): positions among those of the knot before and the knot after
    shares: Array  # (times, 2, moves): their shares in exp θ
    unknown: Array  # (times, S): states with no data nearby

    def loadings(self, time: int) -> Array:
        """(1, moves, knots): the derivatives of θ at one of the times in θ at the knots."""
        loadings = np.zeros((1, self.theta.shape[1], len(self.knots)))
        for knot, share in zip(self.sides[time], self.shares[time], strict=True):
            loadings[0, :, knot] += share
        return loadings


class Intensity:
    """One stratum's fit. Nothing is computed until it is needed. `absorbing` marks the states declared so."""

    def __init__(
        self, chain: Chain, sample: Sample, pairs: Pairs, kernel: Kernel, bandwidth: float, absorbing: Array
    ) -> None:
        self.chain = chain
        self.sample = sample
        self.pairs = pairs
        self.kernel = kernel
        self.bandwidth = bandwidth
        self._absorbing = absorbing
        self._fits: dict[int, list[Array]] = {}  # the fields of each knot's LocalFit
        self._misfits: dict[float, Misfit | None] = {}

    @cached_property
    def likelihood(self) -> LocalLikelihood:
        """The local linear likelihood, with time as its covariate."""
        chain = fitted_chain(self.chain, self.sample)
        return LocalLikelihood(chain, self.pairs, self.kernel, np.array([self.bandwidth]), 1)

    @cached_property
    def mesh(self) -> Mesh:
        """Where the rates are fitted, and where they are constant."""
        origin = self.sample.limits[0]
        return Mesh.over(self.pairs.covariates, self.kernel, self.bandwidth, self.chain.continuous, origin)

    def fit(self, knots: Array, quiet: bool = False) -> LocalFit:
        """The local fits at some of the knots. Each is made once."""
        if new := [knot for knot in knots.tolist() if knot not in self._fits]:
            found = self.likelihood.fit(self.mesh.knots[new, None], tolerance=_TOLERANCE)
            for k, knot in enumerate(new):
                self._fits[knot] = [getattr(found, field.name)[k] for field in fields(found)]
        by_knot = [self._fits[knot] for knot in knots.tolist()]
        fit = LocalFit(*map(np.array, zip(*by_knot, strict=True)))
        if not (quiet or fit.converged.all()):
            warn(
                "The local likelihood did not converge at some of the times involved. Try a larger pair_bandwidth.",
                ConvergenceWarning,
            )
        return fit

    def converges(self, start: float, end: float) -> bool:
        """Whether the local fits between two times reach their maxima."""
        first, last = self.mesh.place(np.array([start, end]))
        knots = np.arange(int(first), int(np.ceil(last)) + 1)
        return self.chain.n_moves == 0 or bool(self.fit(knots, quiet=True).converged.all())

    def misfit(self, horizon: float) -> Misfit | None:
        """How far the fit misses the transitions seen over a horizon, if enough rows lie that far apart."""

        def theta_at(times: Array) -> Array:
            return self._interpolate(times, quiet=True).theta

        if horizon not in self._misfits:
            self._misfits[horizon] = measure_misfit(self.chain, theta_at, self.sample.visits, horizon)
        return self._misfits[horizon]

    @cached_property
    def _ending(self) -> Array:
        """The states that need no data: the absorbing ones, and those that only ever end a record."""
        entered = self.sample.table.sum(axis=0) > 0
        starts = np.isin(np.arange(self.chain.n_states), self.pairs.origin)
        return self._absorbing | (entered & ~starts)

    def _at_knots(self, knots: Array, quiet: bool) -> tuple[Array, Array]:
        """(knots, moves) values of exp θ, and the (knots, S) weight of the data on each state."""
        if self.chain.n_moves == 0:
            return np.zeros((len(knots), 0)), np.tile(self.sample.table.sum(axis=1), (len(knots), 1))
        fit = self.fit(knots, quiet)
        return np.where(fit.zero, _ZERO_RATE, np.exp(fit.theta)), fit.mass[:, : self.chain.n_states]

    def _interpolate(self, times: Array, quiet: bool = False) -> _Interpolated:
        place = self.mesh.place(times)
        sides = np.column_stack([np.floor(place + _ON_KNOT), np.ceil(place - _ON_KNOT)]).astype(np.intp)
        fraction = np.clip(place - sides[:, 0], 0, 1)
        knots = np.unique(sides)
        sides = np.searchsorted(knots, sides)

        sizes, mass = self._at_knots(knots, quiet)
        parts = np.column_stack([1 - fraction, fraction])[:, :, None] * sizes[sides]
        total = parts.sum(axis=1)
        unknown = (mass < LEAST_MASS) & ~self._ending
        on_either_side = unknown[sides[:, 0]] | unknown[sides[:, 1]]
        return _Interpolated(np.log(total), knots, sides, parts / total[:, None], on_either_side)

    def generators(self, times: Array) -> Array:
        """(times, S, S) generators, or one-step matrices. A row is NaN where there are no data on it."""
        rates = self._interpolate(self.mesh.middles(times))
        matrices = self.chain.matrix(np.where(rates.theta < _ZERO_THETA, -np.inf, rates.theta))
        unknown = rates.unknown | ~self.sample.within(times)[:, None]
        return np.where(unknown[:, :, None], np.nan, matrices)

    def transitions(self, start: float, times: Array) -> Array:
        """(times, S, S): P(start, t) for each t."""
        return self.multiply(start, times)[0]

    def multiply(self, start: float, times: Array, differentiate: bool = False) -> tuple[Array, Array, Array]:
        """(times, S, S) transition matrices, their (times, S × S, knots × moves) derivatives, and those knots."""
        size = self.chain.n_states
        inside = self.sample.within(times) & self.sample.within(np.array(start))
        legs = self.mesh.legs(start, np.where(inside, times, start))
        rates = self._interpolate(legs.middle if len(legs.middle) else np.array([start]))
        width = len(rates.knots) * self.chain.n_moves if differentiate else 0
        needed = 2 * size**2 * (len(times) * width + len(legs.length) * (self.chain.n_moves + 2))
        check_memory(needed, f"Transition matrices at {len(times):,} times", "Use fewer times, or merge states.")
        steps = self._steps(legs, rates, differentiate)
        products = np.array(list(accumulate(steps.ahead[:, 0], np.matmul, initial=np.eye(size))))

        # The chance of starting a leg in a state without data.
        exposed = np.zeros((len(products), size))
        exposed[1:] = (products[:-1] @ rates.unknown[: len(legs.length), :, None])[:, :, 0]
        doubtful = (np.maximum.accumulate(exposed)[legs.stop] > _DOUBT) | ~inside[:, None]
        matrices = products[legs.stop]
        matrices[matrices < _ZERO_CHANCE] = 0
        matrices /= matrices.sum(axis=2, keepdims=True)
        matrices[doubtful] = np.nan
        jacobian = _jacobian(steps, rates, legs.stop) if width else np.zeros((len(times), size**2, 0))
        return matrices, jacobian, rates.knots

    def _steps(self, legs: MeshLegs, rates: _Interpolated, differentiate: bool) -> Stretch:
        """What each leg does by itself."""
        if len(legs.length) == 0 or self.chain.n_moves == 0:
            return Stretch.empty(len(legs.length), 0, self.chain.n_states, timed=False)
        return transition_legs(self.chain, rates.theta, legs.length, differentiate)


def _jacobian(steps: Stretch, rates: _Interpolated, stops: Array) -> Array:
    """(stops, S × S, knots × moves): the derivatives of the product of the steps before each stop."""
    size = steps.ahead.shape[-1]
    n_moves = rates.theta.shape[1]
    n_knots = len(rates.knots)
    so_far = Stretch.empty(1, n_moves * n_knots, size, timed=False)
    at_stop = dict.fromkeys(stops.tolist(), so_far)
    for leg in range(len(steps.ahead)):
        so_far = so_far.then(steps.take(slice(leg, leg + 1)), rates.loadings(leg))
        if leg + 1 in at_stop:
            at_stop[leg + 1] = so_far
    by_move = [at_stop[stop].ahead[0, 1:].reshape(n_moves, n_knots, size**2) for stop in stops.tolist()]
    return np.stack([derivatives.T for derivatives in by_move]).reshape(len(stops), size**2, -1)
