"""The growth rate of the moments of an even degree, and the β at which it changes sign."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backends.ensemble import Ensemble
from ...backends.kernel import ArrayKernel, Results, Shared
from ...core.checks import Values, within
from ...core.status import Status, first_that_applies
from ...model.grains.gas import Gas, require_gas
from ...ode.roots import find_array_root
from .beta0 import with_beta
from .edges import leaving_smooth, leaving_tie
from .growth import Resolution, growth, operator

_HIGHEST_DEGREE = 20
_SLOTS = 5
_SPACING = 0.005


def growth_rate(gas: Gas, degree: int) -> jax.Array:
    """Compute the rate at which the scaled isotropic moments of a degree grow in the cooling state.

    At degree 4 it is -μ_min. At β = -1 the spins, which never change, count too, so the rate there
    is zero.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        degree: The even total degree of the moments in V and ω.

    Returns:
        The rate in units of ν_M, with the shape of the ensemble. It is negative where the moments
        have a stationary value.

    Raises:
        ValueError: If the degree is not an even number from 4 to 20, or the gas has friction.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> print(f"{irmm.growth_rate(irmm.Gas(0.8, 0.5), degree=4):.8f}")
        -0.19162907
    """
    require_gas(gas)
    return Ensemble(_Growth(_even(degree)), gas).solve()["rate"]


def thresholds(
    alpha: Values, kappa: Values = 0.4, degree: int = 4, augmented: bool = False
) -> jax.Array:
    """Find every β at which the moments of a degree start or stop diverging.

    These are the roots of `growth_rate`. Two that lie less than 0.005 apart may both be missed.

    Args:
        alpha: Normal restitution coefficient in [0, 1], of any shape.
        kappa: Reduced moment of inertia 4I/(mσ²) in [0, 2/3]. Broadcasts against `alpha`.
        degree: The even total degree of the moments in V and ω.
        augmented: Whether to add the drag that gives the gas the cooling rate of hard spheres.

    Returns:
        The roots in ascending order, of shape `(*ensemble, 5)`, padded with NaN.

    Raises:
        ValueError: If a concrete argument is outside its range, or the degree is not an even
            number from 4 to 20.

    Examples:
        >>> print(np.round(irmm.thresholds(0.8, 0.4, degree=8), 5))
        [-0.59813 -0.10756  0.131        nan      nan]
    """
    ensemble = Ensemble(_Thresholds(_even(degree)), Gas(alpha, 0.0, kappa, augmented))
    return ensemble.solve()["betas"]


def _even(degree: int) -> int:
    if np.ndim(degree) or degree not in range(4, _HIGHEST_DEGREE + 1, 2):
        raise ValueError(f"degree = {degree!r} must be an even number from 4 to {_HIGHEST_DEGREE}")
    return int(degree)


def _status(gas: Gas) -> jax.Array:
    return first_that_applies((~within(gas.domain()), Status.INVALID))


@dataclass(frozen=True)
class _Growth(ArrayKernel):
    degree: int

    def __call__(self, shared: Shared, gas: Gas) -> Results:
        rate = jnp.where(within(gas.domain()), self.rate(gas), jnp.nan)
        # At β = -1 the spins keep the rate at zero, unless the velocities lose nothing either.
        rate *= leaving_smooth(gas, gas.alpha == 1) * leaving_tie(gas)
        return {"rate": rate, "status": _status(gas)}

    def rate(self, gas: Gas) -> jax.Array:
        return growth(float(self.degree), operator(gas, Resolution.exact_for(self.degree)))


@dataclass(frozen=True)
class _Thresholds(_Growth):
    accelerator_block = 16

    def __call__(self, shared: Shared, gas: Gas) -> Results:
        eps = float(jnp.finfo(gas.alpha.dtype).eps)
        # Near β = -1 the rate goes as (1 + β)², so the grid stops where rounding would hide it.
        near = np.geomspace(min(eps ** (1 / 3), _SPACING), _SPACING, 16)[:-1] - 1
        even = np.linspace(-1, 1, round(2 / _SPACING) + 1)
        betas = np.r_[-1, np.unique(near[near < even[1] - 1e-6]), even[1:]]
        grid = jnp.asarray(betas, gas.alpha.dtype)
        fixed = lax.stop_gradient(gas)
        diverges = lax.map(lambda beta: self.rate(with_beta(fixed, beta)) > 0, grid[1:])
        # Every inelastic gas diverges as β → -1.
        diverges = jnp.concatenate([(gas.alpha < 1)[None], diverges])
        changes = (diverges[1:] != diverges[:-1]) & within(gas.domain())
        (cells,) = jnp.nonzero(changes, size=_SLOTS, fill_value=-1)

        def refine(cell: jax.Array) -> jax.Array:
            low, high = 2 + grid[cell], 2 + grid[cell + 1]  # makes the tolerance absolute
            args = gas, jnp.where(diverges[cell], -1.0, 1.0)
            guess = jnp.where(cell < 0, jnp.nan, (low + high) / 2)
            beta = find_array_root(self._signed_rate, eps**0.7, args, low, high, guess) - 2
            return beta * leaving_tie(with_beta(gas, lax.stop_gradient(beta)))

        return {"betas": lax.map(refine, cells), "status": _status(gas)}

    def _signed_rate(self, x: jax.Array, args: tuple[Gas, jax.Array]) -> jax.Array:
        return args[1] * self.rate(with_beta(args[0], x - 2))
