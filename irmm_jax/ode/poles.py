"""Poles of a signal at the end of a segment, where no step can see them.

A signal is never read nearer to an end than the rounding of the time allows. So steps find a finite
integral even of 1/t, and their errors give no hint that it is wrong. Three samples show whether the
signal grows as a power of the distance to the end, and so how much of its integral is out of reach.
"""

import math
from collections.abc import Callable

from ..backends.tracing.loops import for_each
from ..core.arithmetic import Flag, Real, epsilon, exp, log, minimum

_SPACING = 8.0  # the ratio of the distances of neighbouring samples from the end
# This power of the rounding error is the share of an integral that may be out of reach: 3·10⁻⁶ in
# float64 and 4·10⁻³ in float32. That admits 1/√t at any ordinary time.
NEGLIGIBLE = 0.35
_WEAKEST_POWER = 0.25  # below which the value next to the end stands well for the rest


def is_pole(read: Callable[[Real], Real], nearest: Real, span: Real, horizon: Real) -> Flag:
    """Return whether a signal's integral diverges at an end, or converges too slowly to be found.

    Args:
        read: Gives the signal at a distance from the end.
        nearest: The least distance at which the signal is ever read.
        span: The length of the segment.
        horizon: The length of the run.
    """
    distances = [nearest * _SPACING**k for k in range(3)]
    logs = for_each(3, lambda pick: log(abs(read(minimum(pick(distances), span / 2)))), 0.0)
    inner, outer = ((logs[k] - logs[k + 1]) / math.log(_SPACING) for k in range(2))
    power = minimum(inner, outer)
    # The flank of a pulse is steep too, but its apparent power grows with the distance.
    is_power_law = (power > _WEAKEST_POWER) & (outer < 2 * inner)
    out_of_reach = exp((1 - power) * log(nearest / horizon))
    return is_power_law & (out_of_reach > epsilon() ** NEGLIGIBLE)
