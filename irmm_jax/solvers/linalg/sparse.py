"""LU factorisation and inverse iteration for sparse matrices, without numerical pivoting."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import jax

from ...backends.tracing.duals import change_of, detached, levels_of, parts
from ...backends.tracing.loops import fold, repeat
from ...core.arithmetic import Real, epsilon, or_nan
from ...core.polynomial import total
from .small_matrices import with_exact_derivatives

SparseMatrix = dict[str, dict[str, Real]]  # for each row, the entries that may not be zero
SparseVector = dict[str, Real]

_MOST_SHIFTS, _SOLVES = 40, 3


class Factors(NamedTuple):
    """L and U of the values, with their rows in the order of elimination."""

    lower: SparseMatrix
    upper: SparseMatrix
    inverse_pivots: SparseVector
    change: SparseMatrix  # zero, with the derivatives of the matrix

    @classmethod
    def of(cls, matrix: SparseMatrix, shift: Real, last: Sequence[str]) -> "Factors":
        """Factor the shifted matrix in Markowitz's order, with the rows `last` at the end."""
        matrix = {i: row | {i: row[i] - shift} for i, row in matrix.items()}
        factored = cls({i: {} for i in matrix}, {}, {}, jax.tree.map(change_of, matrix))
        rest = {i: {j: detached(x) for j, x in row.items()} for i, row in matrix.items()}
        while rest:
            k = min(
                rest, key=lambda k: (k in last, len(rest[k]) * sum(k in x for x in rest.values()))
            )
            factored.upper[k] = rest.pop(k)
            factored.inverse_pivots[k] = 1 / factored.upper[k].pop(k)
            for i, row in rest.items():
                if k in row:
                    factored.lower[i][k] = factor = row.pop(k) * factored.inverse_pivots[k]
                    row |= {j: row.get(j, 0.0) - factor * x for j, x in factored.upper[k].items()}
        return factored

    def solve(self, vector: Mapping[str, Real]) -> SparseVector:
        """Solve the shifted system for this right-hand side."""

        def by_change(y: SparseVector) -> SparseVector:
            return {i: total(x * y[j] for j, x in row.items()) for i, row in self.change.items()}

        solution = {i: vector[i] for i in self.change}
        return with_exact_derivatives(self._substituted, by_change, solution, self.change)

    def _substituted(self, vector: Mapping[str, Real]) -> SparseVector:
        """Apply forward and back substitution."""
        y: SparseVector = {}
        for i in self.upper:
            y[i] = vector[i] - total(x * y[j] for j, x in self.lower[i].items())
        for i in reversed(self.upper):
            rest = y[i] - total(x * y[j] for j, x in self.upper[i].items())
            y[i] = rest * self.inverse_pivots[i]
        return y


def solution_and_least_rate(
    matrix: SparseMatrix,
    forcing: SparseVector,
    inside: SparseVector,
    size: SparseVector,
    floor: Real,
) -> tuple[SparseVector, Real]:
    """Solve a system of decay rates of moments, and find its smallest eigenvalue.

    Moments of a distribution stay so as they decay. So the slowest rate is real, and its mode is
    one on which `size`, a positive mean, is positive. Inverse iteration from such moments,
    `inside`, finds it. The shift closes in from a `floor` below, so it reaches no other rate.
    """
    last = list(size)

    def measure(x: SparseVector) -> Real:
        return total(weight * x[name] for name, weight in size.items())

    def shift_once(carry: tuple) -> tuple:
        x, shift, _, _, count = carry
        factors = Factors.of(matrix, shift, last)

        def iterate(_: Real, carry: tuple) -> tuple:
            y = factors.solve(carry[0])
            distance = 1 / measure(y)
            return {name: distance * value for name, value in y.items()}, shift + distance, carry[1]

        x, rate, before = fold(_SOLVES, iterate, (x, shift, shift))
        levels, tolerance = levels_of(rate), epsilon() ** 0.75
        pairs = zip(parts(rate - before, levels), parts(rate, levels), strict=True)
        moving = reduce(or_, (abs(change) > tolerance * (1 + abs(now)) for change, now in pairs))
        return x, shift + 0.85 * (detached(rate) - shift), rate, moving, count + 1

    start = {name: x / measure(inside) for name, x in inside.items()}
    first = start, floor, floor, floor == floor, 0.0
    *_, rate, moving, _ = repeat(lambda c: c[3] & (c[4] < _MOST_SHIFTS), shift_once, first)
    return Factors.of(matrix, 0.0, last).solve(forcing), or_nan(~moving, rate)
