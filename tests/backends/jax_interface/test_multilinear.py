"""The primitive for derivatives, on a function whose passes JAX itself can supply."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irmm_jax.backends.jax_interface.multilinear import derivative


def plain(x, y):
    return jnp.sin(x * y) * x.sum()


@dataclass(frozen=True)
class Passes:
    def forward(self, x):
        return [plain(*x)]

    def along_many(self, x, moving, count):
        return None

    def backward(self, x, moving, weights, order):
        gradients = jax.vjp(plain, *x)[1](*weights)
        return [gradients[n] for n in moving]


@jax.custom_jvp
def wrapped(x, y):
    return plain(x, y)


@wrapped.defjvp
def wrapped_jvp(primals, tangents):
    value = wrapped(*primals)
    return value, derivative(Passes(), list(primals), [value], dict(enumerate(tangents)))[0]


def transposed_gradient(f):
    def transformed(x, y):
        value, backward = jax.vjp(f, x, y)
        return jax.linear_transpose(backward, value)((x, y))

    return transformed


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        jax.jacrev,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f), 1),
        lambda f: jax.jacrev(jax.jacfwd(jax.jacrev(f, 1))),
        lambda f: jax.jacfwd(lambda x, y: jax.vmap(jax.jacrev(f), (None, 0))(x, y * x)),
        transposed_gradient,
    ],
)
def test_it_goes_through_every_transformation(transform):
    point = jnp.array([0.3, 1.1]), jnp.array(0.7)
    found, expected = (jax.jit(transform(f))(*point) for f in (wrapped, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-12)
