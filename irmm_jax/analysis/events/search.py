"""The kernel that locates an event of a gas, and the base of the watchers of its outputs."""

from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ...backends.kernel import Results, Shared
from ...core.arithmetic import Real, maximum, or_nan, where
from ...core.checks import Range, within
from ...core.status import Status, first_that_applies
from ...model.derived import DERIVED, depends_on_temperature, output_named
from ...model.names import OUTPUTS
from ...ode.events import Point, Watcher, find_event
from ...ode.integrator import Integrator
from ...ode.kernels import SteppedKernel
from ...ode.problem import Joint, Problem, State
from ...solvers.members import Members, outputs_of
from ...solvers.stepped.equations import Equations
from ...solvers.stepped.problem import GasProblem
from .targets import stationary_outputs

WATCHABLE = (*OUTPUTS, *DERIVED)
_NOISE = (
    6  # a bound on the error of an output over a whole run, in units of a step's relative tolerance
)


class Watch(NamedTuple):
    """The target, the tolerance and the time window of one member's search."""

    target: Real | None  # None for the stationary value
    tolerance: Real
    horizon: Real
    start: Real


class OutputWatcher(Watcher):
    """A watcher of one output: its distance from a target, or its difference between two runs."""

    output: str = eqx.field(static=True)
    watch: Watch

    def outputs(self, problem: Problem, state: State) -> list[Real]:
        """Return the watched output of each run."""
        assert isinstance(problem, Joint)
        values = []
        for run, own in problem.split(state):
            assert isinstance(run, GasProblem)
            outputs = outputs_of(run.member, run.snapshot(own))
            values.append(output_named(self.output, outputs, run.equations.dimensions))
        return values

    def point(self, problem: Problem, state: State) -> Point:
        outputs = self.outputs(problem, state)
        reference = outputs[1] if len(outputs) > 1 else self.watch.target
        # Temperatures and θ have no natural scale.
        unit = 0.0 if depends_on_temperature(self.output) or self.output == "theta" else 1.0
        size = reduce(maximum, map(abs, outputs)) + unit
        return Point(outputs[0] - reference, _NOISE * problem.tolerance.rtol * size)

    def height(self, problem: Problem, state: State) -> Real:
        return self.outputs(problem, state)[0] - self.watch.target


@dataclass(frozen=True)
class Search(SteppedKernel):
    """The kernel that searches one run, or the difference of two, for an event.

    Attributes:
        equations: the model.
        kind: the class that recognises the event.
        output: the name of the output that is watched.
    """

    equations: Equations
    kind: type[OutputWatcher]
    output: str

    def __call__(self, shared: Shared, member: tuple[list[Members], Watch]) -> Results:
        runs, watch = member
        target_status: Real = float(Status.SUCCESS)
        is_uncertain = np.False_
        if watch.target is None:
            drive = runs[0].drive
            rates = drive.reading(shared.values).final_rates if drive else {}
            target, target_status, is_uncertain = stationary_outputs(
                self.equations, runs[0].gas, rates, self.output
            )
            watch = watch._replace(target=target)

        problems = [GasProblem.of(self.equations, run, shared.values) for run in runs]
        is_valid = within(
            Range("", x, 0, open_below=True) for x in (watch.horizon, watch.tolerance)
        )
        is_valid = reduce(and_, (problem.is_valid for problem in problems), is_valid)
        integrator = Integrator(Joint.of(*problems), self.stepper, watch.horizon)
        is_wanted = is_valid & (target_status == Status.SUCCESS)
        found = find_event(integrator, self.kind(self.output, watch), is_wanted)

        status = first_that_applies(
            (~is_valid, Status.INVALID),
            (target_status != Status.SUCCESS, target_status),
            (found.status != Status.SUCCESS, found.status),
        )
        is_known = status == Status.SUCCESS
        is_uncertain = is_known & (is_uncertain | found.is_suspect)
        return {
            "time": or_nan(is_known, watch.start + found.time),
            "height": or_nan(is_known, found.height),
            "status": where(is_uncertain, float(Status.UNCERTAIN), status),
        }
