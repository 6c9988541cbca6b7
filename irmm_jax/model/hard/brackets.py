"""Collision brackets of hard grains, derived from the collision rule.

A bracket is the mean of Δψ(1)·[φ(1) + φ(2)] over the collisions of two Maxwellians, where ψ and φ
are polynomials in a grain's v and w, each in units of its own temperature. Isotropy lets σ̂ be the
x axis and the slip lie along y. Friction depends only on the speed of approach x and on the slip p,
so these become variables, and all the others are independent Gaussians that are averaged at once.

With Σ = κ + θ, the slip is p = c·g + d·z in the relative velocity g and the sum of the spins z,
where c² = κ/Σ and d² = θ/Σ = δ.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

from ...core.polynomial import Polynomial, symbol
from ..grains.collision import Vector3, collision_rule

# From a grain's v and w to the components of a scalar, a vector or a tensor.
Observable = Callable[[Vector3, Vector3], Sequence[Polynomial]]

# The centre of mass, the difference of the spins, what is left beside the slip, and the spins along
# σ̂. Like x and p, each has the variance 1/2.
_GAUSSIANS = ("Gx", "Gy", "Gz", "Dy", "Dz", "qy", "qz", "E", "F")
_KEPT = ("x", "p", "a", "r", "Σ", "c", "d")


class Term(NamedTuple):
    """The powers in one term of a bracket."""

    approach: int  # of x
    slip: int  # of p
    alpha_tilde: int
    roughness: int  # of r, and so of the fraction of it that friction leaves
    kappa: int
    sigma: int  # of Σ
    delta: int  # of δ; it may be negative


@cache
def bracket(
    dimensions: int, psi: Observable | None, phi: Observable | None, spins: int = 0
) -> dict[Term, Fraction]:
    """Return the weight of each term of a bracket. `spins` is the degree of ψ in w.

    Without φ it is the mean of Δψ, and without ψ that of φ(1) + φ(2).
    """
    first, second, _ = _pair(dimensions)
    one = [Polynomial() + 1]
    changes = one if psi is None else _change(dimensions, psi)
    weights = (
        one if phi is None else [x + y for x, y in zip(phi(*first), phi(*second), strict=True)]
    )
    powers: dict[tuple[int, ...], float] = defaultdict(float)
    for change, factor in zip(changes, weights, strict=True):
        for key, x in _mean_of_product(change, factor):
            powers[key] += x
    terms: dict[Term, float] = defaultdict(float)
    for (x, p, a, r, sigma, c, d), weight in powers.items():
        # Σc² is κ, and any further c² is 1 - δ.
        kappa = -(-sigma // 2)
        for k in range(1 + (rest := c // 2 - kappa)):
            term = Term(x, p, a, r, kappa, sigma - kappa, (d - spins) // 2 + k)
            terms[term] += weight * (-1) ** k * math.comb(rest, k)
    # The weights are short binary fractions, which floats add without error.
    return {term: Fraction(weight) for term, weight in terms.items() if weight}


@cache
def _change(dimensions: int, psi: Observable) -> list[Polynomial]:
    """Return Δψ of the first grain, with w in units of √Σ so that nothing divides by d."""
    (v, w), _, after = _pair(dimensions)
    before = psi(v, [symbol("d") * x for x in w])
    return [new - old for new, old in zip(psi(*after), before, strict=True)]


@cache
def _pair(dimensions: int) -> tuple[tuple[Vector3, Vector3], ...]:
    """Return v and w of both grains before the collision, and of the first grain after it."""
    x, p, a, r, sigma, c, d = map(symbol, _KEPT)
    components = {
        name: symbol(name) * int(dimensions == 3 or name in ("Gx", "Gy", "Dy", "qy"))
        for name in _GAUSSIANS
    }
    centre, g = (
        [components["Gx"], components["Gy"], components["Gz"]],
        [x, c * p - d * components["qy"], -d * components["qz"]],
    )
    # A spin about z makes the surface slip along y, and one about y along -z.
    both, apart = (
        [components["E"], -c * components["qz"], d * p + c * components["qy"]],
        [components["F"], components["Dz"], components["Dy"]],
    )
    first, second = (
        (
            [y + sign * z for y, z in zip(centre, g, strict=True)],
            [y + sign * z for y, z in zip(both, apart, strict=True)],
        )
        for sign in (1, -1)
    )
    before = [first[0], [d * y for y in first[1]], second[0], [d * y for y in second[1]]]
    gas = SimpleNamespace(alpha_tilde=a, beta_tilde=r * c * c * sigma, roughness=r, friction=None)
    after = collision_rule(gas, before, [1, 0, 0], push=r * c * sigma, twist=r * c)
    v, w = (
        [old + _on_unit_circle(new - old) for old, new in zip(*vectors, strict=True)]
        for vectors in zip(before[:2], after, strict=False)
    )
    return first, second, (v, w)


def _on_unit_circle(change: Polynomial) -> Polynomial:
    """Substitute 1 - c² for d² in a polynomial that is at most quadratic in d."""
    restricted = Polynomial()
    for factors, weight in change.terms.items():
        if factors.count("d") < 2:
            restricted += Polynomial([(factors, weight)])
        else:
            restricted += Polynomial([([x for x in factors if x != "d"], weight)]) * (
                1 - symbol("c") ** 2
            )
    return restricted


def _mean_of_product(
    left: Polynomial, right: Polynomial
) -> Iterator[tuple[tuple[int, ...], float]]:
    """Average a product over the Gaussians, yielding the remaining powers and their weights."""
    partners = _by_parity(right)
    for parity, terms in _by_parity(left).items():
        for gaussian, kept, weight in terms:
            for other_gaussian, other_kept, other_weight in partners.get(parity, ()):
                mean = _gaussian_mean(tuple(map(int.__add__, gaussian, other_gaussian)))
                yield tuple(map(int.__add__, kept, other_kept)), weight * other_weight * mean


def _by_parity(polynomial: Polynomial) -> dict[tuple[int, ...], list]:
    """Group terms by the Gaussians in which they are odd. Only equal groups have a joint mean."""
    groups = defaultdict(list)
    for factors, weight in polynomial.terms.items():
        gaussian, kept = (tuple(map(factors.count, names)) for names in (_GAUSSIANS, _KEPT))
        groups[tuple(n % 2 for n in gaussian)].append((gaussian, kept, float(weight)))
    return groups


@cache
def _gaussian_mean(powers: tuple[int, ...]) -> float:
    return math.prod(k / 2 for n in powers for k in range(1, n, 2))
