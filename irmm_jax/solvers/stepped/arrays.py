"""The Maxwell equations on JAX's arrays. JAX would take half a minute to compile them as scalars."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arithmetic import Real, float_type
from ..members import Members
from .equations import ScaledEquations
from .maxwell import Coefficients, MaxwellEquations, Sums


def on_arrays(equations: ScaledEquations) -> ScaledEquations:
    """Return the same equations, in the form that JAX compiles soonest for one member."""
    is_maxwell = isinstance(equations, MaxwellEquations)
    return _StackedEquations(**vars(equations)) if is_maxwell else equations


class _StackedEquations(MaxwellEquations):
    """Keeps the coefficients in one vector, and adds up the terms by products of matrices."""

    @property
    def _terms(self) -> list[tuple[str, tuple[str, ...]]]:
        return [(name, monomial) for name, row in self.hierarchy.rows.items() for monomial in row]

    def coefficients(self, member: Members) -> Coefficients:
        rows, rot_unit = super().coefficients(member)
        stacked = jnp.array([rows[name][monomial] for name, monomial in self._terms], float_type())
        return Coefficients(stacked, rot_unit)

    def sums(self, rows: Any, value: dict[str, Real]) -> Sums:
        groups = [(name, self.power_of_theta(name, monomial)) for name, monomial in self._terms]
        factors = [
            [*(x for x in monomial if x in value), None, None] for _, monomial in self._terms
        ]
        known = jnp.array([*value.values(), 1.0], rows.dtype)
        first, second = (_gather([x[k] for x in factors], [*value, None], known) for k in range(2))
        distinct = list(dict.fromkeys(groups))
        totals = jnp.unstack(_gather(distinct, groups, rows * first * second))
        sums: Sums = {name: {} for name in self.hierarchy.rows}
        for (name, power), x in zip(distinct, totals, strict=True):
            sums[name][power] = x
        return sums


def _gather(wanted: Sequence[Any], labels: Sequence[Any], values: jax.Array) -> jax.Array:
    """For each wanted label, add up the values that bear it."""
    matrix = np.array([[x == y for x in labels] for y in wanted], values.dtype)
    return jnp.matmul(matrix, values, precision="highest")
