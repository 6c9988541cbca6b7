"""Results with names, before xarray is needed. Importing it would slow a small run by a third."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray


class Variable(NamedTuple):
    """An array, as xarray takes one."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


class Labelled(NamedTuple):
    """The makings of a dataset."""

    data: dict[str, Variable]
    coords: dict[str, Variable]
    attrs: dict[str, Any]

    @classmethod
    def of(cls, dataset: "xarray.Dataset") -> "Labelled":
        """The contents of a dataset."""
        data, coords = (
            {
                str(name): Variable(tuple(map(str, x.dims)), x.values, x.attrs)
                for name, x in part.items()
            }
            for part in (dataset.data_vars, dataset.coords)
        )
        return cls(data, coords, dataset.attrs)

    def to_xarray(self) -> "xarray.Dataset":
        """The dataset."""
        import xarray

        return xarray.Dataset(*self)
