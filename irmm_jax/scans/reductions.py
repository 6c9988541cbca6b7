"""Reductions of a scan's outputs along its dimensions, on NumPy's arrays or on traced ones.

Each can be taken in two stages, so that a dimension may be longer than a device holds at once.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..analysis.missing import Missing
from ..core.checks import Values, namespace, require_choice, require_known
from ..core.status import Status

OPERATIONS = ("max", "min", "absmax", "mean", "argmax", "argmin")
# A result takes the last of its members' statuses in this order. Those that keep a value are first.
_MILD = Status.SUCCESS, Status.UNCERTAIN, Status.ARBITRARY, Status.OVERFLOW, Status.NO_EVENT
_BY_GRAVITY = np.array([*_MILD, *(x for x in Status if x not in _MILD)], np.int8)
_GRAVITY = np.argsort(_BY_GRAVITY).astype(np.int8)


class Reduction(NamedTuple):
    """The operation along each reduced dimension, in order, and the policy for missing members."""

    steps: dict[str, str]
    missing: Missing | None

    @classmethod
    def of(cls, reduce: Any, missing: Any, dims: Collection[str]) -> "Reduction | None":
        """Validate `reduce`, which is a dict or a text like `"time=max,theta=mean"`."""
        if isinstance(reduce, str):
            pairs = [[x.strip() for x in pair.split("=")] for pair in reduce.split(",")]
            if any(len(x) != 2 for x in pairs) or len({x[0] for x in pairs}) < len(pairs):
                raise ValueError(
                    f"reduce = {reduce!r} must name each dimension once, as in time=max"
                )
            reduce = {x[0]: x[1] for x in pairs}
        if not reduce:
            if missing is not None:
                raise ValueError("missing says what a reduction does, so it needs reduce")
            return None
        if not isinstance(reduce, Mapping):
            raise ValueError(f"reduce must be a dict such as {{'time': 'max'}}, not {reduce!r:.40}")
        steps = {"time" if dim == "times" else dim: x for dim, x in reduce.items()}
        if not dims:
            raise ValueError("there is no dimension to reduce; give some parameter a list")
        require_known(steps, dims, "a dimension of this scan")
        for dim, operation in steps.items():
            require_choice(f"the reduction over {dim}", operation, OPERATIONS)
        if steps.get("watch", "").startswith("arg"):
            raise ValueError("the outputs that are watched have names, which a result cannot hold")
        return cls(steps, Missing.of(missing))

    @property
    def skips(self) -> bool:
        """Whether missing values are left out."""
        return self.missing is not None and self.missing.skips

    def describe(self) -> str:
        """Return the steps in the notation of CF's `cell_methods`."""
        return " ".join(f"{dim}: {operation}" for dim, operation in self.steps.items())


class Part(NamedTuple):
    """A reduction over a part of a dimension.

    Attributes:
        key: the sum for a mean, and otherwise the greatest of what is compared.
        count: how many entries went into it.
        place: the coordinate at which that greatest lies, for `argmax` and `argmin`.
    """

    key: Values
    count: Values
    place: Values = None


def part_of(
    operation: str, x: Values, axis: int, coordinates: Values, is_ignored: Values | None
) -> Part:
    """Reduce an array along an axis that has these coordinates, leaving out ignored entries."""
    xp = namespace(x, is_ignored)
    key = {"min": xp.negative, "argmin": xp.negative, "absmax": abs}.get(operation, lambda x: x)(x)
    if is_ignored is not None:
        key = xp.where(is_ignored, 0.0 if operation == "mean" else -math.inf, key)
    total = key.sum(axis) if operation == "mean" else key.max(axis)
    if is_ignored is None:
        count = xp.full(total.shape, x.shape[axis], np.int32)
    else:
        count = (~xp.broadcast_to(is_ignored, x.shape)).sum(axis, np.int32)
    if not operation.startswith("arg"):
        return Part(total, count)
    return Part(total, count, xp.asarray(coordinates, x.dtype)[key.argmax(axis)])


def merged(operation: str, parts: Part, axis: int) -> Part:
    """Combine the parts that lie along an axis of NumPy's arrays."""
    count = parts.count.sum(axis, np.int64)
    if operation == "mean":
        return Part(parts.key.sum(axis, float), count)
    place = parts.place
    if place is not None:
        place = np.take_along_axis(place, parts.key.argmax(axis, keepdims=True), axis).squeeze(axis)
    return Part(parts.key.max(axis), count, place)


def value_of(operation: str, whole: Part) -> Values:
    """Return the result of a reduction over all of a dimension. It is NaN if that was empty."""
    xp = namespace(whole)
    if operation == "mean":
        value = whole.key / xp.maximum(whole.count, 1).astype(whole.key.dtype)
    else:
        value = (
            -whole.key if operation == "min" else whole.key if whole.place is None else whole.place
        )
    return xp.where((whole.count > 0) & ~xp.isnan(whole.key), value, math.nan)


class Census(NamedTuple):
    """The statuses of the members behind each result.

    Attributes:
        kept, excused: the gravest status among the members that count as they are, and among those
            whose missing values the policy has dealt with. Both are places in `_BY_GRAVITY`.
        missing: the number of the latter.
    """

    kept: Values
    excused: Values
    missing: Values

    @classmethod
    def of(cls, status: Values, is_excused: Values) -> "Census":
        """Return the census of single members."""
        xp = namespace(status, is_excused)
        gravity, is_excused = (
            xp.asarray(_GRAVITY)[status],
            xp.broadcast_to(is_excused, status.shape),
        )
        return cls(gravity * ~is_excused, gravity * is_excused, is_excused.astype(np.int32))

    def over(self, axes: tuple[int, ...]) -> "Census":
        """Return the census of all members along these axes."""
        return Census(self.kept.max(axes), self.excused.max(axes), self.missing.sum(axes))

    def status(self, members: int, skips: bool) -> np.ndarray:
        """Return the status of results that each stand for so many members."""
        is_empty = skips & (self.missing == members)
        return _BY_GRAVITY[np.where(is_empty, self.excused, self.kept)]
