"""A user's own function of one member, as a calculation."""

import inspect
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arithmetic import float_type
from ..core.checks import Values, common_shape, is_traced, namespace, require_known
from ..core.status import Status, first_that_applies
from ..model.names import Named
from .calculations import Arguments, Axes, Calculation

_NAME = "the function"
_CHUNK = 2**14  # members; nothing is known of their cost
_MEANINGS = {
    Status.NOT_FINITE: "the function gave NaN",
    Status.OVERFLOW: "the function gave an infinite value",
}


def own_calculation(function: Callable[..., Any]) -> Calculation:
    """Return the calculation that maps a function of named numbers over the members."""
    declared = inspect.signature(function).parameters.values()
    named = {x.name: x for x in declared if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)}
    takes_any = any(x.kind == x.VAR_KEYWORD for x in declared)
    own = _Function(function)

    def complete(given: Named) -> Arguments:
        given = {name: x for name, x in given.items() if x is not None}
        if not takes_any:
            require_known(given, named, f"an argument of {_NAME}")
        for name, x in named.items():
            if name not in given and x.default is x.empty:
                raise ValueError(f"{_NAME} needs {name}")
            if isinstance(x.default, float):
                given.setdefault(name, x.default)
        parameters = {name: x for name, x in given.items() if is_parameter(name, x)}
        if not parameters:
            raise ValueError(f"{_NAME} needs at least one parameter that is a number or a list")
        options = {"times": given.pop("times")} if "times" in given else {}
        others = {name: x for name, x in given.items() if name not in parameters}
        return parameters, options | {"names": list(parameters), "arguments": others}

    return Calculation(
        "function",
        tuple(name for name in named if name != "times"),
        complete,
        outputs=lambda given: tuple(x for x in own.types(given) if x != "status"),
        axes_of=own.axes_of,
        pose=lambda parameters, options: _Call(
            own, {x: parameters[x] for x in options["names"]}, options
        ),
        solve=_Call.values,
        unpack=dict,
        chunk=_CHUNK,
        meanings=_MEANINGS,
        identity=own.identity,
    )


def is_parameter(name: str, value: object) -> bool:
    """Return whether an argument stands for numbers. Any other is passed on as it is."""
    if isinstance(value, str):
        return name != "times" and value.lstrip("+-−. ")[:1].isdigit()
    is_numeric = isinstance(value, int | float | list | tuple | range) or hasattr(
        value, "__array__"
    )
    return name != "times" and is_numeric and not isinstance(value, bool | np.bool_)


@dataclass(frozen=True)
class _Function:
    """A user's function. Its copies on a worker are equal, so that they compile only once."""

    function: Callable[..., Any] = field(compare=False)
    token: uuid.UUID = field(default_factory=uuid.uuid4)
    known_types: dict = field(default_factory=dict, compare=False)  # by the precision

    def of_member(self, options: Named, parameters: Named) -> dict[str, jax.Array]:
        """Return one member's outputs as floats, and its status."""
        times = {"times": options["times"]} if "times" in options else {}
        returned = self.function(**parameters, **options["arguments"], **times)
        outputs = _as_outputs(returned)
        status = outputs.pop("status").astype(jnp.int8) if "status" in outputs else 0
        if np.ndim(status) or not outputs:
            raise ValueError(f"{_NAME} must return an output, and at most one number as `status`")
        flat = jnp.concatenate([x.ravel() for x in outputs.values()])
        status = first_that_applies(
            (np.True_ & (status != 0), status),
            (jnp.isnan(flat).any(), Status.NOT_FINITE),
            (jnp.isinf(flat).any(), Status.OVERFLOW),
        )
        return outputs | {"status": status.astype(jnp.int8)}

    def types(self, given: Named) -> dict[str, jax.ShapeDtypeStruct]:
        """Return the type of each of one member's results."""
        if float_type() not in self.known_types:
            order: list[str] = []  # which JAX would sort

            def function(parameters: Named) -> dict[str, jax.Array]:
                order.extend(results := self.of_member(given, parameters))
                return results

            types = jax.eval_shape(function, _scalars(given))
            self.known_types[float_type()] = {name: types[name] for name in order}
        return self.known_types[float_type()]

    def axes_of(self, given: Named, name: str) -> Axes:
        """Name the axes of an output. The first that is as long as `times` is the time."""
        axes: Axes = {}
        for k, length in enumerate(self.types(given)[name].shape):
            if "times" in given and length == len(given["times"]) and "time" not in axes:
                axes["time"] = given["times"]
            else:
                axes[f"{name}_axis_{k}"] = np.arange(length)
        return axes

    def identity(self, given: Named) -> str:
        """Return the text of the function's program, and of what that leaves out."""
        function = jax.jit(lambda parameters: self.of_member(given, parameters))
        text = function.lower(_scalars(given)).as_text()
        traced = jax.make_jaxpr(partial(self.of_member, given))(_scalars(given))
        arrays = [np.asarray(x) for x in traced.consts if getattr(x, "dtype", None) in _PLAIN]
        if "callback" in text:  # which a program names without saying what it does
            columns = {name: np.ravel(given[name]) for name in given["names"]}
            for share in (0.0, 0.37, 1.0):
                member = {name: x[round(share * (len(x) - 1))] for name, x in columns.items()}
                results = function(jax.tree.map(lambda x: np.asarray(x, float_type()), member))
                arrays += [np.asarray(x, np.float32) for x in results.values()]
        return text + "".join(x.tobytes().hex() for x in arrays)


