"""`fit`: the parameters of a freely cooling gas, from measured curves."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from ....backends.devices import in_float64
from ....model.checks import as_names, as_real, require_count, require_known
from ....model.state import OUTPUTS
from ...parameters import DEFAULTS, STATE, state_of
from .data import Measurements
from .problem import FITTABLE, Box, Model
from .report import Fit, assess
from .search import explore, polish


def fit(
    data: Any,
    free: str | Iterable[str] = ("alpha", "beta"),
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    starts: int = 32,
    steps: int = 100,
    seed: int = 0,
    augmented: bool = False,
    backend: str = "auto",
    **fixed: float,
) -> Fit:
    """Least-squares estimates with their uncertainties, computed in float64.

    Args:
        data: columns by name: `time`, any of the eight outputs, and optionally standard errors
            such as `theta_error`. NaN is a gap. A dict, a DataFrame or a Dataset will do. A curve
            without errors gets one constant error, estimated from its residuals.
        free: what to fit, among α, β, κ, the fields of `State` and `time_unit`, which is the time
            of one collision in the units of the data.
        bounds: narrower or wider ranges for the search.
        starts: how many searches run side by side.
        steps: the most Gauss-Newton steps.
        backend: as for `relax`.
        fixed: the values of the other parameters, where they are not the defaults.

    >>> run = irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), np.arange(1, 11))
    >>> found = irmm.fit({"time": run.times, "temp_trans": run.temp_trans, "a20": run.a20})
    >>> print(f"{found.estimates['alpha']:.4f} {found.estimates['beta']:.4f}")
    0.8000 0.5000
    """
    names = as_names(free, FITTABLE, "a parameter that can be fitted")
    _check(names, fixed, bounds or {})
    require_count("starts", starts, 2)
    require_count("steps", steps, 0)
    require_count("seed", seed, 0)
    measured = Measurements.of(data)
    if len(measured.value) <= len(names):
        raise ValueError(f"{len(measured.value)} values are too few to fit {len(names)} parameters")
    box = Box.of(names, measured.default_bounds() | dict(bounds or {}))

    with in_float64():
        model = Model(box, fixed, augmented, backend)
        unknown = np.isnan(measured.error)
        error = np.where(unknown, _by_curve(measured, _size, measured.value), measured.error)
        floor = 1e-9 * error  # the model's own accuracy, for data without noise

        def residuals(error: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, jacobian = model(point, measured)
            return (values - measured.value) / error, jacobian / error[:, None]

        weighted = partial(residuals, error)
        minima = polish(weighted, explore(weighted, _starts(box, measured, starts, seed)), steps)
        if not np.isfinite(minima.loss).any():
            raise ValueError("no start within the bounds is a possible state; narrow the bounds")
        for _ in range(3 if unknown.any() else 0):
            # Estimate each curve's error from its residuals, less the freedom that the fit used.
            residual, jacobian = (x[minima.loss.argmin()] for x in residuals(error, minima.point))
            room = 1 - np.einsum("pk,kp->p", jacobian, np.linalg.pinv(jacobian, 1e-8))
            squares = _by_curve(measured, np.sum, (residual * error) ** 2)
            scatter = np.sqrt(squares / np.maximum(_by_curve(measured, np.sum, room), 0.5))
            error = np.where(unknown, np.maximum(scatter, floor), error)
            minima = polish(partial(residuals, error), minima.point, steps)

        best = minima.loss.argmin()
        times = np.linspace(0, measured.time.max() or 1, 201)
        curves = {name: x[best] for name, x in model.curves(minima.point, times).items()}
        weighted = partial(residuals, error)
        return assess(box, measured, error, minima, weighted, {"time": times} | curves)


def _check(names: tuple[str, ...], fixed: Mapping[str, Any], bounds: Mapping[str, Any]) -> None:
    require_known(fixed, FITTABLE, "a parameter of fit")
    require_known(bounds, names, "a free parameter, so it takes no bounds")
    for name, value in fixed.items():
        if name in names:
            raise ValueError(f"{name} is both free and fixed")
        if as_real(name, value).ndim:
            raise ValueError(f"{name} must be one value")
    for name in ("alpha", "beta"):
        if name not in (*names, *fixed):
            raise ValueError(f"{name} must be free, or be given a value")
    if not set(names) & set(STATE[2:]):
        state_of(DEFAULTS | dict(fixed))


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1e-3


def _by_curve(measured: Measurements, reduce: Any, values: np.ndarray) -> np.ndarray:
    """For each point, a statistic of the curve that it belongs to."""
    result = np.empty_like(values)
    for name in np.unique(measured.output):
        result[measured.output == name] = reduce(values[measured.output == name])
    return result


def _starts(box: Box, measured: Measurements, count: int, seed: int) -> np.ndarray:
    """Points spread over the box, but with the initial state near the earliest measurements."""
    points = stats.qmc.LatinHypercube(len(box.names), rng=seed).random(count)
    likely = DEFAULTS | {"a02": 0.0}
    for name in set(OUTPUTS) & set(measured.output):
        own = measured.output == name
        likely[name] = measured.value[own][measured.time[own].argmin()]
    values = np.clip([likely.get(name, 1.0) for name in box.names], box.low, box.high)
    pull = np.isin(box.names, STATE) * np.linspace(1, 0.5, count)[:, None]
    return points + pull * (box.point(values) - points)
