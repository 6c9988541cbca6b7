"""Validation of arguments. Each domain is stated once, for concrete and for traced values."""

import math
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import reduce
from operator import and_
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .axes import WithAxes, keeping_axes, require_aligned
from .internals import Tracer
from .pytrees import PyTree, Tree

# A NumPy array, a JAX array or a tracer; as an argument, also a number or a list.
Values = Any


class Range(NamedTuple):
    """The finite interval in which the input `name` must lie."""

    name: str
    value: Values
    low: Values = -math.inf
    high: Values = math.inf
    reason: str = ""
    open_below: bool = False
    slack: Values = 0.0  # tolerance for rounding error, where a bound is itself computed

    def holds(self) -> Values:
        """Return whether each value lies in the range."""
        x, low, high = self.value, self.low - self.slack, self.high + self.slack
        return (x > low if self.open_below else x >= low) & (x <= high) & (abs(x) < math.inf)

    def complaint(self) -> str:
        """Return an error message about the first value that is out of range."""
        good, *numbers = np.broadcast_arrays(self.holds(), self.value, self.low, self.high)
        value, low, high = (x.flat[good.argmin()] + 0.0 for x in numbers)
        left = "(" if self.open_below or low == -math.inf else "["
        right = ")" if high == math.inf else "]"
        reason = f": {self.reason}" if self.reason else ""
        return f"{self.name} = {value} is outside {left}{low:.6g}, {high:.6g}{right}{reason}"


def is_traced(*trees: PyTree) -> bool:
    """Return whether any leaf is a JAX tracer."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` for traced or sharded values, and otherwise NumPy, to avoid compiling."""
    arrays = (x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array))
    return jnp if is_traced(trees) or any(not x.is_fully_replicated for x in arrays) else np


def concrete_part(tree: Tree) -> Tree:
    """Replace each tracer by an empty array, so that validating the tree traces nothing."""
    empty = (0, *[1] * max(map(np.ndim, jax.tree.leaves(tree))))
    return jax.tree.map(lambda x: np.empty(empty, x.dtype) if is_traced(x) else x, tree)


def as_real(name: str, value: Values) -> Values:
    """Convert `value` to a float array.

    Concrete values move to the host unless they are sharded.
    """
    require_unmasked(name, value)
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a real number or an array of them, not {value!r:.60}")
    if array.dtype.kind != "f" or array.dtype.itemsize > 8:
        array = array.astype(float)
    elif not array.dtype.isnative:  # as FITS and NetCDF-3 give them
        array = array.astype(array.dtype.newbyteorder("="))
    elif isinstance(array, np.ndarray) and (array.flags.writeable or not array.flags.owndata):
        array = array.copy()  # the caller may go on to change it, unless it is frozen
    return keeping_axes(array, value) if isinstance(array, np.ndarray) else array


def frozen(value: Values) -> np.ndarray:
    """Return a read-only copy. `as_real` does not copy it again, so it keeps its identity."""
    array = np.array(value, float)
    array.flags.writeable = False
    return array


def require_unmasked(name: str, value: Values) -> None:
    """Raise `ValueError` for masked entries, whose hidden values would otherwise be used."""
    if isinstance(value, np.ndarray) and hasattr(value, "mask") and np.any(value.mask):
        raise ValueError(f"{name} has masked entries; leave those members out, or fill them in")


def common_shape(**named: PyTree) -> tuple[int, ...]:
    """Return the shape to which all leaves of the arguments broadcast."""
    leaves = jax.tree.leaves(named)
    if WithAxes in map(type, leaves):
        require_aligned((name, x) for name, x in _with_names(named) if type(x) is WithAxes)
    try:
        return np.broadcast_shapes(*set(map(np.shape, leaves)))
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(x)}" for name, x in _with_names(named) if np.shape(x))
        raise ValueError(f"these shapes do not broadcast together: {shapes}") from None


def _with_names(tree: PyTree) -> list[tuple[str, PyTree]]:
    return [(_leaf_name(path), x) for path, x in jax.tree.leaves_with_path(tree)]


