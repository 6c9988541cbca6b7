"""The machine code that XLA's foreign function interface calls, and that calls back into Python.

Each of XLA's structures begins with its size. The code reads a field only after it has checked
that size, and returns without doing anything if one is unexpected. `handler.py` makes a trial call
to learn of that.
"""

import ctypes
from typing import Any

import numpy as np

from ....core.internals import Ffi
from ..writer import Value, Writer

# Takes the number of a task, the addresses of the buffers, and the address of an error's text.
SERVER = ctypes.CFUNCTYPE(None, ctypes.c_uint64, *[ctypes.POINTER(ctypes.c_uint64)] * 2)
_INTERRUPTED = ctypes.create_string_buffer(b"irmm's computation was interrupted")
_FRAME = "%frame"


def entry_module(server: ctypes.c_void_p, callers: ctypes.c_int64) -> str:
    """Return the handler's LLVM text.

    `server` holds the address of a `SERVER`, or null. The handler counts in `callers` the threads
    that have read that address and have not yet come back.
    """
    w = Writer(np.dtype(np.float64), 1)
    _require_size(w, _FRAME, Ffi.Frame)
    extension = _read(w, _FRAME, Ffi.Frame.extension)
    w.branch(w.let(f"icmp ne ptr {extension}, null"), lambda: _answer_query(w, extension))
    w.define(
        f'ptr @entry(ptr {_FRAME}) nounwind "no-stack-arg-probe"',
        f"ptr {_execute(w, server, callers)}",
    )
    return w.text()


def _answer_query(w: Writer, extension: Value) -> None:
    """Tell XLA the version of the interface and return, if that is what the extension asks."""

    def answer() -> None:
        _require_size(w, extension, Ffi.MetadataQuery)
        metadata = _read(w, extension, Ffi.MetadataQuery.metadata)
        _require_size(w, metadata, Ffi.Metadata, through=Ffi.Metadata.traits)
        version = _field_address(w, metadata, Ffi.Metadata.version)
        for base, field, x in (
            (version, Ffi.Version.struct_size, f"i64 {ctypes.sizeof(Ffi.Version)}"),
            (version, Ffi.Version.extension, "ptr null"),
            (version, Ffi.Version.major, f"i32 {Ffi.VERSION[0]}"),
            (version, Ffi.Version.minor, f"i32 {Ffi.VERSION[1]}"),
            (metadata, Ffi.Metadata.traits, "i32 0"),
        ):
            w.do(f"store {x}, ptr {_field_address(w, base, field)}")
        _return_if(w, "true")

    _require_size(w, extension, Ffi.Extension)
    kind = _read(w, extension, Ffi.Extension.type, "i32")
    w.branch(w.let(f"icmp eq i32 {kind}, {Ffi.METADATA_QUERY}"), answer)


def _execute(w: Writer, server: ctypes.c_void_p, callers: ctypes.c_int64) -> Value:
    """Emit the call of the server with the task's number and buffers. Return an error, or null."""
    api, buffers = _read(w, _FRAME, Ffi.Frame.api), _list_buffers(w)
    _require_size(w, api, Ffi.Api)
    attributes = _field_address(w, _FRAME, Ffi.Frame.attributes)
    _require_size(w, attributes, Ffi.Attributes)
    scalar = w.load("ptr", _read(w, attributes, Ffi.Attributes.values), 0)
    task = w.load("i64", _read(w, scalar, Ffi.Scalar.value), 0)

    # The error stands until the server clears it, so that Ctrl-C at any moment is noticed.
    error, interrupted = w.allocate(ctypes.sizeof(Ffi.Error) // 8), ctypes.addressof(_INTERRUPTED)
    for field, x in (
        (Ffi.Error.struct_size, f"i64 {Ffi.Error.code.offset + Ffi.Error.code.size}"),
        (Ffi.Error.extension, "ptr null"),
        (Ffi.Error.message, f"i64 {interrupted}"),
        (Ffi.Error.code, f"i32 {Ffi.ABORTED}"),
    ):
        w.do(f"store {x}, ptr {_field_address(w, error, field)}")
    message = _field_address(w, error, Ffi.Error.message)
    count = _pointer(w, ctypes.addressof(callers))
    w.let(f"atomicrmw add ptr {count}, i64 1 seq_cst")
    function = w.let(f"load volatile ptr, ptr {_pointer(w, ctypes.addressof(server))}")

    def serve() -> None:
        w.do(f"call void {function}(i64 {task}, ptr {buffers}, ptr {message})")
        interrupt = ctypes.cast(ctypes.pythonapi.PyErr_SetInterrupt, ctypes.c_void_p).value
        was_interrupted = w.let(f"icmp eq i64 {w.load('i64', message, 0)}, {interrupted}")
        w.branch(was_interrupted, lambda: w.do(f"call void {_pointer(w, interrupt)}()"))

    w.branch(w.let(f"icmp ne ptr {function}, null"), serve)
    w.let(f"atomicrmw sub ptr {count}, i64 1 seq_cst")
    _return_if(w, w.let(f"icmp eq i64 {w.load('i64', message, 0)}, 0"))
    return w.let(f"call ptr {_read(w, api, Ffi.Api.create_error)}(ptr {error})")


def _list_buffers(w: Writer) -> Value:
    """Return the address of a list of where each input, and then each result, lies."""
    lists = []
    for field in (Ffi.Frame.inputs, Ffi.Frame.results):
        # These lie inside the frame, so a larger one would move the fields that follow it.
        _require_size(w, place := _field_address(w, _FRAME, field), Ffi.Buffers, comparison="ne")
        lists.append((place, _read(w, place, Ffi.Buffers.count, "i64")))
    addresses = w.let(f"alloca ptr, i64 {w.let(f'add i64 {lists[0][1]}, {lists[1][1]}')}")
    for (place, count), first in zip(lists, ("0", lists[0][1]), strict=True):
        source, target = _read(w, place, Ffi.Buffers.buffers), w.address("ptr", addresses, first)

        def copy(n: Value, _: object, source: Value = source, target: Value = target) -> None:
            _require_size(w, buffer := w.load("ptr", source, n), Ffi.Buffer)
            data = _read(w, buffer, Ffi.Buffer.data)
            w.do(f"store ptr {data}, ptr {w.address('ptr', target, n)}")

        w.counted((0, count, 1), copy)
    return addresses


def _require_size(
    w: Writer,
    base: Value,
    structure: type[ctypes.Structure],
    through: Any = None,
    comparison: str = "ult",
) -> None:
    """Emit an early return if a structure is too small for its fields, or those up to `through`."""
    size = ctypes.sizeof(structure) if through is None else through.offset + through.size
    _return_if(w, w.let(f"icmp {comparison} i64 {w.load('i64', base, 0)}, {size}"))


def _return_if(w: Writer, bit: Value) -> None:
    leaving, staying = w.fresh(), w.fresh()
    w.do(f"br i1 {bit}, label {leaving}, label {staying}")
    w.begin(leaving)
    w.do("ret ptr null")
    w.begin(staying)


def _field_address(w: Writer, base: Value, field: Any) -> Value:
    return w.address("i8", base, field.offset)


def _read(w: Writer, base: Value, field: Any, kind: str = "ptr") -> Value:
    return w.let(f"load {kind}, ptr {_field_address(w, base, field)}")


def _pointer(w: Writer, address: int | None) -> Value:
    return w.let(f"inttoptr i64 {address} to ptr")
