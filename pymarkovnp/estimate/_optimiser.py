"""Maximise a batch of weighted likelihoods together, by Fisher scoring with Levenberg–Marquardt damping.

Each row of weights is one problem. A node's parameters are design[problem, node] @ beta[problem], so `beta`
has shape (problems, terms, moves), and the design's first column is 1.

An intercept may step on the scale of exp θ, by a share of its present size. We call such a step relative. A
move that never happens then reaches zero in a few steps, and can come back in one.
"""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._likelihood import crude_parameters, derivatives, design_information, unit_diagonal
from pymarkovnp.estimate._pairs import Cells

FULL_TOLERANCE = 1e-11  # in log-likelihood; it leaves an error of a few millionths of a standard error
_ACCEPTABLE_SHORTFALL = 1e-4  # a search that stalls this near the top has converged for any purpose
_MAX_ITERATIONS = 300

# Where a coefficient may lie. A depth is a distance in θ below the move's crude value.
_FLOOR_DEPTH = 25.0  # the boundary, where a move has no effect on any probability
_ZERO_DEPTH = 20.0  # deeper than this, a move is reported as zero
_RARE_DEPTH = 4.0
_RESTART_HEADROOM = 10.0  # the greatest depth of a restart, which keeps it well clear of the floor
_MAX_MOVES_PER_GAP = 1e3  # in the shortest gap; any faster move looks instantaneous
_MAX_LOG_ODDS = 23.0  # the chance of staying is then 1e-10
_MAX_SLOPE = 30.0

# How far one step may go.
_MAX_LOG_STEP = 2.0
_MAX_FALL = 0.9  # share of its size that a move may lose, unless it is rare
_MAX_RISE = 3.0  # multiple of its size that a move may gain,
_COMEBACK = 0.3  # plus this share of its crude size, so that it can leave zero
_AT_WALL = 1e-9  # less room than this is rounding error
_MAX_WALL_ROUNDS = 12
_RARE_INFORMATION = 0.2  # about a number of moves seen; with slopes, only rarer moves step relatively

# A step's quality is the gain that it made over the gain that was predicted.
_ACCEPTED_QUALITY = 1e-3
_POOR_QUALITY = 0.25  # below this the damping rises
_GOOD_QUALITY = 0.5  # above this it falls
_WILD_QUALITY = -3.0  # below this the step says nothing of the curvature near by
_ROUNDING = 1e-10  # share of the log-likelihood below which a change in it cannot be trusted

# Damping is added to an information with a unit diagonal.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-12
_STALLED_DAMPING = 1e9
_EASING = 10.0  # divides it after a good step
_RISE_IF_POOR = 2.0
_LEAST_IF_POOR = 1e-6
_RISE_IF_REJECTED = 8.0
_LEAST_IF_REJECTED = 0.01

_SECANT_MEMORY = 8
_QUADRATIC_GAIN = 1.0  # secants are kept only this near the top, where the curvature is steady
_LEAST_CURVATURE_SHARE = 0.02  # of the modelled curvature; a flatter secant would make the step erratic
_LEAST_CURVATURE = 1e-200  # safe to divide by


@dataclass(frozen=True)
class Maximum:
    """The solutions of a batch of problems."""

    beta: Array  # (problems, terms, moves)
    llf: Array
    converged: Array
    zero: Array  # (problems, moves): moves whose estimate is 0

    @property
    def theta(self) -> Array:
        """The parameters where the design's other columns are 0."""
        return self.beta[:, 0]

    def put(self, rows: Array, other: "Maximum") -> None:
        """Replace the solutions of some problems."""
        self.beta[rows] = other.beta
        self.llf[rows] = other.llf
        self.converged[rows] = other.converged
        self.zero[rows] = other.zero


def maximize(
    chain: Chain,
    cells: Cells,
    weights: Array,
    design: Array,
    start: Array,
    ridge: Array,
    tolerance: float = FULL_TOLERANCE,
) -> Maximum:
    """Maximise llf − Σ ridge × beta² / 2, until the predicted gain is below `tolerance`."""
    search = _Search(chain, cells, weights, design, start, ridge)
    active = np.arange(len(weights))
    shortfall = np.zeros(len(weights))
    for _ in range(_MAX_ITERATIONS):
        step, gain, relative = search.propose(active)
        damping = search.damping[active]
        shortfall[active] = np.abs(gain) * np.maximum(damping, 1)  # heavy damping hides the gain
        going = (shortfall[active] >= tolerance) & (damping < _STALLED_DAMPING)
        active = active[going]
        if len(active) == 0:
            break
        search.attempt(active, step[going], gain[going], relative[going])

    llf = search.value + search.penalty(search.beta)
    converged = (shortfall < max(tolerance, _ACCEPTABLE_SHORTFALL)) & np.isfinite(llf)
    zero = search.beta[:, 0] < search.crude - _ZERO_DEPTH
    return Maximum(search.beta, llf, converged, zero)


