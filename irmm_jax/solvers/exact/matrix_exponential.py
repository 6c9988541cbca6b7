"""The moments from a matrix exponential, by scaling and squaring.

Products of moments obey linear equations too, so with them as further unknowns dz/dt = Kz.
Taylor's series gives exp(Kh) for a short step h, and squaring gives it over 2h, 4h and so on.
Evenly spaced times need one of these powers, applied again and again. Any other time is n·h + δ:
a series on the vector covers δ, and the binary digits of n choose the powers. Nothing divides by a
difference of rates, so coinciding rates are no special case.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ...backends.tracing.columns import Column, at, peak
from ...backends.tracing.duals import detached, levels_of
from ...backends.tracing.loops import along_times, at_each_time, fold, repeat, when
from ...core.arithmetic import Flag, Real, epsilon, floor, log, maximum, where
from ...core.polynomial import Monomial, product, total
from ...core.pytrees import PyTree
from .linear import NumericRow, multiplied

Sparse = dict[Monomial, NumericRow]  # a matrix: for each row, the entries that may not be zero

_LONGEST_STEP = 1 / 16  # no rate of the lifted system is faster than 16/3, that of Ω⁴
# Over steps shorter than this the powers leave out the identity, so slow rates keep their digits.
_NEAR_IDENTITY = 4.0


class _Power(NamedTuple):
    """exp(K·step) = rows + unit. The row of a product is the product of its factors' rows."""

    step: Real
    rows: Sparse  # of the single moments

    @property
    def unit(self) -> Real:
        return where(self.step < _NEAR_IDENTITY, 1.0, 0.0)

    def squared(self) -> "_Power":
        """Return the propagator over twice the step."""
        whole = {i: row | {i: row[i] + self.unit} for i, row in self.rows.items()}
        doubled = _Power(2 * self.step, {})
        for i, row in self.rows.items():
            new = _times(row, {j: multiplied(whole[name,] for name in j) for j in row})
            new[i] += self.unit - doubled.unit
            doubled.rows[i] = {j: new[j] + self.unit * x for j, x in row.items()}
        return doubled

    def advance(self, moments: dict[str, Real]) -> dict[str, Real]:
        """Propagate the moments by one step."""
        return {
            name: self.unit * x + _dot(self.rows[name,], _with_products(self.rows[name,], moments))
            for name, x in moments.items()
        }


def propagate(
    rows: Mapping[str, NumericRow], initial: dict[str, Real], times: Column, end: Real
) -> dict[str, Column]:
    """Return each moment at each time up to `end`."""
    generator = _lifted(rows)
    terms = _count_terms()
    spacing, even = _spacing(times, end)
    uneven = where(even, 0.0, 1.0)

    def steps_to(time: Real) -> Real:
        return uneven * floor(detached(time) / _LONGEST_STEP + 0.5)

    def use_and_square(
        _: Real, carry: tuple[_Power, dict[str, Column]]
    ) -> tuple[_Power, dict[str, Column]]:
        power, moments = carry

        def use(k: Real) -> dict[str, Real]:
            digits = floor(steps_to(at(times, k)) * (_LONGEST_STEP / power.step))
            return when(digits != 2 * floor(digits / 2), power.advance, at(moments, k))

        return power.squared(), at_each_time(use)

    # One of the two loops over the powers is empty.
    halvings = (1 - uneven) * _binary_digits(-floor(-spacing / _LONGEST_STEP) - 1)
    step = fold(halvings, lambda _, step: step / 2, where(even, spacing, _LONGEST_STEP))
    power = _Power(step, {(x,): _short_step(generator, (x,), step, terms) for x in rows})
    remainders = at_each_time(lambda k: at(times, k) - _LONGEST_STEP * steps_to(at(times, k)))
    start = _series(generator, initial, remainders, uneven * (terms - 2))
    separate = fold(_binary_digits(steps_to(end)), use_and_square, (power, start))[1]
    power = fold(halvings, lambda _, power: power.squared(), power)

    def chain(k: Real, before: dict[str, Real]) -> tuple[dict[str, Real], dict[str, Real]]:
        now = when(even & (at(times, k) > 0), power.advance, before)
        return now, {name: where(even, x, at(separate[name], k)) for name, x in now.items()}

    return along_times(chain, initial)[1]


def propagate_to(
    rows: Mapping[str, NumericRow], initial: dict[str, Real], time: Real
) -> dict[str, Real]:
    """Return the moments at one time, which may differ between members and has no derivatives."""
    generator = _lifted(rows)
    step = repeat(lambda step: step > _LONGEST_STEP, lambda step: step / 2, time)
    power = _Power(step, {(x,): _short_step(generator, (x,), step, _count_terms()) for x in rows})
    return repeat(lambda power: power.step < time, _Power.squared, power).advance(initial)


