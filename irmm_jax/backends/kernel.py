"""Kernels, which are computations for one member, and the derivatives to take of them."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import equinox as eqx
import jax

from ..core.checks import Values
from ..core.internals import is_matching_trees
from ..core.pytrees import PyTree

Results = dict[str, PyTree]  # a pytree of numbers and columns; `status` is a code


class Shared(NamedTuple):
    """The inputs that all members have in common."""

    # Each entry of a column of results depends on its own time only. Any other result depends on
    # the last time only.
    times: Values = None
    values: PyTree = None  # tables, and the arrays that JAX functions use


class Kernel:
    """A hashable computation for one member, written in generic arithmetic.

    A kernel that reads back columns that it has computed needs a buffer entry per time, so a back
    end may pass it the times in blocks. In such a kernel, no time may depend on another.
    """

    # Another kernel with the same results, for the members that this one marks as "needs_fallback".
    fallback: "Kernel | None" = None
    # True if it chooses steps, whose number depends on the member and on the derivative taken.
    is_adaptive = False
    may_call_jax = False
    # True if it reads its shared inputs only by `take`, `size`, `searchsorted` and `at`. They may
    # then differ between members.
    takes_rows = False

    @property
    def block(self) -> int:
        """The number of members in one XLA block on a CPU, chosen to fit its cache."""
        return 248 if self.is_adaptive else 1024

    def is_reversible(self, members: PyTree) -> bool:
        """Return whether `pullback` is implemented for these members."""
        return False

    def pullback(
        self,
        backend: str,
        inputs: tuple[PyTree, Shared],
        moving: tuple[int, ...],
        weights: Results,
        order: int,
    ) -> list[jax.Array]:
        """Return one member's gradient of Σ weights · results.

        Args:
            backend: The back end for any kernel that the backward pass runs.
            inputs: The member and what is shared.
            moving: The leaves of the inputs whose gradient is wanted.
            weights: A weight for each result, which is zero where the result is not finite.
            order: The order of derivative that must be exact: 1, unless `jax.jvp` differentiates
                the gradient again.
        """
        raise NotImplementedError

    def __call__(self, shared: Shared, member: PyTree) -> Results:
        """Compute one member's results from pytrees of numbers. `shared.times` is a column."""
        raise NotImplementedError


@lru_cache(1024)  # which outlasts the caches of programs
def _first_attributes(kernel: Kernel) -> dict[str, object]:
    """Return the attributes that the first kernel equal to this one had at its first call."""
    return deepcopy(_attributes_except(kernel, _compared(kernel)))


def _compared(kernel: Kernel) -> list[str]:
    """Return the names of the attributes that are part of a kernel's identity."""
    if is_dataclass(kernel) and type(kernel).__hash__ is not object.__hash__:
        return [x.name for x in fields(kernel) if x.compare]
    return []


def _attributes_except(kernel: Kernel, names: list[str]) -> dict[str, object]:
    """Return the attributes of a kernel, without those of these names."""
    return {name: x for name, x in vars(kernel).items() if name not in names}


def require_unchanged(kernel: Kernel) -> None:
    """Raise `ValueError` if a kernel differs from an equal one whose program has been cached.

    The fields of a dataclass are part of its identity. Any other attribute is not.
    """
    compared = _compared(kernel)
    others = _attributes_except(kernel, compared)
    if (others or not compared) and not eqx.tree_equal(_first_attributes(kernel), others):
        raise ValueError(
            f"the kernel {type(kernel).__name__} has changed since its first call, whose program "
            "is cached; make it a frozen dataclass, and build a new one for new values"
        )


@dataclass(frozen=True)
class WrappingKernel(Kernel):
    """Base of the kernels that adapt the inputs or the results of an inner one."""

    inner: Kernel

    @property
    def is_adaptive(self) -> bool:  # type: ignore[override]
        return self.inner.is_adaptive

    @property
    def may_call_jax(self) -> bool:  # type: ignore[override]
        return self.inner.may_call_jax

    @property
    def takes_rows(self) -> bool:  # type: ignore[override]
        return self.inner.takes_rows


class ArrayKernel(Kernel):
    """A kernel written in JAX operations, for a member large enough to vectorise on its own."""

    accelerator_block = 64

    @property
    def block(self) -> int:
        return 1


class Direction(NamedTuple):
    """An input to differentiate by: a per-member or shared leaf, or one element of it."""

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
        """Return this work with one more order of derivatives, along these directions."""
        return replace(self, orders=(*self.orders, directions))

    @property
    def fallback(self) -> "Work | None":
        """The same work for the kernel's fallback, or None if it has none."""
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
@dataclass(frozen=True, eq=False)
class Signature:
    """The name of the back end behind a result.

    Results from different back ends have one pytree structure, so that they can be mapped together.
    Only a cache tells them apart, or else `jit` would return the name from an earlier call.
    """

    name: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signature) and (self.name == other.name or is_matching_trees())

    def __hash__(self) -> int:
        return hash(Signature)
