"""Each argument of `diffeqsolve` means what it does in Diffrax, down to the counts of steps."""

import logging
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from diffrax import RESULTS, Event, PIDController, SaveAt, SubSaveAt

import irmm_jax as irmm
from irmm_jax.backends.tracing.program import trace_kernel
from irmm_jax.core.messages import warn_once
from tests.ode.diffeq.calls import assert_close, solve

NEWTON, CONSTANT = optimistix.Newton(1e-13, 1e-13), diffrax.ConstantStepSize()
TIMES = np.linspace(0, 3, 7)
EVERYTHING = SaveAt(t0=True, ts=TIMES, t1=True)
Y0 = {"x": 1.0, "v": np.array([0.0, 0.5])}


def swinging(t, y, args):
    return {"x": y["v"][0], "v": jnp.array([-args * jnp.sin(y["x"]), jnp.cos(t) - y["v"][1]])}


def falls(t, y, args, **_):
    return y["x"]


def decay(t, y, args):
    return -y


class Kutta(diffrax.AbstractERK):
    """A user's own tableau: Kutta's method of order three, with the midpoint rule embedded."""

    tableau = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([-1.0, 2])),
        b_sol=np.array([1, 4, 1]) / 6,
        b_error=np.array([1, -2, 1]) / 6,
        c=np.array([0.5, 1]),
    )
    interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 3


def loose(**options):
    return {"stepsize_controller": PIDController(1e-5, 1e-6, **options)}


QUICK_CASES = {
    "saved times": dict(saveat=EVERYTHING) | loose(),
    "event": dict(saveat=EVERYTHING, event=Event(falls, NEWTON)) | loose(),
    "Euler": dict(
        solver=diffrax.Euler(), dt0=0.07, stepsize_controller=CONSTANT, saveat=EVERYTHING
    ),
}
SLOW_CASES = {
    "own tableau": dict(solver=Kutta(), saveat=EVERYTHING) | loose(),
    "Dopri5, PID": dict(solver=diffrax.Dopri5(), saveat=SaveAt(ts=TIMES))
    | loose(pcoeff=0.3, icoeff=0.3, dcoeff=0.1, safety=0.8, factormax=3.0),
    "limits": dict(dt0=1.0) | loose(dtmax=0.21, norm=optimistix.max_norm),
    "forced least step": loose(dtmin=0.7),
    "least step": dict(dt0=2.0, throw=False) | loose(dtmin=0.7, force_dtmin=False),
    "backwards": dict(t0=3.0, t1=0.0, saveat=SaveAt(ts=TIMES[::-1], fn=lambda t, y, _: t * y["v"]))
    | loose(),
    "no time": dict(t1=0.0, saveat=SaveAt(ts=[0.0], t1=True)),
    "too few steps": dict(saveat=EVERYTHING, max_steps=5, throw=False) | loose(),
    "subs": dict(saveat=SaveAt(subs=[SubSaveAt(t1=True), SubSaveAt(ts=TIMES, fn=falls)])) | loose(),
    "rising event, endless": dict(t1=np.inf, max_steps=None, event=Event(falls, NEWTON, True))
    | loose(),
    "event at a step's end": dict(saveat=SaveAt(ts=TIMES), event=Event(falls)) | loose(),
    "events, one at the start": dict(
        saveat=EVERYTHING, event=Event({"a": falls, "b": lambda t, y, args, **_: y["x"] > 0})
    ),
}


@pytest.mark.parametrize(
    "name", [*QUICK_CASES, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW_CASES)]
)
def test_the_whole_solution_is_that_of_diffrax(name):
    options = {"t1": 3.0} | (QUICK_CASES | SLOW_CASES)[name]
    found, expected = (solve(swinging, Y0, args=4.0, by=by, **options) for by in (None, diffrax))
    assert_close(found, expected, 1e-8)


def test_dopri8_interpolates_as_accurately_as_it_steps():
    solution = solve(decay, 1.0, 3.0, solver=diffrax.Dopri8(), saveat=SaveAt(ts=TIMES))
    np.testing.assert_allclose(solution.ys, np.exp(-TIMES), atol=1e-9)


def test_an_event_has_derivatives_and_the_earliest_of_two_ends_the_run():
    def time_to(level):
        conditions = [lambda t, y, args, **_: y - 0.99 * level, lambda t, y, args, **_: y - level]
        return solve(decay, 1.0, 9.0, event=Event(conditions, NEWTON)).ts[0]

    found = [f(0.5) for f in (time_to, jax.grad(time_to), jax.hessian(time_to))]
    np.testing.assert_allclose(found, [np.log(2), -2, 4], 1e-6)


