"""Labelled results without xarray, whose import would slow a small run by a third."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray


class Variable(NamedTuple):
    """An array with dimension names and attributes, in the form that xarray accepts."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


class Array(NamedTuple):
    """The description of one of a scan's arrays.

    Attributes:
        trailing: the length of each dimension that follows those of the grid.
        dtype: its type.
        fill: its value where nothing has been computed yet.
        attrs: its attributes.
    """

    trailing: dict[str, int]
    dtype: np.dtype
    fill: float
    attrs: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape at one entry of the grid."""
        return tuple(self.trailing.values())

    @property
    def bytes(self) -> int:
        """The size there."""
        return math.prod(self.shape) * self.dtype.itemsize


class Labelled(NamedTuple):
    """The variables, coordinates and attributes of a dataset."""

    data: dict[str, Variable]
    coords: dict[str, Variable]
    attrs: dict[str, Any]

    @classmethod
    def of(cls, dataset: "xarray.Dataset") -> "Labelled":
        """Extract the contents of a dataset."""
        data, coords = (
            {
                str(name): Variable(tuple(map(str, x.dims)), x.values, x.attrs)
                for name, x in part.items()
            }
            for part in (dataset.data_vars, dataset.coords)
        )
        return cls(data, coords, dataset.attrs)

    def to_xarray(self) -> "xarray.Dataset":
        """Convert to an `xarray.Dataset`."""
        import xarray

        return xarray.Dataset(*self)
