"""A call inside `jit`: a handler for XLA's foreign function interface, which carries out a plan.

XLA hands over its own buffers, so nothing is copied. The program names its plan by a digest, and
holds no Python callback, which would keep JAX from caching it on disk. The offsets below are those
of `xla/ffi/api/c_api.h`, whose layout is stable.
"""

import atexit
import ctypes
import hashlib
import time
from collections.abc import Sequence
from functools import cache
from threading import Lock, get_ident
from typing import Any

import jax
import numpy as np

from ...host.arrays import ask_for_huge_pages
from .. import machine
from ..layout import Layout
from ..writer import Value, Writer
from . import plan

_TARGET = "irmm_ensemble"
_SERVE = ctypes.CFUNCTYPE(None, ctypes.c_uint64, *[ctypes.POINTER(ctypes.c_uint64)] * 2)
_STOPPED = ctypes.create_string_buffer(b"irmm's computation was interrupted")

_plans: dict[int, plan.Plan] = {}  # by digest, for as long as the process lives
_messages: list[Any] = []  # XLA reads one after Python has returned
_server = ctypes.c_void_p()  # the address of `_serve`; null once the process is ending
_serving: set[int] = set()  # the threads that are inside `_serve`
_lock = Lock()


def call(layout: Layout, inputs: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """The kept leaves of the results, with the members in a row, as part of XLA's program."""
    own = plan.plan_for(layout, machine.host())
    with _lock:
        _register()
    kernel = layout.work.kernel
    sizes = (
        layout.size,
        layout.varying,
        layout.shared_sizes,
        layout.origins,
        layout.choices.tolist(),
    )
    content = f"{own.first.compiled.source.text}{sizes}{kernel.fallback}{kernel.is_adaptive}"
    digest = int.from_bytes(hashlib.sha256(content.encode()).digest()[:7])
    _plans[digest] = own
    types = [jax.ShapeDtypeStruct((layout.size, *x), layout.dtype) for x in layout.own_shapes]
    return jax.ffi.ffi_call(_TARGET, types)(*inputs, plan=np.uint64(digest))


def _serve(digest: int, buffers: Any, message: Any) -> None:
    """Carry out a plan. `message` holds the address of an error's text until this clears it."""
    try:
        _serving.add(get_ident())
        if _server.value is None:
            raise InterruptedError("the process is ending")
        if (own := _plans.get(digest)) is None:
            raise LookupError("this program was compiled by another process; use jax.export")
        inputs, sizes = own.layout.tree.num_leaves, own.layout.result_bytes
        addresses = buffers[: inputs + len(sizes)]
        if own.items > 1000:
            for address, size in zip(addresses[inputs:], sizes, strict=True):
                ask_for_huge_pages(address, size)
        own.run(addresses)
        message[0] = 0
    except KeyboardInterrupt:
        pass  # the handler sends it again, once it can reach the caller
    except Exception as error:
        _messages.append(ctypes.create_string_buffer(f"irmm: {error!r}".encode()))
        message[0] = ctypes.addressof(_messages[-1])
    finally:
        _serving.discard(get_ident())


@cache
def _register() -> tuple[Any, ...]:
    """Give XLA the handler. What this returns must stay alive."""
    server = _SERVE(_serve)
    _server.value = ctypes.cast(server, ctypes.c_void_p).value
    code = machine.load(_handler(), machine.host(), optimised=False, keep=False)
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(ctypes.c_void_p(code.address)), "cpu")
    atexit.register(_close)
    return server, code


def _close() -> None:
    """XLA may still be running programs that nobody waits for. They must leave Python first."""
    _server.value = None
    time.sleep(0.002)  # for a thread that was about to enter
    while _serving:
        for running in list(plan.running):
            running.stop()
        time.sleep(0.01)


def _handler() -> str:
    """The text of the function that XLA calls, first to learn its version and then to run it."""
    w = Writer(np.dtype(np.float64), 1)
    extension = _field(w, "%frame", 8)
    (is_query,) = w.branch(
        w.let(f"icmp ne ptr {extension}, null"),
        lambda: [w.let(f"icmp eq i32 {_field(w, extension, 8, 'i32')}, 1")],
        [("i1", "false")],
    )

    def answer() -> None:
        metadata = _field(w, extension, 24)
        for offset, x in (
            (8, "i64 24"),
            (16, "ptr null"),
            (24, "i32 0"),
            (28, "i32 1"),
            (32, "i32 0"),
        ):
            w.do(f"store {x}, ptr {w.address('i8', metadata, offset)}")

    w.branch(is_query, answer)
    (error,) = w.branch(w.let(f"xor i1 {is_query}, true"), lambda: [_execute(w)], [("ptr", "null")])
    w.define('ptr @entry(ptr %frame) nounwind "no-stack-arg-probe"', f"ptr {error}")
    return w.text()


def _execute(w: Writer) -> Value:
    """List the addresses of the buffers, and call `_serve`. Gives XLA's error, or null."""
    inputs, results = (_field(w, "%frame", offset, "i64") for offset in (56, 96))
    buffers = w.let(f"alloca ptr, i64 {w.let(f'add i64 {inputs}, {results}')}")
    for count, offset, first in ((inputs, 72, "0"), (results, 112, inputs)):
        given, own = _field(w, "%frame", offset), w.address("ptr", buffers, first)

        def copy(n: Value, _: Any, given: Value = given, own: Value = own) -> None:
            data = _field(w, w.load("ptr", given, n), 24)
            w.do(f"store ptr {data}, ptr {w.address('ptr', own, n)}")

        w.counted((0, count, 1), copy)
    digest = _field(w, _field(w, w.load("ptr", _field(w, "%frame", 160), 0), 8), 0, "i64")

    request = w.room(4)  # for an error: its size, no extension, the message and the code
    message, stopped = w.address("i64", request, 2), ctypes.addressof(_STOPPED)
    for n, word in enumerate((28, 0, stopped, 10)):
        w.do(f"store i64 {word}, ptr {w.address('i64', request, n)}")
    server = w.let(f"load volatile ptr, ptr {_pointer(w, ctypes.addressof(_server))}")

    def serve() -> None:
        w.do(f"call void {server}(i64 {digest}, ptr {buffers}, ptr {message})")
        interrupt = _pointer(
            w, ctypes.cast(ctypes.pythonapi.PyErr_SetInterrupt, ctypes.c_void_p).value
        )
        was_interrupted = w.let(f"icmp eq i64 {w.load('i64', message, 0)}, {stopped}")
        w.branch(was_interrupted, lambda: w.do(f"call void {interrupt}()"))

    def create_error() -> list[Value]:
        return [w.let(f"call ptr {_field(w, _field(w, '%frame', 16), 48)}(ptr {request})")]

    w.branch(w.let(f"icmp ne ptr {server}, null"), serve)
    failed = w.let(f"icmp ne i64 {w.load('i64', message, 0)}, 0")
    return w.branch(failed, create_error, [("ptr", "null")])[0]


def _field(w: Writer, base: Value, offset: int, kind: str = "ptr") -> Value:
    return w.let(f"load {kind}, ptr {w.address('i8', base, offset)}")


def _pointer(w: Writer, address: int | None) -> Value:
    return w.let(f"inttoptr i64 {address} to ptr")
