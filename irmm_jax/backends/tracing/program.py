"""Tracing a kernel and its derivatives into a program that every back end can run."""

import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ...core.arithmetic import Real, float_type, where
from ...core.checks import Values
from ...core.polynomial import total
from ...core.pytrees import PyTree
from ..host.progress import stage
from ..kernel import Direction, Shared, Work
from .duals import dual, new_level, parts
from .listing import listing
from .loops import as_column
from .symbols import Atom, Region, Symbol, constant, kind_of, tracing_region

NEEDS_FALLBACK, STATUS = "needs_fallback", "status"


@dataclass(frozen=True, eq=False)
class Program:
    """The traced program for one pass over one member."""

    dtype: np.dtype
    body: Region
    members: list[Symbol]
    shared: list[Symbol]
    choices: list[Symbol]  # for each order, the number of the direction that the pass takes
    results: list[dict[str, PyTree]]  # for each part, with symbols and constants as leaves
    needs_fallback: Atom  # 1 for a member that is left to the fallback, else 0

    @cached_property
    def outputs(self) -> list[Atom]:
        """Every leaf of the results, then the fallback flag."""
        return [*jax.tree.leaves(self.results), self.needs_fallback]

    @cached_property
    def uses(self) -> dict[str, int]:
        """The number of uses of each live symbol, by name."""
        counts: dict[str, int] = {}
        pending = list(self.outputs)
        while pending:
            if type(x := pending.pop()) is Symbol:
                counts[x.name] = counts.get(x.name, 0) + 1
                if counts[x.name] == 1:
                    pending += x.operands
        return counts

    def needed(self, nodes: list[Symbol]) -> list[Symbol]:
        """Filter a list of nodes down to those on which the outputs depend."""
        uses = self.uses
        return [node for node in nodes if node.name in uses]

    @cached_property
    def needs_jax(self) -> str | None:
        """The reason why only XLA can run the program, or None if it calls no JAX function."""
        return next((x.details.reason for x in self.all_nodes() if x.op == "foreign"), None)

    @cached_property
    def reads_columns_back(self) -> bool:
        """Whether the program reads columns that it computed, and so must buffer them."""
        reads = (x for x in self.all_nodes() if x.op in ("at", "last"))
        return any(x.operands[0].op != "argument" for x in reads)

    def all_nodes(self) -> Iterator[Symbol]:
        """Yield the nodes on which the outputs depend, including those inside loops."""
        pending = [self.body]
        while pending:
            for node in self.needed(pending.pop().nodes):
                yield node
                pending += filter(None, [getattr(node.details, "body", None)])

    def count_times(self, shared: Sequence[Values]) -> int:
        """Return the number of output times, given the values of the shared inputs."""
        return shared[0].shape[0] if shared and self.shared[0].kind == "column" else 0


def program_for(work: Work, members: PyTree, shared: Shared, sequential: bool) -> Program:
    """Return the cached program for inputs of this structure, in the working precision.

    `sequential` is for a back end that takes one time after another, not all at once.
    """
    trees = jax.tree.structure(members), jax.tree.structure(shared)
    return trace_kernel(work, *trees, float_type(), sequential)


@lru_cache(256)
def trace_kernel(
    work: Work, member_tree: PyTreeDef, shared_tree: PyTreeDef, dtype: np.dtype, sequential: bool
) -> Program:
    """Trace a kernel by evaluating it once on symbols, or on dual numbers of symbols."""
    timed = shared_tree.unflatten(range(shared_tree.num_leaves)).times is not None
    with tracing_region(False, sequential) as body, stage("compiling"):
        members = [Symbol("argument") for _ in range(member_tree.num_leaves)]
        shared = [
            Symbol("argument", kind="column" if timed and n == 0 else "table")
            for n in range(shared_tree.num_leaves)
        ]
        choices = [Symbol("argument") for _ in work.orders]
        levels = [new_level() for _ in work.orders]

        inputs: dict[bool, list[Real]] = {False: list(members), True: list(shared)}
        for directions, choice, level in zip(work.orders, choices, levels, strict=True):
            for (is_shared, leaf), seed in _seeds(directions, choice, shared).items():
                inputs[is_shared][leaf] = dual(inputs[is_shared][leaf], seed, level)
        traced_results = work.kernel(
            shared_tree.unflatten(inputs[True]), member_tree.unflatten(inputs[False])
        )

        traced_results = {
            name: x for name, x in traced_results.items() if name not in work.unwanted
        }
        needs_fallback = constant(where(traced_results.pop(NEEDS_FALLBACK, False), 1.0, 0.0))
        status = {STATUS: constant(traced_results.pop(STATUS))}
        results = [
            jax.tree.map(partial(_part, levels, n), traced_results) | ({} if n else status)
            for n in range(2 ** len(levels))
        ]
    program = Program(dtype, body, members, shared, choices, results, needs_fallback)
    _require_common_counts(program)
    if os.environ.get("IRMM_PRINT_PROGRAMS"):
        print(f"# {type(work.kernel).__name__}", listing(program), sep="\n", file=sys.stderr)
    return program


def _require_common_counts(program: Program) -> None:
    """Raise `ValueError` if the count of a `fold` could differ between members or passes."""
    loops = [x for x in program.all_nodes() if x.op in ("for", "while", "when")]
    # A carried value also depends on how often its loop has run.
    owners = {carried.name: x for x in loops for carried in x.details.carried}
    varying, seen = {x.name for x in (*program.members, *program.choices)}, set()
    pending = [x.operands[0] for x in loops if x.op == "for"]
    while pending:
        if type(x := pending.pop()) is Symbol and x.name not in seen:
            if x.name in varying:
                raise ValueError("the count of `fold` depends on a member's inputs; use `repeat`")
            seen.add(x.name)
            pending += [*x.operands, owners.get(x.name)]


def _part(levels: list[int], n: int, x: Real) -> Atom:
    pieces = parts(x, levels)
    return as_column(pieces[n]) if kind_of(pieces[0]) == "column" else constant(pieces[n])


def _seeds(
    directions: tuple[Direction, ...], choice: Symbol, shared: list[Symbol]
) -> dict[tuple[bool, int], Real]:
    """Return each varying input's tangent: 1 in the pass that takes its direction, else 0."""
    indices: dict[tuple[bool, int], list[int]] = {}
    for k, direction in enumerate(directions):
        indices.setdefault((direction.shared, direction.leaf), []).append(k)
    seeds = {}
    for (is_shared, leaf), ks in indices.items():
        if directions[ks[0]].element is None:
            seeds[is_shared, leaf] = total(where(choice == k, 1.0, 0.0) for k in ks)
        else:  # the elements of an array have directions one after another
            seeds[True, leaf] = Symbol("unit", (shared[leaf], choice - ks[0]), "table")
    return seeds
