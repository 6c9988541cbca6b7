"""Switches in a vector field, and feedback on the gas, against closed forms and the oracle."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles
from tests.ode.diffeq.calls import solve

EULER = dict(solver=diffrax.Euler(), dt0=0.25, stepsize_controller=diffrax.ConstantStepSize())

# The field, the initial state and the state at t = 2 as functions of x; then x, and any options.
CASES = {
    "a jump": (lambda t, y, x: jnp.where(y > x, -1, -y), 1.0, lambda x: x * jnp.exp(-1 - x), 0.4),
    "a kink": (lambda t, y, x: jnp.maximum(y, x), 0.0, lambda x: x * np.e, 0.5),
    "a pulse in time": (
        lambda t, y, x: 1e6 * (abs(t - 1) < x * x / 1e6),
        0.0,
        lambda x: 2 * x * x,
        0.7,
    ),
    "a moving threshold": (
        lambda t, y, x: jnp.where(y > x * t, -1, 0),
        1.0,
        lambda x: x / (1 + x),
        0.5,
    ),
    "stairs": (
        lambda t, y, x: 1 + jnp.floor(y / x),
        0.0,
        lambda x: 3 * x + 4 * (2 - x * 11 / 6),
        1.0,
    ),
    "a tank that empties": (
        lambda t, y, x: -2 * jnp.sqrt(jnp.maximum(y, 0)),
        1.0,
        lambda x: 0 * x,
        1.0,
    ),
    "a step that ends on the switch": (
        lambda t, y, x: jnp.where(y >= x, 3.0, 1.0),
        0.0,
        lambda x: x + 3 * (2 - x),
        1.0,
        EULER,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_against_closed_forms(name):
    field, y0, exact, x, *options = CASES[name]

    def found(x):
        return solve(field, y0, 2.0, x, **dict(*options)).ys[0]

    np.testing.assert_allclose(
        jax.value_and_grad(found)(x), jax.value_and_grad(exact)(x), 1e-6, 1e-7
    )


def test_second_derivatives_include_the_motion_of_a_jump_and_of_a_kink():
    def found(x):
        field = lambda t, y, _: jnp.array([1, jnp.maximum(y[0] - x, 0), (y[0] > x * x) * y[0]])  # noqa: E731
        return solve(field, np.zeros(3), 2.0).ys[0, 1:]

    np.testing.assert_allclose(jax.hessian(found)(0.5), [1, -6 * 0.25], 1e-8)


def test_a_brief_excursion_within_one_step_is_found():
    """The path is a parabola, which any step integrates exactly."""

    def field(t, y, _):
        return jnp.array([y[1], -2.0, y[0] > 1 - 1e-8])

    assert solve(field, np.array([0, 2.0, 0]), 2.7).ys[0, 2] == pytest.approx(2e-4, 1e-6)


@pytest.mark.parametrize("is_double", [True, False])
def test_an_oscillator_with_a_relay_keeps_its_period(is_double):
    with jax.enable_x64(is_double):
        control = diffrax.PIDController(1e-5, 1e-5)
        field = lambda t, y, _: jnp.array([y[1], -jnp.sign(y[0])])  # noqa: E731
        solution = solve(field, np.array([0.5, 0]), 20.0, stepsize_controller=control)
    np.testing.assert_allclose(solution.ys[0], [0.5, 0], atol=1e-8 if is_double else 3e-3)
    assert not solution.stats["is_chattering"]


@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize(
    "options", [{"stepsize_controller": diffrax.PIDController(1e-5, 1e-5)}, EULER]
)
def test_chattering_ends_quickly_and_says_so(is_double, options):
    def thermostat(t, y, _):
        return jnp.where(y < 1, 5.0, 0.0) - 0.01 * y

    with jax.enable_x64(is_double):
        solution = solve(thermostat, 0.0, 50.0, throw=False, **options)
    assert solution.result == diffrax.RESULTS.dt_min_reached and solution.stats["is_chattering"]
    assert solution.stats["num_steps"] < 50 and solution.ys[0] == pytest.approx(1, 1e-4)


def test_chattering_raises_by_default():
    with pytest.raises(RuntimeError, match="chattering"):
        solve(lambda t, y, _: -jnp.sign(y), 1.0, 2.0)


@pytest.mark.slow
def test_viscoelastic_grains_follow_the_collision_rule():
    def restitution(temperature):
        return 1 - 0.3 * temperature**0.1

    def equations(alpha):
        return irmm.MomentEquations(irmm.Gas(alpha, 0.5), clock="physical")

    def field(t, y, _):
        return equations(restitution(equations(1.0).outputs(y).temp_trans))(t, y)

    times, y0 = np.array([1.0, 30.0]), equations(1.0).initial(irmm.State(theta=2, spin=0.3))
    found = equations(1.0).outputs(solve(field, y0, 30.0, saveat=diffrax.SaveAt(ts=times)).ys)
    start = oracles.maxwellian(0.4, 2, 0.3)
    moments = oracles.relax(1, 0.5, 0.4, start, times, physical=True, restitution=restitution)
    assert oracles.error(found, oracles.observe(0.4, moments)) < 1e-6


def test_equations_of_degree_two_give_the_temperatures_and_nothing_else():
    gas, state, heating = irmm.Gas(0.8, 0.5), irmm.State(2, 0.3, 0.5), irmm.Heating(0.2, 0.05)
    system = irmm.MomentEquations(gas, clock="physical", degree=2)
    ys = solve(lambda t, y, _: system(t, y, heating=heating), system.initial(state), 5.0).ys
    found, run = system.outputs(ys), irmm.relax(gas, state, [5], heating=heating, clock="physical")
    for name in ("temp_trans", "temp_rot", "spin", "tau"):
        np.testing.assert_allclose(getattr(found, name), getattr(run, name), 1e-7, 1e-9)
    assert ys.shape == (1, 4) and np.isnan([found.a20, found.a00, found.pxx]).all()
    with pytest.raises(ValueError, match="lack the fourth moments"):
        system.state(ys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [dict(sheared=True), dict(sheared=True, degree=2), dict(model="hard_spheres")],
    ids=str,
)
def test_other_equations_compile_too(options):
    gas, shear = irmm.Gas(0.8, 0.5), 0.3 * ("sheared" in options)
    system = irmm.MomentEquations(gas, **options)
    rates = {"shear": shear} if shear else {}
    solution = solve(lambda t, y, _: system(t, y, **rates), system.initial(irmm.State()), 2.0)
    run = irmm.relax(gas, irmm.State(), [2], model=system.model, **rates)
    np.testing.assert_allclose(system.outputs(solution.ys).theta, run.theta, 1e-7)
    assert "is_chattering" not in solution.stats  # their own guards are no switches


@pytest.mark.parametrize("rate", [lambda t, y: y, lambda state: state.temp_trans])
def test_heating_that_reads_the_state_names_the_remedy(rate):
    with pytest.raises(TypeError, match="diffeqsolve"):
        irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), [1], heating=irmm.Heating(rate))
