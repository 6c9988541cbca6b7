"""Right-hand sides that are sparse polynomials of the second degree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arithmetic import Real
from ..core.polynomial import product, total

Key = Any  # anything hashable

_LONGEST_CHAIN = 8  # of multiply-adds, each of which must wait for the one before


class Term(NamedTuple):
    """One term: a coefficient, times a multiplier, times at most two variables.

    Attributes:
        label: the sum to which it belongs.
        multiplier: the key of a factor that changes less often than the variables do.
        variables: their keys.
    """

    label: Key
    multiplier: Key
    variables: tuple[Key, ...]


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Sums of terms.

    Attributes:
        terms: the terms.
        multipliers_vary: whether the multipliers change as often as the variables after all.
    """

    terms: tuple[Term, ...]
    multipliers_vary: bool = False

    def __call__(
        self,
        coefficients: Sequence[Real] | jax.Array,
        multipliers: Mapping[Key, Real],
        variables: Mapping[Key, Real],
    ) -> dict[Key, Real]:
        """Return each sum by its label, given a coefficient for each term.

        If the coefficients are one JAX vector, the terms are gathered by products of matrices. That
        runs slower than arithmetic on scalars, but JAX compiles its derivatives far sooner.
        """
        if isinstance(coefficients, jax.Array):
            return self._by_matrices(coefficients, multipliers, variables)
        groups: dict[Key, dict[Key, list[Real]]] = {}  # by label, and by the multiplier to come
        for term, value in zip(self.terms, coefficients, strict=True):
            if not self.multipliers_vary:
                # In this order, the tracer moves the product out of the loop over the stages.
                value = value * multipliers[term.multiplier]
            if term.variables:
                value = value * product(variables[key] for key in term.variables)
            pending = term.multiplier if self.multipliers_vary else None
            groups.setdefault(term.label, {}).setdefault(pending, []).append(value)
        return {
            label: total(
                _in_chains(terms) if key is None else multipliers[key] * _in_chains(terms)
                for key, terms in group.items()
            )
            for label, group in groups.items()
        }

    def _by_matrices(
        self,
        coefficients: jax.Array,
        multipliers: Mapping[Key, Real],
        variables: Mapping[Key, Real],
    ) -> dict[Key, Real]:
        dtype = coefficients.dtype
        known = jnp.array([*variables.values(), 1.0], dtype)
        padded = [(*term.variables, None, None) for term in self.terms]
        first, second = (_gather([x[k] for x in padded], [*variables, None], known) for k in (0, 1))
        scales = jnp.array(list(multipliers.values()), dtype)
        scale = _gather([term.multiplier for term in self.terms], list(multipliers), scales)
        owners = [term.label for term in self.terms]
        labels = list(dict.fromkeys(owners))
        sums = _gather(labels, owners, (coefficients * scale) * (first * second))
        return dict(zip(labels, jnp.unstack(sums), strict=True))


def _in_chains(terms: list[Real]) -> Real:
    """Add terms in several short chains, which a processor can work on side by side."""
    if len(terms) <= _LONGEST_CHAIN:
        return total(terms)
    middle = len(terms) // 2
    return _in_chains(terms[:middle]) + _in_chains(terms[middle:])


def _gather(wanted: Sequence[Key], labels: Sequence[Key], values: jax.Array) -> jax.Array:
    """Sum, for each wanted label, the values that have that label."""
    matrix = np.array([[x == y for x in labels] for y in wanted], values.dtype)
    return jnp.matmul(matrix, values, precision="highest")
