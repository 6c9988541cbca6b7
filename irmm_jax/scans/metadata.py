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
from ..model.names import DEFAULTS, DIMENSIONS, GAS, SECOND_STATE, STATE
from .spec import Spec


def coordinates(spec: Spec) -> dict[str, Variable]:
    """Return the coordinates of the results."""
    options, is_own = spec.options, spec.calculation.is_own
    coords = {
        name: Variable((name,), x, attributes(name))
        for name, x in spec.axes.items()
        if spec.is_kept(name)
    }
    for name, value in spec.fixed.items():
        if is_own or name in (*GAS, *spec.given) or value != DEFAULTS.get(name):
            label = f"{name}_0" if name in (*STATE, *SECOND_STATE) and not is_own else name
            coords[label] = Variable((), np.array(value), attributes(label))
    if "times" in options and not is_own:
        # A fit needs these, and a CSV file has no attributes. A variable `tau` tells the clock.
        settings = {name: options[name] + 0 for name in ("augmented", "start")}
        settings["physical_clock"] = int(
            options["clock"] == "physical" and "tau" not in spec.outputs
        )
        model = options["model"]
        settings["closure"] = int(model != "maxwell" and spec.calculation.name != "simulate")
        settings["dimensions"] = 2 * (DIMENSIONS[model] == 2)
        coords |= {name: Variable((), np.array(x), {}) for name, x in settings.items() if x}
    for dim, x in {dim: x for axes in spec.trailing.values() for dim, x in axes.items()}.items():
        if spec.is_kept(dim):
            coords[dim] = Variable((dim,), x, attributes(dim, options.get("clock", "physical")))
    if spec.points and spec.is_kept("member"):
        columns = {"member": np.arange(len(spec.points))} | spec.points.numbers
        coords |= {n: Variable(("member",), x, attributes(n)) for n, x in columns.items()}
        for heading, x in spec.points.kept.items():
            name = re.sub(r"[^\w-]+", "_", heading).strip("_-")[:200] or "column"
            # Each is a folder in a store, and some file systems ignore case.
            taken = [x.casefold() for x in (*coords, *spec.arrays, "status_name", "time")]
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
