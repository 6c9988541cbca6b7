"""The uniform interface through which scans and sensitivity analyses run any calculation."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any

from ..backends.ensemble import Ensemble
from ..core.checks import as_count, as_names, require_known
from ..core.status import Status
from ..model.derived import DERIVED
from ..model.names import DEFAULTS, Named
from .catalogue import CATALOGUE
from .parameters import with_flat_rates


@dataclass(frozen=True)
class Calculation:
    """An entry of the catalogue, with the functions of its module."""

    name: str
    parameters: tuple[str, ...]
    options: Named  # with their defaults
    outputs: Callable[[Named], tuple[str, ...]]  # given the parameters and the options
    pose: Callable[[Named, Named], Any]  # checks them, and gives an `Ensemble` or its like
    unpack: Callable[[Any], Named]  # the outputs and `status`, by name
    solve: Callable[[Any], Any]  # the module's `run`, if solving the ensemble is not enough
    chunk: int
    divergence_with_friction: str

    def complete(self, given: Named) -> tuple[dict[str, Any], dict[str, Any]]:
        """Split arguments into parameters and options, and fill in the defaults."""
        given = with_flat_rates({name: x for name, x in given.items() if x is not None})
        require_known(given, (*self.parameters, *self.options), f"an argument of {self.name}")
        for name in ("alpha", "beta", "times"):
            if name in (*self.parameters, *self.options) and name not in given:
                raise ValueError(f"{self.name} needs {name}")
        if "particles" in given:
            given["particles"] = as_count("particles", given["particles"])
        values = DEFAULTS | given
        parameters = {name: values[name] for name in self.parameters if name in values}
        return parameters, {name: given.get(name, x) for name, x in self.options.items()}

    def studied(self, outputs: str | Iterable[str] | None, given: Named) -> tuple[str, ...]:
        """Validate the outputs of a sensitivity analysis.

        The default is all but error estimates.
        """
        known = [name for name in self.outputs(given) if name != "error"]
        return as_names(known if outputs is None else outputs, known, f"an output of {self.name}")

    def explain(self, status: Status, parameters: Collection[str]) -> str:
        """Return what a status means in this calculation, given the names of its parameters."""
        is_special = status == Status.DIVERGENT and "friction" in parameters
        return (is_special and self.divergence_with_friction) or status.message

    def compute(self, parameters: Named, options: Named, backend: str = "auto") -> Named:
        """Run the calculation, and return its outputs and `status` by name."""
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
        entry.settings,
        outputs,
        pose=partial(module.pose, derived=derived) if derived else module.pose,
        unpack=getattr(module, "unpack", dict),
        solve=getattr(module, "run", Ensemble.values),
        chunk=entry.chunk,
        divergence_with_friction=entry.divergence_with_friction,
    )
