"""Axis labels of xarray and pandas inputs, which must agree because arrays pair by position."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    """The name and the index of one axis of a labelled input. Either may be None."""

    name: Hashable
    index: Any  # a pandas `Index`


class WithAxes(np.ndarray):
    """An input array that retains its axis labels. Operations on it return plain arrays."""

    axes: tuple[Axis, ...] = ()

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def axes_of(value: Any) -> tuple[Axis, ...]:
    """Return the labelled axes of a DataArray, Series or DataFrame, and none for other types."""
    if isinstance(value, np.ndarray | float | int):
        return getattr(value, "axes", ())
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return tuple(Axis(dim, value.indexes.get(dim)) for dim in value.dims)
    return tuple(Axis(None, index) for index in value.axes) if hasattr(value, "iloc") else ()


def keeping_axes(array: np.ndarray, source: object) -> np.ndarray:
    """Return `array` with the axis labels of `source`, if that has any."""
    if axes := axes_of(source):
        array = array.view(WithAxes)
        array.axes = axes  # type: ignore[attr-defined]
    return array


def require_aligned(inputs: Iterable[tuple[str, Any]]) -> None:
    """Raise `ValueError` if pairing these named inputs by position contradicts their labels."""
    seen: list[tuple[str, int, Axis]] = []
    for name, value in inputs:
        for position, axis in enumerate(reversed(axes_of(value))):
            if np.shape(value)[-1 - position] == 1:
                continue
            for other, other_position, known in seen:
                named = None not in (axis.name, known.name)
                if named and (position == other_position) != (axis.name == known.name):
                    raise ValueError(
                        f"{other} along the dimension {known.name!r} and {name} along "
                        f"{axis.name!r} would be paired by position; pass them through "
                        "xarray.broadcast for a grid, or pass their .values"
                    )
                indexed = position == other_position and not (
                    axis.index is None or known.index is None
                )
                if indexed and not axis.index.equals(known.index):
                    raise ValueError(
                        f"{other} and {name} have different indexes, but would be paired by "
                        "position; align them first, or pass their .values"
                    )
            seen.append((name, position, axis))
