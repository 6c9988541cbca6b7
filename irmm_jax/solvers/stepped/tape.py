"""A record of a run's accepted steps, which the backward pass replays."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ...backends.kernel import Results, Shared
from ...backends.tracing.duals import detached, dual, new_level, split
from ...backends.tracing.loops import along_times, repeat
from ...core.arithmetic import Flag, Real, Vector, is_finite, size, take, where
from ...core.polynomial import total
from ...core.status import Status
from ..members import Members
from .integrator import Attempt, Integrator, Position
from .kernels import SteppedKernel
from .pieces import Piece


class RecordedStep(NamedTuple):
    """The data needed to replay one step. Flags are stored as 0 or 1."""

    y: Vector  # at its start
    start: Real  # of its segment
    pieces: dict[str, Piece]
    due: dict[str, Real]
    fraction: Real
    width: Real
    time: Real  # the number of the output time that it heads for
    ends_segment: Real
    has_derivative: Real


class _Progress(NamedTuple):
    position: Position
    attempt: Attempt
    steps: Real = 0.0  # that have been accepted
    reached: Real = 0.0  # output times


@dataclass(frozen=True)
class Tape(SteppedKernel):
    """A kernel that integrates a member with one directional derivative, and records its steps.

    The derivative takes part in the step-size control. Its direction is random, so it is sensitive
    to every parameter, and the steps are short enough for the whole gradient.

    A member is `(members, tangents, skipped)`, and the shared values are `(shared, tangents)` of
    the run. Tangents are keyed by the number of their leaf in `(members, shared)`. The kernel's own
    times only count the entries, which begin after `skipped` steps. If that is zero, the last entry
    is instead at the end of the run, so that `steps` and `reached` are the run's totals.
    """

    def __call__(self, shared: Shared, member: tuple[Members, dict[int, Real], Real]) -> Results:
        (members, tangents, skipped), (run, shared_tangents) = member, shared.values
        level, tangents = new_level(), tangents | shared_tangents
        leaves, tree = jax.tree.flatten((members, run))
        members, (times, closed) = jax.tree.unflatten(
            tree, [dual(x, tangents.get(n, 0.0), level) for n, x in enumerate(leaves)]
        )
        y, p, _ = self.equations.set_up(members, closed, np.True_)
        count = size(detached(times))
        integrator = Integrator(self.equations, p, take(times, count - 1), times)

        def attempt(now: _Progress) -> _Progress:
            here, attempt = integrator.attempt(now.position, lambda *_: take(times, now.reached))
            here = here._replace(switches=where(here.has_arrived, 0.0, here.switches))
            steps, reached = (where(x, 1.0, 0.0) for x in (attempt.is_accepted, here.has_arrived))
            return _Progress(here, detached(attempt), now.steps + steps, now.reached + reached)

        def add_entry(k: Real, now: _Progress) -> tuple[_Progress, RecordedStep]:
            is_last = k == size(shared.times) - 1
            wanted = where(is_last, where(skipped == 0, math.inf, 0.0), skipped + k + 1)

            def is_short(now: _Progress) -> Flag:
                is_running = (now.reached < count) & (now.position.status == Status.SUCCESS)
                return is_running & (now.steps < wanted)

            now = repeat(is_short, attempt, now)
            return now, _entry(now, level)

        start = integrator.start(y)
        blank = Attempt(np.False_, detached(start.y), 0.0, 1.0, [])
        end, entries = along_times(add_entry, _Progress(start, blank))
        return {
            "entries": entries,
            "steps": end.steps,
            "reached": end.reached,
            "status": end.position.status,
        }


def _entry(now: _Progress, level: int) -> RecordedStep:
    def stored(flag: Flag) -> Real:
        return where(flag, 1.0, 0.0)

    (here, attempt), segment = now[:2], detached(now.position.segment)
    return RecordedStep(
        attempt.y,
        segment.start,
        segment.pieces,
        {name: stored(x) for name, x in segment.due.items()},
        attempt.fraction,
        attempt.width,
        time=now.reached - stored(here.has_arrived),
        ends_segment=stored(here.fraction >= 1),
        has_derivative=stored(is_finite(total(split(x, level)[1] for x in here.y))),
    )
