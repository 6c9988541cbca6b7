"""Every use of JAX's internals and of XLA's C structures.

JAX does not keep these interfaces stable, so this is the module to read when a release breaks the
package. A test forbids their use elsewhere. A hook that only saves time is tested before
use; if the test fails, the package continues without it and logs one warning.
"""

import ctypes
import dis
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from .messages import warn_once

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "SymbolicZero", "Var", "zero_from_primal"]

Tracer = jax.core.Tracer
ShapedArray = jax.core.ShapedArray
eval_context = jax.core.eval_context
evaluate_jaxpr = jaxpr_as_fun
instantiate_zeros, is_undefined_primal = ad.instantiate_zeros, ad.is_undefined_primal

# A `JaxprEqn`. JAX annotates its operands as `AbstractValue`, which has no shape and no dtype.
Equation = Any

PTX_CALL = "__gpu$xla.gpu.ptx"  # the custom call that launches a kernel given as PTX


def is_zero_tangent(x: object) -> bool:
    """Return whether a tangent that JAX passes to a primitive's rule is a symbolic zero."""
    return type(x) is ad.Zero


def is_x64() -> bool:
    """Return whether JAX computes in float64 on this thread."""
    return jax.enable_x64.value


def default_device() -> "jax.Device | str | None":
    """Return the device or platform name that `jax.default_device` has set, or None."""
    return jax.default_device.value


def has_started() -> bool:
    """Return whether JAX has initialised a back end, and with it its threads."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def is_out_of_memory(error: Exception | str) -> bool:
    """Return whether an error, or its text, says that a device's memory is exhausted."""
    text = f"{getattr(error, 'error_code_string', '')} {error}".lower().replace("_", " ")
    return isinstance(error, MemoryError) or "resource exhausted" in text or "out of memory" in text


def is_matching_trees() -> bool:
    """Return whether the `__eq__` that calls this is matching two pytrees, not looking in a cache.

    JAX uses one comparison for both. Trees are matched in `jax.tree_util`, or by an operator such
    as `==`, whereas a cache compares its keys in the course of a call, or in a key's `__eq__`.
    """
    frame = sys._getframe(2)
    if frame.f_code.co_name == "__eq__":
        return False
    is_operator = dis.opname[frame.f_code.co_code[frame.f_lasti]] == "COMPARE_OP"
    return is_operator or frame.f_globals.get("__name__") == "jax._src.tree_util"


def wrap_key(data: jax.Array, dtype: Any) -> jax.Array:
    """Turn raw key data back into a random key of this dtype."""
    return jax.random.wrap_key_data(data, impl=dtype._impl)


def evaluate(equation: JaxprEqn, values: Sequence[jax.Array]) -> list[jax.Array]:
    """Return the results of one equation of a jaxpr for these operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def opened(closed: ClosedJaxpr | Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """Return a jaxpr and its constants. Newer releases of JAX have one class for both forms."""
    return (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many operands of a `scan` are constants, and how many are carried."""
    parameters = equation.params
    if "num_consts" in parameters:
        return parameters["num_consts"], parameters["num_carry"]
    consts, carry, _ = parameters["ft_in"].unpack()  # since JAX 0.11
    return len(consts), len(carry)


