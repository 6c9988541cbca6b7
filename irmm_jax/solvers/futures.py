"""Bounds on a gas's outputs at all later times, from bounds on its moments."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..backends.tracing.duals import is_zero, slopes_along
from ..core.arithmetic import Flag, Real, Vector, largest, maximum, minimum, or_nan, smallest, where
from ..core.polynomial import total
from .members import Snapshot

Outputs = Callable[[Snapshot], Vector]  # those that are watched


class Future(NamedTuple):
    """Bounds on one output from now on. They are NaN or infinite if none is known."""

    low: Real
    high: Real
    is_at_rest: Flag  # whether θ and the scaled moments will no longer change measurably


def spread(
    function: Callable[[dict[str, Real]], Vector],
    centre: Mapping[str, Real],
    radii: Mapping[str, Real],
) -> Vector:
    """Return how far each entry of a function moves, to first order, as its arguments do."""
    terms = []
    for name, radius in radii.items():
        slopes = slopes_along(function, dict(centre), {x: float(x == name) for x in centre})
        terms.append([0.0 if is_zero(x) else abs(x) * radius for x in slopes])
    return [total(column) for column in zip(*terms, strict=True)]


def futures_of(
    outputs: Outputs,
    limit: Snapshot,
    spreads: Vector,
    growths: tuple[Real, Real],
    is_valid: Flag,
    is_at_rest: Flag,
) -> list[Future]:
    """Bound outputs that stay near those of a stationary shape, whose temperatures may drift.

    Args:
        outputs: Gives the outputs, each of which must be monotonic along such a drift.
        limit: The stationary shape, at the present temperatures.
        spreads: How far each output may depart from that of the shape.
        growths: The logarithmic rates at which T_t and T_r go on changing. Neither is positive.
        is_valid: Whether all this is known.
        is_at_rest: Whether the departures are within the solver's error.
    """
    trans, rot = growths
    gap = rot - trans
    faded = limit._replace(
        temp_trans=where(trans < 0, 0.0, limit.temp_trans),
        temp_rot=where(rot < 0, 0.0, limit.temp_rot),
        theta=where(gap < 0, smallest(), where(gap > 0, largest(), limit.theta)),
    )
    futures = []
    for now, last, margin in zip(outputs(limit), outputs(faded), spreads, strict=True):
        margin = or_nan(is_valid, where(is_at_rest, 0.0, margin))
        bounds = minimum(now, last) - margin, maximum(now, last) + margin
        futures.append(Future(*bounds, np.True_ & is_valid & is_at_rest))
    return futures
