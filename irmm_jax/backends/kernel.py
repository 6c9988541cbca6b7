"""What a back end is given: a computation for one member, and the derivatives to take of it."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field, fields, is_dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import equinox as eqx
import jax

Results = dict[str, Any]  # a pytree of numbers and columns; `status` is a code


class Shared(NamedTuple):
    """What all members have in common."""

    # A result that is a column depends in each place on one time; any other result depends on the
    # last time alone.
    times: Any = None
    values: Any = None  # tables, and the arrays that JAX functions use


class Kernel:
    """A hashable computation for one member, in plain arithmetic.

    A kernel that reads back columns of its own needs work space for each time, so a back end may
    give it the times a block at a time. No time of such a kernel may depend on another.
    """

    # Another kernel with the same results, for the members that this one marks as "needs_fallback".
    fallback: "Kernel | None" = None
    # True if it chooses steps, whose number depends on the member and on the derivative taken.
    is_adaptive = False
    may_call_jax = False

    @property
    def block(self) -> int:
        """How many members XLA takes at a time on a CPU, so that they stay in its cache."""
        return 248 if self.is_adaptive else 1024

    def is_reversible(self, members: Any) -> bool:
        """Whether `pullback` is there for these members."""
        return False

    def pullback(
        self,
        backend: str,
        inputs: tuple[Any, Shared],
        moving: tuple[int, ...],
        results: Results,
        weights: Results,
    ) -> list[jax.Array]:
        """One member's gradient of Σ weights · results, for the `moving` leaves of its inputs."""
        raise NotImplementedError

    def __call__(self, shared: Shared, member: Any) -> Results:
        """The results, from pytrees of numbers. `shared.times` is a column."""
        raise NotImplementedError


_attributes: dict[Kernel, dict[str, Any]] = {}  # as they were at each kernel's first call


def require_unchanged(kernel: Kernel) -> None:
    """Raise `ValueError` if a kernel differs from an equal one whose program has been cached.

    The fields of a dataclass are part of its identity. Any other attribute is not.
    """
    compared: list[str] = (
        [x.name for x in fields(kernel) if x.compare]
        if is_dataclass(kernel) and type(kernel).__hash__ is not object.__hash__
        else []
    )
    others = {name: x for name, x in vars(kernel).items() if name not in compared}
    if others or not compared:
        if kernel not in _attributes:
            _attributes[kernel] = deepcopy(others)
        elif not eqx.tree_equal(_attributes[kernel], others):
            raise ValueError(
                f"the kernel {type(kernel).__name__} has changed since its first call, whose "
                "program is cached; make it a frozen dataclass, and build a new one for new values"
            )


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
        """This work with one more order of derivatives, along these directions."""
        return replace(self, orders=(*self.orders, directions))

    @property
    def fallback(self) -> "Work | None":
        """This work with the kernel's fallback in its place, if it has one."""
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
