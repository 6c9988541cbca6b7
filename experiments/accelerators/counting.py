"""Kernel launches and bytes moved, counted from the text of a compiled program."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$", re.M)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class Cost(NamedTuple):
    """Each kernel is taken to write its results, and to read its operands or their slices."""

    launches: int
    bytes: int
    # One turn of each loop of unknown length and each branch, with all that is inside them.
    apart: list[int]
    # Of the launches, the plain copies: inputs that are returned, and their constant derivatives.
    copies: int = 0


def count(text: str) -> Cost:
    """The cost of the entry computation. A loop of known length counts that many times."""
    result = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in result}
    return _total(_costs(bodies, next(name for entry, name, _ in result if entry)))


def _total(costs: Iterator[Cost]) -> Cost:
    launches, moved, apart, copies = zip(Cost(0, 0, []), *costs, strict=True)
    return Cost(sum(launches), sum(moved), [x for each in apart for x in each], sum(copies))


def _costs(bodies: dict[str, str], name: str) -> Iterator[Cost]:
    instructions = _INSTRUCTION.findall(bodies[name])
    sizes = {result: _size(shape) for result, shape, *_ in instructions}
    returned = re.findall(r"%([\w.-]+)", instructions[-1][3])
    for result, _, op, operands, rest in instructions:
        if op in _FREE or op.endswith("-done") or _is_prefetch(op, rest):
            continue
        if op not in ("while", "conditional", "call"):
            used = set(re.findall(r"%([\w.-]+)", operands))
            read = sum(sizes[x] for x in used) - _unread(bodies, op, rest)
            # The GPU's kernels write each result once. What counts is XLA's traffic around them.
            moved = 0 if "__gpu$xla.gpu.ptx" in rest else sizes[result] + read
            is_copy = op == "copy" or (op == "broadcast" and result in returned)
            yield Cost(1, moved, [], copies=int(is_copy))
            continue
        called = [x for x in re.findall(r"%([\w.-]+)", rest) if x in bodies]
        inner = _total(cost for x in called for cost in _costs(bodies, x))
        trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
        if trips or op == "call":
            times = int(trips[1]) if trips else 1
            yield Cost(times * inner.launches, times * inner.bytes, inner.apart)
        else:
            yield Cost(0, 0, [inner.launches + sum(inner.apart)])


def _is_prefetch(op: str, rest: str) -> bool:
    """Whether an instruction only brings an operand into a TPU's fast memory ahead of its use."""
    return op in ("copy-start", "slice-start") or 'custom_call_target="ConcatBitcast"' in rest


def _unread(bodies: dict[str, str], op: str, rest: str) -> int:
    """The bytes that a fusion skips, in operands of which it only takes slices."""
    inside = (
        _INSTRUCTION.findall(bodies[re.findall(r"calls=%([\w.-]+)", rest)[0]])
        if op == "fusion"
        else []
    )
    skipped = 0
    for name, shape, *_ in (x for x in inside if x[2] == "parameter"):
        users = [x for x in inside if name in re.findall(r"%([\w.-]+)", x[3])]
        if all(x[2] in ("slice", "dynamic-slice") for x in users):
            skipped += max(_size(shape) - sum(_size(x[1]) for x in users), 0)
    return skipped


def _size(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, lengths.split(","))))
        for bits, lengths in _ARRAY.findall(shape)
    )
