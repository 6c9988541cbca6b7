"""Validation of the arguments of an event search."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel, Shared
from ...core.checks import (
    Range,
    Values,
    as_real,
    is_traced,
    require,
    require_choice,
    require_known,
    require_type,
)
from ...model.derived import depends_on_temperature
from ...model.driving.protocols import Rate
from ...model.grains.gas import Gas
from ...model.names import Named
from ...model.states.state import State
from ...solvers.relax import equations_for, relaxation
from ..parameters import gas_of, rates_in
from .exact import ModalSearch
from .stepped import SteppedSearch
from .watching import WATCHABLE, OutputWatcher, Question, Watch

PerOutput = Values | Mapping[str, Values]


def search(
    kind: type[OutputWatcher],
    gas: Gas,
    states: Sequence[State],
    output: str | Sequence[str],
    rates: Mapping[str, Rate],
    clock: str,
    horizon: Values,
    start: Values,
    model: str,
    target: PerOutput | None,
    tolerance: PerOutput = 1.0,
) -> Ensemble:
    """Validate the arguments of a search, and build its ensemble."""
    outputs = _as_outputs(output)
    for state in states:
        require_type("state", state, State)
    if len({state.is_sheared for state in states}) > 1:
        raise ValueError("either both states or neither must be the end of a sheared run")
    first = as_real("start", start).reshape(-1)  # a search has no times, so any will do
    problems = [
        relaxation(gas, x, first, "auto", "exact", rates, clock, start, model) for x in states
    ]
    equations = equations_for(problems[0].members, model, clock)
    for name in set(outputs) & set(equations.undefined):
        raise ValueError(f"disks have no {name}; watch another output")

    targets, tolerances = (
        _for_each("target", target, outputs),
        _for_each("tolerance", tolerance, outputs),
    )
    for name, own_target, own_tolerance in zip(outputs, targets, tolerances, strict=True):
        if own_target is None:
            _require_stationary(name, rates, clock)
        else:
            require([Range("target", own_target)])
        if own_tolerance is None:
            raise ValueError(f"tolerance has no value for {name}")
        require([Range("tolerance", own_tolerance, 0, open_below=True)])
    watch = Watch(targets, tolerances, _as_horizon(horizon, rates), as_real("start", start))

    question = Question(equations, kind, outputs, is_listed=not isinstance(output, str))
    solver = problems[0].kernel
    is_exact = solver.method == "propagator"
    kernel: Kernel = ModalSearch(question) if is_exact else SteppedSearch(solver.stepper, question)
    members = [problem.members for problem in problems], watch
    return Ensemble(kernel, members, Shared(None, problems[0].shared.values))


def _as_outputs(output: str | Sequence[str]) -> tuple[str, ...]:
    is_listed = isinstance(output, list | tuple | np.ndarray)
    outputs = tuple(output) if is_listed else (output,)
    if not outputs:
        raise ValueError("output lists nothing to watch")
    for name in outputs:
        require_choice("output", name, WATCHABLE)
    return tuple(map(str, outputs))


def _for_each(name: str, value: PerOutput | None, outputs: Sequence[str]) -> list[Values | None]:
    """Return the value of an argument for each output; None where it has none."""
    if isinstance(value, Mapping):
        require_known(value, outputs, f"a watched output, as a key of {name} must be")
    values = [value.get(x) if isinstance(value, Mapping) else value for x in outputs]
    return [None if x is None else as_real(name, x) for x in values]


def _as_horizon(horizon: Values, rates: Mapping[str, Rate]) -> Values:
    horizon = as_real("horizon", horizon)
    if not is_traced(horizon):
        is_endless = np.asarray(horizon) == math.inf
        if is_endless.any() and any(map(callable, rates.values())):
            raise ValueError(
                "a function of time may change for ever, so the horizon must be finite; a Schedule "
                "needs none"
            )
        require([Range("horizon", np.where(is_endless, 1.0, horizon), 0, open_below=True)])
    return horizon


def search_for_scan(
    kind: type[OutputWatcher],
    parameters: Named,
    options: Named,
    states: Sequence[State],
    **event_options: Values,
) -> Ensemble:
    """Build the ensemble of a search from a scan's parameters and options."""
    given = {**options, **parameters}
    names = {"clock", "horizon", "start", "model", "target", "tolerance"}
    event_options |= {name: given[name] for name in given.keys() & names}
    return search(
        kind,
        gas_of(parameters, options),
        states,
        options["watch"],
        rates_in(parameters, options),
        **event_options,
    )


def _require_stationary(output: str, rates: Mapping[str, Rate], clock: str) -> None:
    heated = "heat_trans" in rates
    if not heated and depends_on_temperature(output):
        raise ValueError(f"{output} has no stationary value without heating; give a target")
    if any(map(callable, rates.values())):
        raise ValueError("a rate that is a function of time has no steady state; give a target")
    if rates and not heated and clock == "physical":
        raise ValueError(
            "under drag alone collisions die out, so nothing is stationary; give a target"
        )
