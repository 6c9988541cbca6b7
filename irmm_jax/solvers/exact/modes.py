"""The moments as sums of exponentials, with an estimate of the digits that the sums lose.

Each block of moments is linear in itself, dy/dt = My + f, and f is made of products of earlier
blocks. So f is a sum of exponentials too. A term of rate λ has the response (λ - M)⁻¹f, and
the eigenvectors of M match the initial values. Both divide by differences of rates.
"""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from operator import and_, sub
from typing import NamedTuple

from ...backends.tracing.duals import change_of, detached, levels_of, partwise
from ...core.arithmetic import Flag, Matrix, Real, epsilon
from ...core.polynomial import product, total
from ...model.maxwell.hierarchy import FOURTH, HEATERS, THIRD
from ..linalg.eigenvalues import distinct_eigenvalues, gaps
from ..linalg.small_matrices import adjugate, shifted, solve, times_vector
from .linear import LinearProblem, multiplied

Mode = tuple[int, ...]  # the eigenvalues whose sum is its rate
Sum = dict[Mode, Real]  # the amplitude of each mode

_ENERGIES = ("v2", "w2")
# Each block, with its degree in the energies. None is forced by a later one.
_BLOCKS = (("spin",), 1), (_ENERGIES, 1), (("stress", "spin_stress"), 1), (THIRD, 2), (FOURTH, 2)

_WEAKEST_EXCHANGE = 1e-4

# The absolute value of a number and, for a dual number, of each of its derivatives.
magnitude = partial(partwise, abs)


class Modes(NamedTuple):
    """Each moment of degree n is exp(n·frame·t) Σ amplitude·exp(rate·t)."""

    frame: Real  # the rate of the slowest mode of the energies, which would make them underflow
    rates: list[Real]
    amplitudes: dict[str, Sum]
    sizes: dict[str, Sum]  # of the terms that were added up to give each amplitude
    distinct: Flag  # whether the rates lie far enough apart, and the energies are coupled enough
    distinct_energies: Flag  # the same for the temperatures and the mean spin alone

    @classmethod
    def of(cls, problem: LinearProblem) -> "Modes":
        """Decompose the solution into modes, one block after another."""

        def matrix_of(block: Sequence[str]) -> Matrix:
            return [[problem.rows[i].get((j,), 0.0) for j in block] for i in block]

        heaters = [name for name in HEATERS if name in problem.rows]
        frame = 0.0 if heaters else distinct_eigenvalues(matrix_of(_ENERGIES))[0][0]
        sums: dict[str, Sum] = {name: {(): problem.initial[name]} for name in heaters}
        sizes: dict[str, Sum] = {}
        rates: list[Real] = []
        # Under weak coupling the eigenvectors have tiny entries, which rounding would swamp.
        weakest = _WEAKEST_EXCHANGE * 5 ** len(levels_of(problem.rows))
        apart = [problem.rows["v2"]["w2",] > weakest * problem.time_scale]
        for block, degree in _BLOCKS:
            matrix = shifted(matrix_of(block), degree * frame)
            eigenvalues, singular = zip(*distinct_eigenvalues(matrix), strict=True)
            if block == _ENERGIES and not heaters:
                eigenvalues = (0.0, *eigenvalues[1:])  # as it is, but for rounding
            forcing = [_forcing(problem.rows[name], block, sums) for name in block]
            driven = _driven(matrix, eigenvalues, forcing, rates)
            free = _free(eigenvalues, singular, [problem.initial[name] for name in block], driven)
            terms = driven | {(len(rates) + k,): term for k, term in enumerate(free)}
            for i, name in enumerate(block):
                sums[name] = {mode: term.vector[i] for mode, term in terms.items()}
                sizes[name] = {mode: term.size[i] for mode, term in terms.items()}
            drivers = [_rate(mode, rates) for mode in driven]
            apart += _apart(eigenvalues, drivers, abs(eigenvalues[-1] + degree * frame))
            rates += eigenvalues
            if block == _ENERGIES:
                distinct_energies = reduce(and_, apart)
        return cls(frame, rates, sums, sizes, reduce(and_, apart), distinct_energies)

    def rate_of(self, mode: Mode) -> Real:
        """Return the rate of a mode in the frame."""
        return _rate(mode, self.rates)

    def sums(self, time: Real, factors: Sequence[Real]) -> tuple[dict[str, Real], dict[str, Real]]:
        """Evaluate the moments in the frame, and the sizes of their terms, from exp(rate·time).

        The rates in those factors are held fixed. A change δ in one gives the further factor
        exp(δ·time), whose series ends at the order of the derivative.
        """

        def added(terms: Sum, factors: Sequence[Real]) -> Real:
            return total(x * product(factors[k] for k in mode) for mode, x in terms.items())

        def moment(terms: Sum) -> Real:
            totals = added(terms, factors)
            for n in range(1, 1 + len(levels_of(self.rates))):
                terms = {m: x * change_of(_rate(m, self.rates)) / n for m, x in terms.items()}
                totals += time**n * added(terms, factors)
            return totals

        moments = {name: moment(terms) for name, terms in self.amplitudes.items()}
        return moments, {name: added(x, detached(factors)) for name, x in self.sizes.items()}


