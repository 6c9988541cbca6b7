"""The stationary values against which events are measured."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backends.kernel import Results
from ...backends.tracing.loops import when
from ...core.arithmetic import Flag, Real, is_finite, or_nan, where
from ...core.polynomial import total
from ...core.status import Status
from ...model.derived import depends_on_temperature, output_named
from ...model.driving.forces import damping
from ...model.grains.gas import Gas
from ...model.names import HEAT, TEMPERATURES
from ...solvers.stepped.equations import Equations
from ...solvers.stepped.hard import HardEquations
from ..stationary.cooling import cooling_state
from ..stationary.hard import hard_cooling_state
from ..stationary.steady import Heated, steady_outputs


class Target(NamedTuple):
    """An output's limit, the status if there is none, and whether it is uncertain."""

    value: Real
    status: Real = float(Status.SUCCESS)
    is_uncertain: Flag = np.False_


def stationary_targets(
    equations: Equations, gas: Gas, rates: Mapping[str, Real], outputs: Sequence[str]
) -> list[Target]:
    """Return the limit of each output.

    `rates` are those after the last jump. If the heating is zero, the limit is the cooling state.
    """
    closure = equations.closure if isinstance(equations, HardEquations) else None

    def watched(state: Results) -> list[tuple[Real, Real]]:
        known = dict.fromkeys(TEMPERATURES, np.nan) | state
        return [(output_named(x, known, equations.dimensions), state["status"]) for x in outputs]

    def of_cooling(gas: Gas) -> list[tuple[Real, Real]]:
        solve = partial(hard_cooling_state, closure) if closure else cooling_state
        state = solve(gas, drag=damping(rates))
        return watched(state | {"spin": or_nan(state["status"] != Status.ARBITRARY, 0.0)})

    if HEAT[0] not in rates:
        limits = of_cooling(gas)
    else:
        limits = watched(steady_outputs(Heated(gas, dict(rates)), equations.physical, closure))
        # On the physical clock, drag alone would make the collisions die out.
        acting = rates if equations.physical else HEAT
        cools = total(rates[name] for name in acting) == 0
        either = when(cools, lambda x: (x[0], of_cooling(x[0])), (gas, limits))[1]
        triples = zip(outputs, limits, either, strict=True)
        limits = [heated if depends_on_temperature(x) else any_ for x, heated, any_ in triples]
    return [
        Target(x, where(is_finite(x), float(Status.SUCCESS), status), status == Status.UNCERTAIN)
        for x, status in limits
    ]
