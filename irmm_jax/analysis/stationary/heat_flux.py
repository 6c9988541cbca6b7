"""The response of the third moments of a cooling gas to gradients of temperature and density."""

from collections.abc import Sequence

from ...core.arithmetic import Matrix, Real
from ...solvers.linalg.small_matrices import shifted, solve


def heat_responses(
    decay: Matrix, zeta: Real, flux: Sequence[Real], pushed: Sequence[Real]
) -> tuple[list[Real], list[Real]]:
    """Return the responses to ∇T and to ∇n, from the moments' decay rates and their flux.

    The flux scales as nT², and `pushed` is the part of it that the pressure gradient balances. The
    cooling rate scales as n√T, so its gradient couples the two responses.
    """
    thermal = solve(
        shifted(decay, 2 * zeta), [2 * f - g for f, g in zip(flux, pushed, strict=True)]
    )
    sources = [f - g + zeta * x for f, g, x in zip(flux, pushed, thermal, strict=True)]
    return thermal, solve(shifted(decay, 1.5 * zeta), sources)