class _Search:
    """Where each problem stands. Methods work on the problems in `rows`; steps are flat, intercepts first."""

    def __init__(self, chain: Chain, cells: Cells, weights: Array, design: Array, start: Array, ridge: Array) -> None:
        self._chain = chain
        self._cells = cells
        self._weights = weights
        self._design = design
        self._ridge = np.repeat(ridge, chain.n_moves)
        self._has_slopes = len(ridge) > 1
        self._ceiling = np.log(_MAX_MOVES_PER_GAP / cells.gap.min()) if chain.continuous else _MAX_LOG_ODDS
        self._secants = _Secants(len(weights), len(self._ridge))
        self.damping = np.full(len(weights), _FIRST_DAMPING)
        self.crude = crude_parameters(chain, cells, weights)
        self.beta = start.copy()
        self.beta[:, 0] = np.maximum(self.beta[:, 0], self.crude - _FLOOR_DEPTH)
        self.value, self._score, self._information = self._evaluate(np.arange(len(weights)), self.beta)
        if np.isinf(self.value).any():
            self._restart(np.flatnonzero(np.isinf(self.value)))

    def penalty(self, beta: Array) -> Array:
        """What the ridge takes from the log-likelihood."""
        return 0.5 * beta.reshape(len(beta), -1) ** 2 @ self._ridge

    def _evaluate(self, rows: Array, beta: Array) -> tuple[Array, Array, Array]:
        """The penalised log-likelihood, with its score and information in the coefficients."""
        design = self._design[rows]
        found = derivatives(self._chain, self._cells, self._weights[rows], design @ beta)
        flat = beta.reshape(len(rows), -1)
        score = (design.transpose(0, 2, 1) @ found.score).reshape(flat.shape) - self._ridge * flat
        information = design_information(design, found.information) + np.diag(self._ridge)
        return found.llf - self.penalty(beta), score, information

    def _restart(self, rows: Array) -> None:
        """Start from slower rates, where a very long gap made its observation's chance underflow."""
        slower = crude_parameters(self._chain, self._cells, self._weights[rows], trim=False)
        self.beta[rows] = 0
        self.beta[rows, 0] = slower
        self.crude[rows] = np.minimum(self.crude[rows], slower + _RESTART_HEADROOM)
        self.value[rows], self._score[rows], self._information[rows] = self._evaluate(rows, self.beta[rows])

    def propose(self, rows: Array) -> tuple[Array, Array, Array]:
        """The next steps, their predicted gains, and which intercepts step relatively."""
        information = self._information[rows]
        of_intercepts = np.diagonal(information, axis1=1, axis2=2)[:, : self._chain.n_moves]
        relative = (of_intercepts < _RARE_INFORMATION) | (not self._has_slopes)
        low, high = self._box(rows, relative)
        curvature = self._secants.bend(rows, information)
        step, gain = _step_in_box(self._score[rows], curvature, low, high, self.damping[rows])
        return step, gain, relative

    def _box(self, rows: Array, relative: Array) -> tuple[Array, Array]:
        """How far down and up each coefficient may go in one step."""
        beta = self.beta[rows]
        low = np.maximum(-_MAX_LOG_STEP, -_MAX_SLOPE - beta)
        high = np.minimum(_MAX_LOG_STEP, _MAX_SLOPE - beta)

        theta = beta[:, 0]
        crude = self.crude[rows]
        to_floor = crude - _FLOOR_DEPTH - theta
        is_rare = theta < crude - _RARE_DEPTH
        largest_fall = np.where(is_rare, 1.0, _MAX_FALL)  # only a rare move may reach zero in one step
        relative_low = np.maximum(np.expm1(to_floor), -largest_fall)
        low[:, 0] = np.where(relative, relative_low, np.maximum(to_floor, -_MAX_LOG_STEP))

        to_ceiling = self._ceiling - theta
        largest_rise = _MAX_RISE + _COMEBACK * np.exp(crude - theta)
        relative_high = np.minimum(np.expm1(to_ceiling), largest_rise)
        high[:, 0] = np.where(relative, relative_high, np.minimum(to_ceiling, _MAX_LOG_STEP))

        low[low > -_AT_WALL] = 0
        high[high < _AT_WALL] = 0
        return low.reshape(len(rows), -1), high.reshape(len(rows), -1)

    def _destination(self, rows: Array, step: Array, relative: Array) -> tuple[Array, Array]:
        """The coefficients after a step, and the factor by which it changes each coordinate's unit."""
        moves = self._chain.n_moves
        beta = self.beta[rows]
        trial = beta + step.reshape(beta.shape)
        log_growth = np.log(np.maximum(1 + step[:, :moves], TINY))
        grown = np.maximum(beta[:, 0] + log_growth, self.crude[rows] - _FLOOR_DEPTH)
        trial[:, 0] = np.where(relative, grown, trial[:, 0])
        rescale = np.ones_like(step)
        rescale[:, :moves] = np.where(relative, np.exp(trial[:, 0] - beta[:, 0]), 1)
        return trial, rescale

    def attempt(self, rows: Array, step: Array, gain: Array, relative: Array) -> None:
        """Try the steps, keep those that gain, and learn from all."""
        trial, rescale = self._destination(rows, step, relative)
        value, score, information = self._evaluate(rows, trial)
        score_before = self._score[rows]
        score_after = score / rescale  # in the units of the step

        with np.errstate(invalid="ignore"):
            change = value - self.value[rows]
        # Near the top the change in value is lost in rounding, but the mean of the two slopes still gives it.
        is_lost = np.abs(change) < _ROUNDING * np.abs(self.value[rows])
        by_slopes = 0.5 * np.sum(step * (score_after + score_before), axis=1)
        change = np.where(is_lost, by_slopes, change)
        quality = np.where((gain > 0) & np.isfinite(change), change / np.abs(gain), -1)
        accepted = quality > _ACCEPTED_QUALITY

        is_local = (np.abs(gain) < _QUADRATIC_GAIN) & (quality > _WILD_QUALITY) & np.isfinite(change)
        rescale = np.where(accepted[:, None], rescale, 1)
        self._secants.add(rows, step, score_before - score_after, rescale, keep=is_local)
        self.damping[rows] = _next_damping(self.damping[rows], quality, accepted)

        moved = rows[accepted]
        self.beta[moved] = trial[accepted]
        self.value[moved] = value[accepted]
        self._score[moved] = score[accepted]
        self._information[moved] = information[accepted]