def _rate(mode: Mode, rates: Sequence[Real]) -> Real:
    return total(rates[k] for k in mode)


def _forcing(
    row: Mapping[tuple[str, ...], Real], block_names: Sequence[str], sums: dict[str, Sum]
) -> Sum:
    """Return the part of a row that earlier blocks contribute, as a sum of modes."""
    terms_by_rate: Sum = {}
    for monomial, coefficient in row.items():
        if monomial[0] not in block_names:
            for mode, x in multiplied(sums[name] for name in monomial).items():
                terms_by_rate[mode] = terms_by_rate.get(mode, 0.0) + coefficient * x
    return terms_by_rate


class _Term(NamedTuple):
    """One mode of a block."""

    vector: list[Real]
    size: list[Real]


def _driven(
    matrix: Matrix, eigenvalues: Sequence[Real], forcing: list[Sum], rates: list[Real]
) -> dict[Mode, _Term]:
    """Return the response (λ - M)⁻¹f to each mode of the forcing."""
    terms = {}
    for mode in dict.fromkeys(mode for row in forcing for mode in row):
        summands = [rates[k] for k in reversed(mode)]
        # Subtracting the rates one at a time keeps a small difference accurate.
        volume = product(reduce(sub, summands, root) for root in eigenvalues)
        vector = solve(
            shifted(matrix, total(summands)), [-f.get(mode, 0.0) for f in forcing], volume
        )
        terms[mode] = _Term(vector, list(map(magnitude, vector)))
    return terms


def _free(
    eigenvalues: Sequence[Real],
    singular: Sequence[Matrix],
    initial: list[Real],
    driven: dict[Mode, _Term],
) -> list[_Term]:
    """Project the initial values, less the driven modes, onto each eigenvector."""
    rest = [x - total(term.vector[i] for term in driven.values()) for i, x in enumerate(initial)]
    size = [magnitude(x) + total(t.size[i] for t in driven.values()) for i, x in enumerate(initial)]
    terms = []
    for k, matrix in enumerate(singular):
        projector, factor = adjugate(matrix), 1 / gaps(eigenvalues, k)
        bounds = times_vector([list(map(magnitude, row)) for row in projector], size)
        vector = [factor * x for x in times_vector(projector, rest)]
        terms.append(_Term(vector, [magnitude(factor) * x for x in bounds]))
    return terms


def _apart(roots: Sequence[Real], drivers: list[Real], fastest: Real) -> list[Flag]:
    """Test that the rates are well separated. Each order of derivative needs a wider gap."""
    order, (roots, drivers, fastest) = len(levels_of(roots)), detached((roots, drivers, fastest))
    precision = 2e7 * epsilon() if epsilon() < 1e-10 else 1e-6
    near, resonant = (fastest * precision ** (1 / (n + order)) for n in (2, 1.5))
    are_distinct = [upper - lower > near for upper, lower in pairwise(roots)]
    return are_distinct + [abs(x - rate) > resonant for x in roots for rate in drivers]
