"""Functions of time, replayed in machine code, against JAX's own evaluation of them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, trapezoid

import irmm_jax as irmm
from irmm_jax.backends.ensemble import Ensemble
from irmm_jax.backends.kernel import Kernel, Shared
from irmm_jax.backends.llvm import machine
from irmm_jax.frontend.functions import TimeFunction, prepare

KNOTS, LEVELS = np.geomspace(0.3, 7, 11), np.random.default_rng(0).uniform(0.1, 0.5, 11)
FUNCTIONS = {
    "arithmetic": lambda t, a: (a - t) / (2 + t * t) - abs(t - 3) + t**-2,
    "powers": lambda t, a: t**a + a**t + (t - 4) ** 3.0 + jnp.sqrt(t) + jnp.exp2(-t),
    "logarithms": lambda t, a: jnp.log(a * t) + jnp.log1p(t / 400) + jnp.expm1(-a * t / 99),
    "waves": lambda t, a: jnp.sin(30 * a * t) * jnp.cos(t) + jnp.tan(t / 9),
    "hyperbolic": lambda t, a: jnp.tanh(a * (t - 4)) + jnp.sinh(t - 2) / jnp.cosh(t),
    "logistic": lambda t, a: jax.nn.sigmoid(900 * (a - t)),
    "choices": lambda t, a: jnp.where((t > 1) & ~(t >= 5) | (t < a), a * t, 2.0) + (t < 3),
    "limits": lambda t, a: jnp.clip(t - 2, a, 3) + jnp.maximum(t, 4) * jnp.minimum(a, t),
    "remainders": lambda t, a: (t - 4) % a + jnp.fmod(t - 4, 1.5) + t // 2 + jnp.round(t),
    "table": lambda t, a: jnp.interp(t, KNOTS, a * LEVELS),
    "moving table": lambda t, a: jnp.interp(t, a * KNOTS, LEVELS, left=0.0, right=a),
    "periodic table": lambda t, a: jnp.interp(a * t, KNOTS, LEVELS, period=2.5),
    "steps": lambda t, a: a * jnp.asarray(LEVELS)[(2 * t).astype(int)],
    "constant": lambda t, a: jax.lax.erf(a),
}


@dataclass(frozen=True)
class Evaluation(Kernel):
    formula: TimeFunction

    def __call__(self, shared, member):
        return {"rate": self.formula(*member, shared.values), "status": 0}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_those_of_jax(name):
    def replayed(times, a):
        formula, numbers, tables = prepare(lambda t: FUNCTIONS[name](t, a))
        ensemble = Ensemble(Evaluation(formula), (times, numbers), Shared(None, tables), "llvm")
        return ensemble.solve()["rate"]

    point = np.random.default_rng(1).uniform(0.01, 8, 101), 0.7
    direct, direction = jax.vmap(FUNCTIONS[name], (0, None)), (np.full(101, 0.3), 1.0)
    result, expected = (jax.jvp(f, point, direction) for f in (replayed, jax.jit(direct)))
    np.testing.assert_allclose(result, expected, 1e-11, 1e-12)


def warmed(rate, end=10.0):
    """Elastic smooth grains keep all their heat, so T_t is 1 plus the integral of the rate."""
    return irmm.relax(irmm.Gas(1, -1), irmm.State(), [end], heating=irmm.Heating(rate))


def test_a_table_is_integrated_exactly_with_its_gradient():
    def heat(levels):
        return warmed(lambda t: jnp.interp(t, KNOTS, levels)).temp_trans[0] - 1

    def trapezoids(levels):
        return jnp.trapezoid(levels, KNOTS) + 0.3 * levels[0] + 3 * levels[-1]

    result, expected = (jax.value_and_grad(f)(LEVELS) for f in (heat, trapezoids))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-9), result, expected)


def test_a_table_may_be_read_back_and_forth_at_each_members_own_place():
    sizes, t = np.array([0.5, 2.0, 4.0, 9.0, 3.0]), np.linspace(0, 10, 400_001)
    result = warmed(lambda t: jnp.interp(sizes * jnp.sin(t) ** 2, KNOTS, LEVELS)).temp_trans[:, 0]
    rates = np.interp(sizes[:, None] * np.sin(t) ** 2, KNOTS, LEVELS)
    np.testing.assert_allclose(result, 1 + trapezoid(rates, t), 1e-5)


def test_an_array_in_a_function_is_one_number_for_each_member():
    amplitudes = np.array([[0.1], [0.2], [0.3]])
    run = warmed(lambda t: amplitudes * (1 + jnp.sin(np.array([1.0, 2.0]) * t)))
    expected = 1 + amplitudes * [10 + (1 - np.cos(10 * w)) / w for w in (1, 2)]
    assert run.backend == "llvm"
    np.testing.assert_allclose(run.temp_trans[..., 0], expected, 1e-8)


@pytest.mark.parametrize(("wave", "backend"), [(jnp.sin, "llvm"), (jax.lax.erf, "xla")])
def test_new_floats_compile_nothing(wave, backend, monkeypatch, caplog):
    warmed(lambda t: 0.1 * (1 + wave(t)))
    monkeypatch.delattr(machine, "emit")
    area = quad(lambda t: 1 + float(wave(t)), 0, 10)[0]
    for a in (0.2, 0.3):
        with jax.log_compiles():
            run = warmed(lambda t, a=a: a * (1 + wave(t)))
        assert "Compiling" not in caplog.text
        assert run.backend == backend and run.temp_trans[0] == pytest.approx(1 + a * area, 1e-8)
        caplog.clear()


@pytest.mark.slow
def test_functions_that_differ_only_in_a_callback_do_not_share_a_program():
    def measured(level):
        like = jax.ShapeDtypeStruct((), float)
        return lambda t: jax.pure_callback(
            lambda t: level + 0 * t, like, t, vmap_method="expand_dims"
        )

    assert [warmed(measured(x)).temp_trans[0] for x in (0.1, 0.5)] == pytest.approx([2, 6])


def gate(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (function(x[0]), slope * dx[0]))
    return function


@pytest.mark.parametrize("timed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_functions_that_differ_only_in_a_rule_for_derivatives_do_not_share_a_program(timed):
    def end(a, gate):
        return warmed(lambda t: gate(a + 0 * t if timed else a)).temp_trans[0]

    assert [jax.grad(end)(0.2, gate(k)) for k in (1.0, 3.0)] == pytest.approx([10, 30])


def test_a_function_is_known_again_only_if_it_is_the_same():
    def known(function):
        return prepare(function)[0]

    assert known(lambda t: jax.nn.softplus(2 * t)) == known(lambda t: jax.nn.softplus(3 * t))
    assert known(gate(1.0)) == known(gate(1.0)) != known(gate(2.0))
    loops = [lambda t, k=k: jax.lax.fori_loop(0, 3, lambda _, x: k * x, t) for k in (2.0, 3.0)]
    assert known(loops[0]) != known(loops[1])

    @jax.jit
    def searchsorted(table, x):
        return jnp.searchsorted(table, 2 * x, side="right")

    formula, numbers, tables = prepare(lambda t: searchsorted(KNOTS, t))
    assert formula(1.0, numbers, tables) == np.searchsorted(KNOTS, 2.0)
