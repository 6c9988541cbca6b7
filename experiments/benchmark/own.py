"""A user's own equations: `irmm.diffeqsolve` beside vmap of Diffrax and heyoka."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import irmm_jax as irmm
from irmm_jax.model.maxwell.energy import EnergyBalance

from . import peers, taylor
from .measure import Rows, race
from .problem import TIMES, ensemble

_TARGET, _GAINS, _LORENZ = 1.5, (0.5, 0.2), (10.0, 8 / 3)
_TOLERANCE, _TAYLOR_TOLERANCE = 1e-9, 1e-8  # which give about the same error
_SHARE_FOR_DIFFRAX = 8  # it solves one member in so many, which costs it no more for each
_STATE = irmm.State(theta=2, spin=0.2)


def _power(gains: Any, temperature: Any, integral: Any, exp: Callable = jnp.exp) -> Any:
    """The heating of a PI thermostat, which acts on its logarithm so that it stays positive."""
    return 0.2 * exp(gains[0] * (_TARGET - temperature) + gains[1] * integral)


def _solved(by: Any, field: Callable, y0: Any, times: np.ndarray, tolerance: float) -> Any:
    return by.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        None,
        y0,
        saveat=diffrax.SaveAt(ts=times) if len(times) > 1 else diffrax.SaveAt(t1=True),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        max_steps=20_000,
    ).ys


def thermostat(
    degree: int, state: irmm.State, by: Any, tolerance: float, gains: Any, grains: Any
) -> jax.Array:
    """T_t of one gas under the thermostat."""
    system = irmm.MomentEquations(irmm.Gas(*grains), clock="physical", degree=degree)

    def field(t: Any, y: Any, _: None) -> Any:
        temperature = system.outputs(y[0]).temp_trans
        heating = irmm.Heating(_power(gains, temperature, y[1]))
        return system(t, y[0], heating=heating), _TARGET - temperature

    ys = _solved(by, field, (system.initial(state), 0.0), TIMES, tolerance)
    return system.outputs(ys[0]).temp_trans


def _by_hand(balance: Any, gains: Any, y: Any, sqrt: Callable, exp: Callable) -> list:
    """The slopes of T_t, T_r and the thermostat's integral, for a gas without a mean spin."""
    (trans, rot, exchange), (temp_trans, temp_rot, integral) = balance, y
    flow, frequency = exchange * (temp_trans - temp_rot), sqrt(temp_trans)
    heating = _power(gains, temp_trans, integral, exp)
    cooling = -frequency * (trans * temp_trans + flow), frequency * (flow - rot * temp_rot)
    return [heating + cooling[0], cooling[1], _TARGET - temp_trans]


def two_temperatures(by: Any, tolerance: float, gains: Any, grains: Any) -> jax.Array:
    """The same from two equations that are typed by hand."""
    balance = EnergyBalance.of(irmm.Gas(*grains))

    def field(t: Any, y: Any, _: None) -> Any:
        return jnp.array(_by_hand(balance, gains, y, jnp.sqrt, jnp.exp))

    return _solved(by, field, np.array([1.0, 2, 0]), TIMES, tolerance)[:, 0]


def _lorenz(constants: Any, rho: Any, x: Any, y: Any, z: Any) -> list:
    return [constants[0] * (y - x), rho * x - y - x * z, x * y - constants[1] * z]


def lorenz(by: Any, tolerance: float, constants: Any, rho: Any) -> jax.Array:
    """The last state of Lorenz's equations."""

    def field(t: Any, y: Any, _: None) -> Any:
        return jnp.array(_lorenz(constants, rho[0], *y))

    return _solved(by, field, np.array([1.0, 0, 0]), np.ones(1), tolerance)[0]


