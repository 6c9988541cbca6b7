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
both_engines = pytest.mark.parametrize("method", ["propagator", "diffrax"])


def curves(p, method="propagator"):
    run = irmm.relax(irmm.Gas(*p[:3]), irmm.State(1.0, *p[3:]), TIMES, method)
    return jnp.stack([getattr(run, name) for name in oracles.OUTPUTS], -2)


@both_engines
def test_first_and_second_derivatives_against_differences(method):
    """The points run as one ensemble, in which each member's derivatives are its own."""
    points = np.array([point for point, _ in POINTS.values()], float).T
    weights = np.random.default_rng(0).normal(size=(8, 3))

    def loss(p, method=method):
        return jnp.sum(curves(p, method) * weights)

    forward = jax.jacfwd(lambda step: curves(points + step[:, None], method))(jnp.zeros(6))
    reverse = jax.grad(loss)(points)
    second = jax.jacfwd(lambda step: jax.grad(loss)(points + step[:, None]))(jnp.zeros(6))
    for k, (name, (point, inward)) in enumerate(POINTS.items()):
        expected = oracles.differences(curves, point, inward, 1e-3)
        np.testing.assert_allclose(forward[k], expected, 1e-6, 1e-7, err_msg=name)
        np.testing.assert_allclose(reverse[:, k], np.tensordot(weights, expected), 1e-6, 1e-7)
        slopes = oracles.differences(
            lambda p: jax.grad(loss)(p, "propagator").T, point, inward, 5e-4
        )
        np.testing.assert_allclose(second[:, k], slopes, 1e-6, 1e-6, err_msg=name)


@both_engines
def test_bad_members_leave_a_shared_gradient_whole(method):
    def loss(shift, points):
        moved = points + shift[:, None]
        run = irmm.relax(irmm.Gas(*moved[:3]), irmm.State(1.0, *moved[3:]), [1, 2, 4e4], method)
        return run.a02[0].sum()

    good = POINTS["inside"][0]
    mixed = np.array([good, [0, -0.5, 0.01, 1, 0, 0], [2, 0, 0.4, 1, 0, 0], [np.nan] * 6]).T
    with_bad = jax.grad(loss)(jnp.zeros(6), mixed)
    np.testing.assert_allclose(with_bad, jax.grad(loss)(jnp.zeros(6), np.array([good] * 4).T))
    assert np.all(with_bad != 0)


def test_derivatives_in_evenly_spaced_times():
    times = np.array([0.0, 1.5, 3.0])
    slope = jax.jacrev(lambda t: irmm.relax(irmm.Gas(1, -1), irmm.State(a20=0.7), t).a20)(times)
    np.testing.assert_allclose(slope, np.diag(-4 / 15 * 0.7 * np.exp(-4 * times / 15)), atol=1e-12)


def test_the_tuned_path_differentiates_inside_jit():
    """Inside `jit` the other inputs are constants, which the compiler treats differently."""
    beta = np.linspace(-1, 1, 300)

    def loss(alpha):
        return irmm.relax(irmm.Gas(alpha, beta), irmm.State(), TIMES, "diffrax").temp_trans[0, 1]

    expected = 0.5 / 3 * 2 * np.exp(-0.75 / 6 * 2)  # smooth grains cool at (1 - α²)/6
    assert jax.jit(jax.grad(loss))(0.5) == pytest.approx(expected, 1e-7)


def test_the_cooling_state():
    def values(p):
        state = irmm.hcs(irmm.Gas(*p))
        names = ("theta", "zeta", "mu_min", "a20", "a02", "a11", "a00")
        return jnp.stack([getattr(state, name) for name in names], -1)

    cases = [([0.8, 0.5, 0.4], [0, 0, 0]), ([1, 1, 0.4], [-1, -1, 0]), ([0.6, 0.2, 0], [0, 0, 1])]
    points = np.array([point for point, _ in cases] + [[0.4, -0.9, 0.4], [2, 0, 0]]).T

    def slopes(points):
        return jax.jacfwd(lambda step: values(points + step[:, None]))(jnp.zeros(3))

    first = slopes(points)
    second = jax.jacrev(lambda step: slopes(points + step[:, None])[:3])(jnp.zeros(3))
    for k, (point, inward) in enumerate(cases):
        for found, function, floor in ((first, values, 1e-7), (second, slopes, 1e-6)):
            expected = oracles.differences(function, point, inward, 5e-4)
            np.testing.assert_allclose(found[k], expected, 1e-6, floor)


def test_beta0():
    cases = [([0.6, 0.4], [0, 0]), ([1, 0.4], [-1, 0]), ([0.5, 0], [0, 1]), ([0, 2 / 3], [1, -1])]
    points = np.array([point for point, _ in cases], float).T
    slopes = jax.grad(lambda p: irmm.beta0(*p).sum())
    first = slopes(points)
    second = jax.jacfwd(lambda step: slopes(points + step[:, None]))(jnp.zeros(2))
    for k, (point, inward) in enumerate(cases):
        expected = oracles.differences(lambda p: irmm.beta0(*p), point, inward, 1e-3)
        np.testing.assert_allclose(first[:, k], expected, 1e-6, 1e-7)
        expected = oracles.differences(lambda p: slopes(p).T, point, inward, 1e-3)
        np.testing.assert_allclose(second[:, k], expected, 1e-6, 1e-6)
    assert first[0, 1] == pytest.approx(-1.4 / (2 * 0.6))  # -(1 + κ)/(2(1 - κ)) at α = 1
