"""What the ensemble's primitive is told, beside its operands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..kernel import Results, Shared, Work
from ..xla.blocks import MEMORY_BUDGET
from ..xla.passes import results_like


@dataclass(frozen=True)
class Task:
    """The work, who is to do it, and how to lay it out."""

    work: Work
    backend: str = "xla"
    insisted: bool = False  # whether it is an error if that back end cannot serve the platform
    memory_budget: int = MEMORY_BUDGET  # the most bytes that an accelerator's block may take
    spec: Any = None  # how the members lie on an automatic mesh, if that is known
    tree: Any = None  # of the members and what they share
    x64: bool = False
    dropped: frozenset[int] = frozenset()  # the leaves of the results that nothing reads

    def results_like(self, members: Any, shared: Shared) -> list[Results]:
        """The shapes and types of the results of one member."""
        return results_like(self.work, members, shared, sequential=self.backend != "xla")

    def kept(self, leaves: Sequence[Any]) -> list[Any]:
        """These leaves of the results, without those that nothing reads."""
        return [x for n, x in enumerate(leaves) if n not in self.dropped]
