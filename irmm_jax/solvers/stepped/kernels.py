"""Kernels that integrate scaled equations step by step."""

from dataclasses import dataclass

import numpy as np

from ...backends.kernel import Kernel, Results, Shared
from ...backends.recording.columns import at, last
from ...backends.recording.loops import along_times, as_column
from ...core.arithmetic import Flag, Real, is_finite, where
from ...core.status import Status
from ..members import Members, report, without_overflow
from .equations import Position, ScaledEquations


@dataclass(frozen=True)
class SteppedKernel(Kernel):
    """Base of the kernels that integrate step by step."""

    equations: ScaledEquations
    is_adaptive = True
    may_call_jax = True

    @property
    def block(self) -> int:
        # An implicit solver factors the Jacobian of all that it is given at once.
        return 1 if self.equations.stepper.is_implicit else super().block


class Relaxation(SteppedKernel):
    """The relaxation of a member, whatever the problem."""

    method = "diffrax"

    def __call__(self, shared: Shared, member: Members) -> Results:
        equations, times = self.equations, shared.times
        start, p, valid = equations.set_up(member, shared.values, is_finite(last(times)))

        def advance(k: Real, carry: tuple[Position, Flag]) -> tuple[tuple, dict[str, Real]]:
            there = equations.advance(carry[0], p, at(times, k))
            outputs = equations.outputs(member, without_overflow(equations.snapshot(there.y, p)))
            return (there, carry[1] | equations.is_uncertain(there, p)), outputs

        (end, uncertain), series = along_times(advance, (start, np.False_))
        final, now = last(series), equations.snapshot(end.y, p)
        series |= dict.fromkeys(equations.undefined, as_column(np.nan))
        found = report(member, series, final, now, valid, end.status)
        # Beyond its range a closure may also blow up, which is no fault of the inputs.
        uncertain &= valid & (found["status"] != Status.STEP_LIMIT)
        return found | {"status": where(uncertain, float(Status.UNCERTAIN), found["status"])}

    def is_reversible(self, members: Members) -> bool:
        controls = members.drive.controls.values() if members.drive else ()
        return any(x.schedule is None or x.schedule.times for x in controls)

    def on_arrays(self, shared: Shared, member: Members, found: Results) -> Results:
        from .adjoint import relax_reversibly  # which imports Diffrax

        return relax_reversibly(self.equations, shared, member, found)
