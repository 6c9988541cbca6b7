"""A specification as plain data: what a store records, and how two differ."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..model.heating import Heating, Schedule
from .spec import Spec

_LISTED_VALUES = 10_000  # a longer list is recorded by its digest; the coordinates hold it whole


def description(spec: Spec) -> dict[str, Any]:
    """The whole specification, as plain data."""
    columns = spec.points.numbers | spec.points.extras if spec.points else {}
    flat = {"calculation": spec.calculation.name, **spec.fixed, **spec.axes, **spec.options}
    if not flat.get("start"):  # as in the stores that were made before it could be given
        flat.pop("start", None)
    flat |= {f"points.{name}": x for name, x in columns.items()}
    flat |= {"outputs": list(spec.outputs), "precision": spec.precision}
    return json.loads(json.dumps({name: _plain(value) for name, value in flat.items()}))


def _plain(value: Any) -> Any:
    """An argument of a scan, as JSON can hold it."""
    if isinstance(value, Heating):
        return {"trans": _plain(value.trans), "rot": _plain(value.rot)}
    if isinstance(value, Schedule):
        if any(map(np.ndim, (*value.times, *value.rates))):
            raise ValueError("in a scan, a schedule must be the same for all members")
        return {"times": _plain(np.array(value.times)), "rates": _plain(np.array(value.rates))}
    if callable(value):  # only its fingerprint is stored, never code
        with jax.enable_x64(True):
            if np.ndim(value(np.float64(0))):
                raise ValueError("in a scan, a heating function must give one number")
            return {"function_sha256": _digest(jax.jit(lambda t: value(t)).lower(0.0).as_text())}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size <= _LISTED_VALUES:
            return value.tolist()
        content = value.tobytes() if value.dtype.kind in "fiu" else json.dumps(value.tolist())
        return {"count": value.size, "sha256": _digest(content)}
    return value


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """How two descriptions differ, in one line; empty if they do not."""

    def brief(value: Any) -> str:
        if isinstance(value, list) and len(value) > 5:
            return f"{len(value)} values from {value[0]} to {value[-1]}"
        return "not set" if value is None else f"{value!s:.80}"

    found = []
    for name in {**stored, **wanted}:
        old, new = stored.get(name), wanted.get(name)
        if old != new and brief(old) == brief(new):
            found.append(f"{name} has other values")
        elif old != new:
            found.append(f"{name} is {brief(old)} there and {brief(new)} here")
    return "; ".join(found[:1] if stored.get("calculation") != wanted["calculation"] else found)
