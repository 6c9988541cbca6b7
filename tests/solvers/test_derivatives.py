from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles

TIMES = np.array([0.5, 2, 10])
# α, β, κ, θ, X and a20, and the way into the domain along each.
POINTS = {
    "inside": ([0.8, 0.5, 0.4, 2, 0.3, 0.1], [0] * 6),
    "equilibrium": ([1, 1, 0.4, 1, 0, 0], [-1, -1, 0, 0, 1, 0]),
    "point masses": ([0.7, 0.2, 0, 1, 0, 0], [0, 0, 1, 0, 1, 0]),
    "coinciding rates": ([0.4, -0.48608894182, 0.4, 1, 0.5, 0], [0] * 6),
    "smooth": ([1, -1, 0.4, 1, 0.5, 0.2], [-1, 1, 0, 0, 0, 0]),
}
GASES = [([0.8, 0.5, 0.4], [0, 0, 0]), ([1, 1, 0.4], [-1, -1, 0]), ([0.6, 0.2, 0], [0, 0, 1])]
AMONG_BAD_GASES = np.array([point for point, _ in GASES] + [[0.4, -0.9, 0.4], [2, 0, 0]]).T
THRESHOLDS = [([0.6, 0.4], [0, 0]), ([1, 0.4], [-1, 0]), ([0.5, 0], [0, 1]), ([0, 2 / 3], [1, -1])]
WEIGHTS = np.random.default_rng(0).normal(size=(8, 3))
both_engines = pytest.mark.parametrize("method", ["propagator", "diffrax"])


def curves(p, method="propagator"):
    run = irmm.relax(irmm.Gas(*p[:3]), irmm.State(1.0, *p[3:]), TIMES, method)
    return jnp.stack([getattr(run, name) for name in oracles.OUTPUTS], -2)


def cooling_state(p):
    state = irmm.hcs(irmm.Gas(*p))
    names = ("theta", "zeta", "mu_min", "a20", "a02", "a11", "a00")
    return jnp.stack([getattr(state, name) for name in names], -1)


def slopes_of(function, jacobian=jax.jacfwd):
    """Each member's derivatives in its own parameters, on a new last axis."""
    return lambda p: jacobian(lambda step: function(p + step[:, None]))(jnp.zeros(len(p)))


def assert_slopes(slopes, function, cases, step, floor):
    for k, (point, inward) in enumerate(cases):
        expected = oracles.differences(function, point, inward, step)
        np.testing.assert_allclose(slopes[k], expected, 1e-6, floor, err_msg=str(point))


def points_of(cases):
    return np.array([point for point, _ in cases], float).T


def gradient(p, method="propagator"):
    return jax.grad(lambda p: jnp.sum(curves(p, method) * WEIGHTS))(p).T


@both_engines
def test_first_derivatives_in_both_modes_against_differences(method):
    """The points run as one ensemble, in which each member's derivatives are its own."""
    cases = POINTS.values()
    forward = slopes_of(partial(curves, method=method))(points_of(cases))
    assert_slopes(forward, curves, cases, 1e-3, 1e-7)
    reverse = gradient(points_of(cases), method)
    np.testing.assert_allclose(reverse, np.einsum("ot,motp->mp", WEIGHTS, forward), 1e-9, 1e-12)


@pytest.mark.thorough
@both_engines
def test_second_derivatives_against_differences(method):
    second = slopes_of(partial(gradient, method=method))(points_of(POINTS.values()))
    assert_slopes(second, gradient, POINTS.values(), 5e-4, 1e-6)


@pytest.mark.slow
@both_engines
def test_a_second_derivative_against_a_closed_form(method):
    """Smooth grains have T_t = exp(-(1 - α²)τ/6)."""

    def last(alpha):
        return irmm.relax(irmm.Gas(alpha, -1), irmm.State(), [3], method).temp_trans[0]

    assert jax.hessian(last)(0.5) == pytest.approx((1 + 0.5**2) * np.exp(-0.75 / 2), 1e-7)


@both_engines
def test_bad_members_leave_a_shared_gradient_whole(method):
    def loss(shift, points):
        moved = points + shift[:, None]
        run = irmm.relax(irmm.Gas(*moved[:3]), irmm.State(1.0, *moved[3:]), [1, 2, 2e3], method)
        return run.a02[0].sum(), run.status

    good, slopes = POINTS["inside"][0], jax.grad(loss, has_aux=True)
    mixed = np.array([good, [0, -0.7, 0.4, 1, 0, 1e298], [2, 0, 0.4, 1, 0, 0], [np.nan] * 6]).T
    with_bad, status = slopes(jnp.zeros(6), mixed)
    assert status.tolist() == [0, irmm.Status.OVERFLOW, irmm.Status.INVALID, irmm.Status.INVALID]
    np.testing.assert_allclose(with_bad, slopes(jnp.zeros(6), np.array([good] * 4).T)[0])
    assert np.all(with_bad != 0)


def test_derivatives_in_evenly_spaced_times():
    times = np.array([0.0, 1.5, 3.0])
    slope = jax.jacrev(lambda t: irmm.relax(irmm.Gas(1, -1), irmm.State(a20=0.7), t).a20)(times)
    np.testing.assert_allclose(slope, np.diag(-4 / 15 * 0.7 * np.exp(-4 * times / 15)), atol=1e-12)


@pytest.mark.slow
def test_steps_differentiate_inside_jit():
    """Inside `jit` the other inputs are constants, which the compiler treats differently."""
    beta = np.linspace(-1, 1, 300)

    def loss(alpha):
        return irmm.relax(irmm.Gas(alpha, beta), irmm.State(), TIMES, "diffrax").temp_trans[0, 1]

    expected = 0.5 / 3 * 2 * np.exp(-0.75 / 6 * 2)  # smooth grains cool at (1 - α²)/6
    assert jax.jit(jax.grad(loss))(0.5) == pytest.approx(expected, 1e-7)


def test_the_cooling_state():
    assert_slopes(slopes_of(cooling_state)(AMONG_BAD_GASES), cooling_state, GASES, 5e-4, 1e-7)


@pytest.mark.thorough
def test_second_derivatives_of_the_cooling_state():
    first = slopes_of(cooling_state)
    second = slopes_of(lambda p: first(p)[: len(GASES)], jax.jacrev)(AMONG_BAD_GASES)
    assert_slopes(second, first, GASES, 5e-4, 1e-6)


def beta0_slopes(p):
    return jax.grad(lambda p: irmm.beta0(*p).sum())(p).T


def test_beta0():
    first = beta0_slopes(points_of(THRESHOLDS))
    assert_slopes(first, lambda p: irmm.beta0(*p), THRESHOLDS, 1e-3, 1e-7)
    assert first[1, 0] == pytest.approx(-1.4 / (2 * 0.6))  # -(1 + κ)/(2(1 - κ)) at α = 1


@pytest.mark.thorough
def test_second_derivatives_of_beta0():
    second = slopes_of(beta0_slopes)(points_of(THRESHOLDS))
    assert_slopes(second, beta0_slopes, THRESHOLDS, 1e-3, 1e-6)
