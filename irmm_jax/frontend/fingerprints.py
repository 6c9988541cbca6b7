"""Hashable fingerprints of jaxpr equations, equal only if the equations compute the same.

A program is compiled once for each fingerprint. A jaxpr's text would not serve: it leaves out
callbacks, the arrays inside jitted functions, and custom rules for derivatives.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.checks import Values
from ..core.internals import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    ShapedArray,
    Tracer,
    Var,
    evaluate,
)
from ..core.pytrees import PyTree

_ORDERS = 3  # of custom derivatives that are compared; a rule may call its own function for ever
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(equation: Equation, orders: int = _ORDERS) -> Hashable:
    """Return the fingerprint of an equation, which ignores the values of its operands."""
    types = tuple((x.aval.shape, x.aval.dtype) for x in (*equation.invars, *equation.outvars))
    if equation.primitive.name not in _CUSTOM:
        return equation.primitive, types, _of_value(equation.params, orders)
    # A rule is wrapped anew in each trace, so it is identified by its derivative.
    rule = _of_rule(_ByIdentity(equation), orders) if orders else None
    return equation.primitive, types, _of_value(equation.params["call_jaxpr"], 0), rule


class _ByIdentity:
    """A wrapper that hashes and compares any object by its identity."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.held is self.held


@lru_cache(64)
def _of_rule(wrapper: _ByIdentity, orders: int) -> Hashable:
    """Fingerprint a custom derivative rule by the jaxpr of the derivative that it computes."""
    equation = wrapper.held
    types, constants = [x.aval for x in equation.invars], equation.params["num_consts"]
    moving = [n for n, x in enumerate(types) if n >= constants and _is_real(x)]

    def function(values: Sequence[jax.Array], *moved: jax.Array) -> list[jax.Array]:
        given = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
        return list(filter(_is_real, evaluate(equation, list(given.values()))))

    def derivative(*values: jax.Array) -> PyTree:
        moved = [values[n] for n in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(partial(function, values), moved, moved)
        primal, pull_back = jax.vjp(partial(function, values), *moved)
        return pull_back(primal)

    try:
        return _of_value(jax.make_jaxpr(derivative)(*types), orders - 1)
    except Exception:  # a faulty rule is an error only once a derivative is taken
        return wrapper


def _is_real(x: jax.Array | ShapedArray) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _of_value(x: object, orders: int) -> Hashable:
    """Fingerprint a parameter of an equation. Callbacks are compared by identity."""
    if isinstance(x, dict):
        return tuple((name, _of_value(value, orders)) for name, value in x.items())
    if isinstance(x, list | tuple):
        return tuple(_of_value(value, orders) for value in x)
    if isinstance(x, ClosedJaxpr):
        return _of_jaxpr(x.jaxpr, orders), tuple(map(_of_array, x.consts))
    if isinstance(x, Jaxpr):
        return _of_jaxpr(x, orders)
    if isinstance(x, np.ndarray | jax.Array):
        return _of_array(x)
    try:
        hash(x)
    except TypeError:
        return _ByIdentity(x)
    return x


@lru_cache(256)
def _of_jaxpr(jaxpr: Jaxpr, orders: int) -> Hashable:
    variables = [*jaxpr.constvars, *jaxpr.invars, *(x for eq in jaxpr.eqns for x in eq.outvars)]
    numbers = {x: n for n, x in enumerate(variables)}

    def operands(atoms: Sequence[Var | Literal]) -> tuple:
        return tuple(_of_array(x.val) if isinstance(x, Literal) else numbers[x] for x in atoms)

    equations = tuple((fingerprint(eq, orders), operands(eq.invars)) for eq in jaxpr.eqns)
    return equations, operands(jaxpr.outvars)


def _of_array(x: Values) -> Hashable:
    if isinstance(x, Tracer):
        return _ByIdentity(x)
    is_key = jax.dtypes.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(x) if is_key else x).tobytes()
