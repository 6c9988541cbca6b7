"""The stationary values against which events are measured."""

from collections.abc import Callable
from functools import partial

from ...backends.kernel import Results
from ...backends.tracing.loops import when
from ...core.arithmetic import Flag, Real, is_finite, or_nan, where
from ...core.polynomial import total
from ...core.status import Status
from ...model.derived import depends_on_temperature
from ...model.driving.forces import damping
from ...model.grains.gas import Gas
from ...model.names import HEAT
from ...solvers.members import Members
from ...solvers.stepped.equations import ScaledEquations
from ...solvers.stepped.hard import HardEquations
from ..stationary.cooling import cooling_state
from ..stationary.hard import hard_cooling_state
from ..stationary.steady import Heated, steady_outputs


def stationary_outputs(
    equations: ScaledEquations, run: Members, output: str, watched: Callable[[Results], Real]
) -> tuple[Real, Real, Flag]:
    """Return an output's limit, the status if there is none, and whether it is uncertain.

    A member whose last rates of heating are zero tends to its cooling state.
    """
    rates = run.drive.final_rates if run.drive else {}
    closure = equations.closure if isinstance(equations, HardEquations) else None

    def of_cooling(gas: Gas) -> tuple[Real, Real]:
        solve = partial(hard_cooling_state, closure) if closure else cooling_state
        state = solve(gas, drag=damping(rates))
        state["spin"] = or_nan(state["status"] != Status.ARBITRARY, 0.0)
        return watched(state), state["status"]

    if HEAT[0] not in rates:
        value, status = of_cooling(run.gas)
    else:
        state = steady_outputs(Heated(run.gas, rates), equations.physical, closure)
        value, status = watched(state), state["status"]
        if not depends_on_temperature(output):
            # On the physical clock, drag alone would make the collisions die out.
            acting = rates if equations.physical else HEAT
            cools = total(rates[name] for name in acting) == 0
            carry = run.gas, (value, status)
            value, status = when(cools, lambda x: (x[0], of_cooling(x[0])), carry)[1]
    return value, where(is_finite(value), float(Status.SUCCESS), status), status == Status.UNCERTAIN
