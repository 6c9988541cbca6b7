"""Run by `test_meshes.py` in a process of its own, since JAX fixes its devices when it starts."""

import sys

import diffrax
import jax
import numpy as np

import irmm_jax as irmm
from irmm_jax.backends.jax_interface import dispatch

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

ALPHA, STATE, HEATING = np.linspace(0.1, 0.9, 8), irmm.State(spin=0.2), irmm.Heating(0.2, 0.05)
X, MOMENTS = np.eye(3), irmm.Moments.gaussian(np.eye(6))


def gas(alpha):
    return irmm.Gas(alpha, 0.5)


def decayed(rate):
    term = diffrax.ODETerm(lambda t, y, _: -rate * jax.numpy.maximum(y, 0.7))
    return irmm.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0).ys


FUNCTIONS = {
    "diffeqsolve": jax.vmap(decayed),
    "relax": lambda a: irmm.relax(gas(a), STATE, [1, 2]).a20,
    "hcs": lambda a: irmm.hcs(gas(a), matrices=True).M,
    "beta0": irmm.beta0,
    "gradient": jax.grad(lambda a: irmm.beta0(a).sum()),
    "vmap": jax.vmap(irmm.beta0),
    "grid": lambda a: irmm.beta0(a[:, None], np.array([0.1, 0.4, 0.6])),
    "steady_state": lambda a: irmm.steady_state(gas(a), HEATING).a02,
    "transport": lambda a: irmm.transport(gas(a)).viscosity,
    "steady_shear": lambda a: irmm.steady_shear(gas(a)).a20,
    "coefficients": lambda a: irmm.coefficients(gas(a)).chi_20_20,
    "collide": lambda a: irmm.collide(gas(a), X[0], X[1], X[2], X[0], X[0])[0],
    "collisional_moments": lambda a: irmm.collisional_moments(gas(a), MOMENTS).v4,
    "production_rates": lambda a: irmm.production_rates(gas(a), STATE).zeta,
    "temperature_ratio": lambda a: irmm.temperature_ratio(gas(a)),
    "maxwell_alpha": lambda a: irmm.hard_sphere_alpha(irmm.maxwell_alpha(0.9 + a / 10)),
    "collision_frequency": lambda a: irmm.collision_frequency(a, 1, 1, match="roughness"),
    "state": lambda a: irmm.relax(gas(0.5), irmm.State(spin=a), [1, 2]).a20,
    "diffrax": lambda a: irmm.relax(gas(a), STATE, [1, 2], "diffrax").a20,
    "moments": lambda a: irmm.relax(gas(a), MOMENTS, [1]).moments.stress,
    "settling_time": lambda a: irmm.settling_time(gas(a), STATE).time,
    "growth_rate": lambda a: irmm.growth_rate(gas(a), 4),
    "thresholds": lambda a: irmm.thresholds(a),
    "tail_exponent": lambda a: irmm.tail_exponent(gas(a)).exponent,
    "simulate": lambda a: irmm.simulate(irmm.Gas(a, -1), STATE, [1], 256).status,
}


def check_meshes(name):
    function, spec = FUNCTIONS[name], jax.P("x")
    expected = function(ALPHA)

    def check(how, result, spread=True):
        np.testing.assert_allclose(result, expected, 1e-8, 1e-12, err_msg=f"{name}, {how}")
        assert not (spread and result.is_fully_replicated), f"{name}, {how}"

    for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
        mesh = jax.make_mesh((4,), ("x",), (kind,))
        alpha = jax.device_put(ALPHA, jax.NamedSharding(mesh, spec))
        mapped = jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)
        check(f"{kind}, shard_map", jax.jit(mapped)(alpha))
        # On an explicit mesh, JAX and Diffrax themselves need `set_mesh` for these.
        if name != "diffeqsolve" or not mesh.explicit_axes:
            check(f"{kind}, jit", jax.jit(function)(alpha))
        if name not in ("gradient", "diffeqsolve") or not mesh.explicit_axes:
            check(f"{kind}, plain", function(alpha))
        with jax.set_mesh(mesh):
            check(f"{kind}, set_mesh", function(ALPHA), spread=False)
            check(f"{kind}, set_mesh and sharded", function(alpha))
            check(f"{kind}, set_mesh and jit", jax.jit(function)(alpha))


def check_programs_whose_types_name_no_mesh():
    """Each device solves its own quarter, also with the TPU's kernel."""
    spread = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "x"), jax.P("x"))
    alpha = np.linspace(0, 1, 8192)
    for backend in ("llvm", "pallas"):

        def zeta(alpha, backend=backend):
            return irmm.hcs(irmm.Gas(alpha, -1), backend=backend).zeta

        mapped = jax.shard_map(zeta, mesh=spread.mesh, in_specs=spread.spec, out_specs=spread.spec)
        given = jax.jit(zeta, in_shardings=spread)
        for function in (zeta, jax.jit(mapped), given, jax.jit(zeta, out_shardings=spread)):
            np.testing.assert_allclose(result := function(alpha), (1 - alpha**2) / 6, atol=1e-15)
            assert [x.data.size for x in result.addressable_shards] == [2048] * 4
        assert "all-gather" not in given.lower(alpha).compile().as_text()
        slopes = jax.jit(jax.grad(lambda x: zeta(x).sum()), in_shardings=spread)(alpha)
        np.testing.assert_allclose(slopes[:-1], -alpha[:-1] / 3, atol=1e-12)


def check_plain_calls():
    """Both as a CPU and as accelerators take them. Smooth grains cool at (1 - α²)/6."""
    for as_accelerators in (False, True):
        if as_accelerators:
            dispatch.is_local = lambda _: False
        for shape, devices in (((4096,), 4), ((3, 2049), 3), ((2, 2050), 4), ((5,), 1)):
            alpha = np.linspace(0, 1, np.prod(shape)).reshape(shape)
            zeta = irmm.hcs(irmm.Gas(alpha, -1), backend="xla" if as_accelerators else "auto").zeta
            np.testing.assert_allclose(zeta, (1 - alpha**2) / 6, atol=1e-15)
            assert [x.data.size for x in zeta.addressable_shards] == [zeta.size / devices] * devices
    with jax.default_device(last := jax.devices()[-1]):
        assert irmm.beta0(np.linspace(0, 1, 4096)).devices() == {last}


if __name__ == "__main__":
    for name in sys.argv[1:]:
        special = {"plain": check_plain_calls, "untyped": check_programs_whose_types_name_no_mesh}
        special[name]() if name in special else check_meshes(name)
