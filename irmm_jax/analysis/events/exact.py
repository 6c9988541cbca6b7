"""The kernels that search for events on the exact solution, with no steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import and_, or_
from typing import NamedTuple

import numpy as np

from ...backends.kernel import Kernel, Results, Shared
from ...backends.tracing.duals import detached, is_zero, levels_of, with_slope
from ...backends.tracing.loops import Pick, choose, for_each
from ...core.arithmetic import Flag, Real, Vector, epsilon, sign, where
from ...core.polynomial import total
from ...core.status import Status
from ...model.derived import depends_on_cumulants
from ...ode.arcs import Point, outcome
from ...ode.closed_forms import Survey, follow
from ...ode.events import Found
from ...ode.roots import moved_root
from ...solvers.exact.linear import LinearProblem
from ...solvers.exact.modes import Modes
from ...solvers.exact.solutions import ByExponential, ByModes
from ...solvers.futures import Future
from ...solvers.members import Members
from .linearised import watched_futures
from .watching import OutputWatcher, Question, Watch, curves_of, is_valid_watch, tails_of

Solution = ByModes | ByExponential


def _resolution() -> float:
    """Return the relative size of the faintest feature that a search follows."""
    return 1e-9 if epsilon() < 1e-10 else 4e-6


def _worst_rounding() -> float:
    """Return the relative rounding error beyond which the modes give way to the exponential."""
    return 1e-7 if epsilon() < 1e-10 else 3e-4


class _Located(NamedTuple):
    """An event's time and height with their derivatives, and whether those lack accuracy."""

    time: Real = 0.0
    height: Real = 0.0
    is_inaccurate: Flag = np.False_


@dataclass(frozen=True)
class _ExactSearch(Kernel):
    """Base of the searches on one of the propagator's two forms."""

    question: Question

    def _solution(self, member: Members, problem: LinearProblem) -> Solution:
        raise NotImplementedError

    def _survey_of(self, run: Solution, time: Real) -> tuple[Vector, Vector, list[Future]]:
        """Return a run's outputs at a time, their rounding errors, and bounds on their future."""
        raise NotImplementedError

    def _is_unfit(self, run: Solution, time: Real | None = None) -> Flag:
        """Return whether this form cannot serve a run at all, or its derivatives at a time."""
        return np.False_

    def _final_sides(self, runs: Sequence[Solution]) -> Vector:
        """Return the sign with which each curve finally decays, or 0 if it is not known."""
        return [0.0] * len(self.question.outputs)

    def _values(self, run: Solution, time: Real) -> Vector:
        return self.question.values(run.member, run.at(time))

    def __call__(self, shared: Shared, member: tuple[list[Members], Watch]) -> Results:
        question, (members, watch) = self.question, member
        runs = [self._solution(x, LinearProblem.of(x, 0.0)) for x in members]
        drive = members[0].drive
        targets = question.targets(members[0], drive.final_rates if drive else {}, watch)
        is_valid = reduce(and_, (x.problem.valid for x in runs), is_valid_watch(watch, True))
        are_wanted = [is_valid & (x.status == Status.SUCCESS) for x in targets]
        is_unfit = reduce(or_, map(self._is_unfit, runs)) & reduce(or_, are_wanted)

        levels, watchers = [x.value for x in targets], question.watchers(watch)
        found, is_inaccurate = self._search(
            *detached((runs, levels, watchers)), [x & ~is_unfit for x in are_wanted]
        )
        located = for_each(
            len(found), partial(self._locate, runs, levels, watchers, found), _Located()
        )
        found = [
            x._replace(time=y.time, height=y.height) for x, y in zip(found, located, strict=True)
        ]
        results = question.results(watch, is_valid, targets, found)
        if self.fallback is None:
            return results
        needs_fallback = reduce(or_, (x.is_inaccurate for x in located), is_unfit | is_inaccurate)
        return results | {"needs_fallback": needs_fallback}

    def _search(
        self,
        runs: Sequence[Solution],
        targets: Vector,
        watchers: Sequence[OutputWatcher],
        are_wanted: Sequence[Flag],
    ) -> tuple[list[Found], Flag]:
        """Find the times of the events, and whether the closed form was too inaccurate."""
        question = self.question

        def survey(time: Real) -> Survey:
            values, roundings, futures = zip(*(self._survey_of(x, time) for x in runs), strict=True)
            points, faults = [], []
            for n, (curve, size) in enumerate(
                zip(curves_of(values, targets), question.sizes(values), strict=True)
            ):
                rounding = total(x[n] for x in roundings)
                points.append(
                    Point(curve, _resolution() * size + rounding + epsilon() * abs(curve))
                )
                # Only a cumulant that diverges may overflow.
                is_fine = (rounding <= _worst_rounding() * size) | (size > 1 / epsilon() ** 2)
                faults.append(are_wanted[n] & ~is_fine & np.bool_(self.fallback is not None))
            return Survey(points, tails_of(futures, targets), reduce(or_, faults))

        def curves(time: Real) -> Vector:
            return curves_of([self._values(x, time) for x in runs], targets)

        # Until some grain spins, the cumulants of the spin are undefined.
        is_still = reduce(or_, (x.problem.start.theta == 0 for x in runs))
        needs_spin = any(map(depends_on_cumulants, question.outputs)) or "spin" in question.outputs
        start = where(is_still, epsilon() ** 0.75, 0.0) if needs_spin else 0.0
        latest = LinearProblem.latest() / 2
        end = follow(curves, survey, watchers, are_wanted, (start, latest))

        found = []
        for watcher, sweep, side in zip(watchers, end.sweeps, self._final_sides(runs), strict=True):
            has_event, status = outcome(watcher, sweep, end.time, side)
            has_failed = ~sweep.is_over & (end.time < watcher.horizon) & (end.time < latest)
            # An event may still come after the floats have lost count of the time.
            is_open = ~sweep.is_over & (end.time < watcher.horizon)
            status = where(is_open, float(Status.UNCERTAIN), status)
            status = where(has_failed, float(Status.NOT_CONVERGED), status)
            found.append(Found(sweep.candidate.time, None, has_event & ~has_failed, status))
        return found, end.is_inaccurate

    def _locate(
        self,
        runs: Sequence[Solution],
        targets: Vector,
        watchers: Sequence[OutputWatcher],
        found: Sequence[Found],
        pick: Pick,
    ) -> _Located:
        """Evaluate one of the events, and give it its derivatives."""
        question, event, watcher = self.question, pick(found), pick(watchers)
        time = where(event.has_event, event.time, 0.0)
        levels = levels_of((runs, targets, watcher))
        order = len(levels) + watcher.is_extremum if levels else 0
        paths = [run.around(time, order) for run in runs]

        def values(time: Real) -> list[Vector]:
            return [
                question.values(x.member, path(time)) for x, path in zip(runs, paths, strict=True)
            ]

        def curve(time: Real) -> Real:
            return pick(curves_of(values(time), targets))

        def residual(time: Real) -> Real:
            return (
                with_slope(curve, time)[1] if watcher.is_extremum else watcher.residual(curve(time))
            )

        is_inaccurate = np.False_
        if levels:
            is_inaccurate = event.has_event & reduce(or_, (self._is_unfit(x, time) for x in runs))
            time = where(time > 0, moved_root(residual, time, len(levels)), 0.0)
        return _Located(time, pick(curves_of(values(time)[:1], targets)), is_inaccurate)


