"""How long a fresh process with empty caches waits for its first answer."""

import json
import os
import subprocess
import sys
import tempfile
from statistics import median
from typing import Any

import numpy as np

from irmm_jax.backends.host.limits import cores

from .measure import Rows
from .peers import HAS_HEYOKA, heyoka_inputs, terms
from .problem import TIMES, columns, ensemble

_FEW, _MANY, _JACOBIAN = 1024, 102_400, 10_000


def table(_: int) -> Rows:
    """First answers"""
    yield "what", "seconds", "against heyoka", "against its compact mode"
    calls: dict[tuple, tuple] = {("sensitivity", _JACOBIAN): ()}
    for size in (_FEW, _MANY):
        calls["relax", size] = ()
        for compact in (False, True) * HAS_HEYOKA:
            calls["heyoka", size, compact] = terms(False), cores(), compact
    rounds = [{key: _wait(*key[:2], *args) for key, args in calls.items()} for _ in range(3)]
    waits = {key: median(result[key] for result in rounds) for key in calls}

    for name, size in (("relax", _FEW), ("relax", _MANY), ("sensitivity", _JACOBIAN)):
        ours, what = waits[name, size], f"`{name}`, {size:,} members"
        if not HAS_HEYOKA:
            yield what, ours, "", ""
            continue
        size = size if name == "relax" else _MANY
        theirs = (waits["heyoka", size, compact] for compact in (False, True))
        yield what, ours, *(f"{ours / x:.2f}× its {x:.2f} s for {size:,}" for x in theirs)


def _wait(name: str, size: int, *args: Any) -> float:
    with tempfile.TemporaryDirectory() as folder:
        problem = ensemble(size)
        np.savez(f"{folder}/members.npz", **columns(*problem))
        np.save(f"{folder}/times.npy", TIMES)
        for n, x in enumerate(heyoka_inputs(*problem, None) if name == "heyoka" else ()):
            np.save(f"{folder}/heyoka{n}.npy", x)
        module, given = f"{__package__}.first_call", json.dumps([folder, *args])
        line = [sys.executable, "-m", module, name, given]
        empty = os.environ | {"IRMM_CACHE_DIR": f"{folder}/cache"}
        return float(subprocess.run(line, env=empty, stdout=subprocess.PIPE, check=True).stdout)
