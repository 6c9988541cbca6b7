"""Sparse polynomials with rational coefficients, for deriving the equations symbolically.

SymPy would serve, but importing it costs more than a whole one-member run.
"""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import reduce
from operator import add, mul
from typing import Any

Monomial = tuple[str, ...]  # the names of its factors, sorted


class Polynomial:
    """A sum of monomials with rational weights. It can be an entry of a NumPy object array."""

    def __init__(self, terms: Iterable[tuple[Iterable[str], Fraction]] = ()) -> None:
        merged: dict[Monomial, Fraction] = {}
        for factors, weight in terms:
            monomial = tuple(sorted(factors))
            merged[monomial] = merged[monomial] + weight if monomial in merged else weight
        self.terms = {monomial: weight for monomial, weight in merged.items() if weight}

    def __add__(self, other: object) -> "Polynomial":
        if not isinstance(other, Polynomial | int | float):
            return NotImplemented
        return Polynomial([*self.terms.items(), *_promote(other).terms.items()])

    def __mul__(self, other: object) -> "Polynomial":
        if not isinstance(other, Polynomial | int | float | Fraction):
            return NotImplemented
        right = _promote(other).terms.items()
        return Polynomial((m + n, x * y) for m, x in self.terms.items() for n, y in right)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return self + -other

    def __rsub__(self, other: float) -> "Polynomial":
        return -self + other

    def __pow__(self, exponent: int) -> "Polynomial":
        return product([self] * exponent)

    def __truediv__(self, other: int) -> "Polynomial":
        return self * Fraction(1, other)

    def derivative(self, name: str) -> "Polynomial":
        """Return the partial derivative with respect to the symbol `name`."""
        return Polynomial(
            (m[: m.index(name)] + m[m.index(name) + 1 :], weight * m.count(name))
            for m, weight in self.terms.items()
            if name in m
        )

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate the polynomial at these values of its symbols."""
        return total(
            product([values[name] for name in monomial] + [float(weight)] * (weight != 1))
            for monomial, weight in self.terms.items()
        )


def symbol(name: str) -> Polynomial:
    """Return the polynomial that consists of one symbol."""
    return Polynomial([((name,), Fraction(1))])


def total(terms: Iterable[Any]) -> Any:
    """Return the sum of the terms. Unlike `sum`, it adds no initial zero to a traced program."""
    terms = list(terms)
    return reduce(add, terms) if terms else 0.0


def product(factors: Iterable[Any]) -> Any:
    """Return the product of the factors. Unlike `math.prod`, it multiplies by no initial one."""
    factors = list(factors)
    return reduce(mul, factors) if factors else 1.0


def _promote(value: Polynomial | float | Fraction) -> Polynomial:
    """Convert a number to a constant polynomial."""
    if isinstance(value, Polynomial):
        return value
    # A float in a formula stands for a small fraction, such as 2 / 15.
    return Polynomial([((), Fraction(value).limit_denominator(10_000))])
