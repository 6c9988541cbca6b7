"""The exponent of the algebraic high-velocity tail of the cooling state."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.legendre import leggauss

from ...backends.ensemble import Ensemble
from ...backends.kernel import ArrayKernel, Results, Shared
from ...core.arithmetic import epsilon, or_nan
from ...core.checks import require_type, within
from ...core.status import Status, first_that_applies
from ...model.grains.gas import Gas
from ...model.names import Named
from ..parameters import gas_of
from ..roots import find_array_root
from .beta0 import with_beta
from .growth import Operator, Resolution, growth, operator

_ROUGH = Resolution(4, 2, 6, 8)  # which only starts the search
_COARSE, _FINE = Resolution(10, 5, 12, 18), Resolution(12, 5, 14, 22)
_LOWEST, _HIGHEST, _HIGHEST_SMOOTH = 2.5, 22.0, 200.0
_PROMISED_ERROR = 1e-4


class Tail(NamedTuple):
    """What `tail_exponent` returns.

    Attributes:
        exponent: the degree s from which the moments diverge.
        error: an estimate of its error: the change from a coarser discretisation.
        status: `UNCERTAIN` if that exceeds 1e-4, and `OUT_OF_RANGE`, with NaN, if s exceeds 22.

    >>> irmm.Status(int(irmm.tail_exponent(irmm.Gas(0.99, 0.99)).status)).name
    'OUT_OF_RANGE'
    """

    exponent: jax.Array
    error: jax.Array
    status: jax.Array


def tail_exponent(gas: Gas) -> Tail:
    """The real degree s from which the moments of the cooling state diverge.

    The chance of an energy above E then falls as E^(-s/2). It is infinite for the conservative
    gases. At β = -1 it is that of the velocities alone.

    >>> print(f"{irmm.tail_exponent(irmm.Gas(0.8, 0)).exponent:.4f}")
    7.9098
    """
    solved = tail(gas).solve()
    return Tail(*(solved[name] for name in Tail._fields))


def tail(gas: Gas) -> Ensemble:
    """The problem that `tail_exponent` solves."""
    require_type("gas", gas, Gas)
    return Ensemble(_Tail(), gas)


def pose(p: Named, o: Named) -> Ensemble:
    """The problem for a scan's parameters and options."""
    return tail(gas_of(p, o))


@dataclass(frozen=True)
class _Tail(ArrayKernel):
    def __call__(self, shared: Shared, gas: Gas) -> Results:
        valid = within(gas.domain())
        exponent, error, beyond = lax.cond(gas.beta == -1, _smooth, _rough, gas)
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


def _root(function: Any, args: Any, guess: Any, highest: float) -> jax.Array:
    tolerance = max(3e-5, epsilon() ** 0.4)  # Newton's step squares it
    return find_array_root(function, tolerance, args, 2.1, 2 * highest, guess)


def _refine(rough: Operator, coarse: Operator, fine: Operator) -> tuple[jax.Array, ...]:
    """The root, its change between the last two resolutions, and whether it is out of range."""
    rough, coarse = lax.stop_gradient((rough, coarse))
    guess = find_array_root(_divergence, 1e-3, rough, _LOWEST, 1.5 * _HIGHEST, jnp.asarray(6.0))
    far = guess > 1.2 * _HIGHEST
    first = _root(_divergence, coarse, or_nan(~far, guess), _HIGHEST)
    beyond = far | (first > _HIGHEST)
    root = _root(_divergence, fine, or_nan(~beyond & (first > _LOWEST), first), _HIGHEST)
    root = or_nan(root > _LOWEST, root)
    return root, lax.stop_gradient(abs(root - first)), beyond


def _rough(gas: Gas) -> tuple[jax.Array, ...]:
    # The growth rate vanishes as (1 + β)² and drowns in rounding error, whereas s has a limit. So
    # take s a little way in, and count the distance as error: ds/dβ is below 1/2 there.
    nearest = -1 + 0.75 * float(jnp.finfo(gas.beta.dtype).eps) ** 0.3
    too_near = (gas.beta < nearest) & (1 - gas.alpha > 10 * (1 + nearest))
    moved = lax.stop_gradient(jnp.where(too_near, nearest - gas.beta, 0.0))
    gas = with_beta(gas, gas.beta + moved)
    rough, coarse, fine = (operator(gas, resolution) for resolution in (_ROUGH, _COARSE, _FINE))
    s, error, beyond = _refine(rough, coarse, fine)
    return s, error + moved / 2, beyond


def _divergence(s: jax.Array, op: Operator) -> jax.Array:
    """The growth rate, without its trivial root at s = 2."""
    return growth(s, op) / (s - 2)


def _smooth(gas: Gas) -> tuple[jax.Array, ...]:
    """The same from two quadratures, which one loop takes in turn."""

    def refine(guess: jax.Array, nodes: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = _root(_smooth_divergence, (gas.alpha_tilde, *nodes), guess, _HIGHEST_SMOOTH)
        return root, root

    nodes = jnp.asarray(np.stack([_gauss(48), _gauss(64)]), gas.alpha.dtype)
    first, root = lax.scan(refine, jnp.full_like(gas.alpha, 6.0), nodes)[1]
    beyond = first > _HIGHEST_SMOOTH
    root = or_nan(~beyond & (root > _LOWEST), root)
    return root, lax.stop_gradient(abs(root - first)), beyond


def _smooth_divergence(s: jax.Array, args: tuple[jax.Array, ...]) -> jax.Array:
    """The same for the velocities of smooth particles, where x is the cosine of the impact."""
    a, x, weight = args
    gain = jnp.sum(weight * ((a * x) ** s + (1 - a * (2 - a) * x**2) ** (s / 2)))
    return (gain - 1 + s * a * (1 - a) / 3) / (s - 2)


def _gauss(count: int) -> np.ndarray:
    """Nodes and weights on [0, 1], padded to one length with nodes of no weight."""
    x, weight = (np.pad(x, (0, 64 - count)) for x in leggauss(count))
    return np.stack([(x + 1) / 2, weight / 2])
