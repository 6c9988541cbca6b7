"""Evaluation of a program with JAX operations, on arrays that hold one block of members."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...core.arithmetic import apply
from ...core.checks import Values
from ...core.polynomial import total
from ..kernel import Results
from ..tracing.foreign import Foreign
from ..tracing.loops import Loop, Stages
from ..tracing.program import Program
from ..tracing.symbols import Atom, Region, Symbol, kind_of
from .keeping import keeper

Known = dict[str, Values]  # the value of each symbol, by name

_PRIMITIVES: dict[str, Callable[..., Values]] = {
    "add": lax.add,
    "subtract": lax.sub,
    "multiply": lax.mul,
    "divide": lax.div,
    "negative": lax.neg,
    "absolute": lax.abs,
    "sqrt": lax.sqrt,
    "exp": lax.exp,
    "log": lax.log,
    "sin": lax.sin,
    "cos": lax.cos,
    "floor": lax.floor,
    "less": lax.lt,
    "less_equal": lax.le,
    "equal": lax.eq,
    "not_equal": lax.ne,
    "logical_and": lax.bitwise_and,
    "logical_or": lax.bitwise_or,
    "logical_not": lax.bitwise_not,
    "last": lambda column: column[..., -1],
    "horizon": lambda times: times[-1],
    **{name: partial(apply, name) for name in ("size", "take", "searchsorted")},
    "unit": lambda like, k: (np.arange(like.size).reshape(like.shape) == k).astype(like.dtype),
    "peak": lambda column: column.max(-1),
}
ACTIVE = "active"  # the members that the enclosing loops still work on


def evaluate(
    program: Program,
    platform: str,
    members: Sequence[jax.Array],
    shared: Sequence[jax.Array],
    choices: Sequence[jax.Array],
) -> tuple[list[Results], jax.Array]:
    """Evaluate one pass, and return its results and the fallback flags."""
    keep = keeper(program, platform, members[0])
    block = Block(program, members[0].shape, program.count_times(shared), keep)
    symbols = (*program.members, *program.shared, *program.choices)
    inputs = (*(x.astype(program.dtype) for x in members), *shared, *choices)
    known = block.run(program.body.nodes, _bound({ACTIVE: np.True_}, symbols, inputs))
    outputs = program.results, program.needs_fallback
    return jax.tree.map(lambda x: block.wide(block.value(known, x), kind_of(x)), outputs)


def _bound(known: Known, symbols: Sequence[Symbol], values: Sequence[Values]) -> Known:
    return known | dict(zip((x.name for x in symbols), values, strict=True))


@dataclass
class Block:
    """An evaluator for one block. Shared values stay scalars, and columns have time last."""

    program: Program
    shape: tuple[int, ...]  # the members and, where all times are taken at once, those too
    times: int
    keep: Callable[[str, Values], Values]
    outside: Known = field(default_factory=dict)  # there, the values that are alike at all times

    def value(self, known: Known, x: Atom) -> Values:
        if type(x) is not Symbol:
            with np.errstate(over="ignore"):
                return np.bool_(x) if type(x) is bool else self.program.dtype.type(x)
        if x.name not in known:
            known[x.name] = self._along_times(self.outside[x.name])
        return known[x.name]

    def _along_times(self, x: Values) -> Values:
        return lax.broadcast_in_dim(x, self.shape, (0,)) if np.ndim(x) else x

    def wide(self, x: Values, kind: str = "real") -> Values:
        """Broadcast a value to one entry per member."""
        if kind == "column":
            return jnp.broadcast_to(x, (self.shape[0], self.times))
        return x if kind == "table" or np.ndim(x) else lax.broadcast(x, self.shape)

    def widened(self, known: Known, symbols: Sequence[Atom]) -> list[Values]:
        return [self.wide(self.value(known, x), kind_of(x)) for x in symbols]

    def run(self, nodes: list[Symbol], known: Known) -> Known:
        """Evaluate the live nodes of a list, add their values to `known`, and return it."""
        nodes = self.program.needed(nodes)
        for node in nodes:
            if node.name not in known:
                known[node.name] = self.keep(node.name, self._operation(known, node, nodes))
        return known

    def _operation(self, known: Known, node: Symbol, siblings: list[Symbol]) -> Values:
        match node.op:
            case "while":
                return self._while(known, node.details, *node.operands)
            case "when":
                return self._when(known, node.details, *node.operands)
            case "for":
                collected = [x for x in siblings if x.op == "collected" and x.operands[0] is node]
                return self._for(known, node.details, collected, *node.operands)
            case "stages":
                return self._stages(known, node.details, node.operands)
            case "foreign":
                return self._foreign(known, node.details, node.operands)
            case "result":
                return known[node.operands[0].name][node.details]
            case "final" | "collected":
                place = node.operands[1] if node.op == "final" else node
                return known[node.operands[0].name][place.name]
        operands = [self.value(known, x) for x in node.operands]
        if node.op != "where":
            return _PRIMITIVES[node.op](*operands)
        return self.select(*operands)

    def select(self, *operands: Values) -> Values:
        """Compute `where` on operands that may be scalars shared by all members."""
        return lax.select(*(map(self.wide, operands) if any(map(np.ndim, operands)) else operands))

    def any(self, flags: jax.Array) -> jax.Array:
        """Return whether the flag of any member is set."""
        return flags.any()

    def looping(
        self, carry: Known
    ) -> tuple[Known, Callable[[Known], Known], Callable[[Known], Known]]:
        """Return a carry in a form that a loop accepts, and the functions to and from that form."""
        return carry, dict, dict

    def _carry(self, known: Known, loop: Loop, which: int) -> Known:
        """Return the initial (`which` = 0) or the next (1) values of the carried symbols."""
        carried = self.program.needed(loop.carried)
        return _bound({}, carried, self.widened(known, [x.operands[which] for x in carried]))

    def _head(self, known: Known, loop: Loop, condition: Atom, carry: Known) -> Known:
        inside = self.run(loop.body.nodes[: loop.head], known | carry)
        wanted = lax.bitwise_and(self.value(inside, condition), known[ACTIVE])
        return inside | {ACTIVE: self.wide(wanted)}

    def _pass(self, known: Known, loop: Loop, condition: Atom, carry: Known) -> Known:
        """Run a loop body once, and update the carry of the members that meet the condition."""
        inside = self.run(loop.body.nodes, self._head(known, loop, condition, carry))
        after = self._carry(inside, loop, 1)
        return {name: self.select(inside[ACTIVE], after[name], x) for name, x in carry.items()}

    def _when(self, known: Known, loop: Loop, condition: Atom) -> Known:
        return self._pass(known, loop, condition, self._carry(known, loop, 0))

    def _while(self, known: Known, loop: Loop, condition: Atom) -> Known:
        first, pack, unpack = self.looping(self._carry(known, loop, 0))
        last = lax.while_loop(
            lambda carry: self.any(self._head(known, loop, condition, unpack(carry))[ACTIVE]),
            lambda carry: pack(self._pass(known, loop, condition, unpack(carry))),
            first,
        )
        return unpack(last)

    def _for(self, known: Known, loop: Loop, collected: list[Symbol], trips: Atom | None) -> Known:
        first, index, dtype = self._carry(known, loop, 0), loop.counter, self.program.dtype
        assert index is not None

        def body(carry: Known, entries: Known) -> tuple[Known, Known]:
            inside = self.run(loop.body.nodes, known | carry | entries)
            row = {x.name: self.wide(self.value(inside, x.operands[1])) for x in collected}
            return self._carry(inside, loop, 1), row

        if trips is not None:
            count = known[trips.name].max().astype(int) if isinstance(trips, Symbol) else int(trips)

            def step(k: jax.Array, carry: Known) -> Known:
                return body(carry, {index.name: lax.convert_element_type(k, dtype)})[0]

            return lax.fori_loop(0, count, step, first)

        reads = [x for x in self.program.needed(loop.body.nodes) if x.op == "at"]
        entries = {x.name: known[x.operands[0].name] for x in reads}
        entries[index.name] = np.arange(self.times, dtype=dtype)
        if not first:
            return self._all_times(known, loop, collected, entries)
        final, columns = lax.scan(body, first, {name: x.T for name, x in entries.items()})
        return final | {name: x.T for name, x in columns.items()}

    def _all_times(
        self, known: Known, loop: Loop, collected: list[Symbol], entries: Known
    ) -> Known:
        block = replace(self, shape=(*self.shape, self.times), outside=known)
        inside = {name: self.wide(x, "column") for name, x in entries.items()}
        block.run(loop.body.nodes, inside := inside | {ACTIVE: block._along_times(known[ACTIVE])})
        return _bound({}, collected, block.widened(inside, [x.operands[1] for x in collected]))

    def _formula(
        self, known: Known, body: Region, arguments: Sequence[Symbol], returned: Sequence[Atom]
    ) -> Callable[..., list[Values]]:
        def formula(*values: Values) -> list[Values]:
            return self.widened(self.run(body.nodes, _bound(known, arguments, values)), returned)

        return formula

    def _stages(self, known: Known, stages: Stages, returned: Sequence[Atom]) -> list[Values]:
        formula = self._formula(known, stages.body, stages.arguments, returned)
        nodes, weights = (x.astype(self.program.dtype) for x in (stages.nodes, stages.weights))

        def sums(row: np.ndarray, kept: jax.Array) -> jax.Array:
            terms = [weight * kept[j] for j, weight in enumerate(row) if weight]
            return total(terms) if terms else jnp.zeros_like(kept[0])

        # XLA fuses nothing across a branch, so each sum is computed once, and not in each use.
        branches = [partial(sums, row) for row in weights[: len(nodes)]]

        def stage(kept: jax.Array, given: tuple[Values, Values]) -> tuple[jax.Array, None]:
            k, node = given
            rates = formula(node, *lax.switch(k, branches, kept))
            # Stacked, the rates would become one loop that a CPU's compiler cannot vectorise.
            for n, x in enumerate(rates):
                corner = k, *np.array([n, *[0] * x.ndim], k.dtype)
                kept = lax.dynamic_update_slice(kept, x[None, None], corner)
            return kept, None

        kept = jnp.zeros((len(nodes), len(returned), *self.shape), nodes.dtype)
        kept = lax.scan(stage, kept, (np.arange(len(nodes)), nodes))[0]
        return [x for row in weights[len(nodes) :] for x in sums(row, kept)]

    def _foreign(self, known: Known, call: Foreign, operands: Sequence[Atom]) -> Sequence[Values]:
        given = len(operands) - call.returned
        arrays = self.widened(known, operands[:given])
        if call.body is None:
            return call.function(*arrays)
        formula = self._formula(known, call.body, call.arguments, operands[given:])
        return call.function(formula, *arrays)
