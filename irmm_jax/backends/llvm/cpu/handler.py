"""Machine code inside `jit`, through XLA's foreign function interface.

XLA hands over its own buffers, so nothing is copied. The program names its task by a digest, and
holds no Python callback, which would keep JAX from caching it on disk.
"""

import atexit
import ctypes
import hashlib
import math
import time
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np

from ...host.arrays import ask_for_huge_pages
from ...host.threads import outside_transformations
from .. import machine
from ..layout import Layout
from . import plan
from .entry import SERVER, entry_module

_TARGET = "irmm_ensemble"
_WORTH_HUGE_PAGES = 2**22  # bytes


class _Task(NamedTuple):
    """One custom call in a compiled program."""

    run: Callable[[list[int]], None]  # takes the addresses of the inputs, then of the results
    inputs: int
    result_bytes: list[int]


_tasks: dict[int, _Task] = {}  # by digest, for as long as the process lives
_messages: deque[ctypes.Array] = deque(maxlen=1024)  # XLA reads one just after Python has returned
_server = ctypes.c_void_p()  # the address of `_serve`; null once the process is ending
_callers = ctypes.c_int64()  # the threads that are inside `_serve`, or waiting to enter it
_lock = Lock()


class _Recipe:
    """A plan that a compiled program runs. It does not keep the plan's machine code alive.

    JAX does not say when it drops a program, so a task is never removed. If the cache of plans has
    dropped this one when the program runs again, it is compiled anew.
    """

    def __init__(self, prepared: plan.Plan) -> None:
        self._plan = weakref.ref(prepared)
        self._layout = replace(prepared.layout)  # a copy, without the traced program

    def __call__(self, addresses: list[int]) -> None:
        if (prepared := self._plan()) is None:
            prepared = plan.plan_for(replace(self._layout), machine.host())
            self._plan = weakref.ref(prepared)
        prepared.run(addresses)


def solve(layout: Layout, inputs: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """Compute the live result leaves, flattened over the members, by a custom call in XLA."""
    prepared, kernel = plan.plan_for(layout, machine.host()), layout.work.kernel
    sizes = (
        layout.size,
        layout.varying,
        layout.shared_sizes,
        layout.origins,
        layout.choices.tolist(),
    )
    name = f"{prepared.first.compiled.source.text}{sizes}{kernel.fallback}{kernel.is_adaptive}"
    types = [jax.ShapeDtypeStruct((layout.size, *x), layout.dtype) for x in layout.member_shapes]
    return call(name, _Recipe(prepared), inputs, types)


def call(
    name: str,
    run: Callable[[list[int]], None],
    inputs: Sequence[jax.Array],
    types: Sequence[jax.ShapeDtypeStruct],
) -> Sequence[jax.Array]:
    """Emit a custom call that passes `run` the addresses of the inputs and of the results.

    Calls with the same `name` must do the same, in every process.
    """
    with _lock:
        _register()
    digest = int.from_bytes(hashlib.sha256(name.encode()).digest()[:7])
    sizes = [math.prod(x.shape) * x.dtype.itemsize for x in types]
    _tasks[digest] = _Task(run, len(inputs), sizes)
    return jax.ffi.ffi_call(_TARGET, types)(*inputs, plan=np.uint64(digest))


@cache
def obstacle() -> str | None:
    """Return why machine code cannot run inside `jit`, or None if a trial call works."""

    def increment(addresses: list[int]) -> None:
        given, result = map(ctypes.c_int32.from_address, addresses)
        result.value = given.value + 1

    def trial() -> bool:
        like = jax.ShapeDtypeStruct((), np.int32)
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            return int(call("trial", increment, [np.int32(41)], [like])[0]) == 42  # type: ignore[list-item]

    try:
        cause = None if outside_transformations(trial) else "its structures have changed"
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
    return cause and f"JAX {jax.__version__} does not accept the package's FFI handler ({cause})"


def _serve(digest: int, buffers: Any, message: Any) -> None:
    """Execute a task. `message` holds the address of an error text, which is cleared on success."""
    try:
        if _server.value is None:
            raise InterruptedError("the process is ending")
        if (task := _tasks.get(digest)) is None:
            raise LookupError("this program was compiled by another process; use jax.export")
        addresses = buffers[: task.inputs + len(task.result_bytes)]
        if max(task.result_bytes) >= _WORTH_HUGE_PAGES:
            for address, size in zip(addresses[task.inputs :], task.result_bytes, strict=True):
                ask_for_huge_pages(address, size)
        task.run(addresses)
        message[0] = 0
    except KeyboardInterrupt:
        pass  # the handler sends it again, once it can reach the caller
    except Exception as error:
        _messages.append(text := ctypes.create_string_buffer(f"irmm: {error!r}".encode()))
        message[0] = ctypes.addressof(text)


@cache
def _register() -> tuple[object, ...]:
    """Register the handler with XLA. The returned objects must stay alive."""
    server = SERVER(_serve)
    _server.value = ctypes.cast(server, ctypes.c_void_p).value
    code = machine.load(
        entry_module(_server, _callers), machine.host(), optimised=False, keep=False
    )
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(ctypes.c_void_p(code.address)), "cpu")
    atexit.register(_close)
    return server, code


def _close() -> None:
    """Stop at exit any calls that XLA is still running, and wait until they have left Python."""
    _server.value = None
    time.sleep(0.002)  # for every core to see that
    while _callers.value:
        for running in list(plan.running):
            running.stop()
        time.sleep(0.01)
