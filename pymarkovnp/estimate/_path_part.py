"""The likelihood of whole paths: hidden, censored and exactly timed states, and rates that change within a gap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._groups import combine
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._schedule import Legs
from pymarkovnp.estimate._climb import Evaluation
from pymarkovnp.estimate._observation import AT_VISIT, CHANGE, ENTRY, OPEN, STAYED, UNSEEN, ErrorModel, Sightings

_JUST_BEFORE = 1 - 1e-9  # a dated move has the rates of the instant before it, which matters at a break

# From the rows that end some intervals and times since those began, to design rows and the one that each time has.
DesignAt = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Forecasts:
    """What the model expected of the rows, each given those before it."""

    row: Array
    outcome: Array  # the state seen or entered; negative for a set of states
    is_hazard: Array  # whether it is a cumulative hazard of a dated move, and not the chance of a label
    time: Array  # since the row before: the middle of a hazard's leg
    expected: Array
    gradient: Array  # (forecasts, slots): of the log of `expected`


def _stays(chain: Chain, theta: Array, length: Array) -> tuple[Array, Array]:
    """The chance of not moving for a while, on the diagonal, and of each first move; and their derivatives."""
    drift = chain.drift(chain.entries(theta))
    change = np.moveaxis(chain.drift_derivatives(theta), 1, 3)
    states = np.arange(chain.n_states)
    leaving = np.maximum(-drift[:, states, states], TINY)[..., None]
    leaving_slope = -change[:, states, states]
    span = length[:, None, None]
    if chain.continuous:
        log_stay = -span * leaving
        log_stay_slope = -span * leaving_slope
    else:
        staying = np.maximum(1 - leaving, TINY)
        log_stay = span * np.log(staying)
        log_stay_slope = -span * leaving_slope / staying
    stay_slope = np.exp(log_stay) * log_stay_slope
    waiting = -np.expm1(log_stay) / leaving
    waiting_slope = -(stay_slope + waiting * leaving_slope) / leaving
    chances = drift * waiting
    slopes = change * waiting[..., None] + drift[..., None] * waiting_slope[:, :, None]
    chances[:, states, states] = np.exp(log_stay[..., 0])
    slopes[:, states, states] = stay_slope
    return chances, slopes


def _instants(chain: Chain, theta: Array, is_entry: Array) -> tuple[Array, Array]:
    """The rate of each move at the time of a row, or its chance in the last step; and their derivatives."""
    chances = chain.matrix(theta)
    slopes = np.moveaxis(chain.drift_derivatives(theta), 1, 3)
    states = np.arange(chain.n_states)
    if chain.continuous:
        chances[:, states, states] = ~is_entry[:, None]
        slopes[:, states, states] = 0
    chances[np.ix_(is_entry, chain.exact)] = 0
    return chances, slopes


@dataclass(frozen=True, eq=False)
class PathPart:
    """A `Part` that passes forward along each subject's rows."""

    chain: Chain
    error_model: ErrorModel
    rows: Array
    sightings: Sightings
    weight: Array  # of each row
    visit: Array  # marks the rows whose label could have been any other
    design: Array  # (nodes, columns)
    node: Array  # of each distinct leg
    kind: Array
    length: Array
    leg: Array  # the distinct leg at each position along the paths
    time: Array  # at each position, since the row before
    first_leg: Array  # the first position on the way to each row, and then the number of positions

    @classmethod
    def of(
        cls,
        chain: Chain,
        error_model: ErrorModel,
        rows: Array,
        sightings: Sightings,
        gap: Array,
        weight: Array,
        schedule: Callable[[Array], Legs],
        design_at: DesignAt,
    ) -> "PathPart":
        """Lay out the legs of some rows. `schedule` cuts up a span of time before each row, which may be 0."""
        lasted = sightings.lasted & ~sightings.opens
        entered = sightings.entries(chain.exact) & ~lasted
        dated = np.flatnonzero(lasted | entered)
        span = gap.copy()
        span[dated] -= not chain.continuous
        legs = schedule(span)
        may_have_ended = np.any(sightings.meaning & chain.exact, axis=1)[sightings.label] & ~entered
        waiting = np.where(lasted, STAYED, np.where(may_have_ended, OPEN, UNSEEN))

        row = np.append(legs.interval, dated)
        order = np.argsort(row, kind="stable")
        time = np.append(legs.middle, span[dated] * (_JUST_BEFORE if chain.continuous else 1))[order]
        kind = np.append(waiting[legs.interval], np.where(lasted[dated], CHANGE, ENTRY))[order]
        length = np.append(legs.length, np.zeros(len(dated)))[order]
        design, node = design_at(row[order], time)
        leg, example = combine([kind, node, length], len(order))
        first_leg = np.searchsorted(row[order], np.arange(len(rows) + 1))

        visit = ~(sightings.opens & sightings.verified)
        visit[dated] = not chain.continuous
        distinct = node[example], kind[example], length[example]
        return cls(chain, error_model, rows, sightings, weight, visit, design, *distinct, leg, time, first_leg)

    @cached_property
    def _walks(self) -> tuple[Array, Array]:
        """The distinct legs and origins whose rows of P are needed. After a verified row, few states are possible."""
        seen = self.sightings
        can_move = np.any(self.chain.allowed, axis=1)
        possible = np.ones((len(self.leg), len(can_move)), dtype=bool)
        rows = np.flatnonzero(np.roll(seen.verified, 1) & (np.diff(self.first_leg) > 0))
        possible[self.first_leg[rows]] = seen.meaning[seen.label[rows - 1]]
        needed = np.zeros((len(self.node), len(can_move)), dtype=bool)
        position, state = np.nonzero(possible & can_move)
        needed[self.leg[position], state] = True
        leg, origin = np.nonzero(needed & np.isin(self.kind, (UNSEEN, OPEN))[:, None])
        order = np.lexsort((self.length[leg], origin, self.node[leg]))
        return leg[order], origin[order]

    def _leg_matrices(self, table: Array) -> tuple[Array, Array]:
        """Each distinct leg's (S, S) matrix, and its (S, S, moves) derivatives."""
        chain = self.chain
        theta = self.design @ table.T
        chances = np.tile(np.eye(chain.n_states), (len(self.node), 1, 1))
        slopes = np.zeros((*chances.shape, chain.n_moves))
        leg, origin = self._walks
        if len(leg):
            chances[leg, origin], slopes[leg, origin] = chain.rows(theta, self.node[leg], origin, self.length[leg])
        if (stayed := self.kind == STAYED).any():
            chances[stayed], slopes[stayed] = _stays(chain, theta[self.node[stayed]], self.length[stayed])
        if (dated := np.isin(self.kind, (ENTRY, CHANGE))).any():
            chances[dated], slopes[dated] = _instants(chain, theta[self.node[dated]], self.kind[dated] == ENTRY)
        return chances, slopes

    def _pass(self, table: Array, extras: Array, listing: bool) -> tuple[Array, Forecasts]:
        """Each row's log-likelihood followed by its score, and the forecasts if `listing`."""
        from pymarkovnp.estimate._forward import forward, room_to_work

        chain = self.chain
        seen = self.sightings
        width = 1 + table.size + len(extras)
        hazards = np.where(self.kind == STAYED, chain.n_states, chain.exact.sum())[self.leg].sum()
        room = hazards + chain.n_states * len(self.rows) if listing else 0
        results = np.zeros((len(self.rows), width))
        keys = np.empty((room, 3), np.int64)
        forecasts = np.empty((room, width))
        count = forward(
            *self._leg_matrices(table), self.kind, self.node, self.design, self.leg, self.first_leg,
            seen.meaning, seen.label, seen.verified, seen.opens, self.visit, chain.exact,
            self.error_model.confusion(extras), self.error_model.first_state(extras), results, keys, forecasts,
            *room_to_work(chain.n_states, width),
        )  # fmt: skip
        row, outcome, position = keys[:count].T
        time = np.append(self.time, np.nan)[position]
        return results, Forecasts(row, outcome, position != AT_VISIT, time, forecasts[:count, 0], forecasts[:count, 1:])

    def evaluate(self, table: Array, extras: Array, information: bool = True) -> Evaluation:
        results, forecasts = self._pass(table, extras, information)
        total = self.weight @ results
        roots = forecasts.gradient * np.sqrt(self.weight[forecasts.row] * forecasts.expected)[:, None]
        return Evaluation(float(total[0]), total[1:], roots.T @ roots)

    def row_llf(self, table: Array, extras: Array) -> Array:
        return self._pass(table, extras, listing=False)[0][:, 0]

    def row_scores(self, table: Array, extras: Array) -> Array:
        return self._pass(table, extras, listing=False)[0][:, 1:] * self.weight[:, None]

    def curvature(self, table: Array, extras: Array) -> Array | None:
        return None

    def forecasts(self, table: Array, extras: Array) -> Forecasts:
        """What was expected of each row, given those before it."""
        return self._pass(table, extras, listing=True)[1]

    def row_matrices(self, table: Array) -> Array:
        """(rows, S, S): the chance of each true state at each row, from each at the row before, up to a factor."""
        size = self.chain.n_states
        moved = ~np.eye(size, dtype=bool)
        kind = self.kind[:, None, None]
        ruled_out = moved & ((kind == STAYED) | ((kind == UNSEEN) & self.chain.exact))
        chances = np.where(ruled_out, 0, self._leg_matrices(table)[0])
        counts = np.diff(self.first_leg)
        products = np.tile(np.eye(size), (len(counts), 1, 1))
        for position in range(counts.max()):
            rows = np.flatnonzero(counts > position)
            products[rows] = products[rows] @ chances[self.leg[self.first_leg[rows] + position]]
        return products
