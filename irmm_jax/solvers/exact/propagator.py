"""The exact engine, for constant coefficients.

It evaluates a sum over modes, and falls back on a matrix exponential for members where the sum
would lose precision. Both work in a frame that cools with the gas.
"""

from dataclasses import dataclass

from ...backends.kernel import Kernel, Results, Shared
from ...backends.tracing.columns import at, horizon, last, peak
from ...backends.tracing.duals import detached
from ...backends.tracing.exponentials import with_exponentials
from ...backends.tracing.loops import at_each_time
from ...core.arithmetic import Real, where
from ..members import Members, outputs_of, report
from .linear import LinearProblem
from .matrix_exponential import propagate
from .modes import Modes
from .solutions import ByExponential, ByModes


@dataclass(frozen=True)
class Exponential(Kernel):
    """The propagator as a matrix exponential, which is accurate for every member."""

    stress: bool = False  # whether to output the stress too

    def __call__(self, shared: Shared, member: Members) -> Results:
        times, problem = shared.times, LinearProblem.of(member, horizon(detached(shared.times)))
        end = peak(at_each_time(lambda k: _reached(at(detached(times), k))))
        solution = ByExponential(member, problem)
        frame = solution.frame_until(end)
        columns = propagate(frame.rows(problem), solution.initial(frame), times, end)

        def row(k: Real) -> dict[str, Real]:
            now = solution.snapshot(frame, *at((times, columns), k))
            return outputs_of(member, now) | (
                {"stress": now.scaled["stress"]} if self.stress else {}
            )

        series, final = at_each_time(row), solution.snapshot(frame, *last((times, columns)))
        return report(member, series, last(series), final, problem.valid, problem.status)


@dataclass(frozen=True)
class Propagator(Kernel):
    """The propagator as a sum over modes. It flags inaccurate members for the fallback."""

    method = "propagator"
    fallback = Exponential()

    def __call__(self, shared: Shared, member: Members) -> Results:
        times, problem = shared.times, LinearProblem.of(member, horizon(detached(shared.times)))
        solution = ByModes(member, problem, modes := Modes.of(problem))

        def row(time: Real, factors: list[Real]) -> tuple[dict[str, Real], Real]:
            now, sure = solution.observe(time, factors)
            return outputs_of(member, now), where(sure, 0.0, 1.0)

        series, fallback_flags = with_exponentials(solution.rates, times, row)
        final = solution.at(last(times))
        results = report(member, series, last(series), final, problem.valid, problem.status)
        return results | {
            "needs_fallback": problem.valid & ((peak(fallback_flags) > 0) | ~modes.distinct)
        }


def _reached(time: Real) -> Real:
    """Return the time if it is below the propagator's limit, and otherwise zero."""
    return where(time < LinearProblem.latest(), time, 0.0)
