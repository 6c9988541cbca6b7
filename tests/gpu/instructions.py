"""Counts the float instructions that the GPU's kernels execute, on the stand-in.

    python -m tests.gpu.instructions

A warp is charged for its most expensive thread, which is a lower bound on what a card executes.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.gpu import stand_in

_CODE = """
import jax, irmm_jax as irmm
from experiments.benchmark.problem import TIMES, columns, ensemble
jax.config.update("jax_enable_x64", {is_double})
gas, state = ensemble({members})
jax.block_until_ready({call})
"""
_RELAX = "irmm.relax(gas, state, TIMES, backend='ptx'{})"
# The call, whether it is in float64, and its number of passes.
CASES = {
    "float64": (_RELAX.format(""), True, 1),
    "float32": (_RELAX.format(""), False, 1),
    "Jacobian": (
        "irmm.sensitivity(points=columns(gas, state), times=TIMES, backend='ptx')",
        True,
        3,
    ),
    "heated": (_RELAX.format(", heating=irmm.Heating(0.2, 0.05), clock='physical'"), True, 1),
}


class Counts(NamedTuple):
    """Instructions for each member and pass, summed over the kernels, and each kernel's frame."""

    by_threads: float
    by_warps: float
    frames: list[int]


def recorded(code, **settings):
    """Runs the code, and gives the pairs of numbers that the stand-in noted, by their kind."""
    with tempfile.TemporaryDirectory() as folder:
        (log := Path(folder, "counts")).touch()
        done = stand_in.run(["-c", code], capture_output=True, STAND_IN_COUNTS=log, **settings)
        assert done.returncode == 0, done.stderr[-4000:]
        notes = {}
        for kind, *numbers in map(str.split, log.read_text().splitlines()):
            notes.setdefault(kind, []).append(list(map(int, numbers)))
    return notes


def count(case, members=8192):
    """Counts one case on the benchmark's ensemble. The frames are those of `ptxas` for an H100."""
    call, is_double, passes = CASES[case]
    code = _CODE.format(call=call, is_double=is_double, members=members)
    notes = recorded(code, STAND_IN_PTXAS=stand_in.ASSEMBLER, STAND_IN_MAJOR=9)
    totals = (sum(x) / (members * passes) for x in zip(*notes["instructions"], strict=True))
    return Counts(*totals, [frame for frame, _ in notes["frame"]])


if __name__ == "__main__":
    print("| `relax` | mean thread | mean warp | stack frames, bytes |\n| --- | --- | --- | --- |")
    for name in CASES:
        x = count(name)
        frames = " and ".join(f"{frame:,}" for frame in x.frames)
        print(f"| {name} | {x.by_threads:,.0f} | {x.by_warps:,.0f} | {frames} |", flush=True)
