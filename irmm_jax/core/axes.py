"""The labels that xarray and pandas put on axes. Arrays pair by position, so these must agree."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    """The name and the index of one axis of a labelled input. Either may be None."""

    name: Any
    index: Any


class WithAxes(np.ndarray):
    """An input that remembers its axes. What is computed from it is a plain array."""

    axes: tuple[Axis, ...] = ()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def axes_of(value: Any) -> tuple[Axis, ...]:
    """The labelled axes of a DataArray, a Series or a DataFrame; none for anything else."""
    if isinstance(value, np.ndarray | float | int):
        return getattr(value, "axes", ())
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return tuple(Axis(dim, value.indexes.get(dim)) for dim in value.dims)
    return tuple(Axis(None, index) for index in value.axes) if hasattr(value, "iloc") else ()


def keeping_axes(array: np.ndarray, source: Any) -> np.ndarray:
    """The array, with the axes of what it was made from."""
    if axes := axes_of(source):
        array = array.view(WithAxes)
        array.axes = axes  # type: ignore[attr-defined]
    return array


def require_aligned(inputs: Iterable[tuple[str, Any]]) -> None:
    """Raise `ValueError` if pairing these by position would go against their labels."""
    seen: list[tuple[str, int, Axis]] = []
    for name, value in inputs:
        for place, axis in enumerate(reversed(axes_of(value))):
            if np.shape(value)[-1 - place] == 1:
                continue
            for other, other_place, known in seen:
                named = None not in (axis.name, known.name)
                if named and (place == other_place) != (axis.name == known.name):
                    raise ValueError(
                        f"{other} along the dimension {known.name!r} and {name} along "
                        f"{axis.name!r} would be paired by position; pass them through "
                        "xarray.broadcast for a grid, or pass their .values"
                    )
                indexed = place == other_place and not (axis.index is None or known.index is None)
                if indexed and not axis.index.equals(known.index):
                    raise ValueError(
                        f"{other} and {name} have different indexes, but would be paired by "
                        "position; align them first, or pass their .values"
                    )
            seen.append((name, place, axis))
