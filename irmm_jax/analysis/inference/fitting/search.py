"""Least squares in the unit cube from many starts at once: Adam first, then damped Gauss-Newton."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

# Residuals of shape (starts, points) and their Jacobian, at points of shape (starts, parameters).
Residuals = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_ADAM_STEPS = 40
_ADAM = optax.adam(optax.cosine_decay_schedule(0.06, _ADAM_STEPS, 0.1))
_PROFILE_REACH = np.array([0, 0.7, 1, 1.4, 2.5, 6])  # in widths of the linearised interval


class Minima(NamedTuple):
    """Where each start ended."""

    point: np.ndarray
    loss: np.ndarray  # the sum of squares; infinite for a start that never had a value
    converged: np.ndarray


def explore(residuals: Residuals, starts: np.ndarray) -> np.ndarray:
    """The best point on each start's way downhill. Far from a fit, slopes are all one can trust."""
    point, state = starts, _ADAM.init(starts)
    best, least = starts.copy(), np.full(len(starts), np.inf)
    for _ in range(_ADAM_STEPS):
        loss, slope, _ = _quadratic(*residuals(point))
        better = loss < least
        best[better], least[better] = point[better], loss[better]
        point = np.where(np.isfinite(loss)[:, None], point, best)  # back out of impossible states
        point, state = _adam_step(point, slope / (loss[:, None] + 1e-300), state)  # of log(loss)
        point = np.asarray(point)
    return best


@jax.jit
def _adam_step(point: Any, gradient: Any, state: Any) -> tuple[Any, Any]:
    update, state = _ADAM.update(gradient, state)
    return optax.projections.projection_box(optax.apply_updates(point, update), 0.0, 1.0), state


def polish(residuals: Residuals, point: np.ndarray, steps: int) -> Minima:
    """Levenberg-Marquardt steps, until the best start has nothing left to gain."""
    now = [point.copy(), *_quadratic(*residuals(point))]
    damping = np.full(len(point), 1e-3)
    for step in range(steps + 1):
        point, loss, slope, curvature = now
        # Converged if an undamped step would move by about a thousandth of a standard error.
        gain = -np.sum(slope * _step(point, slope, curvature, 1e-12), axis=1)
        converged = np.isfinite(loss) & (gain <= 1e-8 * loss + 1e-6)
        rivals = np.isfinite(loss) & (loss - gain <= 2 * loss.min() + 10) & (damping < 1e8)
        settled = (step > 0 and converged[rivals].all()) or (step > 25 and converged[loss.argmin()])
        if settled or step == steps:
            break
        trial = np.clip(point + _step(point, slope, curvature, damping[:, None, None]), 0, 1)
        tried = [trial, *_quadratic(*residuals(trial))]
        better = tried[1] < loss
        for kept, new in zip(now, tried, strict=True):
            kept[better] = new[better]
        damping = np.clip(np.where(better, damping / 5, damping * 4), 1e-12, 1e9)
    return Minima(point, loss, converged)


def profile(
    residuals: Residuals, best: np.ndarray, covariance: np.ndarray, factor: float
) -> np.ndarray:
    """The lower and upper ends at which each parameter's profile of the loss has risen by factor².

    Unlike standard errors, this follows a valley of the loss that bends.
    """
    count, spread = len(best), np.sqrt(np.diag(covariance))
    # Hold one parameter away from the best fit, and let the others adjust.
    away = factor * np.array([-1, 1])[:, None, None, None] * _PROFILE_REACH[:, None, None]
    points = np.clip(best + away * covariance / np.maximum(spread, 1e-300)[:, None], 0, 1)
    held = np.broadcast_to(np.eye(count, dtype=bool), points.shape).reshape(-1, count)

    def others(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = residuals(point)
        return residual, np.where(held[:, None], 0.0, jacobian)

    loss = polish(others, points.reshape(-1, count), 30).loss.reshape(points.shape[:3])
    rise = np.sqrt(np.clip(loss - loss[0, 0, 0], 0, 1e6)) / factor
    ends = np.empty((2, count))
    for side, k in np.ndindex(ends.shape):
        risen, places = np.maximum.accumulate(rise[side, :, k]), points[side, :, k, k]
        ends[side, k] = np.interp(1, risen, places, right=side)  # the bound, if it never rises
    return ends


def _quadratic(residual: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, ...]:
    """The loss, half its gradient and half its Gauss-Newton Hessian."""
    good: Any = (abs(residual) < 1e100).all(1) & (abs(jacobian) < 1e100).all((1, 2))
    residual = np.where(good[:, None], residual, 0.0)
    jacobian = np.where(good[:, None, None], jacobian, 0.0)
    loss = np.where(good, np.sum(residual**2, axis=1), np.inf)
    return loss, np.einsum("spk,sp->sk", jacobian, residual), jacobian.swapaxes(1, 2) @ jacobian


def _step(point: np.ndarray, slope: np.ndarray, curvature: np.ndarray, damping: Any) -> np.ndarray:
    """The step in the parameters that are not pressed against a bound."""
    free = ~(((point <= 0) & (slope > 0)) | ((point >= 1) & (slope < 0)))
    diagonal = np.einsum("skk->sk", curvature)
    scale = diagonal + 1e-8 * diagonal.max(1, keepdims=True) + 1e-200
    ridge = scale[:, None] * np.eye(free.shape[1])
    matrix = curvature * free[:, None] * free[:, :, None] + damping * ridge
    return -np.linalg.solve(matrix, (slope * free)[..., None])[..., 0]