@dataclass(frozen=True)
class ExponentialSearch(_ExactSearch):
    """The search on the matrix exponential, which is accurate for every member."""

    def _solution(self, member: Members, problem: LinearProblem) -> Solution:
        return ByExponential(member, problem)

    def _survey_of(self, run: Solution, time: Real) -> tuple[Vector, Vector, list[Future]]:
        now, drive = run.at(time), run.member.drive
        values = self.question.values(run.member, now)
        rounding = epsilon() * (16 + 4 * time)  # as each rate has an error of about one rounding
        rates = drive.final_rates if drive else {}
        resolution = (_resolution() + rounding) / 4
        futures = watched_futures(self.question, run.member, now, rates, resolution)
        return values, [rounding * x for x in self.question.sizes([values])], futures


@dataclass(frozen=True)
class ModalSearch(_ExactSearch):
    """The search on the sum over modes. It flags inaccurate members for the fallback."""

    @property
    def fallback(self) -> Kernel:  # type: ignore[override]
        return ExponentialSearch(self.question)

    def _solution(self, member: Members, problem: LinearProblem) -> Solution:
        return ByModes(member, problem, Modes.of(problem))

    def _survey_of(self, run: Solution, time: Real) -> tuple[Vector, Vector, list[Future]]:
        assert isinstance(run, ByModes)
        values, outputs = self._values(run, time), partial(self.question.values, run.member)
        noises = [_resolution() * x for x in self.question.sizes([values])]
        return values, run.roundings(time, outputs), run.futures(time, outputs, noises)

    def _is_unfit(self, run: Solution, time: Real | None = None) -> Flag:
        assert isinstance(run, ByModes)
        if not any(map(depends_on_cumulants, self.question.outputs)):
            return ~run.modes.distinct_energies
        return ~run.modes.distinct if time is None else ~run.observe(time, run.factors(time))[1]

    def _final_sides(self, runs: Sequence[Solution]) -> Vector:
        sums = [x.final_terms(partial(self.question.values, x.member)) for x in runs]  # type: ignore[union-attr]
        first, sides = runs[0], []
        assert isinstance(first, ByModes)
        for n in range(len(self.question.outputs)):
            slowest: tuple[Real, Real] = -np.inf, 0.0  # its rate and its sign
            for mode in sums[0]:
                own, other = sums[0][mode][n], sums[1][mode][n] if len(sums) > 1 else 0.0
                if not (is_zero(own) and is_zero(other)):
                    rate = first.modes.rate_of(mode)
                    is_slower = (own != other) & (rate > slowest[0])
                    slowest = choose(is_slower, (rate, sign(own - other)), slowest)
            sides.append(slowest[1])
        return sides
