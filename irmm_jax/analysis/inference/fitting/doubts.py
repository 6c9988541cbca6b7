"""Signs that the model, its clock or its start do not suit the data."""

from dataclasses import replace

import numpy as np

from ....backends.host.progress import stage
from ....model.driving.protocols import CLOCKS
from .box import Box, default_bounds
from .data import ENERGIES, Measurements
from .problem import Model
from .weighing import Effort, least_squares

_MISFIT = "The model does not fit within the errors, so the intervals are too narrow."
_PATTERN = (
    "The residuals follow a pattern: the model misses something, or the errors of neighbouring "
    "points are correlated. The intervals may be too narrow."
)
_GLANCE = Effort(starts=8, steps=20, seed=0)


def doubts_about(
    model: Model, used: Measurements, residuals: np.ndarray, p_value: float
) -> tuple[str, ...]:
    """The warnings, for a fit that has converged."""
    pattern, first = _likeness(used, residuals), used.time.min()
    doubts = [_MISFIT] if p_value < 1e-3 else [_PATTERN] * (pattern > 3)
    if doubts and first > model.start:
        doubts.append(f"If the state holds at the first row, pass --start {first:g}.")
    # The closure is of real grains, so once it is on their clock the other is not worth the wait.
    if (doubts or pattern > 1) and (model.model == "maxwell" or model.clock != "physical"):
        with stage("trying the other clock"):
            doubts += _other_clock(model, used, residuals @ residuals, not np.isnan(p_value))
    return tuple(doubts)


def _likeness(measured: Measurements, residuals: np.ndarray) -> float:
    """By how many standard errors neighbouring residuals are alike; 0 if they are only rounding."""
    alike = sum(residuals[own[1:]] @ residuals[own[:-1]] for own in measured.curves.values())
    squares, sizes = residuals @ residuals, abs(measured.value)
    misses = abs(residuals * measured.error) > 1e-6 * sizes + 1e-8 * sizes.max()
    visible = squares > 0.1 * len(residuals) and misses.any()
    return float(alike / squares * len(residuals) ** 0.5) if visible else 0.0


def _other_clock(model: Model, used: Measurements, chi2: float, errors_given: bool) -> list[str]:
    """A warning if the energies, which tell the clocks apart, fit the other one much better."""
    data, names = used.only(ENERGIES), model.box.names
    if (dof := len(data.value) - len(names)) < 3:
        return []

    def least(clock: str, start: float = model.start) -> float:
        bounds = dict(zip(names, zip(model.box.low, model.box.high, strict=True), strict=True))
        bounds["time_unit"] = default_bounds(data, start, clock == "physical")["time_unit"]
        other = replace(model, box=Box.of(names, bounds), clock=clock, start=start, stepped=True)
        return least_squares(other, data, _GLANCE, relative=False)[0].loss.min()

    (clock,) = set(CLOCKS) - {model.clock}
    own, other = chi2 if len(data.value) == len(used.value) else least(model.clock), least(clock)
    remedy = f"--clock {clock}"
    if (first := data.time.min()) > model.start and (later := least(clock, first)) < other - 4:
        other, remedy = later, f"{remedy} --start {first:g}"
    if not own - other > 16 * max(other / dof, float(errors_given)):
        return []
    name = "physical clock" if clock == "physical" else "clock of collisions"
    return [
        f"The data fit the {name} much better, with chi-squared {other:.3g} against {own:.3g}; "
        f"pass {remedy}."
    ]
