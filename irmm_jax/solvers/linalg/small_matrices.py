"""Linear algebra for matrices of a few rows, entry by entry and without pivoting."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import combinations
from operator import sub

import jax

from ...backends.tracing.duals import change_of, detached, levels_of
from ...core.arithmetic import Matrix, Real
from ...core.polynomial import total
from ...core.pytrees import PyTree, Tree

Indices = tuple[int, ...]


def determinant(matrix: Matrix) -> Real:
    """Return the determinant, by expansion in minors."""
    every = tuple(range(len(matrix)))
    return _minors(matrix)(every, every)


def adjugate(matrix: Matrix) -> Matrix:
    """Return the adjugate, which is the inverse times the determinant."""
    minor, every = _minors(matrix), tuple(range(len(matrix)))
    without = [every[:k] + every[k + 1 :] for k in every]
    return [[(-1) ** (i + j) * minor(without[j], without[i]) for j in every] for i in every]


def times_vector(matrix: Matrix, vector: Sequence[Real]) -> list[Real]:
    """Return the product of a matrix and a vector."""
    return [total(a * x for a, x in zip(row, vector, strict=True)) for row in matrix]


def solve(matrix: Matrix, vector: Sequence[Real], volume: Real = None) -> list[Real]:
    """Solve a linear system by Cramer's rule. `volume` is a more accurate determinant, if known."""
    fixed, change = detached(matrix), [list(map(change_of, row)) for row in matrix]
    resolvent = adjugate(fixed)
    inverse = 1 / (determinant(fixed) if volume is None else detached(volume))

    def by_values(x: Sequence[Real]) -> list[Real]:
        return [inverse * y for y in times_vector(resolvent, x)]

    return with_exact_derivatives(by_values, partial(times_vector, change), list(vector), change)


def with_exact_derivatives(
    by_values: Callable[[Tree], Tree],
    by_change: Callable[[Tree], Tree],
    vector: Tree,
    change: PyTree,
) -> Tree:
    """Solve (M + δM)x = vector, where δM has the value zero and the derivatives of the matrix.

    `by_values` solves with M alone, and `by_change` multiplies by δM, which is `change`. Each step
    makes one more derivative exact, in far fewer operations than differentiating the solver takes.
    """
    x = by_values(vector)
    for _ in levels_of(change):
        x = by_values(jax.tree.map(sub, vector, by_change(x)))
    return x


def eliminate(matrix: Matrix, vector: Sequence[Real]) -> list[Real]:
    """Solve a nearly diagonally dominant system by Gaussian elimination without pivoting."""
    if not vector:
        return []
    (pivot, *row), *others = matrix
    row, first = [x * (1 / pivot) for x in row], vector[0] * (1 / pivot)
    reduced = [[x - other[0] * y for x, y in zip(other[1:], row, strict=True)] for other in others]
    rest = eliminate(
        reduced, [x - other[0] * first for x, other in zip(vector[1:], others, strict=True)]
    )
    return [first - times_vector([row], rest)[0], *rest]


def invariants(matrix: Matrix) -> list[Real]:
    """Return the sums of the principal minors of each size, from the trace to the determinant."""
    minor, every = _minors(matrix), range(len(matrix))
    return [total(minor(rows, rows) for rows in combinations(every, k + 1)) for k in every]


def shifted(matrix: Matrix, shift: Real) -> Matrix:
    """Subtract `shift` from the diagonal of a matrix."""
    return [[x - shift if i == j else x for j, x in enumerate(row)] for i, row in enumerate(matrix)]


def _minors(matrix: Matrix) -> Callable[[Indices, Indices], Real]:
    """Return a memoised function from rows and columns to the determinant of that submatrix."""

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
