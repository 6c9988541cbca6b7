"""The stationary states of the closure for hard grains."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import attrgetter, or_
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ...backends.kernel import Results
from ...backends.tracing.duals import change_of, detached, levels_of, slopes_along, undefined_along
from ...backends.tracing.loops import repeat
from ...core.arithmetic import (
    Flag,
    Real,
    Vector,
    epsilon,
    exp,
    log,
    maximum,
    minimum,
    or_nan,
    where,
    with_value,
)
from ...core.checks import within
from ...core.polynomial import total
from ...core.pytrees import PyTree
from ...core.status import Status, first_that_applies
from ...model.driving.forces import damping
from ...model.grains.gas import Gas
from ...model.hard.closure import TRUSTED, Closure, is_smooth
from ...model.names import CUMULANTS, HEAT
from ...ode.roots import find_root
from ...solvers.linalg.small_matrices import eliminate, shifted
from ...solvers.linalg.spectrum import least_real_part
from .edges import leaving_cooling_state, marked

_MOST_STEPS = 200
_FIRST_LOG_THETA = -10.0  # below the cooling state of all but nearly smooth grains
_RUNAWAY = 30.0  # a size of the last three unknowns, a02 among them, from which none comes back
_FAR = 15.0  # a size of all the unknowns together, at which one counts as having run away
# After a move below this share of the longest, Newton's method is in reach, so steps grow fast.
_SMALL_MOVE, _FAST_GROWTH = 0.05, 30.0
_DUMMY_RATE = 8.0  # a rate faster than the slowest, for an unknown that nothing determines


def with_inertia(gas: Gas) -> Gas:
    """Replace κ = 0 by a tiny value, so that the stationary θ is the limit κ → 0."""
    return eqx.tree_at(attrgetter("kappa"), gas, gas.kappa + where(gas.kappa == 0, _tiny(), 0.0))


def is_elastic_without_inertia(gas: Gas) -> Flag:
    """Return whether α = 1 and κ = 0. Such grains lose only what `with_inertia` makes them lose."""
    return (gas.alpha == 1) & (gas.kappa == 0)


def _tiny() -> float:
    return epsilon() ** 0.75


def _limit(gas: Gas, theta: Real) -> Real:
    """Return θ in the limit κ → 0: zero if it scales as κ, and infinite if as 1/κ."""
    near = _tiny() ** 0.5
    return where(
        gas.kappa > _tiny(),
        theta,
        where(theta < near, with_value(theta, 0.0), where(theta > 1 / near, np.inf, theta)),
    )


def two_temperature_ratio(closure: Closure, gas: Gas, drag: Sequence[Real] = (0, 0)) -> Real:
    """Return log θ in the stable cooling state of two Maxwellians with the smallest θ, or NaN.

    Newton's method starts from a small θ, and moves by at most a factor e per step. With friction θ
    grows again beyond the root, so a longer step could miss it.
    """

    # Beyond this, θ is lost in rounding; for a vanishing κ, beyond half of it.
    reach = -log(epsilon())
    highest = reach * where(gas.kappa < epsilon() ** 0.7, 0.5, 1.0)
    offset = 3 * reach  # keeps the unknown above zero, so that a relative tolerance is absolute

    def decay(x: Real, given: PyTree) -> Real:
        """Return the rate at which log θ falls."""
        gas, (drag_trans, drag_rot) = given
        rates = closure.collisional(gas, exp(x - offset))
        return rates.trans - rates.rot + 2 * (drag_rot - drag_trans)

    guess = or_nan(~is_smooth(gas), offset + _FIRST_LOG_THETA)
    bracket = offset - 2 * highest, offset + highest
    root = find_root(decay, epsilon() ** 0.75, (gas, list(drag)), *bracket, guess, longest_step=1.0)
    log_theta = root - offset
    is_inside = (log_theta > -1.999 * highest) & (log_theta < 0.999 * highest)
    return or_nan(is_inside, log_theta)


def hard_cooling_state(closure: Closure, gas: Gas, drag: Sequence[Real] = (0, 0)) -> Results:
    """Find the stable cooling state with the smallest θ, with these drag rates per collision."""
    factor = leaving_cooling_state(gas)
    valid, smooth, gas = within(gas.domain()), is_smooth(gas), with_inertia(gas)

    def slopes(y: Vector, given: PyTree) -> Vector:
        change = closure.driven(given[0], exp(y[0]), y[1:], 1.0, (0.0, 0.0), given[1], False)
        return _with_dummy_rates(
            [change.rot - change.trans, *change.cumulants], y, {0: smooth, 2: smooth}
        )

    # Cumulants may give a gas a cooling state that two Maxwellians just lack.
    guess = two_temperature_ratio(closure, *detached((gas, drag)))
    start = [where(smooth | (guess != guess), 0.0, guess), *[0.0] * len(closure.names)]
    (log_theta, *cumulants), slowest, has_failed = _attractor(
        slopes, (gas, list(drag)), start, valid
    )
    cooling = -closure.driven(gas, exp(log_theta), cumulants, 1.0, (0.0, 0.0), drag, False).trans
    outputs = {
        "theta": or_nan(~smooth, _limit(gas, exp(log_theta))),
        "zeta": cooling,
        "mu_min": slowest,
    }
    outputs |= _cumulants_and_status(
        closure, outputs["theta"], cumulants, valid, smooth, has_failed
    )
    return marked(outputs, ("theta", "zeta", "mu_min", *CUMULANTS), factor)


def hard_steady_state(
    closure: Closure, gas: Gas, rates: Mapping[str, Real], physical: bool, valid: Flag, guess: Real
) -> Results:
    """Find the steady state of one heated gas, starting from a guess for T_t."""
    # Nothing then changes the distribution of the spins.
    smooth = is_smooth(gas) & (rates["heat_rot"] == 0)

    def slopes(y: Vector, given: PyTree) -> Vector:
        (gas, rates), (log_temp, log_theta, *cumulants) = given, y
        per_collision = exp(-log_temp / 2) if physical else 1.0
        heating = [
            rates[x] * per_collision * exp(-t)
            for x, t in zip(HEAT, (log_temp, log_temp + log_theta), strict=True)
        ]
        drag = [x * per_collision for x in damping(rates)]
        change = closure.driven(gas, exp(log_theta), cumulants, 1.0, heating, drag, physical)
        return _with_dummy_rates(
            [change.trans, change.rot - change.trans, *change.cumulants],
            y,
            {1: smooth, 3: smooth},
        )

    start = [log(detached(guess)), -1.0, *[0.0] * len(closure.names)]
    is_lossless = is_elastic_without_inertia(gas) & (damping(rates)[0] == 0)
    (log_temp, log_theta, *cumulants), slowest, has_failed = _attractor(
        slopes, (with_inertia(gas), dict(rates)), start, valid & ~is_lossless
    )
    is_dragged = damping(rates)[1] > 0  # which alone brings the spins of smooth grains to rest
    theta = where(smooth, or_nan(is_dragged, 0 * log_temp), _limit(gas, exp(log_theta)))
    outputs = {"temp_trans": exp(log_temp), "temp_rot": theta * exp(log_temp), "theta": theta}
    outputs |= {"spin": or_nan(~smooth, 0 * log_temp), "mu_min": slowest}
    rate = slowest * exp(log_temp / 2) if physical else slowest
    outputs["rate"] = where(smooth & is_dragged, minimum(rate, 2 * damping(rates)[1]), rate)
    # The tiny inertia is all that warms such grains, so it would set this slope.
    is_cold = (gas.kappa == 0) & (rates["heat_trans"] == 0)
    outputs = marked(outputs, outputs, undefined_along(rates["heat_trans"], is_cold))
    return outputs | _cumulants_and_status(
        closure, outputs["theta"], cumulants, valid, smooth, has_failed
    )


def _with_dummy_rates(slopes: Vector, y: Vector, undetermined: Mapping[int, Flag]) -> Vector:
    """Give a fast dummy decay to the unknowns that smooth grains leave unchanged."""
    return [
        where(undetermined.get(k, np.False_), -_DUMMY_RATE * y[k], x) for k, x in enumerate(slopes)
    ]


def _cumulants_and_status(
    closure: Closure, theta: Real, cumulants: Vector, valid: Flag, smooth: Flag, has_failed: Flag
) -> Results:
    """Return the four cumulants by name, and the status."""
    named = dict.fromkeys(CUMULANTS, np.nan) | dict(zip(closure.names, cumulants, strict=True))
    status = first_that_applies(
        (~valid, Status.INVALID),
        (has_failed, Status.NOT_CONVERGED),
        (cumulants[0] != cumulants[0], Status.DIVERGENT),
        (smooth, Status.ARBITRARY),
        (theta == np.inf, Status.OVERFLOW),
        (reduce(or_, (abs(a) > TRUSTED for a in cumulants)), Status.UNCERTAIN),
    )
    return named | {
        "a02": or_nan(~smooth, named["a02"]),
        "status": status,
    }


class _Approach(NamedTuple):
    """The state of the search for a fixed point."""

    y: Vector
    duration: Real  # of the next implicit step
    is_moving: Flag
    steps: Real = 0.0


def _longest_move(x: Real) -> Real:
    """Return how far an unknown may move in one step, within which the equations are near linear.

    That is a half, and a further fiftieth of the unknown once it is large.
    """
    return 0.5 + 0.02 * x * x / (1 + abs(x))


def _attractor(
    slopes: Callable[[Vector, PyTree], Vector], given: PyTree, start: Vector, wanted: Flag
) -> tuple[Vector, Real, Flag]:
    """Find the stable fixed point that dy/dt = slopes(y, given) approaches from `start`.

    The method is pseudo-transient continuation: implicit Euler steps follow the motion at first,
    and grow until they are Newton steps. The results are the fixed point and its slowest rate, or
    NaN, and whether the iteration failed although no unknown diverged.
    """

    def decay(y: Vector, given: PyTree) -> list[Vector]:
        """Return the negative of the Jacobian."""
        units = [[-float(i == j) for i in range(len(y))] for j in range(len(y))]
        columns = [slopes_along(lambda y: slopes(y, given), y, unit) for unit in units]
        return [list(row) for row in zip(*columns, strict=True)]

    def step(now: _Approach) -> _Approach:
        move = eliminate(shifted(decay(now.y, fixed), -1 / now.duration), slopes(now.y, fixed))
        size = reduce(
            maximum, (abs(dx) / _longest_move(x) for x, dx in zip(now.y, move, strict=True))
        )
        after = [x + dx / maximum(size, 1.0) for x, dx in zip(now.y, move, strict=True)]
        growth = where(size > 1, 0.5, where(size < _SMALL_MOVE, _FAST_GROWTH, 2.0))
        # Only a long step that moves little shows that the motion has ended.
        is_moving = (size > epsilon() ** 0.6) | (now.duration < epsilon() ** -0.4)
        return _Approach(after, growth * now.duration, is_moving, now.steps + 1)

    def is_unfinished(now: _Approach) -> Flag:
        has_run_away = ~(total(map(abs, now.y[-3:])) < _RUNAWAY)
        return now.is_moving & (now.steps < _MOST_STEPS) & ~has_run_away

    fixed = detached(given)
    y, _, moving, _ = repeat(is_unfinished, step, _Approach(start, 1.0, wanted))
    has_failed = moving & (total(map(abs, y)) < _FAR)
    # Each step of the chord method makes one more derivative exact.
    # The first unknown is eliminated last, as its pivot is zero if only the spins are heated.
    matrix = [row[::-1] for row in decay(y, fixed)[::-1]]
    for _ in levels_of(given):
        move = eliminate(matrix, list(map(change_of, slopes(y, given)))[::-1])[::-1]
        y = [x + dx for x, dx in zip(y, move, strict=True)]
    slowest = least_real_part(decay(y, given))
    exists = wanted & ~moving & (slowest > 0)
    return [or_nan(exists, x) for x in y], or_nan(exists, slowest), has_failed