class _Taylor(taylor.Integrator):
    """heyoka on equations of any form. `formulas` gives them from the unknowns, by name."""

    def __init__(self, names: list[str], formulas: Callable, observed: list[str]) -> None:
        self.formulas, self.observed = formulas, observed
        super().__init__({name: [] for name in names}, _TAYLOR_TOLERANCE, peers.cores())

    def sides(self, terms: taylor.Terms, y: dict[str, Any]) -> list[Any]:
        return self.formulas(y)

    def outputs(self, y: Any, unit: Any = 1.0) -> taylor.Outputs:  # type: ignore[override]
        return {name: y[name] for name in self.observed}

    def solve(self, parameters: list, initial: list, times: np.ndarray) -> np.ndarray:
        """Return the observed unknowns, with the members along the first axis."""
        size = max(map(np.size, parameters))
        given = [np.array([np.broadcast_to(x, size) for x in xs]) for xs in (parameters, initial)]

        def inputs(part: slice) -> tuple:
            return given[0][:, part], given[1][:, part], np.zeros(0)

        return np.hstack(list(self(size, inputs, times).values()))


def _taylor_thermostat(grains: Any) -> Callable:
    import heyoka

    terms = peers.terms(heated=True)

    def formulas(y: dict[str, Any]) -> list:
        weights = [heyoka.par[k] for k in range(sum(map(len, terms.values())))]
        heat = _power(_GAINS, y["v2"], y["integral"], heyoka.exp) / 3
        known = y | {"heat_trans": heat, "heat_rot": 0.0}
        return [*taylor.rates(terms, known, weights, heyoka.sqrt(y["v2"])), _TARGET - y["v2"]]

    integrator = _Taylor([*terms, "integral"], formulas, ["v2"])
    initial = [*peers.initial_moments(_STATE), 0.0]
    return lambda: integrator.solve(peers.weights(irmm.Gas(*grains), True), initial, TIMES)


def _taylor_temperatures(grains: Any) -> Callable:
    import heyoka

    def formulas(y: dict[str, Any]) -> list:
        balance = [heyoka.par[k] for k in range(3)]
        return _by_hand(balance, _GAINS, y.values(), heyoka.sqrt, heyoka.exp)

    integrator = _Taylor(["trans", "rot", "integral"], formulas, ["trans"])
    return lambda: integrator.solve(list(EnergyBalance.of(irmm.Gas(*grains))), [1, 2, 0], TIMES)


def _taylor_lorenz(rho: Any) -> Callable:
    import heyoka

    names = ["x", "y", "z"]
    integrator = _Taylor(names, lambda y: _lorenz(_LORENZ, heyoka.par[0], *y.values()), names)
    return lambda: integrator.solve(list(rho), [1, 0, 0], np.ones(1))


class _Case(NamedTuple):
    """One problem. `ours` and `theirs` take a tolerance, the shared numbers and a member's own."""

    ours: Callable
    theirs: Callable
    by_heyoka: Callable
    shared: tuple[float, ...]
    members: tuple[np.ndarray, ...]


def _cases(size: int) -> dict[str, _Case]:
    gas, _ = ensemble(size)
    grains, rho = (gas.alpha, gas.beta, gas.kappa), (np.random.default_rng(0).uniform(0, 21, size),)
    whole, reduced = partial(thermostat, 4, _STATE), partial(thermostat, 2, irmm.State(theta=2))
    return {
        "thermostat": _Case(
            partial(whole, irmm), partial(whole, diffrax), _taylor_thermostat, _GAINS, grains
        ),
        "`degree=2`": _Case(
            partial(reduced, irmm),
            partial(two_temperatures, diffrax),
            _taylor_temperatures,
            _GAINS,
            grains,
        ),
        "Lorenz": _Case(
            partial(lorenz, irmm), partial(lorenz, diffrax), _taylor_lorenz, _LORENZ, rho
        ),
    }


