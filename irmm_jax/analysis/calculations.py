"""The uniform interface through which scans and studies run any calculation."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np

from ..backends.ensemble import Ensemble
from ..core.checks import as_count, as_names, as_reusable, require_known
from ..core.status import Status
from ..model.derived import DERIVED
from ..model.names import DEFAULTS, Named
from .catalogue import CATALOGUE, OPTIONS
from .parameters import with_flat_rates

Axes = dict[str, np.ndarray]  # the coordinates of each dimension, in order
Arguments = tuple[dict[str, Any], dict[str, Any]]  # the parameters, and the options


@dataclass(frozen=True)
class Calculation:
    """An entry of the catalogue, a user's function, or a study of either.

    A parameter is a number that may differ between members, and all members share the options.

    Attributes:
        name: what messages and stores call it.
        parameters: the names of those that it knows.
        complete: splits arguments into parameters and options, and fills in the defaults.
        outputs: gives their names, for the parameters and options together.
        axes_of: gives, for the same and an output or `status`, its axes after the members'.
        pose: checks the parameters and the options, and gives an `Ensemble` or its like.
        solve: computes that.
        unpack: gives the outputs and `status` of the result by name.
        chunk: the most members that a scan computes between writes.
        meanings: what a status means here, where that is not its usual message.
        divergence_with_friction: likewise for `DIVERGENT`, if the grains have friction.
        identity: for a user's function, gives a text that differs if the function does.
    """

    name: str
    parameters: tuple[str, ...]
    complete: Callable[[Named], Arguments]
    outputs: Callable[[Named], tuple[str, ...]]
    axes_of: Callable[[Named, str], Axes]
    pose: Callable[[Named, Named], Any]
    solve: Callable[[Any], Any]
    unpack: Callable[[Any], Named]
    chunk: int
    meanings: Mapping[Status, str] = field(default_factory=dict)
    divergence_with_friction: str = ""
    identity: Callable[[Named], str] | None = None

    @property
    def is_own(self) -> bool:
        """Whether it runs a user's function, whose names mean nothing to the package."""
        return self.identity is not None

    def studied(self, outputs: str | Iterable[str] | None, given: Named) -> tuple[str, ...]:
        """Validate the outputs of a study. The default is all but error estimates."""
        known = [name for name in self.outputs(given) if name != "error" or self.is_own]
        return as_names(known if outputs is None else outputs, known, f"an output of {self.name}")

    def explain(self, status: Status, parameters: Collection[str]) -> str:
        """Return what a status means in this calculation, given the names of its parameters."""
        is_special = status == Status.DIVERGENT and "friction" in parameters
        return (is_special and self.divergence_with_friction) or self.meanings.get(
            status, status.message
        )

    def compute(self, parameters: Named, options: Named, backend: str = "auto") -> Named:
        """Run the calculation on flat parameters, which may be traced. Return its results."""
        return self.unpack(self.solve(self.pose(parameters, options).on(backend)))


def calculation_named(name: str, outputs: Collection[str] | None = None) -> Calculation:
    """Return the calculation of this name. It computes any derived `outputs` that it can."""
    require_known([name], CATALOGUE, "a calculation")
    requested = outputs if outputs and CATALOGUE[name].has_derived_outputs else ()
    return _calculation(name, tuple(x for x in DERIVED if x in requested))


@cache
def _calculation(name: str, derived: tuple[str, ...]) -> Calculation:
    entry = CATALOGUE[name]
    module = import_module(f".{entry.module}", __package__)

    def outputs(given: Named) -> tuple[str, ...]:
        return (*(entry.outputs(given) if callable(entry.outputs) else entry.outputs), *derived)

    return Calculation(
        name,
        entry.parameters,
        partial(_complete, name, entry.parameters, entry.settings),
        outputs,
        _axes_of,
        pose=partial(module.pose, derived=derived) if derived else module.pose,
        solve=getattr(module, "run", Ensemble.values),
        unpack=getattr(module, "unpack", dict),
        chunk=entry.chunk,
        divergence_with_friction=entry.divergence_with_friction,
    )


def _complete(name: str, known: tuple[str, ...], defaults: Named, given: Named) -> Arguments:
    """Split the arguments of an entry. A list makes a parameter of an option that may vary."""
    given = with_flat_rates({key: x for key, x in given.items() if x is not None})
    require_known(given, (*known, *defaults), f"an argument of {name}")
    for key in ("alpha", "beta", "times"):
        if key in (*known, *defaults) and key not in given:
            raise ValueError(f"{name} needs {key}")
    values = DEFAULTS | given
    parameters = {key: values[key] for key in known if key in values}
    options: dict[str, Any] = {}
    for key, default in defaults.items():
        value: Any = given.get(key, default)
        if key == "watch":
            options[key] = value if isinstance(value, str) and "," not in value else _watched(value)
        elif OPTIONS[key].may_vary and (np.ndim(value) or isinstance(value, str)):
            parameters[key] = value
        elif key != "times" and np.ndim(value):
            raise ValueError(f"{key} cannot be a dimension, so give one value, and scan for each")
        else:
            options[key] = as_count(key, value) if key == "particles" else value
    return parameters, options


def _watched(outputs: str | Iterable[str]) -> list[str]:
    names = list(map(str, as_reusable(outputs) or ()))
    if len(set(names)) < len(names):
        raise ValueError("watch lists an output twice")
    return names


def _axes_of(given: Named, name: str) -> Axes:
    if isinstance(given.get("watch"), list):
        return {"watch": np.array(given["watch"], object)}
    return {"time": given["times"]} if "times" in given and name != "status" else {}
