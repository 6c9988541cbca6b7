"""What a vector field may do: its values and derivatives against JAX's, and against Diffrax."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from scipy.integrate import solve_ivp

from tests.ode.diffeq.calls import assert_close, solve

RNG = np.random.default_rng(0)
Y = np.array([0.3, -1.2, 0.7, 2.1])
A, WIDE, TABLE = RNG.normal(size=(4, 4)), RNG.normal(size=(12, 4)), RNG.normal(size=50)


@jax.custom_jvp
def doubled_slope(x):
    return jnp.sin(x)


doubled_slope.defjvps(lambda dx, _, x: 2 * jnp.cos(x) * dx)


@jax.custom_vjp
def reversed_slope(x):
    return x * x


reversed_slope.defvjp(lambda x: (x * x, x), lambda x, weight: (-2 * x * weight,))

ACTIVATIONS = [
    *(nn.relu, nn.relu6, nn.sigmoid, nn.softplus, nn.soft_sign, nn.silu, nn.log_sigmoid, nn.elu),
    *(nn.leaky_relu, nn.hard_sigmoid, nn.hard_silu, nn.hard_tanh, nn.celu, nn.selu, nn.gelu),
    *(nn.mish, nn.squareplus, nn.sparse_plus, nn.softmax, nn.log_softmax, nn.standardize),
    partial(nn.gelu, approximate=False),
]
FIELDS = {
    "indexing": lambda y: jnp.roll(y, 1)[::-1] * y[np.array([0, 0, 3, 1])] + jnp.pad(y[1:], (0, 1)),
    "updates": lambda y: y.at[1].set(y[0] ** 2).at[np.array([2, 2])].add(y[:2]).at[3].mul(y[0]),
    "computed indices": lambda y: (
        y.at[jnp.argmax(y)].set(jnp.asarray(TABLE)[(10 * y[2] + 0.5).astype(int)])
        + jnp.asarray(A)[jnp.argmin(y)] * y[jnp.argmin(y)]
    ),
    "reductions": lambda y: jnp.cumsum(y) * y.prod() + y.max() - y.mean() * jnp.linalg.norm(y),
    "products": lambda y: A @ y + jnp.einsum("ij,ik,j->k", WIDE, WIDE, y) + jnp.outer(y, y).trace(),
    "shapes": lambda y: jnp.concatenate(
        [jnp.cross(y[:3], y[1:]), jnp.tile(y, 2).reshape(2, 4).T.ravel()[2:3]]
    ),
    "scan": lambda y: (
        lax.scan(lambda c, x: (c * x + 1, jnp.sin(c)), y[0], y, reverse=True)[1]
        + lax.fori_loop(0, 3, lambda k, x: x * y[k], 1.0)
    ),
    "cond": lambda y: lax.cond(y[0] > 0, jnp.exp, jnp.sqrt, y) + lax.switch(1, [abs, jnp.cos], y),
    "tables": lambda y: (
        jnp.interp(y, jnp.linspace(-2, 3, 50), TABLE) + jnp.searchsorted(np.sort(TABLE), y)
    ),
    "fixed work": lambda y: jnp.linalg.inv(A) @ y,
    "special functions": lambda y: jnp.arctan(y) + lax.erfc(y),
    "a gradient": lambda y: jax.grad(lambda x: nn.logsumexp(x**2))(y),
    "custom rules": lambda y: doubled_slope(y) + reversed_slope(y) * lax.stop_gradient(y),
    "activations": lambda y: sum((k + 1) * f(y) for k, f in enumerate(ACTIVATIONS)),
}


def slope(field, y):
    """The field at y: what one Euler step of unit length adds to a second copy of the state."""
    options = dict(solver=diffrax.Euler(), dt0=1.0, stepsize_controller=diffrax.ConstantStepSize())
    return solve(lambda t, y, _: (0.0, field(y[0])), (y, 0 * y), **options).ys[1][0]


@pytest.mark.parametrize("name", FIELDS)
def test_values_and_derivatives_are_those_of_jax(name):
    def with_jacobian(function):
        return function(Y), jax.jacrev(function)(Y)

    field = FIELDS[name]
    expected = jax.jit(partial(with_jacobian, lambda y: field(jnp.asarray(y))))()
    assert_close(jax.jit(partial(with_jacobian, partial(slope, field)))(), expected, 1e-10)


def test_a_second_derivative_follows_a_custom_rule():
    field = lambda y: doubled_slope(y) + nn.softplus(y)  # noqa: E731
    assert_close(jax.hessian(partial(slope, field))(0.3), jax.hessian(field)(0.3), 1e-12)


def test_nan_and_infinity_behave_as_in_jax():
    def field(y):
        big, undefined = 1 / (y[0] - y[0]), jnp.log(y[1])
        results = [0 * big, big - big, jax.jit(lambda x: 0 * x)(undefined), 1 / big]
        return jnp.array(results)

    np.testing.assert_array_equal(slope(field, Y), [np.nan, np.nan, np.nan, 0])


def test_true_and_one_are_not_confused():
    def field(y):
        return jax.jit(lambda x: jnp.where(x > 0, True, False) * jnp.where(x > 0, 1.0, 0.0))(y)

    np.testing.assert_array_equal(slope(field, Y), Y > 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_fields_against_diffrax(seed):
    rng = np.random.default_rng(seed)
    first, second = rng.choice([jnp.tanh, jnp.sin, nn.softplus, nn.sigmoid, nn.silu], 2)
    point = rng.normal(size=3), (rng.normal(size=(3, 3)), rng.normal()), 1.5

    def field(t, y, args):
        return first(args[0] @ y) * second(y[::-1] + args[1] * jnp.cos(t)) - y

    def loss(by, y0, args, t1):
        saveat = diffrax.SaveAt(ts=[0.3, 1.0], t1=True)
        return (solve(field, y0, t1, args, by=by, saveat=saveat).ys ** 2).sum()

    found, expected = (
        jax.value_and_grad(partial(loss, by), (0, 1, 2))(*point) for by in (None, diffrax)
    )
    assert_close(found, expected, 1e-7)


def _chain(rates):
    """The linear chain in which each species decays into the next at its rate."""
    return np.diag(-np.array([*rates, 0.0])) + np.diag(rates, -1)


def _orbit(eccentricity):
    start = [1 - eccentricity, 0, 0, np.sqrt((1 + eccentricity) / (1 - eccentricity))]
    return lambda xp, t, y: xp.concatenate([y[2:], -y[:2] / (y[0] ** 2 + y[1] ** 2) ** 1.5]), start


def _diffusion(size):
    def field(xp, t, y):
        padded = xp.pad(y, 1)
        return padded[:-2] - 2 * y + padded[2:]

    return field, np.eye(size)[0]


def _planets(xp, t, y):
    """Three bodies in a plane, on the figure of eight."""
    places = y[:6].reshape(3, 2)
    offsets = places[None] - places[:, None]
    cubes = ((offsets**2).sum(-1) + np.eye(3)) ** 1.5
    return xp.concatenate([y[6:], (offsets / cubes[..., None]).sum(1).ravel()])


def _spiral(xp, t, y):
    r = xp.sqrt(y[0] ** 2 + y[1] ** 2)
    return xp.array([-y[1] - y[0] * y[2] / r, y[0] - y[1] * y[2] / r, y[0] / r])


def _second_order(acceleration, *start):
    return lambda xp, t, y: xp.array([y[1], acceleration(xp, t, *y)]), start


# Problems of the five classes of Hull, Enright, Fellen and Sedgwick, SIAM J. Numer. Anal. 9 (1972).
# Three bodies stand in for their five outer planets. Each runs up to t = 20.
NONSTIFF = {
    "A1": (lambda xp, t, y: -y, [1]),
    "A2": (lambda xp, t, y: -(y**3) / 2, [1]),
    "A3": (lambda xp, t, y: y * xp.cos(t), [1]),
    "A4": (lambda xp, t, y: y / 4 * (1 - y / 20), [1]),
    "A5": (lambda xp, t, y: (y - t) / (y + t), [4]),
    "B1": (lambda xp, t, y: xp.array([2 * (y[0] - y[0] * y[1]), y[0] * y[1] - y[1]]), [1, 3]),
    "B2": (lambda xp, t, y: np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]) @ y, [2, 0, 1]),
    "B3": (lambda xp, t, y: xp.array([-y[0], y[0] - y[1] ** 2, y[1] ** 2]), [1, 0, 0]),
    "B4": (_spiral, [3, 0, 0]),
    "B5": (lambda xp, t, y: xp.array([y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]]), [0, 1, 1]),
    "C1": (lambda xp, t, y: _chain(np.ones(9)) @ y, np.eye(10)[0]),
    "C2": (lambda xp, t, y: _chain(np.arange(1, 10)) @ y, np.eye(10)[0]),
    "C3": _diffusion(10),
    "C4": _diffusion(51),
    "C5": (
        _planets,
        [0.97, -0.243, -0.97, 0.243, 0, 0, 0.466, 0.432, 0.466, 0.432, -0.932, -0.864],
    ),
    **{f"D{k}": _orbit(0.2 * k - 0.1) for k in range(1, 6)},
    "E1": _second_order(
        lambda xp, t, x, v: -v / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * x, 0.671, 0.095
    ),
    "E2": _second_order(lambda xp, t, x, v: (1 - x * x) * v - x, 2, 0),
    "E3": _second_order(lambda xp, t, x, v: x**3 / 6 - x + 2 * xp.sin(2.78535 * t), 0, 0),
    "E4": _second_order(lambda xp, t, x, v: 0.032 - 0.4 * v * v, 30, 0),
    "E5": _second_order(lambda xp, t, x, v: xp.sqrt(1 + v * v) / (25 - t), 0, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NONSTIFF)
def test_nonstiff_problems_against_scipy(name):
    field, y0 = NONSTIFF[name][0], np.array(NONSTIFF[name][1], float)

    def by_scipy(y0):
        return solve_ivp(partial(field, np), (0, 20), y0, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    def by_kernel(shift):
        return solve(
            lambda t, y, _: field(jnp, t, y), y0 + shift, 20.0, solver=diffrax.Dopri8()
        ).ys[0]

    value, slope = jax.jvp(by_kernel, [0.0], [1.0])
    np.testing.assert_allclose(value, by_scipy(y0), 1e-6, 1e-6)
    difference = (by_scipy(y0 + 1e-7) - by_scipy(y0 - 1e-7)) / 2e-7
    np.testing.assert_allclose(slope, difference, atol=1e-4 * max(1, abs(difference).max()))


@pytest.mark.thorough
@pytest.mark.parametrize("name", NONSTIFF)
def test_nonstiff_problems_against_diffrax(name):
    field, y0 = NONSTIFF[name][0], np.array(NONSTIFF[name][1], float)

    def total(by, y0):
        return solve(lambda t, y, _: field(jnp, t, y), y0, 20.0, by=by, max_steps=20_000).ys.sum()

    found, expected = (jax.value_and_grad(partial(total, by))(y0) for by in (None, diffrax))
    assert_close(found, expected, 1e-5)
