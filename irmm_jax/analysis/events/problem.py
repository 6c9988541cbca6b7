"""Validation of the arguments of an event search."""

from collections.abc import Mapping, Sequence

from ...backends.ensemble import Ensemble
from ...backends.kernel import Shared
from ...core.checks import Range, Values, as_real, require, require_choice, require_type
from ...model.derived import depends_on_temperature
from ...model.driving.protocols import Rate
from ...model.grains.gas import Gas
from ...model.names import Named
from ...model.states.state import State
from ...solvers.relax import relaxation
from ..parameters import gas_of, rates_in
from .search import WATCHABLE, OutputWatcher, Search, Watch


def search(
    kind: type[OutputWatcher],
    gas: Gas,
    states: Sequence[State],
    output: str,
    rates: Mapping[str, Rate],
    clock: str,
    horizon: Values,
    start: Values,
    model: str,
    target: Values | None,
    tolerance: Values = 1.0,
) -> Ensemble:
    """Validate the arguments of a search, and build its ensemble."""
    require_choice("output", output, WATCHABLE)
    for state in states:
        require_type("state", state, State)
    if len({state.is_sheared for state in states}) > 1:
        raise ValueError("either both states or neither must be the end of a sheared run")
    first = as_real("start", start).reshape(-1)  # a search has no times, so any will do
    problems = [
        relaxation(gas, x, first, "diffrax", "exact", rates, clock, start, model) for x in states
    ]
    if output in problems[0].kernel.equations.undefined:
        raise ValueError(f"disks have no {output}; watch another output")
    if target is None:
        _require_stationary(output, rates, clock)
    else:
        target = as_real("target", target)
        require([Range("target", target)])
    start = as_real("start", start)
    horizon, tolerance = as_real("horizon", horizon), as_real("tolerance", tolerance)
    require([Range("horizon", horizon, 0, open_below=True)])
    require([Range("tolerance", tolerance, 0, open_below=True)])

    members = [problem.members for problem in problems], Watch(target, tolerance, horizon, start)
    kernel, shared = problems[0].kernel, problems[0].shared
    searcher = Search(kernel.stepper, kernel.equations, kind, output)
    return Ensemble(searcher, members, Shared(None, shared.values))


def search_for_scan(
    kind: type[OutputWatcher],
    parameters: Named,
    options: Named,
    states: Sequence[State],
    **event_options: Values,
) -> Ensemble:
    """Build the ensemble of a search from a scan's parameters and options."""
    event_options |= {
        name: options[name]
        for name in options.keys() & {"clock", "horizon", "start", "model", "target", "tolerance"}
    }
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
