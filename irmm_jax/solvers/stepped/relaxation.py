"""The kernel that integrates a member step by step and samples its outputs."""

from dataclasses import dataclass

import jax
import numpy as np

from ...backends.kernel import Results, Shared
from ...backends.tracing.columns import last
from ...backends.tracing.loops import as_column
from ...core.arithmetic import Flag, Real, Vector, is_finite, where
from ...core.pytrees import PyTree
from ...core.status import Status
from ..members import Members, report, without_overflow
from .adjoint import pullback
from .integrator import Integrator
from .kernels import SteppedKernel
from .output import sample_run

MANY_TIMES = 128  # from which interpolation is typically faster, despite its extra stages


@dataclass(frozen=True)
class Relaxation(SteppedKernel):
    """The kernel of `relax` for the stepped engine."""

    interpolates: bool = False
    method = "diffrax"

    def __call__(self, shared: Shared, member: Members) -> Results:
        equations, times = self.equations, shared.times
        y, p, valid = equations.set_up(member, shared.values, is_finite(last(times)))

        def observe(y: Vector, rates: dict[str, Real]) -> tuple[dict[str, Real], Flag]:
            outputs = equations.outputs(member, without_overflow(equations.snapshot(y, p)))
            return outputs, equations.is_uncertain(y, p, rates)

        integrator = Integrator(equations, p, last(times), times, self.interpolates)
        end, series, uncertain = sample_run(integrator, y, times, observe)
        final, now = last(series), equations.snapshot(end.values, p)
        series |= dict.fromkeys(equations.undefined, as_column(np.nan))
        results = report(member, series, final, now, valid, end.status)
        # Beyond its range a closure may also blow up, which is no fault of the inputs.
        uncertain &= valid & (results["status"] != Status.STEP_LIMIT)
        return results | {"status": where(uncertain, float(Status.UNCERTAIN), results["status"])}

    def is_reversible(self, members: Members) -> bool:
        controls = members.drive.controls.values() if members.drive else ()
        varies = any(x.function or x.has_jumps for x in controls)
        return varies and self.equations.stepper.is_explicit

    def pullback(self, *arguments: PyTree) -> list[jax.Array]:
        return pullback(self.equations, *arguments)
