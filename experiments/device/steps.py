"""One step of the report. Each finding is printed as a line of JSON."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.backends.host.devices import has_float64, in_float64
from irmm_jax.backends.jax_interface.dispatch import kernel_backend
from irmm_jax.backends.jax_interface.trial import summary_of
from irmm_jax.cli.check.trials import outcomes

from ..benchmark.measure import timed
from .cases import CASES, Case

_MOST_MEMBERS, _MOST_ON_A_CPU = 2**21, 2**15
_PEERS, _PEERS_ON_A_CPU = 2**16, 2**11  # the members for Diffrax, by default
_CHECKED = 4096  # members, against the CPU
_SHARE_OF_MEMORY = 1 / 8  # for one output, beside which lie a copy and temporary arrays


def main(step: str, members: int | None, peers: int | None) -> None:
    """Run one step on the default device."""
    device = jax.local_devices()[0]
    backend = "llvm" if device.platform == "cpu" else kernel_backend(device)
    if peers is None:
        peers = _PEERS_ON_A_CPU if device.platform == "cpu" else _PEERS
    libraries = ", ".join(f"{x} {version(x)}" for x in ("jax", "llvmlite", "diffrax"))
    _say(device=f"{device.device_kind}, by {backend}; irmm-jax {irmm.__version__}, {libraries}")
    with jax.default_device(device):
        if step == "trials":
            with jax.enable_x64(has_float64(device.platform)):
                for outcome in outcomes(backend, members or 2**16):
                    _say(trial=outcome.name, verdict=outcome.verdict, note=outcome.note)
            return
        # Diffrax comes last, since it takes the longest and matters the least.
        seconds = {}
        for name, case in CASES[step].items():
            for bits in (64, 32) if has_float64(device.platform) else (32,):
                with _attempting(name, bits):
                    size = members or _enough(case, device, bits)
                    seconds[name, bits] = _time_ours(_label(name, bits), case, size, backend)
        for (name, bits), ours in seconds.items() if peers else ():
            with _attempting(name, bits):
                _time_diffrax(_label(name, bits), CASES[step][name], peers, ours)


def _say(**finding: str) -> None:
    print(json.dumps(finding), flush=True)


def _label(name: str, bits: int) -> str:
    return f"{name}, float{bits}"


@contextmanager
def _attempting(name: str, bits: int) -> Iterator[None]:
    """Compute in this precision, and report any error."""
    try:
        with jax.enable_x64(bits == 64):
            yield
    except Exception as error:  # whatever a new device raises belongs in the report
        _say(failure=f"{_label(name, bits)}: {summary_of(error)}")


def _enough(case: Case, device: jax.Device, bits: int) -> int:
    """Return a number of members that fills the device's cores, and fits its memory."""
    if device.platform == "cpu":
        return _MOST_ON_A_CPU
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
    fitting = _SHARE_OF_MEMORY * memory / (case.numbers * bits / 8)
    return min(_MOST_MEMBERS, 2 ** int(np.log2(fitting)))


def _time_ours(label: str, case: Case, size: int, backend: str) -> float:
    """Report the time of a case beside that of a copy, and return its seconds for each member."""
    timing = timed(case.ours(size, backend), 3)
    seconds, first = timing.seconds, timing.seconds + timing.compiling
    error = _error(case, timing.result, size)
    count = sum(x.size for x in jax.tree.leaves(timing.result))
    del timing
    output = jnp.zeros(count)
    if case.ends_on_host:  # an array keeps its copy on the host, so each call needs a new one
        copy = timed(lambda: np.array(output + 1), 3).seconds
    else:
        copy = timed(partial(jax.jit(lambda x: x + 1), output), 3).seconds
    cells = f"{size:,}", f"{1e9 * seconds / size:,.2f}", f"{first:.1f}", error
    names = "members", "ns a member", "first call, s", "error", "over a copy"
    _say(case=label, **dict(zip(names, (*cells, f"{seconds / copy:,.2f}×"), strict=True)))
    return seconds / size


def _time_diffrax(label: str, case: Case, size: int, ours: float) -> None:
    timing = timed(case.theirs(size), 1)
    each = timing.seconds / size
    cells = {"Diffrax, ns": f"{1e9 * each:,.0f}", "speed-up": f"{each / ours:,.1f}×"}
    _say(case=label, **cells, **{"its error": _error(case, timing.result, size)})


def _error(case: Case, result: Any, size: int) -> str:
    """Compare the first members of a result with the CPU's, in float64."""
    with in_float64(), jax.default_device("cpu"):
        expected = jax.tree.leaves(jax.device_get(case.reference(size, min(size, _CHECKED))))
    errors = []
    for x, exact in zip(jax.tree.leaves(result), expected, strict=True):
        floor = 1e-3 if x.dtype == np.float64 else 1.0
        errors.append(np.max(abs(np.asarray(x[: len(exact)]) - exact) / (abs(exact) + floor)))
    return f"{np.max(errors):.0e}"


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
