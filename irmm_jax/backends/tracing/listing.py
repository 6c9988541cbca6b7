"""A textual listing of a traced program, for debugging."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import jax

from .symbols import Region, Symbol

if TYPE_CHECKING:
    from .program import Program


def listing(program: "Program") -> str:
    """Format the inputs, the live operations and the results of a program, one per line.

    The body of a loop is indented. A "carried" value has its first and its next value as operands.
    """
    inputs = {"member": program.members, "shared": program.shared, "choice": program.choices}
    lines = [f"{role} {_names(symbols)}" for role, symbols in inputs.items() if symbols]
    lines += _operations(program, program.body)
    for part, results in enumerate(program.results):
        for path, x in jax.tree.leaves_with_path(results):
            derivative = f"derivative {part} of " if part else ""
            lines.append(f"{derivative}{jax.tree_util.keystr(path, simple=True)} is {_names([x])}")
    return "\n".join(lines)


def _operations(program: "Program", region: Region) -> Iterator[str]:
    for node in program.needed(region.nodes):
        if node.op == "argument" and not region.depth:
            continue
        place = [node.details] if node.op == "result" else []
        operands = [x for x in (*node.operands, *place) if x is not None]
        yield f"{'    ' * region.depth}{node.name} = {node.op} {_names(operands)}".rstrip()
        if body := getattr(node.details, "body", None):
            yield from _operations(program, body)


def _names(operands: Iterable[object]) -> str:
    return ", ".join(x.name if type(x) is Symbol else repr(x) for x in operands)