def near(
    rows: Mapping[str, NumericRow], moments: dict[str, Real], order: int
) -> Callable[[Real], dict[str, Real]]:
    """Return the Taylor polynomial of this order in the time that passes after these moments."""
    generator = _lifted(rows)
    vectors = [_with_products(generator, moments)]
    for n in range(order):
        vectors.append({i: _dot(row, vectors[-1]) / (n + 1) for i, row in generator.items()})
    return lambda lapse: {
        name: total(vector[name,] * lapse**n for n, vector in enumerate(vectors))
        for name in moments
    }


def _count_terms() -> int:
    """Return the number of terms with which the series of a short step reaches rounding error."""
    return 13 if epsilon() < 1e-10 else 7


def _spacing(times: Column, end: Real) -> tuple[Real, Flag]:
    """Return the spacing Δ, and whether the times are 0, Δ, 2Δ… or Δ, 2Δ…."""
    if levels_of(times):  # a chain cannot tell how each result depends on its own time
        return 0.0, False
    skipped = peak(at_each_time(lambda k: where((k == 0) & (at(times, k) > 0), 1.0, 0.0)))
    spacing = end / maximum(peak(at_each_time(lambda k: k + skipped)), 1.0)

    def is_off(k: Real) -> Real:
        time = at(times, k)
        return where(abs(time - (k + skipped) * spacing) <= 4 * epsilon() * time, 0.0, 1.0)

    return spacing, peak(at_each_time(is_off)) == 0


def _binary_digits(n: Real) -> Real:
    """Return the number of binary digits of a non-negative integer."""
    return floor(log(maximum(n, 0.5)) / math.log(2) + 1.001)


def _lifted(rows: Mapping[str, NumericRow]) -> Sparse:
    """Build the generator K of the moments and their products, by the product rule."""
    generator: Sparse = {}
    unknowns: list[Monomial] = [(name,) for name in rows]
    for unknown in unknowns:  # the list grows until it closes
        generator[unknown] = row = {unknown: 0.0}
        for i, factor in enumerate(unknown):
            for monomial, coefficient in rows[factor].items():
                column = tuple(sorted(unknown[:i] + monomial + unknown[i + 1 :]))
                row[column] = row.get(column, 0.0) + coefficient
                if column not in unknowns:
                    unknowns.append(column)
    return generator


def _short_step(generator: Sparse, i: Monomial, step: Real, terms: int) -> NumericRow:
    """Compute row i of exp(K·step) - 1 from its Taylor series, by Horner's rule."""

    def add_term(k: Real, row: NumericRow) -> NumericRow:
        factor = step / (terms - k)
        return {j: factor * x for j, x in _times(row | {i: row[i] + 1}, generator).items()}

    zero = {i: 0.0}
    while (filled := {j: 0.0 for k in zero for j in generator[k]}) != zero:
        zero = filled
    return fold(terms - 1, lambda k, row: add_term(k + 1, row), add_term(0.0, zero))


def _series(
    generator: Sparse, initial: Mapping[str, Real], durations: Column, terms: Real
) -> dict[str, Column]:
    """Compute exp(Kδ)z for each duration δ from its Taylor series, sharing the vectors Kⁿz."""

    def add_term(n: Real, carry: tuple[NumericRow, PyTree]) -> tuple[NumericRow, PyTree]:
        vector, columns = carry
        vector = {i: _dot(row, vector) for i, row in generator.items()}

        def extended(k: Real) -> tuple[Real, dict[str, Real]]:
            weight, moments = at(columns, k)
            weight *= at(durations, k) * (1 / (n + 1))
            return weight, {name: x + weight * vector[name,] for name, x in moments.items()}

        return vector, at_each_time(extended)

    start = _with_products(generator, initial), at_each_time(lambda _: (1.0, dict(initial)))
    return fold(terms, add_term, start)[1][1]


def _with_products(unknowns: Mapping[Monomial, object], moments: Mapping[str, Real]) -> NumericRow:
    """Evaluate each unknown, which is a product of moments."""
    return {unknown: product(moments[name] for name in unknown) for unknown in unknowns}


def _dot(row: NumericRow, vector: NumericRow) -> Real:
    return total(x * vector[j] for j, x in row.items())


def _times(row: NumericRow, matrix: Sparse) -> NumericRow:
    product_row: NumericRow = {}
    for k, x in row.items():
        for j, y in matrix[k].items():
            product_row[j] = product_row.get(j, 0.0) + x * y
    return product_row
