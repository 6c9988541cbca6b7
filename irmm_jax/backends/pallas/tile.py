"""Evaluation of a program inside a Pallas kernel, overriding what Mosaic cannot compile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu as pltpu

from ...core.checks import Values
from ...core.polynomial import total
from ..tracing.loops import Loop, Stages
from ..tracing.symbols import Atom, Symbol
from ..xla.evaluation import ACTIVE, Block, Known

SHAPE = 8, 128  # of a tile: one vector register


@dataclass(kw_only=True)
class Tile(Block):
    """An evaluator in which every value fills a tile. Tables and times are in scalar memory.

    The kernel covers `length` times from `first_time`. A program that reads back its columns from
    `work` treats those times as the only ones. Any other resumes from the carries in `saved`.
    """

    zero: jax.Array  # opaque to Mosaic, since a constant would give a carry another layout
    first_time: jax.Array
    length: jax.Array
    put: Callable[[int, jax.Array, jax.Array], None]  # takes an output, its entry and the time
    tableaus: dict[int, Values]  # by the `id` of each `Stages`
    work: dict[str, Values]
    saved: dict[str, Values]
    keep: Callable[[str, Values], Values] = lambda _, x: x
    _indices: dict[str, jax.Array] = field(default_factory=dict)

    def wide(self, x: Values, kind: str = "real") -> Values:
        if np.ndim(x):
            return x
        return self.zero == (0 if x else 1) if kind == "flag" else self.zero + x

    def value(self, known: Known, x: Atom) -> Values:
        return self.wide(x, "flag") if type(x) is bool else super().value(known, x)

    def any(self, flags: jax.Array) -> jax.Array:
        return jnp.max(self._real(flags)) > 0

    def _real(self, x: jax.Array) -> jax.Array:
        return lax.select(x, self.zero + 1, self.zero) if x.dtype == bool else x

    def select(self, *operands: Values) -> Values:
        condition, yes, no = operands
        if yes.dtype == bool:
            return (condition & yes) | (~condition & no)
        return lax.select(condition, self.wide(yes), self.wide(no))

    def looping(
        self, carry: Known
    ) -> tuple[Known, Callable[[Known], Known], Callable[[Known], Known]]:
        """Encode flags as 0 or 1, since Mosaic cannot carry booleans through a loop or a branch."""

        def pack(carry: Known) -> Known:
            return {name: self._real(x) + self.zero for name, x in carry.items()}

        def unpack(packed: Known) -> Known:
            return {name: x > 0 if carry[name].dtype == bool else x for name, x in packed.items()}

        return pack(carry), pack, unpack

    def _operation(self, known: Known, node: Symbol, siblings: list[Symbol]) -> Values:
        source, is_local = node.operands[0], self.program.reads_columns_back
        start, count = (self.first_time, self.length) if is_local else (0, self.times)
        match node.op:
            case "at" if source.op != "argument":
                return known[source.name][self._indices[node.operands[1].name]]
            case "at":
                return self.wide(
                    known[source.name][self.first_time + self._indices[node.operands[1].name]]
                )
            case "last" if source.op != "argument":
                return known[source.name][self.length - 1]
            case "last" | "horizon":
                return self.wide(
                    known[source.name][start + count - 1 if node.op == "last" else self.times - 1]
                )
            case "spacing":
                ends = (self.wide(known[source.name][k]) for k in (start + count - 1, start))
                return (next(ends) - next(ends)) / self._number(count - 1)
            case "size":
                return self._number(known[source.name].shape[0])
            case "take" | "searchsorted":
                look_up = self._take if node.op == "take" else self._search
                return look_up(known[source.name], self.wide(self.value(known, node.operands[1])))
        return super()._operation(known, node, siblings)

    def _number(self, k: jax.Array | int) -> jax.Array:
        return jnp.full(SHAPE, k, jnp.int32).astype(self.zero.dtype) + self.zero

    def _take(self, table: Values, index: jax.Array) -> jax.Array:
        """Look up table entries by a loop over the range of indices, since a TPU cannot gather."""
        index = jnp.minimum(jnp.where(index > 0, index, 0), table.shape[0] - 1)
        low, high = (f(index).astype(jnp.int32) for f in (jnp.min, jnp.max))
        return lax.fori_loop(
            low, high + 1, lambda k, x: jnp.where(index >= self._number(k), table[k], x), self.zero
        )

    def _search(self, table: Values, x: jax.Array) -> jax.Array:
        def count_below(limit: jax.Array) -> jax.Array:
            def halve(ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                is_below = table[middle := (ends[0] + ends[1]) >> 1] <= limit
                return lax.select(is_below, middle + 1, ends[0]), lax.select(
                    is_below, ends[1], middle
                )

            return lax.while_loop(
                lambda ends: ends[0] < ends[1], halve, (jnp.int32(0), jnp.int32(table.shape[0]))
            )[0]

        low = count_below(jnp.min(jnp.where(x == x, x, np.inf)))
        high = count_below(jnp.max(jnp.where(x == x, x, -np.inf)))
        count = lax.fori_loop(
            low, high, lambda k, n: n + self._real(table[k] <= x), self._number(low)
        )
        return jnp.where(x == x, count, table.shape[0])

    def _when(self, known: Known, loop: Loop, condition: Atom) -> Known:
        carry = self._carry(known, loop, 0)
        first, pack, unpack = self.looping(carry)
        is_wanted = self.any(self._head(known, loop, condition, carry)[ACTIVE])
        return unpack(
            lax.cond(
                is_wanted, lambda: pack(self._pass(known, loop, condition, carry)), lambda: first
            )
        )

    def _carry(self, known: Known, loop: Loop, which: int) -> Known:
        """Return the carried scalars. Carried columns are copied into the work buffers instead."""
        carried = self.program.needed(loop.carried)
        if columns := [x for x in carried if x.kind == "column"]:
            rows = [known[x.operands[which].name][...] for x in columns]
            for x, column_rows in zip(columns, rows, strict=True):
                self.work[x.name][...] = column_rows
        return {
            x.name: self.wide(self.value(known, x.operands[which]))
            for x in carried
            if x.kind != "column"
        }

    def _for(self, known: Known, loop: Loop, collected: list[Symbol], trips: Atom | None) -> Known:
        first, pack, unpack = self.looping(self._carry(known, loop, 0))
        index, outputs = loop.counter, self.program.outputs
        assert index is not None
        offset = self.first_time if trips is None and not self.program.reads_columns_back else 0

        def body(k: jax.Array, carry: Known) -> Known:
            self._indices[index.name] = k
            inside = known | self.work | unpack(carry) | {index.name: self._number(offset + k)}
            self.run(loop.body.nodes, inside)
            for x in collected:
                entry = self.wide(self.value(inside, x.operands[1]))
                if x.name in self.work:
                    self.work[x.name][k] = entry
                for n in (n for n, output in enumerate(outputs) if output is x):
                    self.put(n, entry, k)
            return pack(self._carry(inside, loop, 1))

        count = (
            self.length
            if trips is None
            else jnp.max(self.wide(self.value(known, trips))).astype(jnp.int32)
        )
        resumed = first.keys() & self.saved.keys()
        first |= {x: jnp.where(self.first_time > 0, self.saved[x][...], first[x]) for x in resumed}
        last = lax.fori_loop(jnp.int32(0), count, body, first)
        for name in resumed:
            self.saved[name][...] = last[name]
        return unpack(last) | self.work | {x.name: self.work.get(x.name) for x in collected}

    def _stages(self, known: Known, stages: Stages, returned: Sequence[Atom]) -> list[Values]:
        formula = self._formula(known, stages.body, stages.arguments, returned)
        tableau, count = self.tableaus[id(stages)], len(stages.nodes)

        def with_buffer(slopes: Values) -> list[jax.Array]:
            def stage(k: jax.Array, _: None) -> None:
                zeros = jnp.stack([self.zero] * len(returned))
                sums = lax.fori_loop(
                    jnp.int32(0), k, lambda j, x: x + tableau[k, j] * slopes[j], zeros
                )
                slopes[k] = jnp.stack(
                    formula(self.wide(tableau[k, count]), *(sums[n] for n in range(len(returned))))
                )

            lax.fori_loop(jnp.int32(0), jnp.int32(count), stage, None)
            rows = stages.weights[count:].astype(self.zero.dtype)
            sums = [
                total(weight * slopes[j] for j, weight in enumerate(row) if weight) for row in rows
            ]
            return [x[n] for x in sums for n in range(len(returned))]

        return pl.run_scoped(
            with_buffer, pltpu.VMEM((count, len(returned), *SHAPE), self.zero.dtype)
        )
