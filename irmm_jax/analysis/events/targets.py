"""The stationary values against which events are measured."""

from collections.abc import Mapping
from functools import partial

from ...backends.kernel import Results
from ...backends.tracing.loops import when
from ...core.arithmetic import Flag, Real, is_finite, or_nan, where
from ...core.polynomial import total
from ...core.status import Status
from ...model.derived import depends_on_temperature, output_named
from ...model.driving.forces import damping
from ...model.grains.gas import Gas
from ...model.names import HEAT
from ...solvers.stepped.equations import Equations
from ...solvers.stepped.hard import HardEquations
from ..stationary.cooling import cooling_state
from ..stationary.hard import hard_cooling_state
from ..stationary.steady import Heated, steady_outputs


def stationary_outputs(
    equations: Equations, gas: Gas, rates: Mapping[str, Real], output: str
) -> tuple[Real, Real, Flag]:
    """Return an output's limit, the status if there is none, and whether it is uncertain.

    `rates` are those after the last jump. If the heating is zero, the limit is the cooling state.
    """
    closure = equations.closure if isinstance(equations, HardEquations) else None

    def watched(outputs: Results) -> Real:
        return output_named(output, outputs, equations.dimensions)

    def of_cooling(gas: Gas) -> tuple[Real, Real]:
        solve = partial(hard_cooling_state, closure) if closure else cooling_state
        state = solve(gas, drag=damping(rates))
        state["spin"] = or_nan(state["status"] != Status.ARBITRARY, 0.0)
        return watched(state), state["status"]

    if HEAT[0] not in rates:
        value, status = of_cooling(gas)
    else:
        state = steady_outputs(Heated(gas, dict(rates)), equations.physical, closure)
        value, status = watched(state), state["status"]
        if not depends_on_temperature(output):
            # On the physical clock, drag alone would make the collisions die out.
            acting = rates if equations.physical else HEAT
            cools = total(rates[name] for name in acting) == 0
            carry = gas, (value, status)
            value, status = when(cools, lambda x: (x[0], of_cooling(x[0])), carry)[1]
    return value, where(is_finite(value), float(Status.SUCCESS), status), status == Status.UNCERTAIN