def define_primitive(
    name: str,
    evaluate: Callable[..., Sequence[Any]],
    types: Callable[..., Sequence[Any]],
    lower: Callable[..., Callable[..., Sequence[Any]]],
    batch: Callable[..., Any],
    jvp: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
) -> Primitive:
    """Create a primitive with several results, and register its rules.

    `lower(platform, exporting, types, **parameters)` returns the JAX function that replaces the
    primitive in a program for "cpu", "cuda", "tpu" or any other "gpu". `types` are those of the
    operands. The other rules have JAX's usual signatures.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(types)
    batching.primitive_batchers[primitive] = batch
    if jvp and transpose:
        ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = jvp, transpose
    mlir.register_lowering(primitive, partial(_inline, lower, "gpu"))
    for platform in ("cpu", "cuda", "tpu"):
        mlir.register_lowering(primitive, partial(_inline, lower, platform), platform)
    return primitive


def _inline(lower: Any, platform: str, context: Any, *operands: Any, **parameters: Any) -> Any:
    """Lower a primitive by inlining the JAX function that `lower` returns for this platform."""
    exporting = context.module_context.lowering_parameters.for_export
    function = lower(platform, exporting, _types_in_program(context), **parameters)
    if not any(map(is_on_mesh, context.avals_in)):
        # Inside `shard_map` it no longer matters here which values vary between devices.
        avals_in, avals_out = (
            [ShapedArray(x.shape, x.dtype) for x in avals]
            for avals in (context.avals_in, context.avals_out)
        )
        context = context.replace(avals_in=avals_in, avals_out=avals_out)
    return mlir.lower_fun(function)(context, *operands)


def _types_in_program(context: Any) -> Sequence[ShapedArray]:
    """Return the types of the operands, on a mesh of the program's devices if it has several.

    Under `in_shardings`, or beside other sharded data, the types themselves name no mesh.
    """
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    if devices == 1 or any(not x.sharding.mesh.empty for x in context.avals_in):
        return context.avals_in
    mesh = jax.sharding.AbstractMesh((devices,), ("members",), (jax.sharding.AxisType.Auto,))
    return [x.update(sharding=jax.NamedSharding(mesh, jax.P())) for x in context.avals_in]


def is_on_mesh(aval: ShapedArray) -> bool:
    """Return whether arrays of this type are sharded over a mesh, outside any `shard_map`."""
    return bool(aval.sharding.mesh.explicit_axes or aval.sharding.mesh.auto_axes)


Pruning = Callable[[Sequence[bool], Mapping[str, Any]], dict[str, Any]]


@cache
def drop_unused_results(primitive: Primitive, prune: Pruning) -> None:
    """Let dead-code elimination remove the results of a primitive that nothing reads.

    `prune(used, parameters)` returns the parameters with which only the used results remain.
    """
    try:
        trial = Primitive("irmm_trial")
        trial.multiple_results = True
        trial.def_abstract_eval(lambda x: [x, x])
        partial_eval.dce_rules[trial] = partial(_eliminate, lambda *_: {})
        jaxpr = jax.make_jaxpr(trial.bind)(np.float32(0)).jaxpr
        (equation,) = partial_eval.dce_jaxpr(jaxpr, [False, True])[0].eqns
        (_,) = equation.outvars
    except Exception as error:
        warn_once(
            f"JAX {jax.__version__} has changed its rule for dead code ({error}), so jit also "
            "stores the outputs that nothing reads. The results are unaffected."
        )
    else:
        partial_eval.dce_rules[primitive] = partial(_eliminate, prune)


def _eliminate(prune: Pruning, used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Implement JAX's dead-code elimination rule with `prune`."""
    equation = rest[-1]  # since JAX 0.12, the live inputs come before it
    outvars = list(compress(equation.outvars, used))
    smaller = equation.replace(outvars=outvars, params=prune(used, equation.params))
    return [bool(outvars)] * len(equation.invars), smaller if outvars else None


@cache
def single_thread_options() -> dict[str, Any]:
    """Return the compiler options that keep XLA from spreading a CPU's program over threads."""
    options: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError as error:
        warn_once(f"XLA has refused an option that only saves time ({error}).")
        return {}
    return options


def _structure(name: str, **fields: Any) -> Any:
    """Declare the first fields of a structure of `xla/ffi/api/c_api.h`, which states its size."""
    declared = [("struct_size", ctypes.c_size_t), *fields.items()]
    return type(name, (ctypes.Structure,), {"_fields_": declared})


_POINTER, _INT, _COUNT = ctypes.c_void_p, ctypes.c_int32, ctypes.c_int64


class Ffi:
    """The structures of XLA's foreign function interface, up to the last field that is used."""

    VERSION, METADATA_QUERY, ABORTED = (0, 1), 1, 10

    Version = _structure("Version", extension=_POINTER, major=_INT, minor=_INT)
    Api = _structure(
        "Api", extension=_POINTER, version=Version, internal=_POINTER, create_error=_POINTER
    )
    Error = _structure("Error", extension=_POINTER, message=_POINTER, code=_INT)
    Metadata = _structure("Metadata", version=Version, traits=_INT)
    Extension = _structure("Extension", type=_INT, next=_POINTER)
    MetadataQuery = _structure("MetadataQuery", type=_INT, next=_POINTER, metadata=_POINTER)
    Buffer = _structure("Buffer", extension=_POINTER, dtype=_INT, data=_POINTER)
    Buffers = _structure(
        "Buffers", extension=_POINTER, count=_COUNT, types=_POINTER, buffers=_POINTER
    )
    Attributes = _structure(
        "Attributes",
        extension=_POINTER,
        count=_COUNT,
        types=_POINTER,
        names=_POINTER,
        values=_POINTER,
    )
    Frame = _structure(
        "Frame",
        extension=_POINTER,
        api=_POINTER,
        context=_POINTER,
        stage=_INT,
        inputs=Buffers,
        results=Buffers,
        attributes=Attributes,
    )

    class Scalar(ctypes.Structure):
        """An attribute that is one number."""

        _fields_ = (("dtype", _INT), ("value", _POINTER))
