"""The memory layout of a call, whose arrays machine code sees as flat numbered buffers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ...core.arithmetic import float_type
from ...core.pytrees import PyTree
from ..kernel import Shared, Work
from ..tracing.program import Program, program_for
from ..tracing.symbols import kind_of


@dataclass(frozen=True)
class Layout:
    """A `Work` with the sizes of its arrays. An input has one value per member, or one in all."""

    work: Work
    tree: PyTreeDef  # of `(members, shared)`
    dtype: np.dtype
    size: int
    varying: tuple[bool, ...]  # for each leaf of the members
    shared_sizes: tuple[int, ...]
    dropped: frozenset[int] = frozenset()  # the leaves of the results that nothing reads

    @classmethod
    def of(cls, work: Work, size: int, members: PyTree, shared: Shared) -> "Layout":
        """Return the layout for `size` members with inputs like these."""
        leaves, tree = jax.tree.flatten((members, shared))
        count = len(leaves) - len(jax.tree.leaves(shared))
        varying = tuple([x.size != 1 for x in leaves[:count]])
        return cls(work, tree, float_type(), size, varying, tuple([x.size for x in leaves[count:]]))

    @cached_property
    def program(self) -> Program:
        """The traced program, in the layout's precision whatever the thread's setting."""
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
        """The number of output times."""
        shared = self.program.shared
        return self.shared_sizes[0] if shared and shared[0].kind == "column" else 0

    @cached_property
    def choices(self) -> np.ndarray:
        """A row for each pass, with the direction that it takes in each order."""
        passes = list(self.work.passes)
        return np.array(passes, self.dtype).reshape(len(passes), len(self.work.orders))

    @cached_property
    def results(self) -> PyTreeDef:
        """The structure of the results."""
        return jax.tree.structure([self.program.results[part] for _, part in self.work.sources])

    @cached_property
    def origins(self) -> list[tuple[int, int]]:
        """For each live result leaf, the pass and the program output that fill it."""
        numbers = {choice: p for p, choice in enumerate(self.work.passes)}
        ends = np.cumsum([0, *(len(jax.tree.leaves(x)) for x in self.program.results)])
        sources = [
            (numbers[choice], n)
            for choice, part in self.work.sources
            for n in range(ends[part], ends[part + 1])
        ]
        return [x for leaf, x in enumerate(sources) if leaf not in self.dropped]

    @cached_property
    def member_shapes(self) -> list[tuple[int, ...]]:
        """For each live result leaf, its shape for one member."""
        outputs = self.program.outputs
        return [(self.times,) if kind_of(outputs[n]) == "column" else () for _, n in self.origins]

    @cached_property
    def result_bytes(self) -> list[int]:
        """The size in bytes of each live result leaf."""
        return [self.size * math.prod(shape) * self.dtype.itemsize for shape in self.member_shapes]
