"""Local log-linear and local logit fits: the least squares (2.1) of Hall & Bura through a link."""

from collections.abc import Callable

import numpy as np

from pymarkovnp._errors import warn
from pymarkovnp._types import Array

_BOUND = 30.0  # on each coefficient, which has no finite best value where the states are separated
_ON_BOUND = _BOUND - 1e-9
_RUNAWAY = _BOUND / 3  # a slope beyond this is worth a warning
_LONGEST_STEP = 2
_MAX_ITERATIONS = 200
_NEGLIGIBLE_WEIGHT = 1e-13  # of the largest
_LEAST_SHARE = 1e-9  # gives a state that is absent a finite start
_LEAST_GAIN = 1e-21  # a problem whose step promises less is solved
_ROUNDING = 1e-14  # near the minimum, a gain in the loss is lost in this

# The damping is the share by which the curvature's diagonal is raised.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-10
_RAISED_DAMPING = (0.1, 1e30)  # its range after a poor step
_EASING = 3  # divides it after a good step
_AFTER_OVERSHOOT = 2  # multiplies it
_AFTER_FAILURE = 10
_OVERSHOOT = 0.3  # a step overshot if the slope along it turned to this share of what it was

# Given some problems and their coefficients: the losses, and the descents and curvatures of half the loss.
_Evaluate = Callable[[Array, Array], tuple[Array, Array, Array]]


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
    """A step of limited length within the bounds. A coefficient that presses on its bound is held there."""
    identity = np.eye(beta.shape[1])
    at_bound = np.abs(beta) >= _ON_BOUND
    held = at_bound & (beta * descent > 0)
    while True:
        system = np.where(held[:, :, None], identity, curvature)
        step = np.linalg.solve(system, (descent * ~held)[:, :, None])[:, :, 0]
        step[held] = 0
        outward = at_bound & (beta * step > 0)
        if not outward.any():
            room = np.minimum(_BOUND - np.sign(step) * beta, _LONGEST_STEP)
            return step / np.maximum((np.abs(step) / room).max(axis=1, keepdims=True), 1)
        held |= outward


def _minimise(evaluate: _Evaluate, start: Array) -> Array:
    """Damped Gauss-Newton steps for many problems at once, from (problems, coefficients) starts."""
    beta = start.copy()
    identity = np.eye(beta.shape[1])
    active = np.arange(len(beta))
    damping = np.full(len(beta), _FIRST_DAMPING)
    loss, descent, curvature = evaluate(active, beta)
    for _ in range(_MAX_ITERATIONS):
        added = damping[active, None] * np.diagonal(curvature[active], axis1=1, axis2=2) + _ROUNDING
        step = _step(beta[active], descent[active], curvature[active] + added[:, :, None] * identity)
        trial = np.clip(beta[active] + step, -_BOUND, _BOUND)
        moving = np.sum((trial - beta[active]) * descent[active], axis=1) > _LEAST_GAIN
        active = active[moving]
        trial = trial[moving]
        if len(active) == 0:
            break

        new_loss, new_descent, new_curvature = evaluate(active, trial)
        better = new_loss <= loss[active] * (1 + _ROUNDING)
        step = trial - beta[active]
        overshot = np.sum(step * (new_descent + _OVERSHOOT * descent[active]), axis=1) < 0
        accepted = active[better]
        beta[accepted] = trial[better]
        loss[accepted] = new_loss[better]
        descent[accepted] = new_descent[better]
        curvature[accepted] = new_curvature[better]

        eased = np.maximum(damping[active] / _EASING, _LEAST_DAMPING)
        raised = damping[active] * np.where(better, _AFTER_OVERSHOOT, _AFTER_FAILURE)
        damping[active] = np.where(better & ~overshot, eased, np.clip(raised, *_RAISED_DAMPING))
    return beta


def fit_link(offset: Array, counts: Array, link: str, ridge: float, report: bool = False) -> Array:
    """Minimise (2.1) for each of (problems, S, nodes) weighted counts, and return the (problems, S) fits at 0.

    The last state takes what the others leave. The search starts from the local constant fit.
    With `report`, a fit whose slopes ran away gives a warning.
    """
    free = counts.shape[1] - 1
    if free == 0:
        return np.ones((len(counts), 1))
    weight = counts[0].sum(axis=0)  # the times, and so their weights, are the same in every problem
    near = weight > _NEGLIGIBLE_WEIGHT * weight.max()
    shares = (counts[:, :, near] / weight[near]).transpose(0, 2, 1)
    weight = weight[near] / weight.sum()
    design = np.column_stack([np.ones(near.sum()), offset[near]])
    root = np.sqrt(weight)[:, None]
    penalty = np.repeat([0, ridge], free)

    def evaluate(rows: Array, beta: Array) -> tuple[Array, Array, Array]:
        chance, change = _curves(beta.reshape(-1, 2, free), design, link)
        residual = (root * (shares[rows] - chance)).reshape(len(rows), 1, -1)
        jacobian = (root * design)[:, None, :, None] * change[:, :, :, None, :]
        jacobian = jacobian.reshape(len(rows), -1, 2 * free)
        loss = np.sum(residual**2, axis=(1, 2)) + beta**2 @ penalty
        descent = (residual @ jacobian)[:, 0] - penalty * beta
        return loss, descent, jacobian.transpose(0, 2, 1) @ jacobian + np.diag(penalty)

    level = np.log(np.maximum(weight @ shares, _LEAST_SHARE))
    intercepts = level[:, :-1] - level[:, -1:] if link == "logit" else level[:, :-1]
    beta = _minimise(evaluate, np.hstack([intercepts, np.zeros_like(intercepts)]))
    if report and np.abs(beta[:, free:]).max() > _RUNAWAY:
        warn(
            f"At some times the states are all but separated, so the {link} fit's slopes run away and its least "
            "squares may have several minima. Use ridge=0.01, a wider bandwidth, or link='identity'."
        )
    at_zero = np.array([[1.0, 0.0]])
    return _curves(beta.reshape(-1, 2, free), at_zero, link)[0][:, 0]
