"""Weighted least squares, with given errors or with errors estimated from the residuals."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....backends.host.progress import stage
from ....model.names import TEMPERATURES
from .bounds import Bounds, starts_in
from .data import ENERGIES, Measurements
from .problem import Model
from .search import Minima, Residuals, explore, holding, polish

_ROUNDS, _FINALISTS = 3, 4
_SAMPLED_ROWS = 100
_FAR_WORSE = 4  # times the least loss
_FRICTIONS = np.geomspace(0.02, 1, 12)


class SearchSettings(NamedTuple):
    """The number of starts, the most steps and the seed of a search."""

    starts: int
    steps: int
    seed: int


def weighted(model: Model, data: Measurements) -> Residuals:
    """Return the function from guesses to the residuals divided by their errors."""
    return partial(_residuals, model, data)


def _residuals(
    model: Model, data: Measurements, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, jacobian = model(point, data)
    with np.errstate(over="ignore", invalid="ignore"):  # the search passes over such guesses
        return (values - data.value) / data.error, jacobian / data.error[:, None]


def least_squares(
    model: Model, measured: Measurements, search: SearchSettings, relative: bool
) -> tuple[Minima, Measurements]:
    """Minimise χ² from many starts. Return the minima, and the data with the errors used.

    A curve without errors gets one constant error or, for a temperature, one in proportion to it,
    whichever its residuals bear out. `relative` favours the second.
    """
    unknown = {x: rows for x, rows in measured.curves.items() if np.isnan(measured.error[rows[0]])}
    shapes = {name: _shapes(name, measured.value[rows], relative) for name, rows in unknown.items()}
    data = Measurements(measured.output, measured.time, measured.value, measured.error.copy())
    for name, rows in unknown.items():
        data.error[rows] = shapes[name][0]

    residuals, physical = weighted(model, data), model.clock == "physical"
    starts = starts_in(model.bounds, measured, model.start, physical, search.starts, search.seed)
    # A sample of a long table shows where the minima are; only those are then refined on all rows.
    is_long = max(map(len, data.curves.values())) > 2 * _SAMPLED_ROWS
    few = data.thinned(_SAMPLED_ROWS) if is_long else data
    with stage("exploring"):
        # The cumulants cost most of the time, and move the temperatures by a few percent.
        is_rough = model.model != "maxwell" and bool(np.isin(data.output, ENERGIES).all())
        if is_rough or is_long or "friction" in model.bounds.names:
            rough = weighted(replace(model, is_rough=is_rough), few)
            steps = min(search.steps, 30) if is_rough else search.steps
            minima = polish(rough, explore(rough, starts), steps)
            starts = distinct(_across_frictions(model.bounds, rough, minima, steps))
        else:
            starts = explore(residuals, starts)
    with stage("converging"):
        minima = polish(residuals, starts, search.steps)
        for _ in range(_ROUNDS if unknown and np.isfinite(minima.loss).any() else 0):
            residual, jacobian = (x[0] for x in residuals(minima.best[None]))
            # Each residual counts for less by the freedom that the fit used.
            freedom = 1 - np.einsum("pk,kp->p", jacobian, np.linalg.pinv(jacobian, 1e-8))
            for name, rows in unknown.items():
                differences = residual[rows] * data.error[rows]
                data.error[rows] = _most_likely_errors(
                    differences, shapes[name], max(freedom[rows].sum(), 0.5)
                )
            minima = polish(residuals, minima.point, search.steps)
    return minima, data


def _across_frictions(bounds: Bounds, residuals: Residuals, minima: Minima, steps: int) -> Minima:
    """Add the minima along the valley in which less friction makes up for a lower α.

    The spins' temperature is not monotonic in the friction, so there can be two.
    """
    if "friction" not in bounds.names:
        return minima
    is_friction = np.array(bounds.names) == "friction"
    best = bounds.values(minima.best)
    starts = bounds.point(np.where(is_friction, _FRICTIONS[:, None], best))
    valley = polish(holding(residuals, is_friction), starts, min(steps, 8), every=True)
    beside = np.pad(valley.loss, 1, constant_values=np.inf)
    dips = valley.point[valley.loss <= np.minimum(beside[:-2], beside[2:])]
    more = polish(residuals, dips, steps, every=True)
    return Minima(*map(np.concatenate, zip(minima, more, strict=True)))


def distinct(minima: Minima) -> np.ndarray:
    """Return the best few points, none of which lies close to a better one.

    Once the best has converged, a start that still creeps along a valley far above it is left out.
    """
    order = minima.loss.argsort()
    if minima.converged[order[0]]:
        order = order[(minima.converged | (minima.loss < _FAR_WORSE * minima.loss.min()))[order]]
    points = minima.point[order]
    is_new = [not any(abs(points[:k] - x).max(1) < 0.05) for k, x in enumerate(points)]
    return points[is_new][:_FINALISTS]


def _shapes(name: str, values: np.ndarray, relative: bool) -> list[np.ndarray]:
    """Return the candidate profiles of a curve's errors, with the favoured one first."""
    size = float(np.sqrt(np.mean(values**2))) or 1e-3
    constant, sizes = np.full(len(values), size), abs(values)
    proportional = np.maximum(sizes, 0.1 * sizes.min(where=sizes > 0, initial=size))
    return (
        [constant, proportional][:: -1 if relative else 1] if name in TEMPERATURES else [constant]
    )


def _most_likely_errors(
    differences: np.ndarray, shapes: list[np.ndarray], freedom: float
) -> np.ndarray:
    """Scale each profile to the differences from the model, and return the most likely."""
    # The floor is the model's own accuracy, for data without noise.
    errors = [x * max(np.linalg.norm(differences / x) / freedom**0.5, 1e-9) for x in shapes]
    unlikeliness = [np.log(x).sum() + 2 * k for k, x in enumerate(errors)]
    return errors[np.argmin(unlikeliness)]
