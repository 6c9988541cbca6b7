"""The moments of a gas that is symmetric about the plane of a shear flow, as harmonic polynomials.

Collisions commute with rotations. So they mix only polynomials that transform alike, and among
such polynomials the equations are as sparse as they can be.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np

from ...core.polynomial import Monomial, Polynomial, symbol, total

VELOCITY, SPIN = ("Vx", "Vy", "Vz"), ("wx", "wy", "wz")
Degrees = tuple[int, int]  # in V and in w

DEGREES = (2, 0), (0, 2), (0, 1), (2, 1), (0, 3), (4, 0), (0, 4), (2, 2)

_V, _W = ([symbol(name) for name in names] for names in (VELOCITY, SPIN))
_V2, _W2, _VW = (total(map(Polynomial.__mul__, *pair)) for pair in ((_V, _V), (_W, _W), (_V, _W)))
# The polynomials that have a name in the other hierarchies.
_NAMED = {"v2": _V2, "w2": _W2, "w.z": _W[2]} | {
    "v4": _V2**2,
    "w4": _W2**2,
    "v2w2": _V2 * _W2,
    "vw2": _VW**2,
}


def degrees_of(monomial: Monomial) -> Degrees:
    """Return the degrees in V and in ω of a product of components."""
    return sum(x in VELOCITY for x in monomial), sum(x in SPIN for x in monomial)


@cache
def monomials(degrees: Degrees) -> list[Monomial]:
    """List the monomials of these degrees whose means survive V → -V and a half turn about z."""
    halves = map(combinations_with_replacement, (VELOCITY, SPIN), degrees)
    products = (v + w for v, w in product(*halves))
    return [m for m in products if not degrees[0] % 2 and sum(x[1] != "z" for x in m) % 2 == 0]


def flow(polynomial: Polynomial, names: Sequence[str], rates: Sequence[Polynomial]) -> Polynomial:
    """Return the time derivative of a polynomial whose named variables change at these rates."""
    return total(rate * polynomial.derivative(x) for x, rate in zip(names, rates, strict=True))


@cache
def basis(degrees: Degrees) -> dict[str, Polynomial]:
    """Return the basis polynomials, named like `22.2.4` by degrees, angular momentum and number.

    They are the joint eigenvectors of L² for V, for w and for both, of Ly², and of a half turn
    about x. A sum of these with unrelated weights has the same eigenvectors, all of them simple.
    """
    terms = monomials(degrees)

    def matrix(*vectors: Sequence[str], axes: Sequence[int] = (0, 1, 2)) -> np.ndarray:
        images = [total(-_rotate(_rotate(x, vectors, k), vectors, k) for k in axes) for x in units]
        return np.array([coordinates(x, terms) for x in images]).T

    units = [Polynomial([(monomial, Fraction(1))]) for monomial in terms]
    # About the axis of the flow's gradient, three of the polynomials decouple from the outputs.
    whole, about_y = matrix(VELOCITY, SPIN), matrix(VELOCITY, SPIN, axes=[1])
    half_turn = np.diag([sum(x[1] != "x" for x in monomial) % 2 for monomial in terms])
    mixture = 1e3 * whole + 41 * about_y + 17 * half_turn + matrix(VELOCITY) / 7 + matrix(SPIN) / 3
    values, vectors = np.linalg.eig(mixture)

    named_basis = {
        name: x for name, x in _NAMED.items() if degrees_of(next(iter(x.terms))) == degrees
    }
    for k in np.argsort(values.real)[len(named_basis) :]:  # the named ones come first
        vector = vectors[:, k].real
        vector = vector / vector[np.flatnonzero(abs(vector) > 0.999 * abs(vector).max())[0]]
        weights = (Fraction(x).limit_denominator(1000) for x in vector)
        order = int((vector @ whole @ vector / (vector @ vector)) ** 0.5 + 1e-6)
        name = f"{degrees[0]}{degrees[1]}.{order}.{len(named_basis)}"
        named_basis[name] = Polynomial(zip(terms, weights, strict=True))
    return named_basis


def coordinates(polynomial: Polynomial, terms: Sequence[Monomial]) -> list[float]:
    """Return the polynomial's coefficient of each of these monomials."""
    return [float(polynomial.terms.get(monomial, 0)) for monomial in terms]


@cache
def means(degrees: Degrees) -> dict[Monomial, Polynomial]:
    """Express the mean of each monomial of these degrees in the means of the basis."""
    terms, names = monomials(degrees), basis(degrees)
    inverse = np.linalg.inv([coordinates(x, terms) for x in names.values()])
    return {
        monomial: total(float(x) * symbol(name) for x, name in zip(row, names, strict=True))
        for monomial, row in zip(terms, inverse, strict=True)
    }


def mean(polynomial: Polynomial) -> Polynomial:
    """Return the mean of any polynomial in V and w of degree four at most."""
    known = means_of_all()
    terms = (known[m] * weight for m, weight in polynomial.terms.items() if m in known)
    return Polynomial(term for x in terms for term in x.terms.items())


@cache
def means_of_all() -> dict[Monomial, Polynomial]:
    """Express the mean of every monomial that symmetry allows in the means of the basis."""
    all_means = {monomial: x for degrees in DEGREES for monomial, x in means(degrees).items()}
    return all_means | {(): Polynomial() + 1}


def _rotate(polynomial: Polynomial, vectors: Sequence[Sequence[str]], axis: int) -> Polynomial:
    """Return the derivative of a polynomial under a rotation of these vectors about an axis."""
    pairs = [(vector[axis - 2], vector[axis - 1]) for vector in vectors]
    return total(flow(polynomial, (x, y), (-symbol(y), symbol(x))) for x, y in pairs)
