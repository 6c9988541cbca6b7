"""Local sensitivities: the Jacobian of a calculation, wrapped as another calculation."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel
from ...core.checks import Values, as_names, frozen, require_choice
from ...model.driving.protocols import varies
from ...model.names import GAS, RATES, Named
from ..calculations import Calculation, calculation_named
from ..catalogue import differentiable_calculations
from ..parameters import rates_in


class _Jacobians(NamedTuple):
    """Ensembles with the inputs to differentiate by, and the requested outputs."""

    problems: Sequence[tuple[Ensemble, Named]]
    wanted: tuple[str, ...]
    errors: Named = MappingProxyType({})

    @property
    def kernel(self) -> Kernel:
        return self.problems[0][0].kernel

    def on(self, backend: str) -> "_Jacobians":
        return self._replace(problems=[(x.on(backend), inputs) for x, inputs in self.problems])

    def chosen_backend(self, size: int) -> str:
        return self.problems[0][0].chosen_backend(size)


def sensitivity_of(
    of: str = "relax",
    wrt: str | Iterable[str] | None = None,
    outputs: tuple[str, ...] | None = None,
    elasticity: bool = False,
) -> Calculation:
    """Return the calculation of outputs y and of ∂y/∂p or (p/y) ∂y/∂p, for parameters p."""
    require_choice("of", of, differentiable_calculations())
    require_choice("elasticity", elasticity, (False, True))
    return _differentiated(calculation_named(of, outputs), wrt, outputs, elasticity)


def _differentiated(
    base: Calculation,
    wrt: str | Iterable[str] | None,
    outputs: tuple[str, ...] | None = None,
    elasticity: bool = False,
) -> Calculation:
    """Return `base` with the derivatives of these outputs with respect to these parameters."""
    wrt = [name for name in GAS if name in base.parameters] if wrt is None else wrt
    varied = as_names(wrt, base.parameters, f"a parameter of {base.name}")
    d = "dln" if elasticity else "d"

    def wanted_for(given: Named) -> tuple[str, ...]:
        return base.studied(outputs, {**dict.fromkeys(varied), **given})

    def names(given: Named) -> tuple[str, ...]:
        wanted = wanted_for(given)
        return (*wanted, *(f"{d}_{y}_{d}_{p}" for y in wanted for p in varied))

    def pose(parameters: Named, options: Named) -> _Jacobians:
        for name, rate in rates_in({}, options).items():
            if name in varied and varies(rate):
                raise ValueError(f"{name} varies in time, so it is not one parameter")
        # Copies, so that each parameter is a leaf of its own.
        given = dict.fromkeys(set(RATES) & set(varied), 0.0) | dict(parameters)
        given = {name: frozen(x) for name, x in given.items()}
        for name in {"friction", "volume_fraction"} & set(varied) - given.keys():
            raise ValueError(f"a derivative with respect to {name} needs a value of it")
        groups = [(given, [name for name in varied if name in given])]
        for name in set(varied) - given.keys():  # a02, which for the others goes on following X
            maxwellian = -2 / 5 * given[name.replace("a02", "spin")] ** 2
            groups.append((given | {name: frozen(maxwellian)}, [name]))
        problems = [
            (base.pose(p, options), {x: p[x] for x in targets}) for p, targets in groups if targets
        ]
        return _Jacobians(problems, wanted_for({**parameters, **options}))

    def solve(posed: _Jacobians) -> Named:
        problems, wanted, _ = posed
        derivatives: dict[str, Values] = {}
        for ensemble, inputs in problems:
            solved, columns = ensemble.jacobian(list(inputs.values()))
            derivatives |= base.unpack(solved)
            unpacked = list(map(base.unpack, columns))
            for y in wanted:
                slopes = [np.asarray(column[y]) for column in unpacked]
                slopes = _masked(slopes, np.asarray(derivatives[y]), derivatives["status"])
                for (p, x), slope in zip(inputs.items(), slopes, strict=True):
                    derivatives[f"{d}_{y}_{d}_{p}"] = (
                        _elasticity(slope, x, derivatives[y]) if elasticity else slope
                    )
        return derivatives

    options = {**base.options, "of": base.name, "wrt": list(varied), "elasticity": bool(elasticity)}
    fields: dict[str, Any] = {"outputs": names, "pose": pose, "solve": solve, "unpack": dict}
    return replace(base, name="sensitivity", options=options, **fields)


def with_errors(base: Calculation, uncertain: tuple[str, ...]) -> Calculation:
    """Extend a calculation to propagate independent errors of these parameters to its outputs.

    The errors of the parameters are further parameters, named like `alpha_error`.
    """
    slopes = _differentiated(base, uncertain)

    def names(given: Named) -> tuple[str, ...]:
        return (*base.outputs(given), *(f"{y}_stderr" for y in base.studied(None, given)))

    def pose(parameters: Named, options: Named) -> _Jacobians:
        errors = {name: parameters[f"{name}_error"] for name in uncertain}
        return slopes.pose(parameters, options)._replace(errors=errors)

    def solve(posed: _Jacobians) -> Named:
        results_by_name = dict(slopes.solve(posed))
        for y in posed.wanted:
            terms = (
                np.where(x == 0, 0, results_by_name[f"d_{y}_d_{p}"].T * x).T
                for p, x in posed.errors.items()
            )
            error = np.where(
                np.isfinite(results_by_name[y]), np.hypot.reduce([*terms], initial=0), np.nan
            )
            results_by_name[f"{y}_stderr"] = error.astype(results_by_name[y].dtype)
        return results_by_name

    return replace(base, outputs=names, pose=pose, solve=solve, unpack=dict)


def _masked(slopes: list[np.ndarray], value: np.ndarray, status: Values) -> list[np.ndarray]:
    """Set the derivatives to NaN where the value is not finite."""
    failed = (
        np.any(np.asarray(status)) or value.ndim == np.ndim(status) or np.isnan(value[..., 0]).any()
    )
    return [np.where(np.isfinite(value), x, np.nan) for x in slopes] if failed else slopes


def _elasticity(slope: np.ndarray, parameter: np.ndarray, value: Values) -> np.ndarray:
    """Convert a derivative to an elasticity, which is NaN where the output is zero."""
    value = np.asarray(value)
    parameter = parameter.reshape(parameter.shape + (1,) * (value.ndim - parameter.ndim))
    zero = abs(value) < 100 * np.finfo(value.dtype).eps * abs(slope)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(zero | (value == 0), np.nan, slope * parameter / value).astype(value.dtype)
