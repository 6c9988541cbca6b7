"""Numerical evaluation of collision brackets for one gas at one temperature ratio."""

from collections import defaultdict
from fractions import Fraction
from functools import cache

from ...core.arithmetic import Real
from ...core.polynomial import total
from ..grains.gas import Gas
from .brackets import Observable, bracket
from .sliding import Sliding, mean_without_sliding

Mean = tuple[int, int, int]  # the powers of x, p and λ
WeightedMeans = tuple[
    tuple[Mean, float], ...
]  # a weighted sum of such means; empty for the number 1
Constant = list[tuple[tuple[int, int, int], float]]  # a polynomial in α̃, r and κ


class Collisions:
    """Brackets in units of the collision rate of a Maxwellian."""

    def __init__(self, gas: Gas, theta: Real, dimensions: int) -> None:
        self.gas, self.dimensions, self.sigma = gas, dimensions, gas.kappa + theta
        self._deltas = theta / self.sigma, 1 + gas.kappa * (1 / theta)  # δ and its inverse
        self._sliding = None if gas.friction is None else Sliding(gas, self.sigma, dimensions)
        # The same few recur in all brackets, and tracing them again would be slow.
        self._power, self._weighted = cache(self._power_of), cache(self._weighted_mean)
        self._relative_mean = self._sliding and cache(self._sliding.relative_mean)

    def __call__(self, psi: Observable | None, phi: Observable | None, spins: int = 0) -> Real:
        """Evaluate the bracket of ψ, of degree `spins` in w, with φ. See `brackets.bracket`."""
        groups = _grouped(self.dimensions, psi, phi, spins, self._sliding is not None)
        return total(
            self.sigma**sigma
            * self._deltas[delta < 0] ** abs(delta)
            * total(
                self._constant(constant) * self._weighted(weighted)
                for weighted, constant in terms.items()
            )
            for (sigma, delta), terms in groups.items()
        )

    def _constant(self, constant: Constant) -> Real:
        return total(weight * self._power(*powers) for powers, weight in constant)

    def _power_of(self, a: int, r: int, k: int) -> Real:
        return self.gas.alpha_tilde**a * self.gas.roughness**r * self.gas.kappa**k

    def _weighted_mean(self, weighted: WeightedMeans) -> Real:
        if not (weighted and self._relative_mean):
            return 1.0
        return total(weight * self._relative_mean(*mean) for mean, weight in weighted)


@cache
def _grouped(
    dimensions: int, psi: Observable | None, phi: Observable | None, spins: int, sliding: bool
) -> dict[tuple[int, int], dict[WeightedMeans, Constant]]:
    """Group a bracket's terms by their powers of Σ and δ, and then by their friction factors.

    The factors that do not depend on θ are then computed once per member, and not at each step.
    """
    sums: dict[tuple, dict[Mean, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for term, weight in bracket(dimensions, psi, phi, spins).items():
        m, n, a, r, kappa, sigma, delta = term
        mean = (m, n, r) if sliding and r else (0, 0, 0)
        sums[sigma, delta, (a, r, kappa)][mean] += weight * mean_without_sliding(dimensions, m, n)
    groups: dict[tuple[int, int], dict[WeightedMeans, Constant]] = defaultdict(
        lambda: defaultdict(list)
    )
    for (sigma, delta, powers), means in sums.items():
        if kept := sorted((mean, weight) for mean, weight in means.items() if weight):
            unit = kept[0][1]
            weighted = tuple((mean, float(weight / unit)) for mean, weight in kept if mean[2])
            groups[sigma, delta][weighted].append((powers, float(unit)))
    return groups
