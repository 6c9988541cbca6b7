"""`MomentEquations` under Diffrax and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from scipy.integrate import solve_ivp

import irmm_jax as irmm
from tests import oracles
from tests.oracles import error

GAS, STATE, TIMES = irmm.Gas(0.8, 0.5), irmm.State(theta=2, spin=0.3), np.array([0.5, 2.0])
DRIVEN = dict(
    heating=irmm.Heating(lambda t: 0.2 + 0.1 * jnp.sin(t), 0.05), drag=irmm.Drag(0.1, 0.05)
)


def solved(field, y0, solver=None, end=2.0, **options):
    options = (
        dict(
            saveat=diffrax.SaveAt(ts=TIMES), stepsize_controller=diffrax.PIDController(1e-10, 1e-10)
        )
        | options
    )
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field), solver or diffrax.Tsit5(), 0.0, end, None, y0, **options
    )


def by_scipy(field, y0):
    return solve_ivp(field, (0, 2), y0, "DOP853", TIMES, rtol=1e-11, atol=1e-11).y.T


@pytest.mark.parametrize(
    ("gas", "state", "model", "clock", "rates"),
    [
        (GAS, STATE, "maxwell", "collisions", {}),
        (GAS, irmm.State(theta=0), "maxwell", "physical", DRIVEN),
        (GAS, STATE, "maxwell", "physical", DRIVEN | {"shear": irmm.Schedule([1], [0.5, -0.2])}),
        (irmm.Gas(0.8, 0.5, friction=0.2), irmm.State(), "hard_spheres", "physical", DRIVEN),
        (GAS, irmm.State(theta=2), "hard_disks", "collisions", DRIVEN),
    ],
    ids=["cooling", "from rest", "sheared", "friction", "disks"],
)
def test_scipy_gives_what_relax_gives(gas, state, model, clock, rates):
    system = irmm.MomentEquations(gas, model, clock, sheared="shear" in rates)
    ys = by_scipy(lambda t, y: system(t, y, **rates), system.initial(state))
    run, outputs = (
        irmm.relax(gas, state, TIMES, model=model, clock=clock, **rates),
        system.outputs(ys),
    )
    for name in (
        *oracles.OUTPUTS,
        "temperature",
        "pxx",
        "pzz",
        "pxy",
        *["tau"] * (clock == "physical"),
    ):
        np.testing.assert_allclose(
            getattr(outputs, name), getattr(run, name), 1e-6, 1e-8, err_msg=name
        )
    continued = irmm.relax(
        gas, system.state(ys[0]), TIMES[1:], start=0.5, model=model, clock=clock, **rates
    )
    np.testing.assert_allclose(continued.a11[0], run.a11[1], 1e-6)


def test_an_ensemble_under_jit_and_vmap_has_no_custom_call_and_isolates_an_invalid_member():
    def curve(alpha):
        system = irmm.MomentEquations(irmm.Gas(alpha, 0.5))
        return system.outputs(
            solved(system, system.initial(STATE), throw=False, max_steps=200).ys
        ).a02

    alpha = np.array([0.3, 0.8, 1.5])
    curves = jax.jit(jax.vmap(curve))(alpha)
    np.testing.assert_allclose(
        curves[:2], irmm.relax(irmm.Gas(alpha[:2], 0.5), STATE, TIMES).a02, 1e-7
    )
    assert not np.isfinite(curves[2]).any()
    system = irmm.MomentEquations(irmm.Gas(alpha[:2], 0.5))
    y = system.initial(STATE)
    assert system(0, y).shape == y.shape == (2, 12)
    assert "custom_call" not in jax.jit(lambda y: system(0, y)).lower(y).as_text()


def test_a_thermostat_against_the_collision_rule():
    system = irmm.MomentEquations(GAS, clock="physical")

    def thermostat(t, y, args):
        return system(t, y, heating=irmm.Heating(0.8 / (1 + system.outputs(y).temp_trans ** 2)))

    start = oracles.maxwellian(0.4, 2, 0.3)
    rule = dict(physical=True, feedback=lambda temperature: (0.8 / (1 + temperature**2), 0))
    expected = oracles.observe(0.4, oracles.relax(0.8, 0.5, 0.4, start, TIMES, **rule))
    assert error(system.outputs(solved(thermostat, system.initial(STATE)).ys), expected) < 1e-6


@pytest.mark.slow
def test_an_event_and_an_implicit_solver():
    system = irmm.MomentEquations(irmm.Gas(0.5, -1))
    halved = diffrax.Event(
        lambda t, y, args, **_: system.outputs(y).temp_trans - 0.5, optimistix.Newton(1e-10, 1e-10)
    )
    options = dict(end=50.0, event=halved, saveat=diffrax.SaveAt(t1=True))
    assert solved(system, system.initial(STATE), diffrax.Kvaerno5(), **options).ts[
        0
    ] == pytest.approx(8 * np.log(2))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("ForwardMode", marks=pytest.mark.slow),
        *(
            pytest.param(f"{x}Adjoint", marks=pytest.mark.thorough)
            for x in ("RecursiveCheckpoint", "Backsolve", "Direct")
        ),
    ],
)
def test_each_adjoint_gives_the_derivative_of_relax(name):
    def last(alpha):
        system = irmm.MomentEquations(irmm.Gas(alpha, 0.5))
        return system.outputs(
            solved(system, system.initial(STATE), adjoint=getattr(diffrax, name)()).ys
        ).a20[-1]

    slope = (jax.jacfwd if name == "ForwardMode" else jax.grad)(last)(0.8)
    np.testing.assert_allclose(
        slope, jax.grad(lambda x: irmm.relax(irmm.Gas(x, 0.5), STATE, TIMES).a20[-1])(0.8), 1e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: irmm.MomentEquations(0.8), "gas must be an irmm.Gas"),
        (lambda: irmm.MomentEquations(GAS, clock="wall"), "clock = 'wall' is not one of"),
        (lambda: irmm.MomentEquations(GAS, "hard_disks", sheared=True), "cannot take shear"),
        (lambda: irmm.MomentEquations(GAS, "hard_spheres").initial(STATE), "spin"),
        (lambda: irmm.MomentEquations(GAS)(0, np.zeros(13)), "last axis of 12"),
        (lambda: irmm.MomentEquations(GAS)(0, np.zeros(12), shear=1), "sheared=True"),
        (lambda: irmm.MomentEquations(GAS)(0, np.zeros(12), heating=0.2), "irmm.Heating"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