def _next_damping(damping: Array, quality: Array, accepted: Array) -> Array:
    if_poor = np.maximum(damping * _RISE_IF_POOR, _LEAST_IF_POOR)
    if_rejected = np.maximum(damping * _RISE_IF_REJECTED, _LEAST_IF_REJECTED)
    if_good = np.maximum(damping / _EASING, _LEAST_DAMPING)
    damping = np.where(quality > _GOOD_QUALITY, if_good, damping)
    damping = np.where(quality < _POOR_QUALITY, if_poor, damping)
    return np.where(accepted, damping, if_rejected)


def _step_in_box(score: Array, information: Array, low: Array, high: Array, damping: Array) -> tuple[Array, Array]:
    """A damped scoring step within a box, and the gain that the quadratic model predicts for it."""
    matrix, scale = unit_diagonal(information)
    score = score / scale
    low = low * scale
    high = high * scale
    identity = np.eye(score.shape[1])
    damped = matrix + damping[:, None, None] * identity

    held = ((low >= 0) & (score <= 0)) | ((high <= 0) & (score >= 0))  # pushing against a wall
    step = np.zeros_like(score)
    todo = np.arange(len(score))
    for _ in range(_MAX_WALL_ROUNDS):  # hold each coordinate that leaves the box at its wall, and solve again
        system = np.where(held[todo, :, None], identity, damped[todo])
        right_side = np.where(held[todo], step[todo], score[todo])
        free = np.linalg.solve(system, right_side[:, :, None])[:, :, 0]
        step[todo] = np.clip(free, low[todo], high[todo])
        outside = (step[todo] != free) & ~held[todo]
        held[todo] |= outside
        todo = todo[outside.any(axis=1)]
        if len(todo) == 0:
            break

    mean_slope = score - 0.5 * (matrix @ step[:, :, None])[:, :, 0]
    return step / scale, np.einsum("mk,mk->m", step, mean_slope)


class _Secants:
    """The last few steps and falls of the score, which bend the information towards the true curvature (BFGS).

    Plain scoring converges slowly when the model fits badly, as it does on most real data.
    """

    def __init__(self, count: int, size: int) -> None:
        self._steps = np.zeros((_SECANT_MEMORY, count, size))
        self._falls = np.zeros((_SECANT_MEMORY, count, size))

    def add(self, rows: Array, step: Array, fall: Array, rescale: Array, keep: Array) -> None:
        """Record a step, after which the coordinates were rescaled. Forget the problems not to `keep`."""
        for store, newest, factor in ((self._steps, step, 1 / rescale), (self._falls, fall, rescale)):
            shifted = np.concatenate([store[1:, rows], newest[None]])
            store[:, rows] = shifted * factor * keep[:, None]

    def bend(self, rows: Array, information: Array) -> Array:
        """The information, updated by each recorded step in turn."""
        for step, fall in zip(self._steps[:, rows], self._falls[:, rows], strict=True):
            if not step.any():
                continue
            modelled_fall = (information @ step[:, :, None])[:, :, 0]
            modelled = np.sum(step * modelled_fall, axis=1)
            seen = np.sum(step * fall, axis=1)
            usable = (seen > _LEAST_CURVATURE_SHARE * modelled) & (modelled > _LEAST_CURVATURE)
            # Add the curvature seen along the step, and take away the modelled one.
            vectors = np.stack([fall, modelled_fall], axis=2)
            divisors = np.where(usable[:, None], np.column_stack([seen, -modelled]), 1)
            factors = usable[:, None] / divisors
            information = information + (vectors * factors[:, None]) @ vectors.transpose(0, 2, 1)
        return information
