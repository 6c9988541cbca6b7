"""The static parameters of the ensemble primitive."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from ...core.pytrees import PyTree, Tree
from ..kernel import Results, Shared, Work
from ..xla.blocks import MEMORY_BUDGET
from ..xla.passes import results_like


@dataclass(frozen=True)
class Task:
    """Static parameters of the ensemble primitive: kernel, back end and memory budget."""

    work: Work
    backend: str = "xla"
    is_requested: bool = False  # whether it is an error if that back end cannot serve the platform
    memory_budget: int = MEMORY_BUDGET  # the most bytes that an accelerator's block may take
    spec: jax.P | None = None  # the members' sharding on an automatic mesh, if known
    tree: Any = None  # the `PyTreeDef` of `(members, shared)`, once the primitive is bound
    x64: bool = False
    dropped: frozenset[int] = frozenset()  # the leaves of the results that nothing reads

    def results_like(self, members: PyTree, shared: Shared) -> list[Results]:
        """Return the shapes and types of the results of one member."""
        return results_like(self.work, members, shared, sequential=self.backend != "xla")

    def kept(self, leaves: Sequence[Tree]) -> list[Tree]:
        """Remove the dropped entries from a list of the result leaves."""
        return [x for n, x in enumerate(leaves) if n not in self.dropped]
