"""A record of a run's accepted steps, which the backward pass replays."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax

from ..backends.kernel import Results, Shared
from ..backends.tracing.duals import detached, new_level, split, with_tangents
from ..backends.tracing.loops import along_times
from ..core.arithmetic import Flag, Real, Vector, is_finite, size, take, where
from ..core.polynomial import total
from ..core.pytrees import PyTree
from .integrator import Attempt, Integrator, Position
from .kernels import ProblemKernel, SteppedKernel
from .pieces import Piece


class RecordedStep(NamedTuple):
    """The data needed to replay one step. Flags are stored as 0 or 1.

    Attributes:
        y: the unknowns at its start, in the frame of the step before.
        frame: its own frame.
        start: the start of its segment.
        pieces, is_ending: those of its segment.
        fraction, width: its place and its length within the segment.
        time_index: the number of the output time that it heads for.
        ends_segment: whether it is the last of its segment.
        has_derivative: whether the unknowns had finite derivatives after it.
    """

    y: Vector
    frame: PyTree
    start: Real
    pieces: dict[str, Piece]
    is_ending: dict[str, Real]
    fraction: Real
    width: Real
    time_index: Real
    ends_segment: Real
    has_derivative: Real


class Request(NamedTuple):
    """What one member's tape is to hold.

    Attributes:
        member: the inputs of the member.
        tangents: a direction for them, by the number of each leaf in `(member, shared)`.
        skipped: the number of steps that come before the first entry.
        wanted: the number of output times through which the run goes.
    """

    member: PyTree
    tangents: dict[int, Real]
    skipped: Real
    wanted: Real


class _Progress(NamedTuple):
    last_step: Attempt
    steps: Real = 0.0  # that have been accepted
    reached: Real = 0.0  # output times


@dataclass(frozen=True)
class Tape(SteppedKernel):
    """A kernel that integrates a member with one directional derivative, and records its steps.

    The derivative takes part in the step-size control. Its direction is random, so it is sensitive
    to every parameter, and the steps are short enough for the whole gradient.

    A member is a `Request`, and the shared values are `(shared, tangents)` of the run. The kernel's
    own times only count the entries. If no steps are skipped, the last entry is at the end of the
    run, so that `steps` and `reached` are the run's totals.

    Attributes:
        recorded: the kernel whose run is recorded.
    """

    recorded: ProblemKernel

    def __call__(self, shared: Shared, request: Request) -> Results:
        run, shared_tangents = shared.values
        level = new_level()
        member, run = with_tangents(
            (request.member, run), request.tangents | shared_tangents, level
        )
        horizon = take(run.times, size(detached(run.times)) - 1)
        integrator = Integrator(self.recorded.pose(run, member), self.stepper, horizon, run.times)

        def without_direction(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda x: split(x, level)[0], tree)

        def note(here: Position, attempt: Attempt, progress: _Progress) -> _Progress:
            steps = progress.steps + _stored(attempt.is_accepted)
            reached = progress.reached + _stored(here.has_arrived)
            return _Progress(without_direction(attempt), steps, reached)

        def add_entry(k: Real, carry: tuple[Position, _Progress]) -> tuple[tuple, RecordedStep]:
            is_last = k == size(shared.times) - 1
            after_last = where(request.skipped == 0, math.inf, 0.0)
            steps = where(is_last, after_last, request.skipped + k + 1)
            here, progress = integrator.run(
                carry[0],
                goal=lambda x: lambda *_: take(run.times, x.reached),
                goes_on=lambda _, x: (x.reached < request.wanted) & (x.steps < steps),
                note=note,
                memory=carry[1],
            )
            step, segment = progress.last_step, without_direction(here.segment)
            entry = RecordedStep(
                step.previous,
                step.state.frame,
                segment.start,
                segment.pieces,
                {name: _stored(x) for name, x in segment.is_ending.items()},
                step.fraction,
                step.width,
                time_index=progress.reached - _stored(here.has_arrived),
                ends_segment=_stored(here.fraction >= 1),
                has_derivative=_stored(is_finite(total(split(x, level)[1] for x in here.state.y))),
            )
            return (here, progress), entry

        start = integrator.start()
        first = _Progress(without_direction(Attempt.blank(start.state)))
        (end, progress), entries = along_times(add_entry, (start, first))
        return {
            "entries": entries,
            "steps": progress.steps,
            "reached": progress.reached,
            "status": end.status,
        }


def _stored(flag: Flag) -> Real:
    return where(flag, 1.0, 0.0)