def test_members_with_their_own_ends_directions_and_times_share_one_kernel():
    def run(t0, t1):
        return solve(decay, 1.0, t1, t0=t0, saveat=SaveAt(ts=jnp.linspace(t0, t1, 40))).ys

    t0, t1 = np.array([0, 1, -1.0]), np.array([2, 0.5, -1.0])
    exact = np.exp(-np.linspace(0, t1 - t0, 40).T)
    np.testing.assert_allclose(jax.vmap(run)(t0, t1), exact, 1e-8)
    slopes = jax.vmap(jax.jacfwd(run, 1))(t0[:2], t1[:2])
    np.testing.assert_allclose(slopes, -np.linspace(0, 1, 40) * exact[:2], atol=1e-6)
    assert "while" not in jax.jit(jax.vmap(run)).lower(t0, t1).as_text()


def test_nested_vmaps_over_tables_and_their_gradient():
    knots = np.linspace(0, 1, 41)

    def area(values, y0):
        return solve(lambda t, y, _: jnp.interp(t, knots, values), y0).ys[0]

    values, y0 = np.random.default_rng(0).random((2, 3, 41)), np.array([1.0, 2])
    areas = jax.vmap(jax.vmap(area, (0, None)))
    np.testing.assert_allclose(areas(values, y0), y0[:, None] + np.trapezoid(values, knots), 1e-12)
    gradient = jax.grad(lambda x: areas(x, y0).sum())(values)
    np.testing.assert_allclose(gradient[1, 2], np.trapezoid(np.eye(41), knots), 1e-10)


def test_new_captured_values_compile_nothing():
    def run(rate, matrix):
        return solve(lambda t, y, _: rate * matrix @ y, np.ones(2)).ys[0]

    run(1.0, np.eye(2))
    traced = trace_kernel.cache_info().misses
    np.testing.assert_allclose(run(-0.5, np.diag([2.0, 0])), [np.exp(-1), 1], 1e-9)
    assert trace_kernel.cache_info().misses == traced


def test_float32():
    with jax.enable_x64(False):
        solution = solve(decay, 1, 2, stepsize_controller=PIDController(1e-5, 1e-6))
    assert solution.ys.dtype == np.float32
    np.testing.assert_allclose(solution.ys, np.exp(-2), 1e-4)


def test_a_failure_raises_or_is_the_result_of_its_member_alone():
    run = partial(solve, lambda t, y, _: y * y, t1=2.0)
    with pytest.raises(RuntimeError, match="maximum number of solver steps"):
        run(1.0)
    solutions = jax.vmap(partial(run, throw=False))(np.array([1.0, 0.1]))
    assert (solutions.result == RESULTS.successful).tolist() == [False, True]
    assert solutions.ys[1] == pytest.approx(1 / 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(dt0=-0.1), "sign of t1 - t0"),
        (dict(saveat=SaveAt(ts=[0.5, 2])), "between t0 and t1"),
        (dict(saveat=SaveAt(ts=[0.5, 0.2])), "increasing or decreasing"),
        (dict(stepsize_controller=CONSTANT), "need dt0"),
        (dict(solver=diffrax.Euler()), "no error estimate"),
        (dict(t1=np.ones(2)), "use vmap"),
        (dict(solver=diffrax.Kvaerno3()), "'llvm' cannot serve, as the solver Kvaerno3"),
        (dict(saveat=SaveAt(dense=True)), "dense=True"),
        (dict(adjoint=diffrax.BacksolveAdjoint()), "BacksolveAdjoint"),
        (dict(progress_meter=diffrax.TextProgressMeter()), "progress meter"),
    ],
)
def test_refusals_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        solve(decay, 1.0, **options)


def test_traced_times_out_of_order_raise_even_without_throw():
    run = jax.jit(lambda ts: solve(decay, 1.0, saveat=SaveAt(ts=ts), throw=False).ys)
    with pytest.raises(RuntimeError, match="between t0 and t1"):
        jax.block_until_ready(run(np.array([0.5, 2])))


def test_what_does_not_compile_goes_to_diffrax_with_one_message(caplog):
    warn_once.cache_clear()
    term = diffrax.ODETerm(lambda t, y, _: jax.lax.lgamma(y))
    with caplog.at_level(logging.WARNING, "irmm_jax"):
        found = [irmm.diffeqsolve(term, diffrax.Euler(), 0, 1, 1, 3.0).ys[0] for _ in range(2)]
    assert found[0] == pytest.approx(3 + np.log(2))
    (message,) = caplog.messages
    assert "Diffrax itself" in message and "`lgamma`" in message


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "pallas"])
def test_other_back_ends(backend):
    def run(rate, backend):
        field = lambda t, y, _: jnp.where(y > 0.5, -rate, -y) + (t > 2)  # noqa: E731
        return solve(field, 1.0, 3.0, saveat=SaveAt(ts=TIMES), backend=backend).ys

    found, expected = (jax.vmap(partial(run, backend=x))(TIMES[1:4] / 2) for x in (backend, "llvm"))
    np.testing.assert_allclose(found, expected, 1e-9)
