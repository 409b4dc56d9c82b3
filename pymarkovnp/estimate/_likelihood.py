"""The weighted likelihood of a chain seen at irregular times, and its maximisation.

The log-likelihood is the sum over cells of weight × log P(gap)[origin, destination]. Many problems, one for
each row of weights, are solved together. A node's parameters are design[m, node] @ beta[m], so `beta` has
shape (problems, terms, moves), and the design's first column is 1.
"""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import Cells

_DEPTH = 25.0  # a move this far below its crude log size is at the boundary, and is reported as zero
_MAX_ODDS = 23.0
_MAX_SLOPE = 30.0
_MAX_ITERATIONS = 300
DIFFERENCE_STEP = 1e-6  # in a log rate, for second derivatives by differences of the exact score


@dataclass(frozen=True)
class Derivatives:
    """The log-likelihood of each problem, with its derivatives in the parameters of each node."""

    llf: Array  # (problems,)
    score: Array  # (problems, nodes, moves)
    information: Array  # (problems, nodes, moves, moves)
    gradients: Array  # (problems, cells, moves), the unweighted score of each cell, if asked for


def derivatives(
    chain: Chain, cells: Cells, weights: Array, theta: Array, by_cell: bool = False, by_hazard: bool = False
) -> Derivatives:
    """Evaluate at parameters `theta` of shape (problems, nodes, moves).

    With `by_hazard`, exactly timed entries add the information that is expected of them, and not that of those seen.
    """
    from pymarkovnp.estimate._accumulate import accumulate

    count, nodes, moves = theta.shape
    found = Derivatives(
        llf=np.zeros(count),
        score=np.zeros(theta.shape),
        information=np.zeros((count, nodes, moves, moves)),
        gradients=np.zeros((count if by_cell else 0, len(cells), moves)),
    )
    entries = np.ascontiguousarray(chain.entries(theta))
    runs = cells.first[:-1]
    accumulate(
        entries, cells.node[runs], cells.origin[runs], cells.gap[runs], cells.first, cells.destination,
        np.ascontiguousarray(weights), chain.source, chain.target, chain.continuous, chain.exact, by_hazard,
        chain.power_table(entries, cells.gap), found.llf, found.score, found.information, found.gradients,
    )  # fmt: skip
    return found


def node_curvature(chain: Chain, cells: Cells, weights: Array, theta: Array, score: Array) -> Array:
    """Minus the Hessian at each node, by differences from the `score` at `theta`."""
    steps = DIFFERENCE_STEP * np.eye(chain.n_moves)
    scores = [derivatives(chain, cells, weights, theta + step).score for step in steps]
    hessian = (score[..., None] - np.stack(scores, axis=-1)) / DIFFERENCE_STEP
    return (hessian + np.swapaxes(hessian, -1, -2)) / 2


def observed_information(chain: Chain, cells: Cells, weights: Array, theta: Array, found: Derivatives) -> Array:
    """Minus the Hessian at each node, by differences of the score, for one problem that `found` describes.

    It is the right bread for a sandwich when the model is wrong. Where it is unreliable (a move seen hardly
    at all, or a curvature far from the expected one) or too costly, the expected information is returned.
    """
    moves = chain.n_moves
    expected, scale = unit_diagonal(found.information[0].sum(axis=0))
    if moves > 100 or np.diagonal(found.information[0].sum(axis=0)).min() < 1:
        return found.information
    hessian = node_curvature(chain, cells, weights, theta, found.score)
    ratios = np.linalg.eigvals(np.linalg.pinv(expected) @ (hessian[0].sum(axis=0) / np.outer(scale, scale))).real
    return hessian if ratios.min() > 0.25 and ratios.max() < 4 else found.information


def design_information(design: Array, information: Array) -> Array:
    """Σ over nodes of (x x') ⊗ information, shape (problems, terms × moves, terms × moves)."""
    count, nodes, terms = design.shape
    moves = information.shape[-1]
    products = (design[:, :, :, None] * design[:, :, None, :]).reshape(count, nodes, -1)
    total = products.transpose(0, 2, 1) @ information.reshape(len(information), nodes, -1)
    total = total.reshape(count, terms, terms, moves, moves).transpose(0, 1, 3, 2, 4)
    return total.reshape(count, terms * moves, terms * moves)


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Scale symmetric matrices to a unit diagonal. Also return the scale, which is 1 for an empty row."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = np.sqrt(np.where(diagonal > 1e-250, diagonal, 1))
    return matrix / scale[..., :, None] / scale[..., None, :], scale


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


