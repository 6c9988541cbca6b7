"""The JSON description of a scan, which a store records and resuming compares."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..analysis.catalogue import OPTIONS
from ..core.checks import Values
from ..model.driving.protocols import Heating, Schedule
from .spec import Spec

SAMPLES, _SAMPLED_TIMES = "the function of time", 4096
FUNCTION = "the function"
_LISTED_VALUES = 10_000  # a longer list is recorded by its digest; the coordinates hold it whole


def description(spec: Spec) -> dict[str, Any]:
    """Return the whole specification as JSON-serialisable data."""
    columns = spec.points.numbers | spec.points.kept if spec.points else {}
    flat = {"calculation": spec.calculation.name, **spec.fixed, **spec.axes, **spec.options}
    if spec.calculation.identity is not None:  # only its fingerprint is stored, never code
        del flat["arguments"], flat["names"]
        with jax.enable_x64(spec.precision == "float64"):
            flat[FUNCTION] = _digest(spec.calculation.identity(spec.arguments))
    if (reduction := spec.reduction) is not None:
        flat["reduce"] = reduction.describe()
        flat["missing"] = reduction.missing and reduction.missing.described()
    for name in spec.options.keys() & OPTIONS.keys():  # stores without the option must still match
        if not OPTIONS[name].always_recorded and flat[name] == OPTIONS[name].default:
            del flat[name]
    flat |= {f"points.{name}": x for name, x in columns.items()}
    flat |= {"outputs": list(spec.outputs), "precision": spec.precision}
    described = {name: _plain(value) for name, value in flat.items()}
    if samples := _samples(
        spec.options | {x: spec.axes[x].max() for x in spec.axes.keys() & {"horizon"}}
    ):
        described[SAMPLES] = samples
    return json.loads(json.dumps(described))


def _samples(options: Mapping[str, Any]) -> str | None:
    """Return a digest of the values of the functions of time whose programs do not define them.

    A program names a callback without saying what it does, and may take its arrays as arguments.
    """
    rates = jax.tree.leaves([options.get("heating"), options.get("forces")], is_leaf=callable)
    if not any(map(callable, rates)):
        return None
    start = float(options.get("start") or 0)
    end = np.max(options["times"]) if "times" in options else start + options.get("horizon", 0)
    with jax.enable_x64(True):
        times = start + (end - start) * (np.arange(_SAMPLED_TIMES) + 0.5) / _SAMPLED_TIMES
        unclear = (
            x for x in rates if callable(x) and re.search("callback|main\\(.*%arg1", _program(x))
        )
        values = [np.asarray(jax.lax.map(lambda t, x=x: x(t), times), np.float32) for x in unclear]
    return _digest(np.array(values).data) if values else None


def _program(function: Callable[[Values], Values]) -> str:
    return jax.jit(lambda t: function(t)).lower(0.0).as_text()


def _plain(value: Any) -> Any:
    """Convert an argument of a scan to a JSON-serialisable value."""
    if isinstance(value, dict):
        return {name: _plain(x) for name, x in value.items()}
    if isinstance(value, Heating):
        return {"trans": _plain(value.trans), "rot": _plain(value.rot)}
    if isinstance(value, Schedule):
        if any(map(np.ndim, (*value.times, *value.rates))):
            raise ValueError("in a scan, a schedule must be the same for all members")
        return {"times": _plain(np.array(value.times)), "rates": _plain(np.array(value.rates))}
    if callable(value):  # only its fingerprint is stored, never code
        with jax.enable_x64(True):
            if np.ndim(value(np.float64(0))):
                raise ValueError("in a scan, a function of time must give one number")
            return {"function_sha256": _digest(_program(value))}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size <= _LISTED_VALUES:  # NaN would not equal itself
            return np.where(
                value == value, np.asarray(value).astype(object), np.array(None)
            ).tolist()
        numeric = value.dtype.kind in "fiu"
        content = np.ascontiguousarray(value).data if numeric else json.dumps(value.tolist())
        return {"count": value.size, "sha256": _digest(content)}
    return value


def _digest(content: str | memoryview) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """Describe in one line how two descriptions differ. The result is empty if they agree."""

    def brief(value: object) -> str:
        if isinstance(value, list) and len(value) > 5:
            return f"{len(value)} values from {value[0]} to {value[-1]}"
        return "not set" if value is None else f"{value!s:.80}"

    changes = []
    for name in {**stored, **wanted}:
        old, new = stored.get(name), wanted.get(name)
        if old != new and name == FUNCTION:
            changes.append("the function is another")
        elif old != new and (brief(old) == brief(new) or name == SAMPLES):
            changes.append(f"{name} has other values")
        elif old != new:
            changes.append(f"{name} is {brief(old)} there and {brief(new)} here")
    return "; ".join(changes[:1] if stored.get("calculation") != wanted["calculation"] else changes)
