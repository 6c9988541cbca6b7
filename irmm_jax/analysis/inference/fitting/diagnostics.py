"""Diagnostics for a model, a clock or a start time that does not suit the data."""

from dataclasses import replace

import numpy as np

from ....backends.host.progress import stage
from ....model.driving.protocols import CLOCKS
from ....model.names import GRAINS
from .bounds import Bounds, default_bounds
from .data import ENERGIES, Measurements
from .problem import Model
from .search import Minima
from .weighting import SearchSettings, least_squares

_MISFIT = "The model does not fit within the errors, so the intervals are too narrow."
_PATTERN = (
    "The residuals follow a pattern: the model misses something, such as a change in the "
    "gas, for which --start leaves out the earlier rows. The intervals may be too narrow."
)
_CLOSE = 25.0  # in chi-squared
_QUICK_SEARCH = SearchSettings(starts=8, steps=20, seed=0)


def warnings_for(
    model: Model, used: Measurements, residuals: np.ndarray, p_value: float, is_correlated: bool
) -> tuple[str, ...]:
    """Return the warnings for a fit that has converged.

    `is_correlated` says that persistent fluctuations explain any pattern in the residuals.
    """
    pattern = autocorrelation(used, residuals) * len(residuals) ** 0.5 * is_visible(used, residuals)
    first = used.time.min()
    warnings = [_MISFIT] if p_value < 1e-3 else [_PATTERN] * (pattern > 3 and not is_correlated)
    if warnings and first > model.start:
        warnings.append(f"If the state holds at the first row, pass --start {first:g}.")
    # The closure is of real grains, so once it is on their clock the other is not worth the wait.
    if (warnings or pattern > 1) and (model.model == "maxwell" or model.clock != "physical"):
        with stage("trying the other clock"):
            warnings += _other_clock(model, used, residuals @ residuals, not np.isnan(p_value))
    return tuple(warnings)


def autocorrelation(measured: Measurements, residuals: np.ndarray) -> float:
    """Return the correlation between the residuals of neighbouring rows."""
    alike = sum(residuals[rows[1:]] @ residuals[rows[:-1]] for rows in measured.curves.values())
    return float(alike / max(residuals @ residuals, 1e-300))


def is_visible(measured: Measurements, residuals: np.ndarray, fraction: float = 0.1) -> bool:
    """Return whether the residuals exceed rounding, and this fraction of their variance."""
    sizes = abs(measured.value)
    is_large = abs(residuals * measured.error) > 1e-6 * sizes + 1e-8 * sizes.max()
    return bool(residuals @ residuals > fraction * len(residuals) and is_large.any())


def other_minimum(bounds: Bounds, minima: Minima) -> list[str]:
    """Return a warning if a minimum with another friction is nearly as good as the best."""
    if "friction" not in bounds.names:
        return []
    values, rise = bounds.values(minima.point), minima.loss - minima.loss.min()
    friction = values[:, bounds.names.index("friction")]
    is_apart = abs(np.log((friction + 1e-9) / (friction[rise.argmin()] + 1e-9))) > 0.2
    others = np.flatnonzero(minima.converged & is_apart & (rise < _CLOSE))
    if not len(others):
        return []
    other = others[rise[others].argmin()]
    named = [(k, name) for k, name in enumerate(bounds.names) if name in GRAINS]
    best, second = (
        ", ".join(f"{name} = {x[k]:.4g}" for k, name in named)
        for x in values[[rise.argmin(), other]]
    )
    return [
        f"There are two minima: {best}, and {second}, where chi-squared is higher by "
        f"{rise[other]:.2g}. Bounds on the friction choose between them."
    ]


def _other_clock(model: Model, used: Measurements, chi2: float, errors_given: bool) -> list[str]:
    """Return a warning if the energies, which distinguish the clocks, fit the other much better."""
    data, names = used.only(ENERGIES), model.bounds.names
    if (dof := len(data.value) - len(names)) < 3:
        return []

    def least(clock: str, start: float = model.start) -> float:
        ranges = dict(
            zip(names, zip(model.bounds.low, model.bounds.high, strict=True), strict=True)
        )
        ranges["time_unit"] = default_bounds(data, start, clock == "physical")["time_unit"]
        other = replace(
            model, bounds=Bounds.of(names, ranges), clock=clock, start=start, stepped=True
        )
        return least_squares(other, data, _QUICK_SEARCH, relative=False)[0].loss.min()

    (clock,) = set(CLOCKS) - {model.clock}
    present_loss, other = (
        chi2 if len(data.value) == len(used.value) else least(model.clock),
        least(clock),
    )
    remedy = f"--clock {clock}"
    if (first := data.time.min()) > model.start and (later := least(clock, first)) < other - 4:
        other, remedy = later, f"{remedy} --start {first:g}"
    if not present_loss - other > 16 * max(other / dof, float(errors_given)):
        return []
    name = "physical clock" if clock == "physical" else "clock of collisions"
    return [
        f"The data fit the {name} much better, with chi-squared {other:.3g} against "
        f"{present_loss:.3g}; pass {remedy}."
    ]
