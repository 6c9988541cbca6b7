"""Least squares in the unit cube from many starts at once: Adam first, then damped Gauss-Newton."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from ....core.checks import Values

# Residuals of shape (starts, points) and their Jacobian, at points of shape (starts, parameters).
Residuals = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_ADAM_STEPS = 30
_ADAM = optax.adam(optax.cosine_decay_schedule(0.06, _ADAM_STEPS, 0.1))
_PROFILE_ROUNDS = 16


class Minima(NamedTuple):
    """The end point of each start."""

    point: np.ndarray
    loss: np.ndarray  # the sum of squares; infinite for a start that never had a value
    converged: np.ndarray

    @property
    def best(self) -> np.ndarray:
        """The point with the least loss."""
        return self.point[self.loss.argmin()]


def explore(residuals: Residuals, starts: np.ndarray) -> np.ndarray:
    """Descend from each start with Adam, which is robust far from a fit. Return the best points."""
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
def _adam_step(
    point: Values, gradient: Values, state: optax.OptState
) -> tuple[jax.Array, optax.OptState]:
    update, state = _ADAM.update(gradient, state)
    return optax.projections.projection_box(optax.apply_updates(point, update), 0.0, 1.0), state


def polish(residuals: Residuals, point: np.ndarray, steps: int, every: bool = False) -> Minima:
    """Take Levenberg-Marquardt steps until the best start, or `every` one, has converged."""
    now = [point.copy(), *_quadratic(*residuals(point))]
    damping = np.full(len(point), 1e-3)
    for step in range(steps + 1):
        point, loss, slope, curvature = now
        # Converged if an undamped step would move by about a thousandth of a standard error.
        gain = -np.sum(slope * _step(point, slope, curvature, 1e-12), axis=1)
        converged = np.isfinite(loss) & (gain <= 1e-8 * loss + 1e-6)
        rivals = np.isfinite(loss) & (loss - gain <= 2 * loss.min() + 10) & (damping < 1e8)
        settled = (step > 0 and converged[rivals].all()) or (step > 25 and converged[loss.argmin()])
        if step == steps or ((gain < 1e-3).all() if every else settled):
            break
        trial = np.clip(point + _step(point, slope, curvature, damping[:, None, None]), 0, 1)
        tried = [trial, *_quadratic(*residuals(trial))]
        better = tried[1] < loss
        for kept, new in zip(now, tried, strict=True):
            kept[better] = new[better]
        damping = np.clip(np.where(better, damping / 5, damping * 4), 1e-12, 1e9)
    return Minima(point, loss, converged)


def holding(residuals: Residuals, held: np.ndarray) -> Residuals:
    """Zero the `held` columns of the Jacobian, so that a search keeps those parameters fixed."""

    def of_the_others(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = residuals(point)
        return residual, np.where(held, 0.0, jacobian)

    return of_the_others


def profile(
    residuals: Residuals, best: np.ndarray, loss: float, covariance: np.ndarray, factor: float
) -> np.ndarray:
    """Return the lower and upper ends at which each profile of the loss has risen by factor².

    Each end is sought by holding its parameter ever farther out while the others adjust. Unlike
    standard errors, this follows a valley of the loss that bends.
    """
    count, variance = len(best), np.maximum(np.diag(covariance), 1e-300)
    held, side = np.tile(np.eye(count, dtype=bool), (2, 1)), np.repeat([-1.0, 1.0], count)
    to_bound = np.where(side > 0, 1 - np.tile(best, 2), np.tile(best, 2))
    heading = side[:, None] * np.tile(covariance / variance[:, None], (2, 1))  # of the valley
    heading[held] = side

    others = holding(residuals, held[:, None])

    # The farthest point inside the interval, with its distance and rise; and the nearest beyond.
    inside, near, low = np.tile(best, (2 * count, 1)), np.zeros(2 * count), np.zeros(2 * count)
    far, high = np.full(2 * count, np.inf), np.full(2 * count, np.inf)
    trial, ends = np.minimum(np.tile(factor * variance**0.5, 2), 0.05), np.full(2 * count, np.nan)
    visited = []  # points inside, which may lie beyond the ends of other parameters
    for _ in range(_PROFILE_ROUNDS):
        trial = np.minimum(trial, to_bound)
        adjusted = polish(
            others, np.clip(inside + (trial - near)[:, None] * heading, 0, 1), 12, every=True
        )
        rise = np.sqrt(np.clip(adjusted.loss - loss, 0, 1e6)) / factor
        visited.append(adjusted.point[rise < 1])
        ends = np.where(np.isnan(ends) & (rise < 1) & (trial == to_bound), to_bound, ends)
        close = np.isnan(ends) & (abs(rise - 1) < 0.02)
        if not np.isnan(ends := np.where(close, trial / np.maximum(rise, 0.5), ends)).any():
            break
        on = (rise < 1) & (trial > near)
        heading[on] = (adjusted.point - inside)[on] / (trial - near)[on, None]
        inside[on], near[on], low[on] = adjusted.point[on], trial[on], rise[on]
        far, high = np.where(rise < 1, far, trial), np.where(rise < 1, high, rise)
        onward = near + np.minimum(near * (1 / np.maximum(low, 0.3) - 1), 0.12)
        fraction = np.clip((1 - low) / (high - low), 0.1, 0.9)
        trial = np.where(np.isfinite(far), near + fraction * (far - near), onward)
    ends = np.where(np.isnan(ends), trial, ends)
    ends = np.where(ends >= to_bound, side > 0, np.tile(best, 2) + side * ends)
    reach = np.vstack([ends.reshape(2, count), *visited])
    return np.array([reach.min(0), reach.max(0)])


def _quadratic(residual: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the loss, half its gradient and half its Gauss-Newton Hessian."""
    good: Values = (abs(residual) < 1e100).all(1) & (abs(jacobian) < 1e100).all((1, 2))
    residual = np.where(good[:, None], residual, 0.0)
    jacobian = np.where(good[:, None, None], jacobian, 0.0)
    loss = np.where(good, np.sum(residual**2, axis=1), np.inf)
    return loss, np.einsum("spk,sp->sk", jacobian, residual), jacobian.swapaxes(1, 2) @ jacobian


def _step(
    point: np.ndarray, slope: np.ndarray, curvature: np.ndarray, damping: np.ndarray | float
) -> np.ndarray:
    """Return the damped Gauss-Newton step in the parameters whose bounds are not active."""
    free = ~(((point <= 0) & (slope > 0)) | ((point >= 1) & (slope < 0)))
    diagonal = np.einsum("skk->sk", curvature)
    scale = diagonal + 1e-8 * diagonal.max(1, keepdims=True) + 1e-200
    ridge = scale[:, None] * np.eye(free.shape[1])
    matrix = curvature * free[:, None] * free[:, :, None] + damping * ridge
    return -np.linalg.solve(matrix, (slope * free)[..., None])[..., 0]
