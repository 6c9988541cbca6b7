"""Resumption of an existing store, which an earlier release may have begun."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.calculations import calculation_named
from ..core.messages import warn_once
from ..files.stores.chunked import Location, StoreHeader
from ..files.stores.formats import FORMAT_VERSION
from .description import SAMPLES, description, differences
from .spec import Spec


def resumed(location: Location, spec: Spec) -> tuple[Spec, StoreHeader]:
    """Return the stored scan and its header, or raise `FileExistsError` if it is another scan."""

    def refusal(cause: str) -> FileExistsError:
        return FileExistsError(
            f"{location} {cause}; choose another name, or pass --overwrite to replace it"
        )

    if (header := StoreHeader.of(location)) is None:
        raise refusal("exists and is not the store of a scan")
    if header.version != FORMAT_VERSION:
        raise refusal(f"has format version {header.version}, not {FORMAT_VERSION}")
    stored = _without_nan(header.described)
    if SAMPLES in (wanted := description(spec)) and SAMPLES not in stored:
        warn_once(
            f"{location} does not record the values of its function of time, "
            "which is taken to be the same."
        )
        stored[SAMPLES] = wanted[SAMPLES]
    if different := differences(stored, wanted):
        spec = _as_stored(location, spec, stored)
        if differences(stored, description(spec)):
            raise refusal(f"holds another scan: {different}")
    return spec, header


def _without_nan(described: dict[str, Any]) -> dict[str, Any]:
    return {
        name: [x if x == x else None for x in value] if isinstance(value, list) else value
        for name, value in described.items()
    }


def _as_stored(location: Location, spec: Spec, stored: dict[str, Any]) -> Spec:
    """Adapt a scan to an older store, which may round ranges differently or lack error outputs."""
    import zarr

    group: Any = zarr.open_group(str(location), mode="r")

    def stored_values(name: str, values: np.ndarray) -> np.ndarray:
        there = group[name][...] if name in group else values
        same = there.shape == values.shape and np.allclose(
            there, values, 1e-14, 1e-15 * np.ptp(values)
        )
        return there if same else values

    times = (
        {"times": stored_values("time", spec.options["times"])} if "times" in spec.options else {}
    )
    axes = {name: stored_values(name, x) for name, x in spec.axes.items()}
    spec = replace(spec, axes=axes, options=spec.options | times)
    if spec.points and spec.points.path is None:  # or the index of a DataFrame
        extras = {name: x for name, x in spec.points.extras.items() if f"points.{name}" in stored}
        spec = replace(spec, points=replace(spec.points, extras=extras))
    if spec.options.get("of", spec.calculation.name) == "steady":
        # Earlier releases had no `rate`.
        earlier = tuple(name for name in spec.outputs if not re.search("(^|_)rate($|_)", name))
        spec = replace(spec, outputs=earlier)
    plain = tuple(name for name in spec.outputs if not name.endswith("_stderr"))
    if (
        spec.points
        and spec.points.errors
        and plain != spec.outputs
        and stored.get("outputs") == list(plain)
    ):
        spec = replace(spec, calculation=calculation_named(spec.calculation.name), outputs=plain)
    return spec
