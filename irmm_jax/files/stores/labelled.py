"""Labelled results without xarray, whose import would slow a small run by a third."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray


class Variable(NamedTuple):
    """An array with dimension names and attributes, in the form that xarray accepts."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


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
