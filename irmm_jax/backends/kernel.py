"""What a back end is given: a computation for one member, and the derivatives to take of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import jax

Results = dict[str, Any]  # a pytree of numbers and columns; `status` is a code


class Shared(NamedTuple):
    """What all members have in common."""

    # A result that is a column depends in each place on one time; any other result depends on the
    # last time alone.
    times: Any = None
    values: Any = None  # arrays for JAX functions, which keep a kernel from LLVM


class Kernel:
    """A hashable computation for one member, in plain arithmetic."""

    # Another kernel with the same results, for the members that this one marks as "doubtful".
    fallback: "Kernel | None" = None
    # False if the steps that give the values depend on which derivative is taken.
    tangents_share_values = True
    may_call_jax = False

    @property
    def block(self) -> int:
        """How many members XLA takes at a time on a CPU."""
        return 1024

    @property
    def fallback_block(self) -> int:
        """The same where it is another's fall-back."""
        return 256

    def hurried(self) -> "Kernel":
        """One with the same results that leaves slow members to its fall-back, if there is any."""
        return self

    def is_reversible(self, members: Any) -> bool:
        """Whether `on_arrays` is there for these members."""
        return False

    def on_arrays(self, shared: Shared, member: Any, found: Results) -> Results:
        """The results once more, in a form that JAX can differentiate in reverse."""
        raise NotImplementedError

    def __call__(self, shared: Shared, member: Any) -> Results:
        """The results, from pytrees of numbers. `shared.times` is a column."""
        raise NotImplementedError


class ArrayKernel(Kernel):
    """A computation for one member on JAX's arrays, large enough to fill the lanes by itself."""

    accelerator_block = 64

    @property
    def block(self) -> int:
        return 1


class Direction(NamedTuple):
    """An input to vary: a leaf of the members or of what they share, whole or in one element."""

    leaf: int
    shared: bool = False
    element: int | None = None


@dataclass(frozen=True)
class Work:
    """A kernel, and for each order of differentiation the directions to take.

    Its results are a list. With n directions in the last order, that is n + 1 lists of the order
    below, end to end: the values, then the derivatives along each direction.
    """

    kernel: Kernel
    orders: tuple[tuple[Direction, ...], ...] = ()
    unwanted: tuple[str, ...] = ()  # results that need not be computed

    def differentiated(self, directions: tuple[Direction, ...]) -> "Work":
        """The same with one more order."""
        return replace(self, orders=(*self.orders, directions))

    def for_cpu(self, size: int) -> "Work":
        """Among many members, a slow one must not hold up those that share its vector or block."""
        return replace(self, kernel=self.kernel.hurried()) if size >= 256 else self

    @property
    def fallback(self) -> "Work | None":
        """The same for the kernel's fall-back."""
        return None if self.kernel.fallback is None else replace(self, kernel=self.kernel.fallback)

    @property
    def passes(self) -> Iterator[tuple[int, ...]]:
        """Each choice of one direction from each order. A pass gives all parts of a dual number."""
        return product(*(range(len(directions)) for directions in self.orders))

    @property
    def sources(self) -> list[tuple[tuple[int, ...], int]]:
        """The pass and the part from which each entry of the results comes."""
        entries = product(*(range(len(directions) + 1) for directions in reversed(self.orders)))
        return [
            (tuple(max(k - 1, 0) for k in ks), sum(bool(k) << n for n, k in enumerate(ks)))
            for ks in (entry[::-1] for entry in entries)
        ]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Signature:
    """The back end that gave a result. All are equal, so results of both have one structure."""

    name: str = field(compare=False)