def crude_parameters(chain: Chain, cells: Cells, weights: Array, trim: bool = True) -> Array:
    """Moves seen over time spent: a diagonally dominant start, and the scale of each parameter.

    With `trim`, no gap counts for more than 20 times its problem's geometric mean gap.
    """
    size = chain.n_states
    counts = cells.totals(weights, cells.origin * size + cells.destination, size * size).reshape(-1, size, size)
    total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    typical = np.exp(weights @ np.log(cells.gap)[:, None] / total)
    gap = np.minimum(cells.gap, 20 * typical) if trim else cells.gap
    prior = np.minimum(total, 1)  # one more pair from each state, spread over its moves
    time = cells.totals(weights * gap, cells.origin, size) + prior * typical
    rates = (counts[:, chain.source, chain.target] + prior / size) / time[:, chain.source]
    if chain.continuous:
        return np.log(rates)
    leaving = (rates @ chain.leaves)[:, chain.source]
    return np.log(rates * np.minimum(1, 0.4 / leaving) / (1 - np.minimum(leaving, 0.4)))


def _frequency_parameters(chain: Chain, cells: Cells, weights: Array, gap: float) -> Array:
    """The frequencies at one gap, read as a one-step matrix."""
    size = chain.n_states
    counts = cells.totals(weights * (cells.gap == gap), cells.origin * size + cells.destination, size * size)
    return chain.parameters(counts.reshape(-1, size, size) + 0.1)


def _box_step(score: Array, information: Array, low: Array, high: Array, damping: Array) -> tuple[Array, Array]:
    """A damped scoring step within a box, and the gain that the quadratic model predicts for it."""
    matrix, scale = unit_diagonal(information)
    score, low, high = score / scale, low * scale, high * scale
    identity = np.eye(score.shape[1])
    damped = matrix + damping[:, None, None] * identity
    held = ((low >= 0) & (score <= 0)) | ((high <= 0) & (score >= 0))
    step, todo = np.zeros_like(score), np.arange(len(score))
    for _ in range(12):  # hold each coordinate that leaves the box at its wall, and solve again
        system = np.where(held[todo, :, None], identity, damped[todo])
        free = np.linalg.solve(system, np.where(held[todo], step[todo], score[todo])[:, :, None])[:, :, 0]
        step[todo] = np.clip(free, low[todo], high[todo])
        outside = (step[todo] != free) & ~held[todo]
        held[todo] |= outside
        todo = todo[outside.any(axis=1)]
        if len(todo) == 0:
            break
    gain = np.einsum("mk,mk->m", step, score - 0.5 * (matrix @ step[:, :, None])[:, :, 0])
    return step / scale, gain


def _box(chain: Chain, cells: Cells, beta: Array, crude: Array, relative: Array) -> tuple[Array, Array]:
    """How far each coefficient may go in one step. A `relative` intercept steps by a share of exp θ."""
    low, high = np.maximum(-2, -_MAX_SLOPE - beta), np.minimum(2, _MAX_SLOPE - beta)
    theta = beta[:, 0]
    down = crude - _DEPTH - theta
    up = (np.log(1e3 / cells.gap.min()) if chain.continuous else _MAX_ODDS) - theta
    low[:, 0] = np.where(relative, np.maximum(np.expm1(down), np.where(theta < crude - 4, -1, -0.9)), down.clip(-2))
    high[:, 0] = np.where(relative, np.minimum(np.expm1(up), 3 + 0.3 * np.exp(crude - theta)), up.clip(max=2))
    flat = len(beta), -1
    return np.where(low > -1e-9, 0, low).reshape(flat), np.where(high < 1e-9, 0, high).reshape(flat)


