"""The Maxwell equations in matrix form, whose gradient compiles much faster than on scalars."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arithmetic import Real, float_type
from ..members import Members
from .equations import Conditions, ScaledEquations
from .maxwell import MaxwellEquations, MemberCoefficients


def on_arrays(equations: ScaledEquations) -> ScaledEquations:
    """Return the same equations in the form that JAX compiles fastest for one member."""
    is_maxwell = isinstance(equations, MaxwellEquations)
    return _StackedEquations(**vars(equations)) if is_maxwell else equations


class _StackedEquations(MaxwellEquations):
    """Equations that store the coefficients in one vector, and sum terms by matrix products."""

    @property
    def _terms(self) -> list[tuple[str, tuple[str, ...]]]:
        return [(name, monomial) for name, row in self.hierarchy.rows.items() for monomial in row]

    def coefficients(self, member: Members) -> MemberCoefficients:
        rows, rot_unit = super().coefficients(member)
        stacked = jnp.array([rows[name][monomial] for name, monomial in self._terms], float_type())
        return MemberCoefficients(stacked, rot_unit)

    def slopes(self, rows: jax.Array, value: dict[str, Real], now: Conditions) -> dict[str, Real]:
        names, terms = list(self.hierarchy.rows), self._terms
        factors = [[*(x for x in monomial if x in value), None, None] for _, monomial in terms]
        known = jnp.array([*value.values(), 1.0], rows.dtype)
        first, second = (_gather([x[k] for x in factors], [*value, None], known) for k in range(2))
        powers = [self.power_of_theta(*term) for term in terms]
        scales = {
            n: 1.0 if n is None else now.frequency * now.theta**n for n in dict.fromkeys(powers)
        }
        scale = _gather(powers, list(scales), jnp.array(list(scales.values()), rows.dtype))
        slopes = _gather(names, [name for name, _ in terms], rows * first * second * scale)
        # The units change as the gas cools.
        in_v, in_w = np.array([self.degrees[name] for name in names], rows.dtype).T / 2
        moments = _gather(names, [*value, None], known)
        slopes -= (in_v * slopes[0] + in_w * slopes[1]) * moments
        return dict(zip(names, jnp.unstack(slopes), strict=True))


def _gather(wanted: Sequence[Hashable], labels: Sequence[Hashable], values: jax.Array) -> jax.Array:
    """Sum, for each wanted label, the values that have that label."""
    matrix = np.array([[x == y for x in labels] for y in wanted], values.dtype)
    return jnp.matmul(matrix, values, precision="highest")
