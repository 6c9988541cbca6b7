"""The kernel that solves a problem for each member, and samples it at the output times."""

from dataclasses import dataclass

import jax

from ..backends.kernel import Results, Shared
from ..backends.tracing.columns import last
from ..core.arithmetic import is_finite
from ..core.pytrees import PyTree
from .adjoint import pullback
from .integrator import Integrator
from .kernels import ProblemKernel
from .output import sample_run

MANY_TIMES = 128  # from which interpolation is typically faster, despite its extra stages


@dataclass(frozen=True)
class Sampling(ProblemKernel):
    """A kernel that samples a problem's observations. A subclass defines `pose`.

    Attributes:
        interpolates: whether steps may pass the output times, which needs Dopri8.
    """

    interpolates: bool

    def __call__(self, shared: Shared, member: PyTree) -> Results:
        problem, times = self.pose(shared, member), shared.times
        integrator = Integrator(problem, self.stepper, last(times), times, self.interpolates)
        series, end, is_suspect = sample_run(integrator, times, is_wanted=is_finite(last(times)))
        return self.report(problem, series, end.reached, end.status, is_suspect)

    def is_reversible(self, members: PyTree) -> bool:
        return self.stepper.is_explicit

    def pullback(self, *arguments: PyTree) -> list[jax.Array]:
        return pullback(self, *arguments)
