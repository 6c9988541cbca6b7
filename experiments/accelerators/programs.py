"""Every calculation as a function of the benchmark's five arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import irmm_jax as irmm

from ..calculations import CALCULATIONS


def program(name: str, jacobian: bool, backend: str) -> tuple[int, Callable[..., Any]]:
    """Return the number of members and the function, or its values and (α, β, κ) Jacobian."""
    size, calculation = CALCULATIONS[name]
    chosen = {"backend": backend} if backend != "xla" else {}

    def values(alpha: Any, beta: Any, kappa: Any, theta: Any, spin: Any) -> Any:
        gas, state = irmm.Gas(alpha, beta, kappa), irmm.State(theta=theta, spin=spin)
        return jax.tree.leaves(calculation(gas, state, **chosen))

    def with_slopes(*x: Any) -> Any:
        def moved(step: jax.Array) -> Any:
            result = values(x[0] + step[0], x[1] + step[1], x[2] + step[2], *x[3:])
            return [y for y in result if y.dtype.kind == "f"], result

        return jax.jacfwd(moved, has_aux=True)(jnp.zeros(3))

    return size, with_slopes if jacobian else values
