"""The exponent of the algebraic high-velocity tail of the cooling state."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.legendre import leggauss

from ...backends.ensemble import Ensemble
from ...backends.kernel import ArrayKernel, Results, Shared
from ...core.arithmetic import epsilon, or_nan
from ...core.checks import within
from ...core.pytrees import PyTree
from ...core.status import Status, first_that_applies
from ...model.grains.gas import Gas, require_gas
from ...model.names import Named
from ...ode.roots import Function, find_array_root
from ..parameters import gas_of
from .beta0 import with_beta
from .edges import leaving_smooth, leaving_tie
from .growth import Operator, Resolution, growth, operator

_ROUGH = Resolution(4, 2, 6, 8)  # which only starts the search
_COARSE, _FINE = Resolution(10, 5, 12, 18), Resolution(12, 5, 14, 22)
_LOWEST, _HIGHEST, _HIGHEST_SMOOTH = 2.5, 22.0, 200.0
_PROMISED_ERROR = 1e-4


class Tail(NamedTuple):
    """The result of `tail_exponent`. Each field has the shape of the ensemble.

    Attributes:
        exponent: the degree s from which the moments diverge.
        error: an estimate of its error: the change from a coarser discretisation.
        status: `UNCERTAIN` if that exceeds 1e-4, and `OUT_OF_RANGE`, with NaN, if s exceeds 22.

    Examples:
        >>> irmm.Status(int(irmm.tail_exponent(irmm.Gas(0.99, 0.99)).status)).name
        'OUT_OF_RANGE'
    """

    exponent: jax.Array
    error: jax.Array
    status: jax.Array


def tail_exponent(gas: Gas) -> Tail:
    """Compute the real degree s from which the moments of the cooling state diverge.

    The probability of an energy above E then falls as E^(-s/2). At β = -1 it is the exponent of the
    velocities alone.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.

    Returns:
        A `Tail` with the shape of the ensemble. The exponent is infinite if no energy is lost. The
        `status` is `UNCERTAIN` if its error exceeds 1e-4, and `OUT_OF_RANGE` if it exceeds 22.

    Raises:
        ValueError: If the gas has friction.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> print(f"{irmm.tail_exponent(irmm.Gas(0.8, 0)).exponent:.4f}")
        7.9098
    """
    solved = tail(gas).solve()
    return Tail(*(solved[name] for name in Tail._fields))


def tail(gas: Gas) -> Ensemble:
    """Validate the gas, and build the ensemble that `tail_exponent` solves."""
    require_gas(gas)
    return Ensemble(_Tail(), gas)


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return tail(gas_of(parameters, options))


@dataclass(frozen=True)
class _Tail(ArrayKernel):
    def __call__(self, shared: Shared, gas: Gas) -> Results:
        valid = within(gas.domain())
        exponent, error, beyond = lax.cond(gas.beta == -1, _smooth, _rough, gas)
        exponent *= leaving_smooth(gas) * leaving_tie(gas)
        conservative = (gas.alpha == 1) & (abs(gas.beta) == 1)
        status = first_that_applies(
            (~valid, Status.INVALID),
            (conservative, Status.SUCCESS),
            (beyond, Status.OUT_OF_RANGE),
            (jnp.isnan(exponent), Status.NOT_CONVERGED),
            (~(error <= _PROMISED_ERROR), Status.UNCERTAIN),
        )
        return {
            "exponent": jnp.where(valid, jnp.where(conservative, jnp.inf, exponent), jnp.nan),
            "error": jnp.where(valid, jnp.where(conservative, 0.0, error), jnp.nan),
            "status": status,
        }


def _root(function: Function, args: PyTree, guess: jax.Array, highest: float) -> jax.Array:
    tolerance = max(3e-5, epsilon() ** 0.4)  # Newton's step squares it
    return find_array_root(function, tolerance, args, 2.1, 2 * highest, guess)


def _refine(
    divergence: Function, coarse: PyTree, fine: PyTree, guess: jax.Array, highest: float
) -> tuple[jax.Array, ...]:
    """Return the finer resolution's root, its error estimate, and whether it is too high."""
    first = _root(divergence, lax.stop_gradient(coarse), guess, highest)
    beyond = first > highest
    root = _root(divergence, fine, or_nan(~beyond & (first > _LOWEST), first), highest)
    root = or_nan(root > _LOWEST, root)
    return root, lax.stop_gradient(abs(root - first)), beyond


def _rough(gas: Gas) -> tuple[jax.Array, ...]:
    """Return the exponent of rough particles, its error, and whether it is out of range."""
    # The growth rate vanishes as (1 + β)² and drowns in rounding error, whereas s has a limit. So
    # take s a little way in, and count the distance as error: ds/dβ is below 1/2 there.
    nearest = -1 + 0.75 * float(jnp.finfo(gas.beta.dtype).eps) ** 0.3
    too_near = (gas.beta < nearest) & (1 - gas.alpha > 10 * (1 + nearest))
    moved = lax.stop_gradient(jnp.where(too_near, nearest - gas.beta, 0.0))
    gas = with_beta(gas, gas.beta + moved)
    rough, coarse, fine = (operator(gas, resolution) for resolution in (_ROUGH, _COARSE, _FINE))
    rough = lax.stop_gradient(rough)
    guess = find_array_root(_divergence, 1e-3, rough, _LOWEST, 1.5 * _HIGHEST, jnp.asarray(6.0))
    far = guess > 1.2 * _HIGHEST
    s, error, beyond = _refine(_divergence, coarse, fine, or_nan(~far, guess), _HIGHEST)
    return s, error + moved / 2, far | beyond


def _divergence(s: jax.Array, op: Operator) -> jax.Array:
    """Return the growth rate, without its trivial root at s = 2."""
    return growth(s, op) / (s - 2)


def _smooth(gas: Gas) -> tuple[jax.Array, ...]:
    """Return the exponent of smooth particles, its error, and whether it is out of range."""
    coarse, fine = ((gas.alpha_tilde, *_gauss(n).astype(gas.alpha.dtype)) for n in (48, 64))
    return _refine(_smooth_divergence, coarse, fine, jnp.full_like(gas.alpha, 6.0), _HIGHEST_SMOOTH)


def _smooth_divergence(s: jax.Array, args: tuple[jax.Array, ...]) -> jax.Array:
    """Return the growth rate over s - 2 for smooth particles. x is the cosine of the impact."""
    a, x, weight = args
    gain = jnp.sum(weight * ((a * x) ** s + (1 - a * (2 - a) * x**2) ** (s / 2)))
    return (gain - 1 + s * a * (1 - a) / 3) / (s - 2)


def _gauss(count: int) -> np.ndarray:
    """Return the Gauss-Legendre nodes and weights on [0, 1]."""
    x, weight = leggauss(count)
    return np.stack([(x + 1) / 2, weight / 2])