class _Secants:
    """The last few steps and changes of score, which bend the information towards the true curvature (BFGS).

    Plain scoring converges slowly when the model fits badly, as it does on most real data.
    """

    def __init__(self, count: int, size: int, memory: int = 8) -> None:
        self.steps, self.changes = np.zeros((2, memory, count, size))

    def add(self, rows: Array, step: Array, change: Array, rescale: Array, keep: Array) -> None:
        """Record a step, after which the coordinates were rescaled. Forget the problems not to `keep`."""
        for store, new, factor in ((self.steps, step, 1 / rescale), (self.changes, change, rescale)):
            store[:, rows] = np.concatenate([store[1:, rows], new[None]]) * factor * keep[:, None]

    def bend(self, rows: Array, information: Array) -> Array:
        """The information, updated by each recorded step in turn."""
        for step, change in zip(self.steps[:, rows], self.changes[:, rows], strict=True):
            if step.any():
                image = (information @ step[:, :, None])[:, :, 0]
                modelled, seen = np.sum(step * image, axis=1), np.sum(step * change, axis=1)
                usable = (seen > 0.02 * modelled) & (modelled > 1e-200)
                vectors = np.stack([change, image], axis=2)
                factors = usable[:, None] / np.where(usable[:, None], np.column_stack([seen, -modelled]), 1)
                information = information + (vectors * factors[:, None]) @ vectors.transpose(0, 2, 1)
        return information


def maximize(
    chain: Chain, cells: Cells, weights: Array, design: Array, start: Array, ridge: Array, tolerance: float = 1e-11
) -> Maximum:
    """Maximise llf − Σ ridge × beta² / 2 by Fisher scoring with Levenberg–Marquardt damping.

    Intercepts step on the scale of exp θ, where a move that never happens reaches zero in a few steps and can
    come back in one; with slopes, only the intercepts of rare moves do. The search stops when the predicted
    gain is below `tolerance`.
    """
    crude, moves = crude_parameters(chain, cells, weights), chain.n_moves
    penalty = np.repeat(ridge, moves)

    def evaluate(rows: Array, beta: Array) -> tuple[Array, Array, Array]:
        found = derivatives(chain, cells, weights[rows], design[rows] @ beta)
        flat = beta.reshape(len(rows), -1)
        score = (design[rows].transpose(0, 2, 1) @ found.score).reshape(flat.shape) - penalty * flat
        information = design_information(design[rows], found.information) + np.diag(penalty)
        return found.llf - 0.5 * flat**2 @ penalty, score, information

    active, beta = np.arange(len(weights)), start.copy()
    beta[:, 0] = np.maximum(beta[:, 0], crude - _DEPTH)
    value, score, information = evaluate(active, beta)
    if len(lost := np.flatnonzero(np.isinf(value))):  # a very long gap made its observation underflow
        beta[lost] = 0
        beta[lost, 0] = crude_parameters(chain, cells, weights[lost], trim=False)
        crude[lost] = np.minimum(crude[lost], beta[lost, 0] + 10)
        value[lost], score[lost], information[lost] = evaluate(lost, beta[lost])
    damping, shortfall, secants = np.full(len(weights), 1e-3), np.zeros(len(weights)), _Secants(*score.shape)
    for _ in range(_MAX_ITERATIONS):
        relative = (information[active[:, None], range(moves), range(moves)] < 0.2) | (len(ridge) == 1)
        box = _box(chain, cells, beta[active], crude[active], relative)
        step, gain = _box_step(score[active], secants.bend(active, information[active]), *box, damping[active])
        shortfall[active] = np.abs(gain) * np.maximum(damping[active], 1)
        going = (shortfall[active] >= tolerance) & (damping[active] < 1e9)
        active, step, gain, relative = active[going], step[going], gain[going], relative[going]
        if len(active) == 0:
            break
        trial, rescale = beta[active] + step.reshape(-1, len(ridge), moves), np.ones_like(step)
        shifted = np.maximum(beta[active, 0] + np.log(np.maximum(1 + step[:, :moves], 1e-300)), crude[active] - _DEPTH)
        trial[:, 0] = np.where(relative, shifted, trial[:, 0])
        rescale[:, :moves] = np.where(relative, np.exp(trial[:, 0] - beta[active, 0]), 1)
        new_value, new_score, new_information = evaluate(active, trial)
        with np.errstate(invalid="ignore"):
            change = new_value - value[active]
        # Near the top the change in value is lost in rounding, but the mean of the two slopes still gives it.
        by_slopes = 0.5 * np.sum(step * (new_score / rescale + score[active]), axis=1)
        change = np.where(np.abs(change) < 1e-10 * np.abs(value[active]), by_slopes, change)
        ratio = np.where((gain > 0) & np.isfinite(change), change / np.abs(gain), -1)
        better = ratio > 1e-3
        rescale, bend = np.where(better[:, None], rescale, 1), score[active] - new_score / rescale
        secants.add(active, step, bend, rescale, (np.abs(gain) < 1) & (ratio > -3) & np.isfinite(change))
        rows = active[better]
        beta[rows], value[rows] = trial[better], new_value[better]
        score[rows], information[rows] = new_score[better], new_information[better]
        raised = np.maximum(damping[active] * np.where(better, 2, 8), np.where(better, 1e-6, 0.01))
        lowered = np.maximum(damping[active] / 10, 1e-12)
        damping[active] = np.where(ratio < 0.25, raised, np.where(ratio > 0.5, lowered, damping[active]))
    llf = value + 0.5 * beta.reshape(len(beta), -1) ** 2 @ penalty
    return Maximum(beta, llf, (shortfall < max(tolerance, 1e-4)) & np.isfinite(llf), beta[:, 0] < crude - _DEPTH + 5)


