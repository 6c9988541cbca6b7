"""Means of xᵐ pⁿ λˡ over collisions, where x is the speed of approach and p that of the slip.

λ is the fraction of the tangential impulse that Coulomb's friction leaves: 1 while p/x is below
k = μα̃/(r√(κΣ)), and kx/p beyond. In polar coordinates the radial integral is that without friction.
What is left runs over the angle of incidence, in two pieces that meet where sliding begins.
"""

import math
from fractions import Fraction
from functools import cache

import numpy as np

from ...backends.tracing.duals import undefined_along
from ...core.arithmetic import Real, maximum, smallest, sqrt, where
from ..grains.gas import Gas

_HIGHEST = 12  # no integral has a higher power of the sine
_DEGREE = 28  # of the polynomials that give the integrals from which the others follow


def mean_without_sliding(dimensions: int, m: int, n: int) -> Fraction:
    """Return ⟨xᵐ pⁿ⟩ for even powers, weighted by `|x|`. Each component has variance 1/2."""
    return math.factorial(m // 2) * math.prod(
        (Fraction(k, 2) for k in range(dimensions - 1, n + dimensions - 1, 2)), start=Fraction(1)
    )


class Sliding:
    """The means for one gas at one θ, relative to those without sliding."""

    def __init__(self, gas: Gas, sigma: Real, dimensions: int) -> None:
        # The floor keeps derivatives finite at κ = 0.
        holds = gas.friction * gas.alpha_tilde  # type: ignore[operator]
        lever = gas.roughness * sqrt(gas.kappa + smallest() ** 0.5)
        # Without inertia, the slightest friction makes every contact stick.
        holds += undefined_along(holds, (holds == 0) & (gas.kappa == 0) & (gas.beta > -1)) - 1
        # In units of the larger no square overflows. If both vanish the grains are smooth, and stay
        # so as β grows, because every contact slides freely.
        larger = maximum(holds, lever)
        holds = where(larger > 0, holds / larger, 0.0)
        lever = where(larger > 0, lever / larger, 1.0)
        inverse = 1 / sqrt(holds**2 + lever**2 * sigma)
        # Of the angle of incidence at which sliding begins.
        sine, cosine = holds * inverse, lever * sqrt(sigma) * inverse
        self._sticking, self._sliding = _Integrals(sine, cosine), _Integrals(cosine, sine)
        self._sine, self._cosine, self._extra = sine, cosine, dimensions - 2

    @property
    def contacts(self) -> Real:
        """The fraction of the collisions in which the contact slides."""
        return self._cosine**2 if self._extra else 1 - self._sine

    def relative_mean(self, m: int, n: int, order: int) -> Real:
        """Return ⟨xᵐ pⁿ λˡ⟩/⟨xᵐ pⁿ⟩, where l is `order`."""
        if not order:
            return 1.0
        a, b = n + self._extra, m + 1
        sticking = self._sine ** (a + 1) * self._sticking(a, b)
        sliding = self._sine**order * self._cosine ** (b + 1) * self._sliding(b + order, a - order)
        return (sticking + sliding) / _Integrals(1.0, 0.0)(a, b)


class _Integrals:
    """The integrals of sinᵃ cosᵇ from 0 to an angle, divided by sinᵃ⁺¹ of that angle.

    The usual closed forms cancel at small angles, as with a large μ. These recurrences go down in a
    and up in b, so they add only positive terms.
    """

    def __init__(self, sine: Real, cosine: Real) -> None:
        self._sine, self._cosine = sine, cosine
        self._known: dict[tuple[int, int], Real] = {}

    def __call__(self, a: int, b: int) -> Real:
        if (a, b) not in self._known:
            self._known[a, b] = self._compute(a, b)
        return self._known[a, b]

    def _compute(self, a: int, b: int) -> Real:
        if b == 1:
            return 1 / (a + 1)
        if b > 1:
            return (self._cosine ** (b - 1) + (b - 1) * self(a, b - 2)) / (a + b)
        if a + 2 <= _HIGHEST:
            return (self._cosine + (a + 2) * (self._sine**2 * self(a + 2, 0))) / (a + 1)
        return _polynomial(_highest_integral(a), 2 * self._cosine - 1)


@cache
def _highest_integral(a: int) -> list[float]:
    """Approximate the scaled ∫sinᵃ to rounding error by a polynomial in 2 cos - 1."""
    nodes, weights = np.polynomial.legendre.leggauss(30)

    def integral(x: np.ndarray) -> Real:
        angle = np.arccos((x + 1) / 2)[:, None]
        return (
            (angle * (np.sin(angle * (nodes + 1) / 2) / np.sin(angle)) ** a / np.sin(angle))
            @ weights
            / 2
        )

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(integral, _DEGREE)).tolist()


def _polynomial(coefficients: list[float], x: Real) -> Real:
    """Evaluate a polynomial, lowest power first, by Estrin's scheme for a short critical path."""
    if len(coefficients) == 1:
        return coefficients[0]
    return _polynomial(coefficients[::2], x * x) + x * _polynomial(coefficients[1::2], x * x)
