"""The arrays of a call as machine code sees them: flat, and known only by their order."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...core.arithmetic import float_type
from ..kernel import Shared, Work
from ..tracing.program import Program, program_for
from ..tracing.symbols import kind_of


@dataclass(frozen=True)
class Layout:
    """A piece of work on arrays of given sizes. An input has one value for each member, or one."""

    work: Work
    tree: Any  # of the members and what they share
    dtype: np.dtype
    size: int
    varying: tuple[bool, ...]  # for each leaf of the members
    shared_sizes: tuple[int, ...]
    dropped: frozenset[int] = frozenset()  # the leaves of the results that nothing reads

    @classmethod
    def of(cls, work: Work, size: int, members: Any, shared: Shared) -> "Layout":
        """The layout for so many members."""
        leaves, tree = jax.tree.flatten((members, shared))
        count = len(leaves) - len(jax.tree.leaves(shared))
        varying = tuple([x.size != 1 for x in leaves[:count]])
        return cls(work, tree, float_type(), size, varying, tuple([x.size for x in leaves[count:]]))

    @cached_property
    def program(self) -> Program:
        """The recorded work, in the layout's precision, whichever thread asks for it."""
        with jax.enable_x64(self.dtype == np.float64):
            members, shared = self.tree.unflatten([0.0] * self.tree.num_leaves)
            return program_for(self.work, members, shared, sequential=True)

    @cached_property
    def fallback(self) -> "Layout | None":
        """The layout of the kernel's fallback, which fills the same arrays."""
        work = self.work.fallback
        return None if work is None else replace(self, work=work)

    @cached_property
    def times(self) -> int:
        """How many times there are."""
        shared = self.program.shared
        return self.shared_sizes[0] if shared and shared[0].kind == "column" else 0

    @cached_property
    def choices(self) -> np.ndarray:
        """A row for each pass, with the direction that it takes in each order."""
        passes = list(self.work.passes)
        return np.array(passes, self.dtype).reshape(len(passes), len(self.work.orders))

    @cached_property
    def results(self) -> Any:
        """The structure of the results."""
        return jax.tree.structure([self.program.results[part] for _, part in self.work.sources])

    @cached_property
    def origins(self) -> list[tuple[int, int]]:
        """For each leaf of the results that is kept, the pass and the output that fill it."""
        numbers = {choice: p for p, choice in enumerate(self.work.passes)}
        ends = np.cumsum([0, *(len(jax.tree.leaves(x)) for x in self.program.results)])
        sources = [
            (numbers[choice], n)
            for choice, part in self.work.sources
            for n in range(ends[part], ends[part + 1])
        ]
        return [x for leaf, x in enumerate(sources) if leaf not in self.dropped]

    @cached_property
    def own_shapes(self) -> list[tuple[int, ...]]:
        """For each leaf of the results that is kept, the shape of one member's."""
        outputs = self.program.outputs
        return [(self.times,) if kind_of(outputs[n]) == "column" else () for _, n in self.origins]

    @cached_property
    def result_bytes(self) -> list[int]:
        """The size of each leaf of the results that is kept."""
        return [self.size * math.prod(shape) * self.dtype.itemsize for shape in self.own_shapes]
