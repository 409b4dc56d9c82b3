"""Local log-linear and local logit fits: the least squares (2.1) of Hall & Bura through a link."""

import numpy as np

from pymarkovnp._errors import warn
from pymarkovnp._types import Array

_BOUND = 30.0  # on each coefficient, which has no finite best value where the states are separated
_MAX_ITERATIONS = 200


def _curves(beta: Array, design: Array, link: str) -> tuple[Array, Array]:
    """(problems, nodes, S) probabilities, and their (problems, nodes, S, S - 1) derivatives in the predictors."""
    predictor = design @ beta
    free = predictor.shape[-1]
    if link == "log":
        size = np.exp(np.minimum(predictor, _BOUND))
        chance = np.concatenate([size, 1 - size.sum(axis=-1, keepdims=True)], axis=-1)
        return chance, size[..., None, :] * np.vstack([np.eye(free), -np.ones(free)])
    predictor = np.concatenate([predictor, np.zeros((*predictor.shape[:-1], 1))], axis=-1)
    size = np.exp(predictor - predictor.max(axis=-1, keepdims=True))
    chance = size / size.sum(axis=-1, keepdims=True)
    return chance, chance[..., None] * (np.eye(free + 1, free) - chance[..., None, :-1])


def _step(beta: Array, descent: Array, curvature: Array) -> Array:
    """A step of at most 2 that stays within the bounds. A coefficient that presses on its bound is held there."""
    identity, at_bound = np.eye(beta.shape[1]), np.abs(beta) >= _BOUND - 1e-9
    held = at_bound & (beta * descent > 0)
    while True:
        step = np.linalg.solve(np.where(held[:, :, None], identity, curvature), (descent * ~held)[:, :, None])[:, :, 0]
        step[held] = 0
        if not (outward := at_bound & (beta * step > 0)).any():
            room = np.minimum(_BOUND - np.sign(step) * beta, 2)
            return step / np.maximum((np.abs(step) / room).max(axis=1, keepdims=True), 1)
        held |= outward


def fit_link(offset: Array, counts: Array, link: str, ridge: float, report: bool = False) -> Array:
    """Minimise (2.1) for each of (problems, S, nodes) weighted counts, and return the (problems, S) fits at 0.

    The last state takes what the others leave. Damped Gauss-Newton steps start from the local constant fit.
    With `report`, a fit whose slopes ran away gives a warning.
    """
    count, free = len(counts), counts.shape[1] - 1
    if free == 0:
        return np.ones((count, 1))
    weight = counts[0].sum(axis=0)  # the times, and so their weights, are the same in every problem
    near = weight > 1e-13 * weight.max()
    shares = (counts[:, :, near] / weight[near]).transpose(0, 2, 1)
    weight, design = weight[near] / weight.sum(), np.column_stack([np.ones(near.sum()), offset[near]])
    root, penalty = np.sqrt(weight)[:, None], np.repeat([0, ridge], free)

    def evaluate(rows: Array, beta: Array) -> tuple[Array, Array, Array]:
        chance, change = _curves(beta.reshape(-1, 2, free), design, link)
        residual = (root * (shares[rows] - chance)).reshape(len(rows), 1, -1)
        jacobian = ((root * design)[:, None, :, None] * change[:, :, :, None, :]).reshape(len(rows), -1, 2 * free)
        loss = np.sum(residual**2, axis=(1, 2)) + beta**2 @ penalty
        curvature = jacobian.transpose(0, 2, 1) @ jacobian + np.diag(penalty)
        return loss, (residual @ jacobian)[:, 0] - penalty * beta, curvature

    level = np.log(np.maximum(weight @ shares, 1e-9))
    beta = np.hstack([level[:, :-1] - (link == "logit") * level[:, -1:], np.zeros((count, free))])
    active, damping = np.arange(count), np.full(count, 1e-3)
    loss, descent, curvature = evaluate(active, beta)
    for _ in range(_MAX_ITERATIONS):
        scale = damping[active, None] * np.diagonal(curvature[active], axis1=1, axis2=2) + 1e-14
        step = _step(beta[active], descent[active], curvature[active] + scale[:, :, None] * np.eye(2 * free))
        trial = np.clip(beta[active] + step, -_BOUND, _BOUND)
        moving = np.sum((trial - beta[active]) * descent[active], axis=1) > 1e-21
        active, trial = active[moving], trial[moving]
        if len(active) == 0:
            break
        found = evaluate(active, trial)
        better = found[0] <= loss[active] * (1 + 1e-14)  # near the minimum, the gain is lost in rounding
        step, rows = trial - beta[active], active[better]
        overshot = np.sum(step * (found[1] + 0.3 * descent[active]), axis=1) < 0
        beta[rows] = trial[better]
        loss[rows], descent[rows], curvature[rows] = (part[better] for part in found)
        raised = np.clip(damping[active] * np.where(better, 2, 10), 0.1, 1e30)
        damping[active] = np.where(better & ~overshot, np.maximum(damping[active] / 3, 1e-10), raised)
    if report and np.abs(beta[:, free:]).max() > _BOUND / 3:
        warn(
            f"At some times the states are all but separated, so the {link} fit's slopes run away and its least "
            "squares may have several minima. Use ridge=0.01, a wider bandwidth, or link='identity'."
        )
    return _curves(beta.reshape(-1, 2, free), np.array([[1.0, 0.0]]), link)[0][:, 0]
