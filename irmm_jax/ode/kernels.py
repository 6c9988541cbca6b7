"""The base of the kernels that integrate a problem step by step."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..backends.kernel import Kernel, Results, Shared
from ..core.arithmetic import Flag, Real
from ..core.pytrees import PyTree
from .problem import Problem, State

if TYPE_CHECKING:
    from .runge_kutta import Stepper


@dataclass(frozen=True)
class SteppedKernel(Kernel):
    """Base of the kernels that integrate step by step, with this Runge-Kutta method."""

    stepper: "Stepper"
    is_adaptive = True
    may_call_jax = True

    @property
    def block(self) -> int:
        # An implicit solver factors the Jacobian of all that it is given at once.
        return 1 if self.stepper.is_implicit else super().block


@dataclass(frozen=True)
class ProblemKernel(SteppedKernel):
    """Base of the kernels that solve one problem for each member, up to the output times."""

    def pose(self, shared: Shared, member: PyTree) -> Problem:
        """Return the problem of one member. Its numbers may be symbols or JAX's scalars."""
        raise NotImplementedError

    def report(
        self, problem: Problem, series: PyTree, final: State, status: Real, is_suspect: Flag
    ) -> Results:
        """Assemble the results of one member.

        Args:
            problem: Its problem.
            series: The problem's observations. They are columns, or in the backward pass the
                numbers at one time.
            final: The state at the last of those times.
            status: How the integration ended.
            is_suspect: Whether the problem called its state suspect at any time.
        """
        return {"series": series, "status": status}
