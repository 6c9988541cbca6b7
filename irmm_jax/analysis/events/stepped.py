"""The kernel that searches for events while it integrates the moment equations."""

from dataclasses import dataclass
from functools import reduce
from operator import and_

import equinox as eqx

from ...backends.kernel import Results, Shared
from ...core.arithmetic import Vector
from ...core.status import Status
from ...ode.arcs import Point, Tail
from ...ode.events import Gauge, find_events
from ...ode.integrator import Integrator
from ...ode.kernels import SteppedKernel
from ...ode.problem import Joint, Problem, State
from ...solvers.members import Members, Snapshot
from ...solvers.stepped.problem import GasProblem
from .linearised import watched_futures
from .watching import Question, Watch, curves_of, is_valid_watch, tails_of

_NOISE = 6  # bounds the error of an output over a whole run, in units of a step's tolerance


@dataclass(frozen=True)
class SteppedSearch(SteppedKernel):
    """The kernel that searches one run, or the difference of two, for events."""

    question: Question

    def __call__(self, shared: Shared, member: tuple[list[Members], Watch]) -> Results:
        question, (runs, watch) = self.question, member
        parts = [GasProblem.of(question.equations, run, shared.values) for run in runs]
        problem = Joint.of(*parts)
        ends = problem.last_change is not None
        rates = {name: x.final_value for name, x in problem.signals.items() if ends}
        targets = question.targets(runs[0], rates, watch)
        is_valid = reduce(and_, (x.is_valid for x in parts), is_valid_watch(watch, ends))
        found = find_events(
            Integrator(problem, self.stepper, watch.horizon),
            _OutputGauge(question, [x.value for x in targets]),
            question.watchers(watch),
            [is_valid & (x.status == Status.SUCCESS) for x in targets],
        )
        return question.results(watch, is_valid, targets, found)


class _OutputGauge(Gauge):
    """The watched outputs of a joint problem of one or two runs."""

    question: Question = eqx.field(static=True)
    targets: Vector

    def _snapshots(self, problem: Problem, state: State) -> list[tuple[Members, Snapshot]]:
        assert isinstance(problem, Joint)
        snapshots = []
        for run, own in problem.split(state):
            assert isinstance(run, GasProblem)
            snapshots.append((run.member, run.snapshot(own)))
        return snapshots

    def _values(self, problem: Problem, state: State) -> list[Vector]:
        return [self.question.values(*x) for x in self._snapshots(problem, state)]

    def points(self, problem: Problem, state: State) -> list[Point]:
        runs, noise = self._values(problem, state), _NOISE * problem.tolerance.rtol
        pairs = zip(curves_of(runs, self.targets), self.question.sizes(runs), strict=True)
        return [Point(curve, noise * size) for curve, size in pairs]

    def heights(self, problem: Problem, state: State) -> Vector:
        return curves_of(self._values(problem, state)[:1], self.targets)

    def tails(self, problem: Problem, state: State) -> list[Tail]:
        rates = {name: x.final_value for name, x in problem.signals.items()}
        futures = [
            watched_futures(self.question, member, now, rates, problem.tolerance.rtol)
            for member, now in self._snapshots(problem, state)
        ]
        return tails_of(futures, self.targets)