def _calls(function: Callable, shared: tuple, members: tuple) -> tuple[Callable, Callable]:
    """The jitted solution of all members, and the gradient of its squares in the shared numbers."""
    solve = jax.vmap(partial(function, _TOLERANCE), (None, 0))
    gradient = jax.grad(lambda *given: (solve(*given) ** 2).sum())
    given = jax.tree.map(np.asarray, (shared, members))
    return partial(jax.jit(solve), *given), partial(jax.jit(gradient), *given)


def table(size: int) -> Rows:
    """A user's own equations"""
    yield (
        "case",
        "what",
        "µs a member",
        "error",
        "first call, s",
        "Diffrax",
        "its error",
        "its first call",
        "ratio",
        "heyoka",
        "its error",
    )
    size = min(size, 16_384)
    few = size // _SHARE_FOR_DIFFRAX
    for name, case in _cases(size).items():
        part = tuple(x[:few] for x in case.members)
        ours, theirs = (
            _calls(case.ours, case.shared, case.members),
            _calls(case.theirs, case.shared, part),
        )
        calls = dict(
            zip(("ours", "gradient", "theirs", "their gradient"), (*ours, *theirs), strict=True)
        )
        if peers.HAS_HEYOKA:
            calls["heyoka"] = case.by_heyoka(case.members)
        timings = race(calls, 3)
        exact = np.asarray(jax.vmap(partial(case.ours, 1e-13, case.shared))(part))

        def error(key: str, timings: dict = timings, exact: np.ndarray = exact) -> str:
            return f"{np.max(abs(timings[key].result[:few] - exact) / (abs(exact) + 1e-3)):.0e}"

        for what, our, their in (
            ("values", "ours", "theirs"),
            ("gradient", "gradient", "their gradient"),
        ):
            mine, other, is_value = timings[our], timings[their], what == "values"
            has_peer = is_value and peers.HAS_HEYOKA
            yield (
                name,
                what,
                mine.each(size),
                error(our) if is_value else "",
                mine.seconds + mine.compiling,
                other.each(few),
                error(their) if is_value else "",
                other.seconds + other.compiling,
                f"{other.each(few) / mine.each(size):.1f}×",
                timings["heyoka"].each(size) if has_peer else "",
                error("heyoka") if has_peer else "",
            )


def crossover(size: int) -> Rows:
    """Networks as vector fields"""
    yield (
        "width",
        "weights",
        "µs a member",
        "first call, s",
        "Diffrax",
        "its first call",
        "gradient",
        "Diffrax",
    )
    rng = np.random.default_rng(0)
    y0 = rng.normal(size=(min(size, 1024), 4))
    for width in (4, 8, 16, 32):
        weights = [
            rng.normal(size=x) / np.sqrt(x[1]) for x in ((width, 4), (width, width), (4, width))
        ]

        def solve(by: Callable, weights: list, y0: Any) -> jax.Array:
            def field(t: Any, y: Any, _: None) -> Any:
                return weights[2] @ jnp.tanh(weights[1] @ jnp.tanh(weights[0] @ y)) - y

            return _solved(by, field, y0, np.full(1, 5.0), 1e-6)

        kernel = SimpleNamespace(diffeqsolve=partial(irmm.diffeqsolve, backend="llvm"))
        calls = {}
        for name, by in (("ours", kernel), ("theirs", diffrax)):
            batch = jax.vmap(partial(solve, by), (None, 0))
            calls[name] = partial(jax.jit(batch), weights, y0)
            if width <= 8:  # the kernel takes a pass for each weight
                gradient = jax.grad(lambda *given, batch=batch: batch(*given).sum())
                calls[f"{name}, gradient"] = partial(jax.jit(gradient), weights, y0)
        timings = race(calls, 2)
        values = (timings[name] for name in ("ours", "theirs"))
        gradients = (timings.get(f"{name}, gradient") for name in ("ours", "theirs"))
        yield (
            width,
            sum(x.size for x in weights),
            *(cell for x in values for cell in (x.each(len(y0)), x.seconds + x.compiling)),
            *(x.each(len(y0)) if x else "" for x in gradients),
        )
