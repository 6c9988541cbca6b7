"""The twelve equations as a linear system, with products of moments as further unknowns."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

from ..model.hierarchy import FOURTH, HEATERS, SECOND, THIRD, Hierarchy, axial
from ..model.polynomial import Monomial

Entry = tuple[Monomial, Monomial]  # a row and a column
Sums = list[list[tuple[int, int]]]  # as `sparse.multiply` takes them


@dataclass(frozen=True, eq=False)
class Panel:
    """Some rows of the exponential, and the only columns in which they can be non-zero."""

    rows: tuple[str, ...]
    columns: tuple[Monomial, ...]

    def product_with(self, matrix: dict[Entry, int]) -> Sums:
        """The terms of each column of this panel times a matrix whose entries lie so."""
        return [
            [(n, matrix[i, j]) for n, i in enumerate(self.columns) if (i, j) in matrix]
            for j in self.columns
        ]


@dataclass(frozen=True, eq=False)
class Lifted:
    """dz/dτ = K z. The panels hold the rows of exp(Kτ) that belong to single moments.

    The row of a product is the product of its factors' rows, so it needs no series of its own.
    """

    hierarchy: Hierarchy
    groups: tuple[tuple[str, ...], ...]
    unknowns: tuple[Monomial, ...]  # the single moments first
    # The non-zeros of K and its whole diagonal, each as the terms of the hierarchy that it sums.
    generator: dict[Entry, list[int]]

    @property
    def moments(self) -> tuple[str, ...]:
        """The single moments, in the order of the panels."""
        return tuple(name for group in self.groups for name in group)

    @cached_property
    def panels(self) -> tuple[Panel, ...]:
        """One panel for each group of moments."""
        return tuple(Panel(g, self._reach(*((name,) for name in g))) for g in self.groups)

    @cached_property
    def in_generator(self) -> dict[Entry, int]:
        """The position of each entry of K."""
        return {entry: n for n, entry in enumerate(self.generator)}

    @cached_property
    def products(self) -> dict[Entry, list[tuple[int, int]]]:
        """Each entry in the row of a product, as pairs of positions in the first panel."""
        found: dict[Entry, list[tuple[int, int]]] = {}
        place = {entry: n for n, entry in enumerate(_entries(self.panels[0]))}
        for row in self.unknowns[len(self.moments) :]:
            left, right = row[:1], row[1:]
            for i, j in product(self._reach(left), self._reach(right)):
                pair = place[left, i], place[right, j]
                found.setdefault((row, tuple(sorted(i + j))), []).append(pair)
        return found

    @cached_property
    def in_exponential(self) -> dict[Entry, int]:
        """The position of each non-zero of exp(Kτ): the panels, flattened, then the products."""
        entries = [*(entry for panel in self.panels for entry in _entries(panel)), *self.products]
        reach = {row: self._reach(row) for row in self.unknowns}
        return {(i, j): n for n, (i, j) in enumerate(entries) if j in reach[i]}

    def _reach(self, *rows: Monomial) -> tuple[Monomial, ...]:
        """The unknowns on which `rows` depend, directly or not."""
        found = set(rows)
        while more := {column for row, column in self.generator if row in found} - found:
            found |= more
        return tuple(unknown for unknown in self.unknowns if unknown in found)


@cache
def lift(heated: bool) -> Lifted:
    """The lifted form of the axial hierarchy. Constant heating keeps it linear."""
    hierarchy = axial(heated)
    terms = [(name, monomial) for name, row in hierarchy.rows.items() for monomial in row]
    groups = ((*SECOND, *(HEATERS if heated else ())), THIRD, FOURTH)
    unknowns: list[Monomial] = [(name,) for group in groups for name in group]
    generator: dict[Entry, list[int]] = {}
    for row in unknowns:  # the list grows until it closes
        generator[row, row] = []
        for (i, factor), (n, (name, monomial)) in product(enumerate(row), enumerate(terms)):
            if name == factor:
                column = tuple(sorted(row[:i] + monomial + row[i + 1 :]))  # the product rule
                generator.setdefault((row, column), []).append(n)
                if column not in unknowns:
                    unknowns.append(column)
    return Lifted(hierarchy, groups, tuple(unknowns), generator)


def _entries(panel: Panel) -> list[Entry]:
    return [((name,), column) for column in panel.columns for name in panel.rows]
