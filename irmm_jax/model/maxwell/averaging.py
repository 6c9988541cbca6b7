"""The post-collisional mean of any moment, by symbolic expansion of the collision rule.

The expansion has a million terms, so they are stored in arrays. The exponents of a term are the
digits of one integer key, and multiplying two terms adds their keys.
"""

import math
from collections.abc import Mapping
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ...core.polynomial import Monomial, Polynomial, symbol
from ..grains.collision import collision_rule
from .harmonics import SPIN, VELOCITY

_FIRST = (*VELOCITY, *SPIN)
_FACTORS = ("a", "b", "r", "push", "twist")
_PARTNER, _DIRECTION = tuple(f"{x}'" for x in _FIRST), ("nx", "ny", "nz")
_BASES = dict.fromkeys(_DIRECTION, 9) | dict.fromkeys((*_FIRST, *_PARTNER, *_FACTORS), 5)
_UNITS = {name: math.prod(list(_BASES.values())[:k]) for k, name in enumerate(_BASES)}
_GRAIN = 5 ** len(_FIRST)


class Terms(NamedTuple):
    """A polynomial in the two grains, the direction and the factors of the rule."""

    keys: np.ndarray
    weights: np.ndarray

    def times(self, other: "Terms") -> "Terms":
        """Return the product of two polynomials, without merging like terms."""
        keys = np.add.outer(self.keys, other.keys)
        return Terms(keys.ravel(), np.outer(self.weights, other.weights).ravel())

    def merged(self) -> "Terms":
        """Return the polynomial with like terms merged."""
        keys, index = np.unique(self.keys, return_inverse=True)
        return Terms(keys, np.bincount(index, self.weights))


def after_collision(
    monomial: Monomial, indices: Mapping[Monomial, int]
) -> tuple[list[Monomial], np.ndarray]:
    """Average a grain's monomial after a collision, over directions and independent pairs.

    `indices` numbers the monomials whose means do not vanish. The result lists products of the
    rule's factors, and a matrix for each. Its entry (i, j) is the weight of the mean of monomial i
    times the mean of monomial j.
    """
    keys, weights = _after(monomial[:2]).times(_after(monomial[2:]))
    keys, direction = np.divmod(keys, _UNITS[_FIRST[0]])
    keys, first = np.divmod(keys, _GRAIN)
    factors, partner = np.divmod(keys, _GRAIN)
    index = np.full(_GRAIN, -1)
    index[[_key(x) // _UNITS[_FIRST[0]] for x in indices]] = list(indices.values())
    weights = weights * _sphere()[direction]
    kept = (weights != 0) & (index[first] >= 0) & (index[partner] >= 0)

    products, product = np.unique(factors[kept], return_inverse=True)
    matrix = np.zeros((len(products), len(indices), len(indices)))
    np.add.at(matrix, (product, index[first[kept]], index[partner[kept]]), weights[kept])
    digits = ([x // 5**k % 5 for k in range(len(_FACTORS))] for x in products)
    return [tuple(np.repeat(_FACTORS, x).tolist()) for x in digits], matrix


def _key(monomial: Monomial) -> int:
    return sum(_UNITS[name] for name in monomial)


@cache
def _after(monomial: Monomial) -> Terms:
    """Expand a monomial of the first grain after a collision."""
    if not monomial:
        return Terms(np.zeros(1, np.int64), np.ones(1))
    terms = _rule()[monomial[0]].terms
    first = Terms(np.array(list(map(_key, terms))), np.array(list(map(float, terms.values()))))
    return first.times(_after(monomial[1:])).merged()


@cache
def _rule() -> dict[str, Polynomial]:
    """Return each component of the first grain after a collision, as a polynomial."""
    a, b, r, push, twist = map(symbol, _FACTORS)
    gas = SimpleNamespace(alpha_tilde=a, beta_tilde=b, roughness=r, friction=None)
    before = [list(map(symbol, grain[k : k + 3])) for grain in (_FIRST, _PARTNER) for k in (0, 3)]
    v, w, *_ = collision_rule(gas, before, list(map(symbol, _DIRECTION)), push, twist)
    return dict(zip(_FIRST, (*v, *w), strict=True))


@cache
def _sphere() -> np.ndarray:
    """Tabulate ⟨nxⁱ nyʲ nzᵏ⟩ = (i-1)!! (j-1)!! (k-1)!!/(i+j+k+1)!!, or zero if a power is odd."""
    double = np.array([math.prod(range(n - 1, 0, -2)) for n in range(27)], float)
    powers = np.indices((9, 9, 9)).reshape(3, -1)
    return (powers % 2 == 0).all(0) * double[powers].prod(0) / double[powers.sum(0) + 2]
