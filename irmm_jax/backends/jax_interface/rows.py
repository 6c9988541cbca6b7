"""Tables that differ between the entries of a `vmap`, as rows of one table that all share."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ...core.arithmetic import LookupTable, Number, Real, clip, floor, take, where
from ...core.pytrees import PyTree
from ..kernel import Kernel, Results, Shared, WrappingKernel
from ..tracing.duals import partwise
from ..tracing.loops import repeat
from ..tracing.symbols import kind_of


class _Bisection(NamedTuple):
    """Bounds on the number of a row's entries that do not exceed a value."""

    at_least: Real
    at_most: Real


@dataclass(frozen=True, eq=False)
class _TableRow(Number):
    """The `length` entries of a table from an `offset` on, which act as a table themselves."""

    table: LookupTable
    offset: Real
    length: int

    level = 0.5  # type: ignore[assignment]  # above symbols, and below any dual number
    kind = "table"

    def apply(self, name: str, operands: tuple[Real, ...]) -> Real:
        if name == "size":
            return float(self.length)
        x = operands[1]
        if name == "take":
            return take(self.table, self.offset + clip(x, 0.0, self.length - 1.0))

        def halve(bounds: _Bisection) -> _Bisection:
            middle = floor((bounds.at_least + bounds.at_most) / 2)
            is_above = take(self, middle) > x
            return _Bisection(
                where(is_above, bounds.at_least, middle + 1),
                where(is_above, middle, bounds.at_most),
            )

        first = _Bisection(0.0, float(self.length))
        return repeat(lambda bounds: bounds.at_least < bounds.at_most, halve, first).at_least


@dataclass(frozen=True)
class ByRows(WrappingKernel):
    """A kernel that gives each member its own row of some of the shared inputs.

    Its member is `(member, row)`. Its shared values are `(values, tables)`, where the tables hold
    all rows of those inputs. The inputs keep their places too, so directions keep their numbers.

    Attributes:
        lengths: the length of a row for each shared leaf, or None if all members have the same.
    """

    lengths: tuple[int | None, ...]

    def __call__(self, shared: Shared, member: PyTree) -> Results:
        member, row = member
        values, tables = shared.values
        leaves, tree = jax.tree.flatten(Shared(shared.times, values))
        remaining = iter(tables)

        def own(leaf: Real, length: int) -> Real:
            table = _TableRow(next(remaining), row * length, length)
            # The tangent of a direction is a number, or the unit vector within a row.
            return partwise(
                lambda x: x if kind_of(x) == "real" or getattr(x, "op", "") == "unit" else table,
                leaf,
            )

        leaves = [x if n is None else own(x, n) for x, n in zip(leaves, self.lengths, strict=True)]
        return self.inner(jax.tree.unflatten(tree, leaves), member)


def as_rows(kernel: Kernel, shared: Shared, is_mapped: Shared) -> tuple[ByRows, np.ndarray, Shared]:
    """Return the kernel, the row numbers and the shared inputs for inputs with a mapped axis."""
    pairs = list(zip(jax.tree.leaves(shared), jax.tree.leaves(is_mapped), strict=True))
    mapped = [x for x, has_axis in pairs if has_axis]
    lengths = tuple(x.shape[1] if has_axis else None for x, has_axis in pairs)
    times, values = jax.tree.map(lambda x, has_axis: x[0] if has_axis else x, shared, is_mapped)
    rows = np.arange(len(mapped[0]), dtype=mapped[0].dtype)
    return ByRows(kernel, lengths), rows, Shared(times, (values, [x.ravel() for x in mapped]))
