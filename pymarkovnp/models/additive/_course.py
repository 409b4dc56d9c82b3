"""The course of rates that change as the advancing columns run on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._passage import transient_states
from pymarkovnp.chain._products import Stretch, endless_leg, timed_legs, transition_legs
from pymarkovnp.chain._schedule import Legs
from pymarkovnp.data._labels import show
from pymarkovnp.models.additive._rates import RateDesign, Table
from pymarkovnp.results.chain._course import Course, SteadyMatrices, Travellers, mark_endless, open_links, without_exits

_FIRST_MESH = 16  # legs across the range of the column that crosses its own the soonest
_SIMULATION_MESH = 128
_TOLERANCE = 5e-5  # between two extrapolations in turn, in a probability or in a share of the time
_FINEST = 64  # parts of a first leg
_LEGS_AT_ONCE = 16
_NUMBERS_AT_ONCE = 2**20
_GONE = 1e-9  # once so little of the chance is left in transient states, the rates no longer matter
_MUCH_BEYOND = 0.2  # the share of the time ahead that may lie beyond the data without a warning


@dataclass(frozen=True)
class _Request:
    """What to work out along the way."""

    timed: bool
    discount: float = 0.0
    halted: Array | None = None


def _extrapolated(coarse: Stretch, fine: Stretch) -> Stretch:
    """Richardson's step: rates held at the middle of each leg leave an error that falls with its square."""
    time = None if fine.time is None or coarse.time is None else (4 * fine.time - coarse.time) / 3
    return Stretch((4 * fine.ahead - coarse.ahead) / 3, time)


def _distance(one: Stretch, other: Stretch) -> float:
    distance = np.abs(one.ahead - other.ahead).max()
    if one.time is None or other.time is None:
        return float(distance)
    total = np.maximum(one.time.sum(axis=-1, keepdims=True), TINY)
    return float(max(distance, (np.abs(one.time - other.time) / total).max()))


