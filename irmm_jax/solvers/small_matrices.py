"""Linear algebra for matrices of order four at most, entry by entry and without pivoting."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations
from operator import sub

from ..backends.recording.duals import change_of, detached, levels_of
from ..core.arithmetic import Real
from ..core.polynomial import total
from ..model.maxwell.cumulants import Matrix

Indices = tuple[int, ...]


def determinant(matrix: Matrix) -> Real:
    """The determinant."""
    every = tuple(range(len(matrix)))
    return _minors(matrix)(every, every)


def adjugate(matrix: Matrix) -> Matrix:
    """The inverse times the determinant."""
    minor, every = _minors(matrix), tuple(range(len(matrix)))
    without = [every[:k] + every[k + 1 :] for k in every]
    return [[(-1) ** (i + j) * minor(without[j], without[i]) for j in every] for i in every]


def times_vector(matrix: Matrix, vector: Sequence[Real]) -> list[Real]:
    """The product."""
    return [total(a * x for a, x in zip(row, vector, strict=True)) for row in matrix]


def solve(matrix: Matrix, vector: Sequence[Real], volume: Real = None) -> list[Real]:
    """matrix⁻¹ vector, by Cramer's rule. `volume` is the determinant, if that is known better."""
    fixed, change = detached(matrix), [list(map(change_of, row)) for row in matrix]
    resolvent = adjugate(fixed)
    inverse = 1 / (determinant(fixed) if volume is None else detached(volume))
    x = [inverse * y for y in times_vector(resolvent, vector)]
    # Each step makes one more derivative exact, in far fewer operations than the rule's own.
    for _ in levels_of(matrix):
        rest = list(map(sub, vector, times_vector(change, x)))
        x = [inverse * y for y in times_vector(resolvent, rest)]
    return x


def invariants(matrix: Matrix) -> list[Real]:
    """The sums of the principal minors of each size, from the trace to the determinant."""
    minor, every = _minors(matrix), range(len(matrix))
    return [total(minor(rows, rows) for rows in combinations(every, k + 1)) for k in every]


def shifted(matrix: Matrix, shift: Real) -> Matrix:
    """matrix - shift."""
    return [[x - shift if i == j else x for j, x in enumerate(row)] for i, row in enumerate(matrix)]


def _minors(matrix: Matrix) -> Callable[[Indices, Indices], Real]:
    @cache
    def minor(rows: Indices, columns: Indices) -> Real:
        if not rows:
            return 1.0
        # Each row goes with its partner, 0 with 1 and 2 with 3, so that minors share their parts.
        first = len(rows) - 1 if rows[:2] == (0, 1) and len(rows) == 3 else 0
        rest = rows[:first] + rows[first + 1 :]
        return total(
            (-1) ** k * matrix[rows[first]][j] * minor(rest, columns[:k] + columns[k + 1 :])
            for k, j in enumerate(columns)
        )

    return minor
