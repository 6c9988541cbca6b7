"""Kernels that step a flow."""

from dataclasses import dataclass

from ...backends.kernel import Kernel, Results, Shared
from ...backends.recording.columns import at, last
from ...backends.recording.loops import along_times
from ...core.arithmetic import Real, is_finite
from ..members import Members, Snapshot, is_sheared, outputs_of, report, without_overflow
from .equations import Flow, Position


@dataclass(frozen=True)
class Stepping(Kernel):
    """Base of the kernels that integrate step by step."""

    flow: Flow
    is_adaptive = True
    may_call_jax = True

    @property
    def block(self) -> int:
        # An implicit solver factors the Jacobian of all that it is given at once.
        return 1 if self.flow.stepper.is_implicit else super().block


class Relaxation(Stepping):
    """The relaxation of a member, whatever the problem."""

    method = "diffrax"

    def observe(self, member: Members, now: Snapshot) -> dict[str, Real]:
        """The outputs, and the pressure tensor or, for an axial gas, the stress that gives it."""
        outputs = outputs_of(member, now)
        if is_sheared(member):
            from ...model.maxwell.planar import pressures

            return outputs | pressures(now.scaled)
        return outputs | ({"stress": now.scaled["stress"]} if "stress" in now.scaled else {})

    def __call__(self, shared: Shared, member: Members) -> Results:
        flow, times = self.flow, shared.times
        start, p, valid = flow.set_up(member, shared.values, is_finite(last(times)))

        def advance(k: Real, here: Position) -> tuple[Position, dict[str, Real]]:
            there = flow.advance(here, p, at(times, k))
            return there, self.observe(member, without_overflow(flow.snapshot(there.y, p)))

        end, series = along_times(advance, start)
        return report(member, series, last(series), flow.snapshot(end.y, p), valid, end.status)

    def is_reversible(self, members: Members) -> bool:
        controls = members.drive.controls.values() if members.drive else ()
        return any(x.schedule is None or x.schedule.times for x in controls)

    def on_arrays(self, shared: Shared, member: Members, found: Results) -> Results:
        from .adjoint import relax_reversibly

        return relax_reversibly(self, shared, member, found)
