"""The integrator alone, on problems that have nothing to do with gases and have closed forms."""

from dataclasses import dataclass

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj, ellipk

from irmm_jax.backends.ensemble import Ensemble
from irmm_jax.backends.kernel import Shared
from irmm_jax.core.arithmetic import sin, sqrt
from irmm_jax.core.status import Status
from irmm_jax.frontend.functions import prepare
from irmm_jax.ode.arcs import Point, Verdict, Watcher
from irmm_jax.ode.events import Gauge, find_events
from irmm_jax.ode.integrator import Integrator
from irmm_jax.ode.kernels import SteppedKernel
from irmm_jax.ode.problem import Problem, State
from irmm_jax.ode.runge_kutta import Stepper
from irmm_jax.ode.sampling import Sampling
from irmm_jax.ode.signals import Constant, Formula, Row, Staircase
from irmm_jax.ode.step_control import Tolerance


class Textbook(Problem):
    """dy/dt = field(y, s), where s is a signal."""

    field: object = eqx.field(static=True)
    y0: list

    def initial(self):
        return State(self.y0)

    def slopes(self, state, inputs, duration):
        return [duration * x for x in self.field(state.y, inputs["s"])]


@dataclass(frozen=True)
class Solve(Sampling):
    def pose(self, shared, problem):
        signals = {"s": problem.signals["s"].reading(shared.values)}
        return Textbook(signals, None, problem.tolerance, problem.field, problem.y0)


def pose(field, y0, signal=None):
    return Textbook({"s": signal or Constant(0.0)}, None, Tolerance(1e-11, 1e-11), field, list(y0))


def solve(field, y0, times, signal=None, arrays=(), solver=None, is_dense=False, backend="auto"):
    kernel = Solve(Stepper.of(solver, 10_000), is_dense)
    shared = Shared(jnp.asarray(times, float), list(arrays))
    solved = Ensemble(kernel, pose(field, y0, signal), shared, backend).solve()
    return solved["series"]["0"], solved["status"]


def formula(function):
    traced, numbers, arrays = prepare(function)
    return dict(signal=Formula(traced, tuple(numbers)), arrays=arrays)


def logistic(y, rate):
    return [rate * y[0] * (1 - y[0])]


def pendulum(y, _):
    return [y[1], -sin(y[0])]


def kepler(y, _):
    cube = sqrt(y[0] ** 2 + y[1] ** 2) ** 3
    return [y[2], y[3], -y[0] / cube, -y[1] / cube]


def circuit(y, voltage):
    return [voltage - y[0]]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"is_dense": True},
        {"solver": diffrax.Tsit5()},
        pytest.param({"backend": "xla"}, marks=pytest.mark.slow),
        pytest.param({"backend": "pallas"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_logistic_growth(options):
    times, rates = np.linspace(0, 5, 21), np.array([0.5, 1, 4])
    y, status = solve(logistic, [0.01], times, Constant(rates), **options)
    np.testing.assert_allclose(y, 1 / (1 + 99 * np.exp(-np.outer(rates, times))), 1e-8)
    assert not status.any()


def test_a_pendulum_follows_jacobis_function():
    times, k = np.linspace(0, 30, 7), 0.95
    angle, _ = solve(pendulum, [0.0, 2 * k], times)
    np.testing.assert_allclose(np.sin(angle / 2), k * ellipj(times, k * k)[0], atol=1e-8)


def test_eccentric_orbits_close():
    eccentricity = np.array([0, 0.5, 0.9])
    nearest, fastest = 1 - eccentricity, np.sqrt((1 + eccentricity) / (1 - eccentricity))
    x, _ = solve(kepler, [nearest, 0.0, 0.0, fastest], [np.pi, 2 * np.pi])
    np.testing.assert_allclose(x, np.stack([nearest - 2, nearest], 1), atol=1e-8)


def test_a_solution_that_blows_up_ends_with_a_status():
    y, status = solve(lambda y, _: [y[0] ** 2], [np.array([1.0, 0.1])], [0.5, 2])
    np.testing.assert_allclose(y, [[2, np.nan], [1 / 9.5, 1 / 8]], 1e-9)
    assert status.tolist() == [Status.NOT_FINITE, Status.SUCCESS]


def test_a_circuit_under_a_square_wave_with_its_derivatives_in_the_period():
    def found(period):
        wave = formula(lambda t: jnp.where(jnp.sin(2 * jnp.pi * t / period) > 0, 1.0, 0.0))
        return solve(circuit, [0.0], [9.8], **wave)[0][0]

    def exact(period):
        edges = period / 2 * np.arange(10)
        return (-((-1) ** np.arange(10)) * jnp.exp(edges - 9.8)).sum()

    for transform in (lambda f: f, jax.grad, jax.hessian):
        assert transform(found)(2.0) == pytest.approx(float(transform(exact)(2.0)), 1e-8)


@pytest.mark.slow
def test_the_backward_pass_through_a_staircase():
    jumps = np.arange(1, 50) / 10

    def last(levels):
        staircase = Staircase(Row(0.0, 49.0), Row(0.0, 50.0))
        return solve(circuit, [0.0], [5], staircase, (jumps, levels))[0][0]

    expected = np.diff(np.exp(np.r_[0, jumps, 5] - 5))
    np.testing.assert_allclose(jax.grad(last)(np.ones(50)), expected, 1e-9)


class Angle(Gauge):
    def points(self, problem, state):
        return [Point(state.y[0], 0.0)]


class FirstZero(Watcher):
    def begin(self, first):
        return np.False_

    def note(self, memory, arc):
        has_passed = arc.end.curve <= 0
        return Verdict(has_passed, has_passed, 0.0, has_passed)

    def is_hopeless(self, sweep):
        return np.True_

    def is_found(self, sweep, watched):
        return sweep.memory

    def is_doubtful(self, sweep, is_found, final_side):
        return np.False_


class Search(SteppedKernel):
    def __call__(self, shared, problem):
        integrator = Integrator(problem, self.stepper, 10.0)
        (found,) = find_events(integrator, Angle(), [FirstZero(10.0)], [np.True_])
        return {"time": found.time, "status": found.status}


def test_the_period_of_a_pendulum_is_an_event():
    def quarter(amplitude):
        return Ensemble(Search(Stepper.of()), pose(pendulum, [amplitude, 0.0])).solve()["time"]

    def exact(amplitude):
        return ellipk(np.sin(amplitude / 2) ** 2)

    time, slope = jax.value_and_grad(quarter)(2.0)
    assert time == pytest.approx(exact(2.0), 1e-9)
    assert slope == pytest.approx((exact(2 + 1e-5) - exact(2 - 1e-5)) / 2e-5, 1e-7)
