"""The GPU's kernel in a compiled program: whether its launch fits, and what `ptxas` says."""

import re
import subprocess
import tempfile
import time
from importlib.metadata import distribution
from pathlib import Path

from irmm_jax.core.internals import PTX_CALL


def assembled(program: str, threads: int) -> dict:
    """Check the custom calls in a program's text, and assemble their kernels for three cards.

    The figures are those of the first kernel on an A100, but the time includes any fallback.
    """
    calls = [line for line in program.splitlines() if f'custom_call_target="{PTX_CALL}"' in line]
    figures = [_assembled(call, None if n else threads) for n, call in enumerate(calls)]
    return figures[0] | {"assembling": sum(x["assembling"] for x in figures)}


def _assembled(call: str, threads: int | None) -> dict:
    settings = dict(re.findall(r"(\w+) = (\d+) : i32", call))
    operands = re.search(r" custom-call\((.*?)\), custom_call_target", call)[1].count("%")
    results = re.search(r"output_indices = \[(.*?)\]", call)[1].count(":")
    escaped = re.search(r'kernel_data = "(.*?)"', call)[1]
    ptx = re.sub(r"\\([0-9A-F]{2})", lambda x: chr(int(x[1], 16)), escaped)
    parameters = re.search(r"\.entry entry\((.*?)\)", ptx, re.DOTALL)[1]
    launched = int(settings["grid_x"]) * int(settings["block_x"])
    if not (
        parameters.count(".param .u64") == parameters.count(".param") == operands + results
        and threads in (None, launched)
        and 'name = "entry"' in call
    ):
        raise ValueError(f"the launch {settings} of {operands} operands does not fit the kernel")
    return _ptxas(ptx, "sm_60") | _ptxas(ptx, "sm_90") | _ptxas(ptx, "sm_80")


def _ptxas(ptx: str, card: str) -> dict:
    ptxas = distribution("nvidia-cuda-nvcc-cu12").locate_file("nvidia/cuda_nvcc/bin/ptxas")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        line, start = [str(ptxas), "-v", f"-arch={card}", "kernel.ptx"], time.perf_counter()
        said = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "assembling": time.perf_counter() - start,
        "registers": int(re.search(r"Used (\d+) registers", said)[1]),
        "spilled": int(re.search(r"(\d+) bytes spill stores", said)[1]),
        "local": int(re.search(r"(\d+) bytes stack frame", said)[1]),
    }
