"""Selection of the intermediate values that XLA should materialise in memory.

On a CPU, XLA gives each of its loops one result, and would compute a shared term again in each.
On long formulas that multiplies the time to compile and to run by ten.
"""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...core.checks import Values
from ..tracing.program import Program
from ..tracing.symbols import Region, Symbol

_CHEAP = {"add", "subtract", "multiply", "negative", "absolute", "where"}
# The operations behind a value that is used more than once; where it has one for each time, more.
_WORTH_KEEPING = {False: 10, True: 30}
_LARGEST_LOOP = 200  # operations; the time to compile one grows faster than its length


def keeper(program: Program, platform: str, unknown: jax.Array) -> Callable[[str, Values], Values]:
    """Return a function that materialises selected values. `unknown` has an entry per member."""
    kept = set() if platform == "gpu" else _worth_keeping(program)
    # A CPU's compiler drops barriers, but it does not repeat a division by ones that it cannot see.
    ones = jnp.where(unknown == -np.pi, 1 + (unknown != unknown), 1).astype(program.dtype)

    def keep(name: str, x: Values) -> Values:
        if name not in kept or not np.ndim(x):
            return x
        return lax.div(x, lax.broadcast_in_dim(ones, x.shape, (0,)))

    return keep


@lru_cache(256)
def _worth_keeping(program: Program) -> set[str]:
    """Return the symbols that are expensive and reused, or are read at every time."""
    kept: set[str] = set()
    costs: dict[str, int] = {}

    def visit(region: Region, at_all_times: bool) -> None:
        for node in program.needed(region.nodes):
            operands = [x for x in node.operands if type(x) is Symbol]
            if at_all_times:
                kept.update(x.name for x in operands if x.region is not region and _is_cheap(x))
            if node.op == "exp":  # or products of them would become further exponentials
                kept.add(node.name)
            elif _is_cheap(node):
                cost = 1 + sum(costs.get(x.name, 0) for x in operands)
                shared = program.uses[node.name] > 1
                if cost >= (_WORTH_KEEPING[at_all_times] if shared else _LARGEST_LOOP):
                    kept.add(node.name)
                else:
                    costs[node.name] = cost
            elif body := getattr(node.details, "body", None):
                visit(body, node.op == "for" and not node.details.carried)

    visit(program.body, False)
    return kept


def _is_cheap(x: Symbol) -> bool:
    return x.op in _CHEAP and x.kind == "real"
