"""The values of collision brackets, for one gas at one ratio of temperatures."""

from collections import defaultdict
from fractions import Fraction
from functools import cache

from ...core.arithmetic import Real
from ...core.polynomial import total
from ..grains.gas import Gas
from .brackets import Observable, bracket
from .sliding import Sliding, mean_without_sliding

Mean = tuple[int, int, int]  # the powers of x, p and λ
Blend = tuple[tuple[Mean, float], ...]  # a weighted sum of such means; empty for the number 1
Constant = list[tuple[tuple[int, int, int], float]]  # a polynomial in α̃, r and κ


class Collisions:
    """Brackets in units of the collision rate of a Maxwellian."""

    def __init__(self, gas: Gas, theta: Real, dimensions: int) -> None:
        self.gas, self.dimensions, self.sigma = gas, dimensions, gas.kappa + theta
        self._deltas = theta / self.sigma, 1 + gas.kappa * (1 / theta)  # δ and its inverse
        self._sliding = None if gas.friction is None else Sliding(gas, self.sigma, dimensions)
        # The same few recur in all brackets, and recording them anew would be slow.
        self._power, self._blend = cache(self._power_of), cache(self._blend_of)
        self._share = self._sliding and cache(self._sliding.share)

    def __call__(self, psi: Observable | None, phi: Observable | None, spins: int = 0) -> Real:
        """The bracket of ψ, which has the degree `spins` in w, with φ. See `brackets.bracket`."""
        groups = _grouped(self.dimensions, psi, phi, spins, self._sliding is not None)
        return total(
            self.sigma**sigma
            * self._deltas[delta < 0] ** abs(delta)
            * total(
                self._constant(constant) * self._blend(blend) for blend, constant in terms.items()
            )
            for (sigma, delta), terms in groups.items()
        )

    def _constant(self, constant: Constant) -> Real:
        return total(weight * self._power(*powers) for powers, weight in constant)

    def _power_of(self, a: int, r: int, k: int) -> Real:
        return self.gas.alpha_tilde**a * self.gas.roughness**r * self.gas.kappa**k

    def _blend_of(self, blend: Blend) -> Real:
        if not (blend and self._share):
            return 1.0
        return total(weight * self._share(*mean) for mean, weight in blend)


@cache
def _grouped(
    dimensions: int, psi: Observable | None, phi: Observable | None, spins: int, sliding: bool
) -> dict[tuple[int, int], dict[Blend, Constant]]:
    """A bracket's terms by their powers of Σ and δ, and then by what they have of friction.

    So whatever does not depend on θ is computed once for a member, and not at each step. The same
    few blends recur in all brackets.
    """
    sums: dict[tuple, dict[Mean, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for term, weight in bracket(dimensions, psi, phi, spins).items():
        m, n, a, r, kappa, sigma, delta = term
        mean = (m, n, r) if sliding and r else (0, 0, 0)
        sums[sigma, delta, (a, r, kappa)][mean] += weight * mean_without_sliding(dimensions, m, n)
    groups: dict[tuple[int, int], dict[Blend, Constant]] = defaultdict(lambda: defaultdict(list))
    for (sigma, delta, powers), means in sums.items():
        if kept := sorted((mean, weight) for mean, weight in means.items() if weight):
            unit = kept[0][1]
            blend = tuple((mean, float(weight / unit)) for mean, weight in kept if mean[2])
            groups[sigma, delta][blend].append((powers, float(unit)))
    return groups
