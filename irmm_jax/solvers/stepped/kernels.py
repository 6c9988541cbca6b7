"""The base of the kernels that integrate scaled equations step by step."""

from dataclasses import dataclass

from ...backends.kernel import Kernel
from .equations import ScaledEquations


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
