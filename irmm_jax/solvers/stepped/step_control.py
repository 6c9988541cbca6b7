"""Adaptive steps, in which each member has its own step size, error and status.

`diffeqsolve` would give a block of members one step size, so that a hard member would change its
neighbours' results, and its run-time checks are host callbacks.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from ...backends.recording.duals import detached, joined, levels_of, parts
from ...backends.recording.loops import repeat
from ...core.arithmetic import (
    Real,
    Vector,
    clip,
    epsilon,
    float_type,
    floor,
    is_finite,
    maximum,
    or_nan,
    where,
)
from ...core.checks import Range, as_real, require
from ...core.polynomial import total
from ...core.status import Status, first_that_applies

if TYPE_CHECKING:  # importing Diffrax takes as long as a small run
    from .runge_kutta import Stepper

Field = Callable[[Real, Real, Vector, Any], Vector]  # size·dy/ds, for (s, size, y, args)

_DEFAULT_RTOL = {"float64": 2e-10, "float32": 1e-5}
_ROUNDINGS = 8


class Tolerance(NamedTuple):
    """A step is accepted if each component's error is below atol + rtol·|y|."""

    rtol: Any
    atol: Any

    @classmethod
    def of(cls, rtol: Any = None, atol: Any = None) -> "Tolerance":
        """Check the user's choices and fill in the defaults."""
        rtol = as_real("rtol", _DEFAULT_RTOL[float_type().name] if rtol is None else rtol)
        atol = as_real("atol", 2 * rtol if atol is None else atol)
        require([Range("rtol", rtol, 0, 1, open_below=True)])
        require([Range("atol", atol, 0, open_below=True)])
        return cls(rtol, atol)


class Outcome(NamedTuple):
    """Where a stretch of integration ended."""

    y: Vector  # NaN if it failed
    step: Real  # the step to try next
    status: Real


def integrate(
    stepper: "Stepper", field: Field, y: Vector, args: Any, step: Real, tolerance: Tolerance
) -> Outcome:
    """Integrate from s = 0 to 1, trying `step` first.

    Derivatives are further unknowns, so that their error is controlled as well. Steps chosen for
    the values alone can be far too long for them, as in equilibrium.
    """
    levels = levels_of([y, args])
    width = 2 ** len(levels)

    def spread(y: Vector) -> Vector:
        return [part for x in y for part in parts(x, levels)]

    def gathered(flat: Vector) -> Vector:
        return [joined(flat[n : n + width], levels) for n in range(0, len(flat), width)]

    def whole_field(s: Real, size: Real, flat: Vector) -> Vector:
        return spread(field(s, size, gathered(flat), args))

    outcome = _integrate(stepper, whole_field, spread(y), width, *detached((step, tolerance)))
    return outcome._replace(y=gathered(outcome.y))


def _integrate(
    stepper: "Stepper",
    field: Callable[[Real, Real, Vector], Vector],
    y: Vector,
    width: int,
    step: Real,
    tolerance: Tolerance,
) -> Outcome:
    """Integrate plain numbers, among which each value and its derivatives take `width` places."""
    (rtol, atol), limit = tolerance, min(stepper.max_steps, 1 / epsilon())

    def unfinished(carry: tuple) -> Real:
        s, _, _, stalled, attempts = carry
        return (s < 1) & ~stalled & (attempts < limit)

    def attempt(carry: tuple) -> tuple:
        s, y, step, _, attempts = carry
        # Equal steps waste nothing on a sliver at the end, and a tenth more can save the last.
        remaining = -floor((s - 1) / step + 0.1)
        size = (1 - s) / maximum(remaining, 1.0)

        def slope(u: Real, y: Vector) -> Vector:
            return field(s + u * size, size, y)

        candidate, errors = stepper.step(slope, y, rtol, atol)
        sizes = [maximum(abs(new), abs(old)) for new, old in zip(candidate, y, strict=True)]
        # A derivative that cancels, as that of a huge cumulant may, keeps its value's rounding.
        floors = [
            atol + (_ROUNDINGS * epsilon() * sizes[n - n % width] if n % width else 0.0)
            for n in range(len(y))
        ]
        shares = [
            abs(error) / (least + rtol * x)
            for error, least, x in zip(errors, floors, sizes, strict=True)
        ]
        excess = where(is_finite(total(shares)), _greatest(shares), math.inf)
        accepted = excess <= 1
        proposal = size * clip(0.9 * excess ** (-1 / stepper.error_order), 0.2, 10.0)
        return (
            where(accepted, where(remaining <= 1, 1.0, s + size), s),
            [where(accepted, new, old) for new, old in zip(candidate, y, strict=True)],
            proposal,
            ~accepted & (s + proposal <= s),
            attempts + 1,
        )

    hopeless = ~(is_finite(total(x / len(y) for x in y)) & (step > 0))
    s, y, step, stalled, _ = repeat(unfinished, attempt, (0.0, y, step, hopeless, 0.0))
    status = first_that_applies((stalled, Status.NOT_FINITE), (s < 1, Status.STEP_LIMIT))
    return Outcome([or_nan(s >= 1, x) for x in y], step, status)


def _greatest(x: Vector) -> Real:
    """The largest entry, found by halves so that the comparisons need not wait for each other."""
    return maximum(_greatest(x[::2]), _greatest(x[1::2])) if len(x) > 1 else x[0]
