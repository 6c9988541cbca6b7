"""The closure for hard spheres, against the Maxwell model and against heyoka."""

import operator
from functools import partial
from typing import Any

import numpy as np

import irmm_jax as irmm
from irmm_jax.backends.host.limits import cores
from irmm_jax.core.arithmetic import Number
from irmm_jax.model.hard.closure import Closure
from irmm_jax.model.names import CUMULANTS

from .measure import Rows, race, ratio
from .peers import HAS_HEYOKA
from .problem import TIMES, ensemble, error, outputs
from .taylor import Integrator, Outputs, Terms

_HEATING = (0.2, 0.05)
_TOLERANCE = 1e-8  # at which heyoka errs as much as `relax`
_UNKNOWNS = ("temp_trans", "temp_rot", *CUMULANTS)
_OPERATORS = dict(add="add", subtract="sub", multiply="mul", divide="truediv", negative="neg")


def table(size: int) -> Rows:
    """Hard spheres"""
    yield "heated", "µs a member", "error", "first call, s", "ratio"
    gas, state = ensemble(size := min(size, 16_384))
    state, friction = irmm.State(theta=state.theta), np.random.default_rng(1).uniform(0, 0.5, size)
    sliding = irmm.Gas(gas.alpha, gas.beta, gas.kappa, friction=friction)
    relax = partial(
        irmm.relax, state=state, times=TIMES, heating=irmm.Heating(*_HEATING), clock="physical"
    )
    irmm.relax(gas, state, TIMES, "diffrax")  # so that no first call below has to import
    calls = {
        "Maxwell": partial(relax, gas),
        "hard spheres": partial(relax, gas, model="hard_spheres"),
        "with friction": partial(relax, sliding, model="hard_spheres"),
    }
    exact = {name: partial(call, rtol=1e-13) for name, call in calls.items()}
    if HAS_HEYOKA:
        calls["heyoka"] = partial(_Spheres(_TOLERANCE), size, partial(_inputs, gas, state), TIMES)
        exact["heyoka"] = exact["hard spheres"]
    timings = race(calls, 8)
    rivals = {"hard spheres": ("Maxwell", "heyoka"), "with friction": ("hard spheres",)}
    for name, x in timings.items():
        others = [other for other in rivals.get(name, ()) if other in timings]
        ratios = "; ".join(ratio(x.seconds, timings[other].seconds, other) for other in others)
        worst = f"{error(x.result, outputs(exact[name]())):.0e}"
        yield name, x.each(size), worst, "" if name == "heyoka" else x.seconds + x.compiling, ratios


class _Expression(Number):
    """One of heyoka's expressions. An array that meets it becomes a parameter."""

    level = 0

    def __init__(self, value: Any, parameters: list[np.ndarray]) -> None:
        self.value, self.parameters = value, parameters

    def apply(self, name: str, operands: tuple[Any, ...]) -> "_Expression":
        import heyoka

        function = heyoka.sqrt if name == "sqrt" else getattr(operator, _OPERATORS[name])
        return _Expression(function(*map(self._operand, operands)), self.parameters)

    def _operand(self, x: Any) -> Any:
        import heyoka

        if isinstance(x, _Expression):
            return x.value
        if np.ndim(x) == 0:
            return float(x)
        self.parameters.append(x)
        return heyoka.par[len(self.parameters) - 1]


def _sides(gas: irmm.Gas) -> tuple[list[Any], list[np.ndarray]]:
    """The closure's right-hand sides for heyoka, and the values of its parameters."""
    import heyoka

    parameters: list[np.ndarray] = []
    trans, rot, *cumulants = (_Expression(x, parameters) for x in heyoka.make_vars(*_UNKNOWNS))
    heating = _HEATING[0] / trans, _HEATING[1] / rot
    rates = Closure(3).driven(gas, rot / trans, cumulants, trans**0.5, heating, (0, 0), True)
    return [x.value for x in (rates.trans * trans, rates.rot * rot, *rates.cumulants)], parameters


def _inputs(gas: irmm.Gas, state: irmm.State, part: slice) -> tuple[np.ndarray, ...]:
    parameters = _sides(irmm.Gas(gas.alpha[part], gas.beta[part], gas.kappa[part]))[1]
    initial = np.array(np.broadcast_arrays(1.0, state.theta[part], *[0.0] * len(CUMULANTS)))
    return np.array(parameters), initial, np.zeros(initial.shape[1])


class _Spheres(Integrator):
    """heyoka on the closure, with all that does not change in time computed beforehand."""

    def __init__(self, tolerance: float) -> None:
        super().__init__({name: [] for name in _UNKNOWNS}, tolerance, cores())

    def sides(self, terms: Terms, y: dict[str, Any]) -> list[Any]:
        return _sides(ensemble(2)[0])[0]

    @staticmethod
    def outputs(y: Outputs, unit: Any = 1.0) -> Outputs:
        return y | {"theta": y["temp_rot"] / y["temp_trans"], "spin": 0 * y["a20"]}
