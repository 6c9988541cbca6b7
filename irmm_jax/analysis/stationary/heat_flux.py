"""How the third moments of a cooling gas answer gradients of its temperature and its density."""

from collections.abc import Sequence

from ...core.arithmetic import Real
from ...model.maxwell.cumulants import Matrix
from ...solvers.linalg.small_matrices import shifted, solve


def heat_responses(
    decay: Matrix, zeta: Real, flux: Sequence[Real], pushed: Sequence[Real]
) -> tuple[list[Real], list[Real]]:
    """The responses to ∇T and to ∇n, given the moments' rates of decay and their flux.

    `pushed` is what the gradient of the pressure takes of the flux, which goes as nT². The gradient
    of ζ, which goes as n√T, makes one gradient from the other.
    """
    thermal = solve(
        shifted(decay, 2 * zeta), [2 * f - g for f, g in zip(flux, pushed, strict=True)]
    )
    sources = [f - g + zeta * x for f, g, x in zip(flux, pushed, thermal, strict=True)]
    return thermal, solve(shifted(decay, 1.5 * zeta), sources)
