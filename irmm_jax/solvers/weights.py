"""The coefficient of every term of a hierarchy, for a block of gases at once."""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp

from ..model.coefficients import Table
from ..model.gas import Gas
from ..model.hierarchy import Hierarchy
from ..model.polynomial import Polynomial, symbol
from .backend import unrolls
from .fusion import boundary
from .sparse import Rows, combine, monomials

_VARIABLES = ("alpha_tilde", "beta_tilde", "roughness", "drag")


def term_weights(hierarchy: Hierarchy, table: Callable[[Any], Table], gas: Gas) -> Rows:
    """One row for each term, in the order of the hierarchy's rows."""
    if unrolls(gas.alpha.size):
        values = table(gas)
        return boundary([k(values) for row in hierarchy.rows.values() for k in row.values()])
    factors, sums = _expand(hierarchy, table, gas.augmented)
    variables = jnp.stack(jnp.broadcast_arrays(*(getattr(gas, name) for name in _VARIABLES)))
    return boundary(combine(sums, boundary(monomials(factors, variables))))


@cache
def _expand(hierarchy: Hierarchy, table: Callable[[Any], Table], augmented: bool) -> Any:
    """The distinct monomials in the variables, and each coefficient as a sum of them."""
    symbols = table(SimpleNamespace(augmented=augmented, **{x: symbol(x) for x in _VARIABLES}))
    expanded = [Polynomial() + k(symbols) for row in hierarchy.rows.values() for k in row.values()]
    distinct = sorted({monomial for k in expanded for monomial in k.terms})
    factors = [[_VARIABLES.index(name) for name in monomial] for monomial in distinct]
    return factors, [[(distinct.index(m), float(x)) for m, x in k.terms.items()] for k in expanded]
