"""Local sensitivities: the Jacobian of a calculation, as one more calculation."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...backends.ensemble import Ensemble
from ...model.checks import as_names, frozen, require_choice
from ...model.heating import Heating
from ...model.hierarchy import HEATERS
from ..calculations import Calculation, calculation_named
from ..parameters import GAS, Named

DIFFERENTIABLE = ("relax", "hcs", "beta0", "steady", "tail")


class _Jacobians(NamedTuple):
    """Ensembles, each with the inputs to differentiate in, and the outputs that are wanted."""

    problems: Sequence[tuple[Ensemble, Named]]
    wanted: tuple[str, ...]

    def on(self, backend: str) -> "_Jacobians":
        return self._replace(problems=[(x.on(backend), inputs) for x, inputs in self.problems])

    def chosen_backend(self) -> str:
        return self.problems[0][0].chosen_backend()


def sensitivity_of(
    of: str = "relax",
    wrt: str | Iterable[str] | None = None,
    outputs: str | Iterable[str] | None = None,
    elasticity: bool = False,
) -> Calculation:
    """The calculation that gives outputs y, and ∂y/∂p or (p/y) ∂y/∂p for parameters p."""
    require_choice("of", of, DIFFERENTIABLE)
    require_choice("elasticity", elasticity, (False, True))
    base = calculation_named(of)
    wrt = [name for name in GAS if name in base.parameters] if wrt is None else wrt
    varied = as_names(wrt, base.parameters, f"a parameter of {of}")
    d = "dln" if elasticity else "d"

    def names(options: Named) -> tuple[str, ...]:
        wanted = base.studied(outputs, options)
        return (*wanted, *(f"{d}_{y}_{d}_{p}" for y in wanted for p in varied))

    def pose(parameters: Named, options: Named) -> _Jacobians:
        heating = options.get("heating") or Heating()
        for name, rate in zip(HEATERS, (heating.trans, heating.rot), strict=True):
            if name in varied and not isinstance(rate, np.ndarray):
                raise ValueError(f"{name} varies in time, so it is not one parameter")
        # Copies, so that each parameter is a leaf of its own.
        given = dict.fromkeys(HEATERS.keys() & varied, 0.0) | dict(parameters)
        given = {name: frozen(x) for name, x in given.items()}
        groups = [(given, [name for name in varied if name in given])]
        if "a02" in varied and "a02" not in given:  # for the others, it goes on following the spin
            groups.append((given | {"a02": frozen(-2 / 5 * given["spin"] ** 2)}, ["a02"]))
        problems = [(base.pose(p, options), {x: p[x] for x in own}) for p, own in groups if own]
        return _Jacobians(problems, base.studied(outputs, options))

    def solve(posed: _Jacobians) -> Named:
        problems, wanted = posed
        found: dict[str, Any] = {}
        for ensemble, inputs in problems:
            solved, columns = ensemble.jacobian(list(inputs.values()))
            found |= base.unpack(solved)
            for (p, x), column in zip(inputs.items(), map(base.unpack, columns), strict=True):
                for y in wanted:
                    slope = _tidy(np.asarray(column[y]), np.asarray(found[y]), found["status"])
                    slope = _elastic(slope, x, found[y]) if elasticity else slope
                    found[f"{d}_{y}_{d}_{p}"] = slope
        return found

    options = {**base.options, "of": of, "wrt": list(varied), "elasticity": bool(elasticity)}
    fields: dict[str, Any] = {"outputs": names, "pose": pose, "solve": solve, "unpack": dict}
    return replace(base, name="sensitivity", options=options, **fields)


def _tidy(slope: np.ndarray, value: np.ndarray, status: Any) -> np.ndarray:
    """A value that is missing has no slope."""
    failed = np.any(np.asarray(status)) or value.ndim == np.ndim(status)
    return np.where(np.isfinite(value), slope, np.nan) if failed else slope


def _elastic(slope: np.ndarray, parameter: np.ndarray, value: Any) -> np.ndarray:
    """NaN where the output is zero, as it then has no relative change."""
    value = np.asarray(value)
    parameter = parameter.reshape(parameter.shape + (1,) * (value.ndim - parameter.ndim))
    zero = abs(value) < 100 * np.finfo(value.dtype).eps * abs(slope)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(zero | (value == 0), np.nan, slope * parameter / value).astype(value.dtype)