def _one_step(chain: Chain, cells: Cells, weights: Array) -> Maximum:
    """When every gap is one step, the estimate is the table of frequencies."""
    size = chain.n_states
    counts = cells.totals(weights, cells.origin * size + cells.destination, size * size).reshape(-1, size, size)
    totals = counts.sum(axis=2, keepdims=True)
    matrix = np.where(totals > 0, counts / np.where(totals > 0, totals, 1), np.eye(size))
    llf = (counts * np.log(np.where(counts > 0, matrix, 1))).sum(axis=(1, 2))
    theta = chain.parameters(np.maximum(matrix, 1e-14))
    zero = counts[:, chain.source, chain.target] == 0
    return Maximum(theta[:, None], llf, np.ones(len(weights), dtype=bool), zero)


def fit_counts(chain: Chain, cells: Cells, weights: Array, tolerance: float = 1e-11) -> Maximum:
    """Fit one chain to each row of weighted counts. The answer depends on that row's counts alone.

    On the discrete clock P is a matrix root, and the likelihood can have several maxima. The search starts
    from a diagonally dominant matrix, and tries others only if that leaves the counts poorly fitted.
    """
    if not chain.continuous and (cells.gap == 1).all():
        return _one_step(chain, cells, weights)
    design, ridge = np.ones((len(weights), 1, 1)), np.zeros(1)
    best = maximize(chain, cells, weights, design, crude_parameters(chain, cells, weights)[:, None], ridge, tolerance)
    if chain.continuous:
        return best
    by_unit = np.repeat(np.add.reduceat(weights, cells.first[:-1], axis=1), np.diff(cells.first), axis=1)
    saturated = (weights * np.log(np.where(weights > 0, weights, 1) / np.where(weights > 0, by_unit, 1))).sum(axis=1)
    slack = len(np.unique(cells.gap)) * chain.n_moves
    shortest = [cells.gap.min(), *cells.gap[cells.gap % 2 == 1].min(initial=np.inf, keepdims=True)]
    for gap in np.unique([gap for gap in shortest if gap <= 50]):
        poor = np.flatnonzero(2 * (saturated - best.llf) > slack + 3 * np.sqrt(slack))
        if len(poor):
            start = _frequency_parameters(chain, cells, weights[poor], gap)[:, None]
            misfit = (saturated - best.llf)[poor]
            other = maximize(chain, cells, weights[poor], design[poor], start, ridge, 1e-2)
            # When no chain fits, far-fetched roots gain a little by chance. A true one mends much of the misfit.
            if (wins := other.llf > best.llf[poor] + np.maximum(misfit / 10, 1)).any():
                other = maximize(
                    chain, cells, weights[poor[wins]], design[poor[wins]], other.beta[wins], ridge, tolerance
                )
                for name in ("beta", "llf", "converged", "zero"):
                    getattr(best, name)[poor[wins]] = getattr(other, name)
    return best
