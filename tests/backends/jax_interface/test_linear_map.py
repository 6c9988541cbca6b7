import jax
import jax.numpy as jnp
import numpy as np
from irmm_jax.backends.jax_interface.linear_map import LinearMap


@jax.custom_jvp
def sine(x):
    return jnp.sin(x)


@sine.defjvp
def sine_jvp(primals, tangents):
    def way(constants, vector):
        return [jnp.cos(constants[0]) * vector[0]]

    (x,) = primals
    return sine(x), LinearMap(way, way, (jax.core.ShapedArray(x.shape, x.dtype),))([x], tangents)[0]


def test_it_goes_through_every_transformation():
    x = jnp.array([0.3, 1.1])
    for first in (jax.jit(jax.vmap(jax.grad(sine))), jax.grad(lambda x: jax.vmap(sine)(x).sum())):
        np.testing.assert_allclose(first(x), np.cos(x))
    np.testing.assert_allclose(jax.jit(jax.jacfwd(sine))(x), np.diag(np.cos(x)))
    for second in (jax.hessian(sine), jax.grad(jax.grad(sine)), jax.jacfwd(jax.jacfwd(sine))):
        np.testing.assert_allclose(second(x[0]), -np.sin(x[0]))