def _leaf_name(path: Sequence[object]) -> str:
    """Return the innermost field or key on a path into a pytree."""
    names = [getattr(key, "name", None) or getattr(key, "key", None) for key in path]
    return next((name for name in reversed(names) if isinstance(name, str)), "")


def require(ranges: Iterable[Range]) -> None:
    """Raise `ValueError` for the first concrete value that is out of range."""
    for bound in ranges:
        if not is_traced(bound) and not np.all(bound.holds()):
            raise ValueError(bound.complaint())


def within(ranges: Iterable[Range]) -> Values:
    """Return whether each member satisfies every range."""
    return reduce(and_, (bound.holds() for bound in ranges), np.True_)


def require_choice(name: str, value: Values, choices: Sequence[object]) -> None:
    """Raise `ValueError` unless `value` is one of `choices`."""
    if np.ndim(value) or value not in choices:
        raise ValueError(f"{name} = {value!r} is not one of {', '.join(map(repr, choices))}")


def require_known(names: Iterable[str], known: Iterable[str], what: str) -> None:
    """Raise `ValueError` for an unknown name, suggesting the closest known one."""
    known = list(known)
    for name in names:
        if name not in known:
            near = get_close_matches(str(name), known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"choose from {', '.join(known)}"
            raise ValueError(f"{name!r} is not {what}; {hint}")


def as_names(names: str | Iterable[str], known: Iterable[str], what: str) -> tuple[str, ...]:
    """Return one name or several as a tuple without duplicates, checking that each is known."""
    names = tuple(dict.fromkeys(as_reusable(names) or ()))
    if not names:
        raise ValueError(f"name at least one thing that is {what}")
    require_known(names, known, what)
    return names


def as_reusable(names: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """Return names as a tuple, which can be read twice. A text may list them with commas."""
    if isinstance(names, str):
        return tuple(name.strip() for name in names.split(",") if name.strip())
    return None if names is None else tuple(names)


def require_type(name: str, value: object, *kinds: type) -> None:
    """Raise `TypeError` unless `value` is of one of these public classes."""
    if not isinstance(value, kinds):
        wanted = " or ".join(f"irmm.{kind.__name__}" for kind in kinds)
        raise TypeError(f"{name} must be an {wanted}, not {type(value).__name__}")


def as_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an integer from `least` to `most`. Floats such as 1e5 are accepted."""
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if not whole or value < least:
        raise ValueError(f"{name} = {value!r} must be a whole number, at least {least}")
    if value > most:
        raise ValueError(f"{name} = {int(value):,} is past the limit of {most:,}")
    return int(value)


def as_times(times: Values) -> Values:
    """Return `times` as a vector, checking that it is non-negative and strictly increasing."""
    times = as_real("times", times)
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"times must be a list of one or more numbers, not of shape {times.shape}")
    times = times.reshape(-1)
    require([Range("times", times, 0)])
    if not is_traced(times) and (late := np.flatnonzero(np.diff(times) <= 0)).size:
        raise ValueError(f"times must increase, but {times[late[0] + 1]} follows {times[late[0]]}")
    return times


def as_start(start: Values) -> Values | None:
    """Validate the initial time. Return None if it is known to be zero."""
    if isinstance(start, float) and start == 0:
        return None
    start = as_real("start", start)
    if start.ndim:
        raise ValueError(f"start must be one time for all members, not of shape {start.shape}")
    require([Range("start", start, 0)])
    return start if is_traced(start) or start else None


def elapsed(times: Values, start: Values | None) -> Values:
    """Return times from `as_times` relative to `start`, checking that none is earlier."""
    if start is None:
        return times
    require([Range("times", times, start, reason="the state holds at the time `start`")])
    return times - start


def times_are_valid(times: jax.Array) -> jax.Array:
    """Check traced times as `as_times` does, but allow ties, which float32 rounding can cause."""
    return (times[0] >= 0) & jnp.all(times[1:] >= times[:-1]) & jnp.isfinite(times[-1])
