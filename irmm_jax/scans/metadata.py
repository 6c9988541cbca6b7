"""The coordinates and attributes of a scan's results."""

import json
import re
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from .. import __version__
from ..files.stores.formats import FORMAT_VERSION
from ..files.stores.labelled import Variable
from ..model.labels import attributes
from ..model.names import DEFAULTS, DIMENSIONS, GAS, GRAINS, RATES
from .spec import Spec


def coordinates(spec: Spec) -> dict[str, Variable]:
    """Return the coordinates of the results."""
    coords = {name: Variable((name,), x, attributes(name)) for name, x in spec.axes.items()}
    for name, value in spec.fixed.items():
        if name in GAS or value != DEFAULTS.get(name):
            label = name if name in (*GRAINS, "volume_fraction", *RATES) else f"{name}_0"
            coords[label] = Variable((), np.array(value), attributes(label))
    if spec.time_shape:
        # A fit needs these, and a CSV file has no attributes. A variable `tau` tells the clock.
        settings = {name: spec.options[name] + 0 for name in ("augmented", "start")}
        settings["physical_clock"] = int(
            spec.options["clock"] == "physical" and "tau" not in spec.outputs
        )
        model = spec.options["model"]
        settings["closure"] = int(model != "maxwell" and spec.calculation.name != "simulate")
        settings["dimensions"] = 2 * (DIMENSIONS[model] == 2)
        coords |= {name: Variable((), np.array(x), {}) for name, x in settings.items() if x}
        meaning = attributes("time", spec.options["clock"])
        coords["time"] = Variable(("time",), spec.options["times"], meaning)
    if spec.points:
        columns = {"member": np.arange(len(spec.points))} | spec.points.numbers
        coords |= {n: Variable(("member",), x, attributes(n)) for n, x in columns.items()}
        for heading, x in spec.points.kept.items():
            name = re.sub(r"[^\w-]+", "_", heading).strip("_-")[:200] or "column"
            # Each is a folder in a store, and some file systems ignore case.
            taken = [
                x.casefold() for x in (*coords, *spec.variables, "status", "status_name", "time")
            ]
            while name.casefold() in taken:
                name += "_given"
            coords[name] = Variable(("member",), x, {"long_name": heading})
    return coords


def global_attributes(spec: Spec, described: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of the results, given the scan's description."""
    relaxing = spec.calculation.name == "relax"
    engine = {"method": spec.pose(slice(1)).kernel.method} if relaxing else {}
    return engine | {
        "Conventions": "CF-1.11",
        "format_version": FORMAT_VERSION,
        "calculation": spec.calculation.name,
        "specification": json.dumps(described),
        "versions": _versions(),
    }


@cache
def _versions() -> str:
    libraries = {name: version(name) for name in ("jax", "diffrax", "numpy", "xarray")}
    return json.dumps({"irmm-jax": __version__} | libraries)