@dataclass(frozen=True, eq=False)
class RunningRates(Course):
    """Rates ahead of some points. Derivatives, if wanted, are in the slots of the predictor."""

    chain: Chain
    design: RateDesign
    columns: Table  # with a row for each point
    table: Array  # (moves, columns) coefficients
    derivatives: bool = False
    is_steady = False

    @cached_property
    def _points(self) -> Array:
        return np.arange(len(next(iter(self.columns.values()))))

    @cached_property
    def _rest(self) -> float:
        """The time from which every column stands still at every point."""
        times = [runner.time_to_rest(self.columns[runner.name]).max() for runner in self.design.runners]
        return float(np.ceil(max(times)))

    def _longest(self, mesh: int) -> float:
        longest = self.design.span / mesh
        return longest if self.chain.continuous else max(np.floor(longest), 1.0)

    def _theta(self, points: Array, elapsed: Array, request: _Request) -> tuple[Array, Array]:
        """The parameters of some points a time later, and their loadings."""
        design = self.design.at(self.columns, points, elapsed)
        return without_exits(self.chain, design @ self.table.T, request.halted), design[:, None]

    def _then(self, so_far: Stretch, leg: Stretch, loadings: Array) -> Stretch:
        return so_far.then(leg, loadings if self.derivatives else None)

    def _cross(self, so_far: Stretch, legs: Legs, request: _Request) -> Stretch:
        """Go on over some legs of each point."""
        theta, loadings = self._theta(legs.interval, legs.middle, request)
        if request.timed:
            each = timed_legs(self.chain, theta, legs.length, request.discount, self.derivatives)
        else:
            each = transition_legs(self.chain, theta, legs.length, self.derivatives)
        so_far = so_far.take(self._points)
        position = legs.position
        for step in range(position.max(initial=-1) + 1):
            rows = np.flatnonzero(position == step)
            points = legs.interval[rows]
            so_far.put(points, self._then(so_far.take(points), each.take(rows), loadings[rows]))
        return so_far

    def _legs(self, start: Array | float, span: Array | float, longest: float) -> Legs:
        spans = np.broadcast_to(span, len(self._points))
        return self.design.legs(self.columns, self._points, spans, longest, not self.chain.continuous, start)

    def _start(self, request: _Request) -> Stretch:
        return Stretch.empty(len(self._points), self.table.size * self.derivatives, self.chain.n_states, request.timed)

    def _multiply(self, horizon: Array, request: _Request, parts: int) -> list[Stretch]:
        """The stretch to each horizon, with each leg of the first mesh cut into `parts`."""
        chain = self.chain
        longest = self._longest(_FIRST_MESH)
        links = open_links(chain.allowed, request.halted)
        per_leg = len(self._points) * (1 + chain.n_moves) * chain.n_states**2
        stride = longest * int(np.clip(_NUMBERS_AT_ONCE // per_leg, 1, _LEGS_AT_ONCE))
        so_far = self._start(request)
        now = 0.0
        found = {}
        for end in np.unique(horizon):
            can_move = links.any(axis=1) if np.isfinite(end) or request.discount else transient_states(links)
            while now < min(end, self._rest) and so_far.ahead[:, 0][..., can_move].max(initial=0) > _GONE:
                later = min(now + stride, end, self._rest)
                so_far = self._cross(so_far, self._legs(now, later - now, longest).split(parts), request)
                now = later
            if np.isinf(end):
                theta, loadings = self._theta(self._points, np.full(len(self._points), now), request)
                so_far = self._then(
                    so_far, endless_leg(chain, theta, links, request.discount, self.derivatives), loadings
                )
            elif now < end:
                rest = Legs.even(np.full(len(self._points), end - now), np.inf, not chain.continuous, now)
                so_far = self._cross(so_far, rest, request)
                now = end
            found[end] = so_far
        return [found[end] for end in horizon]

    def _follow(self, horizon: Array, request: _Request) -> list[Stretch]:
        """The stretches, with the mesh refined until it no longer matters. Derivatives need less care."""
        if not self.chain.continuous and (horizon[np.isfinite(horizon)] % 1).any():
            raise DataError("With advancing columns on the discrete clock, a horizon must be a whole number of steps.")
        if np.isinf(self.design.span):  # the rates only jump, so the legs are exact
            return self._multiply(horizon, request, 1)
        plain = replace(self, derivatives=False)
        fine = best = plain._multiply(horizon, request, 1)
        parts = 1
        while parts < _FINEST:
            parts *= 2
            coarse = fine
            fine = plain._multiply(horizon, request, parts)
            before = best
            best = list(map(_extrapolated, coarse, fine))
            if max(map(_distance, before, best)) < _TOLERANCE:
                break
        if not self.derivatives:
            return best
        stretches = self._multiply(horizon, request, max(parts // 4, 1))
        for stretch, value in zip(stretches, best, strict=True):
            stretch.ahead[:, :1] = value.ahead
            if stretch.time is not None:
                stretch.time[:, :1] = value.time
        return stretches

    def transitions(self, horizon: Array, halted: Array | None = None) -> Array:
        dual = np.stack([stretch.ahead for stretch in self._follow(horizon, _Request(False, halted=halted))], axis=2)
        chances = dual[:, 0].clip(0, 1)
        dual[:, 0] = chances / chances.sum(axis=-1, keepdims=True)
        return dual

    def occupancy(self, horizon: Array, discount: float, halted: Array | None = None) -> list[Stretch]:
        stretches = self._follow(horizon, _Request(True, discount, halted))
        for stretch, end in zip(stretches, horizon, strict=True):
            if np.isinf(end) and discount == 0:
                mark_endless(stretch, open_links(self.chain.allowed, halted))
        return stretches

    def warn_if_beyond_data(self, horizon: float, discount: float = 0.0, weight: Array | None = None) -> None:
        edges = {runner.name: runner.time_to_edge(self.columns[runner.name]) for runner in self.design.runners}
        edge = np.minimum.reduce([*edges.values(), np.full(len(self._points), horizon)])
        if (edge >= horizon * (1 - _MUCH_BEYOND)).all():
            return
        request = _Request(True, discount)
        can_move = self.chain.allowed.any(axis=1)
        legs = self._legs(0.0, edge if self.chain.continuous else np.ceil(edge), self._longest(_FIRST_MESH // 2))
        inside = self._cross(self._start(request), legs, request) if len(legs) else self._start(request)
        (whole,) = self._multiply(np.array([horizon]), request, 1)
        within, total = (np.asarray(one.time)[:, 0][..., can_move].sum(axis=-1) for one in (inside, whole))
        if weight is not None:
            within = weight @ within
            total = weight @ total
        if (share := np.max(1 - within[total > 0] / total[total > 0], initial=0)) > _MUCH_BEYOND:
            names = [name for name, times in edges.items() if (times == edge).any()]
            warn(
                f"Up to {share:.0%} of the time behind this result lies beyond the data's range of {show(names)}, "
                "where the rates are extrapolated. The intervals do not allow for a change of shape there."
            )

    def step(self, travellers: Travellers, rng: np.random.Generator) -> tuple[Array, Array]:
        chain = self.chain
        longest = self._longest(_SIMULATION_MESH)
        state = travellers.state.copy()
        taken = travellers.gap.copy()
        done = np.zeros(len(state))
        moving = np.arange(len(state))
        while len(moving):
            point = travellers.point[moving]
            now = travellers.elapsed[moving] + done[moving]
            left = travellers.gap[moving] - done[moving]
            span = np.where(now < self._rest, np.minimum(left, longest), left)
            legs = self.design.legs(self.columns, point, span, np.inf, not chain.continuous, now)
            first = legs.position == 0
            length = legs.length[first]
            theta = self._theta(point, legs.middle[first], _Request(False))[0]
            before = state[moving]
            dated = travellers.dated[moving]
            here = Travellers(np.arange(len(moving)), now, before, length, dated)
            after, lasted = SteadyMatrices(chain, chain.matrix(theta)).step(here, rng)
            stops = (after != before) & (dated | chain.exact[after])
            state[moving] = after
            taken[moving[stops]] = (done[moving] + lasted)[stops]
            done[moving] += length
            moving = moving[~stops & (length < left) & np.isin(after, chain.source)]
        return state, taken