_PLAIN = tuple(map(np.dtype, ("float64", "float32", "int64", "int32", "bool")))


def _scalars(given: Named) -> dict[str, jax.ShapeDtypeStruct]:
    return dict.fromkeys(given["names"], jax.ShapeDtypeStruct((), float_type()))


def _as_outputs(returned: Any) -> dict[str, jax.Array]:
    """Convert what a function returned to float arrays by name. A single array is `value`."""
    named = returned._asdict() if hasattr(returned, "_asdict") else returned
    named = named if isinstance(named, Mapping) else {"value": named}
    outputs = {}
    for name, x in named.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"{name!r} cannot name an output; use letters, digits and underscores")
        is_array = isinstance(x, int | float | list | np.ndarray | np.generic | jax.Array)
        if not is_array or jnp.asarray(x).dtype.kind not in "fiub":
            raise ValueError(
                f"{_NAME} must return a dict of real arrays, but its {name} is {x!r:.50}"
            )
        outputs[name] = jnp.asarray(x).astype(float_type())
    return outputs


class _Call(NamedTuple):
    """The function with the parameters of all members, in the place of an `Ensemble`."""

    function: _Function
    parameters: dict[str, Values]
    options: Named

    def on(self, backend: str) -> "_Call":
        if backend != "auto":
            raise ValueError("a function chooses its own back end; pass backend= to what it calls")
        return self

    def chosen_backend(self, size: int) -> str:
        return "function"

    def values(self) -> Named:
        return self._mapped(())[0]

    def jacobian(self, inputs: Sequence[Values]) -> tuple[Named, list[Named]]:
        names = {id(x): name for name, x in self.parameters.items()}
        return self._mapped(tuple(names[id(x)] for x in inputs))

    def _mapped(self, varied: tuple[str, ...]) -> tuple[Named, list[Named]]:
        """Return the results of all members, and their derivatives with respect to these names."""
        (size,), xp = common_shape(parameters=self.parameters) or (1,), namespace(self.parameters)
        # Sizes are rounded up to few values, since each compiles anew.
        unit = 1 if is_traced(self.parameters) else max(2 ** (size.bit_length() - 2), 1)
        columns = {
            name: xp.pad(
                xp.broadcast_to(xp.asarray(x, float_type()), size), (0, -size % unit), "edge"
            )
            for name, x in self.parameters.items()
        }
        results = _program(self.function, _Options(self.options), varied)(columns)
        return jax.tree.map(lambda x: xp.asarray(x)[:size], results)


@dataclass(frozen=True)
class _Options:
    """Options that are left out of a cache's key, since they never change for one `_Function`."""

    named: Named = field(compare=False)


@lru_cache(16)
def _program(function: _Function, options: _Options, varied: tuple[str, ...]) -> Callable:
    """Return the compiled function of all members, with its derivatives."""

    def of_member(parameters: dict[str, jax.Array]) -> tuple[Named, list[Named]]:
        def outputs(*moved: jax.Array) -> tuple[Named, Named]:
            given = parameters | dict(zip(varied, moved, strict=True))
            results = function.of_member(options.named, given)
            return {name: x for name, x in results.items() if name != "status"}, results

        if not varied:
            return outputs()[1], []
        places = tuple(range(len(varied)))
        slopes, results = jax.jacfwd(outputs, places, has_aux=True)(
            *(parameters[x] for x in varied)
        )
        return results, [{name: x[k] for name, x in slopes.items()} for k in places]

    return jax.jit(jax.vmap(of_member))
