"""Taking up the store of a scan that was begun before, perhaps by an earlier release."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.calculations import calculation_named
from ..core.messages import warn_once
from ..files.stores.chunked import Heading, Place
from ..files.stores.formats import FORMAT_VERSION
from .description import SAMPLES, description, differences
from .spec import Spec


def resumed(place: Place, spec: Spec) -> tuple[Spec, Heading]:
    """The scan as the store has it, and the store's heading, provided that they are one scan."""

    def refusal(cause: str) -> FileExistsError:
        return FileExistsError(
            f"{place} {cause}; choose another name, or pass --overwrite to replace it"
        )

    if (heading := Heading.of(place)) is None:
        raise refusal("exists and is not the store of a scan")
    if heading.version != FORMAT_VERSION:
        raise refusal(f"has format version {heading.version}, not {FORMAT_VERSION}")
    stored = _without_nan(heading.described)
    if SAMPLES in (wanted := description(spec)) and SAMPLES not in stored:
        warn_once(
            f"{place} does not record the values of its function of time, "
            "which is taken to be the same."
        )
        stored[SAMPLES] = wanted[SAMPLES]
    if different := differences(stored, wanted):
        spec = _as_stored(place, spec, stored)
        if differences(stored, description(spec)):
            raise refusal(f"holds another scan: {different}")
    return spec, heading


def _without_nan(described: dict[str, Any]) -> dict[str, Any]:
    return {
        name: [x if x == x else None for x in value] if isinstance(value, list) else value
        for name, value in described.items()
    }


def _as_stored(place: Place, spec: Spec, stored: dict[str, Any]) -> Spec:
    """A store's ranges may be rounded otherwise, and it may lack what a table's errors give."""
    import zarr

    group: Any = zarr.open_group(str(place), mode="r")

    def own(name: str, values: np.ndarray) -> np.ndarray:
        there = group[name][...] if name in group else values
        same = there.shape == values.shape and np.allclose(
            there, values, 1e-14, 1e-15 * np.ptp(values)
        )
        return there if same else values

    times = {"times": own("time", spec.options["times"])} if spec.time_shape else {}
    axes = {name: own(name, x) for name, x in spec.axes.items()}
    spec = replace(spec, axes=axes, options=spec.options | times)
    if spec.points and spec.points.path is None:  # or the index of a DataFrame
        extras = {name: x for name, x in spec.points.extras.items() if f"points.{name}" in stored}
        spec = replace(spec, points=replace(spec.points, extras=extras))
    plain = tuple(name for name in spec.outputs if not name.endswith("_stderr"))
    if (
        spec.points
        and spec.points.errors
        and plain != spec.outputs
        and stored.get("outputs") == list(plain)
    ):
        spec = replace(spec, calculation=calculation_named(spec.calculation.name), outputs=plain)
    return spec
