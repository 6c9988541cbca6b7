"""Enclosures against dense samples of JAX's own values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irmm_jax.frontend.enclosures import Enclosure
from irmm_jax.frontend.functions import prepare

FUNCTIONS = {
    "waves": lambda t: jnp.sin(3 * t) * jnp.cos(t * t) + jnp.tan(t / 4),
    "exponentials": lambda t: jnp.exp(-t * t) + jnp.expm1(t / 3) - jnp.exp2(-t),
    "hyperbolic": lambda t: jnp.tanh(2 * t - 3) * jnp.cosh(t - 2) + jnp.sinh(1 - t),
    "logistic": lambda t: jax.lax.logistic(10 * jnp.sin(t)),
    "logarithms": lambda t: jnp.log(t + 0.1) * jnp.log1p(t * t),
    "roots": lambda t: jnp.sqrt(1 + jnp.sin(t) / 2) + jax.lax.rsqrt(t + 1),
    "powers": lambda t: (t - 2) ** 6 / 100 + (t + 1) ** -1.5 + 2.0**-t + (t - 1) ** 3.0,
    "special": lambda t: jnp.arctan(5 * t - 4) * jax.lax.erfc(t - 1.5),
    "quotient": lambda t: (t - 1) / (t * t - 4 * t + 4.1),
}


def enclose(function, start, end):
    traced, numbers, arrays = prepare(function)
    with np.errstate(all="ignore"):
        time = Enclosure.of_time(np.float64(start), np.float64(end))
        return traced.enclose(time, [x[()] for x in numbers], arrays, ())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_lie_within_their_bounds(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(0)
    sample = jax.jit(jax.vmap(jax.value_and_grad(function)))
    for start, width in zip(rng.uniform(0, 3, 12), 10 ** rng.uniform(-4, 0.3, 12), strict=True):
        found = enclose(function, start, start + width)
        values, slopes = sample(np.linspace(start, start + width, 500))
        for bounds, x in ((found.range, values), (found.slope, width * slopes)):
            assert bounds.low - 1e-12 <= x.min() and x.max() <= bounds.high + 1e-12
        if width < 1e-2:  # and over a short interval they are tight
            assert found.range.width < 2 * np.ptp(values) + 100 * width**2


def test_the_noise_bounds_the_rounding_of_a_sum_that_cancels():
    found = enclose(lambda t: 1 + jnp.tanh(t - 300), 283.0, 284.0)
    exact = 2 / (1 + np.exp(34.0))
    assert abs(found.start.value - exact) <= found.start.noise < 1e-15


def test_a_hidden_bump_makes_an_interval_coarse_and_a_gentle_function_does_not():
    assert enclose(lambda t: jnp.exp(-(((t - 0.3) / 1e-6) ** 2)), 0, 1).coarseness > 1
    assert enclose(lambda t: jnp.exp(-t) * jnp.sin(t), 0, 1).coarseness < 1
