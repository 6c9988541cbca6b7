"""Which values are worth keeping in memory.

XLA gives each of its loops one result, and would compute a shared term again in every one of them.
On long formulas that multiplies the time to compile and to run by ten.
"""

from functools import lru_cache

from ..program import Program
from ..symbols import Region, Symbol

_CHEAP = {"add", "subtract", "multiply", "negative", "absolute", "where"}
# The operations behind a value that is used more than once; where it has one for each time, more.
_WORTH_KEEPING = {False: 10, True: 30}


@lru_cache(256)
def worth_keeping(program: Program) -> set[str]:
    """The names of those that cost much and are used often, or are used at every time."""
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
                if cost >= _WORTH_KEEPING[at_all_times] and program.uses[node.name] > 1:
                    kept.add(node.name)
                else:
                    costs[node.name] = cost
            elif body := getattr(node.details, "body", None):
                visit(body, node.op == "for" and not node.details.carried)

    visit(program.body, False)
    return kept


def _is_cheap(x: Symbol) -> bool:
    return x.op in _CHEAP and x.kind == "real"
