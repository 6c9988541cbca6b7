"""Inside JAX's transformations a CPU runs the machine code of a plain call, and gives its bits."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.llvm.cpu import plan

BETA = np.array([0.5, -1, 0.1, 0.9, -0.3])  # the second needs the fallback


def curve(beta, times=(0.5, 2.0, 7.0), **options):
    return irmm.relax(irmm.Gas(0.8, beta), irmm.State(spin=0.3), jnp.asarray(times), **options).a20


WAYS = {
    "jit": jax.jit,
    "vmap": jax.vmap,
    "scan": lambda f: partial(jax.lax.map, f),
    "cond": lambda f: lambda x: jax.lax.cond(x[0] > 0, f, lambda x: -f(x), x),
    "checkpoint": lambda f: jax.jit(jax.checkpoint(f)),
    "disable_jit": lambda f: jax.disable_jit()(jax.vmap(f)),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("method", ["propagator", "diffrax"])
def test_values_are_those_of_a_plain_call(way, method):
    function = partial(curve, method=method, backend="llvm")
    np.testing.assert_array_equal(WAYS[way](function)(BETA), function(BETA))


def test_first_and_second_derivatives_against_differences():
    def rate(alpha):
        return irmm.hcs(irmm.Gas(alpha, 0.5), backend="llvm").a20

    low, mid, high = (float(rate(0.8 + step)) for step in (-1e-4, 0, 1e-4))
    assert jax.jit(jax.grad(jax.checkpoint(rate)))(0.8) == pytest.approx((high - low) / 2e-4, 1e-6)
    assert jax.jit(jax.hessian(rate))(0.8) == pytest.approx((high - 2 * mid + low) / 1e-8, 1e-5)


def test_vmap_over_the_times():
    times = np.array([[1.0, 2.0], [0.5, 9.0]])
    expected = [curve(BETA, x) for x in times]
    np.testing.assert_array_equal(jax.vmap(partial(curve, BETA))(times), expected)


def test_results_that_nothing_reads_are_not_allocated():
    (call,) = (x for x in jax.jit(curve).lower(BETA).as_text().split("\n") if "custom_call" in x)
    assert call.endswith("-> tensor<5x3xf64>")


def test_an_empty_ensemble():
    assert jax.jit(curve)(np.zeros(0)).shape == curve(np.zeros(0)).shape == (0, 3)


def test_several_threads_share_one_program():
    jitted, inputs = jax.jit(curve), [np.linspace(-1, high, 3000) for high in (0.1, 0.4, 0.7, 1)]
    with ThreadPoolExecutor(4) as pool:
        result = list(pool.map(lambda x: np.asarray(jitted(x)), inputs))
    np.testing.assert_array_equal(result, [curve(x) for x in inputs])


def test_an_exported_program_stands_alone():
    exported = jax.export.export(jax.jit(irmm.beta0))(0.4)
    assert "custom_call" not in exported.mlir_module()
    assert exported.call(0.4) == pytest.approx(-0.48608894182, 1e-9)


def test_an_error_while_running_reaches_the_caller(monkeypatch):
    def fail(*_):
        raise MemoryError("none left")

    monkeypatch.setattr(plan.Plan, "run", fail)
    with pytest.raises(Exception, match="none left"):
        jax.jit(lambda x: irmm.beta0(x))(0.4).block_until_ready()


@pytest.mark.slow
def test_jax_keeps_the_program_on_disk_and_a_process_may_end_without_waiting(tmp_path):
    code = """
import jax, numpy as np, irmm_jax as irmm
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
print(f"{jax.jit(irmm.beta0)(0.4):.4f}", any(hits))
driven = dict(heating=irmm.Heating(1e4, 1e4), drag=irmm.Drag(5e3, 5e3), max_steps=10**9)
endless = lambda a: irmm.relax(irmm.Gas(a, 0.5), irmm.State(), np.linspace(0, 1e8, 500), **driven)
jax.jit(endless)(np.linspace(0, 1, 10**4))
"""
    settings = dict(
        JAX_COMPILATION_CACHE_DIR=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"
    )
    for cached in ("False", "True"):
        line, env = [sys.executable, "-c", code], os.environ | settings
        done = subprocess.run(
            line, env=env, capture_output=True, text=True, check=True, timeout=200
        )
        assert done.stdout.split() == ["-0.4861", cached]


@pytest.mark.parametrize("size", [3, 7000])
def test_jacfwd_in_jit_equals_one_tangent_at_a_time(size):
    """The larger Jacobian is laid out by machine code."""
    alpha, times = np.r_[7, np.linspace(0.1, 0.9, size)], np.linspace(0, 5, 26)

    def curves(x):
        run = irmm.relax(irmm.Gas(alpha * x[0] + x[1], x[2]), irmm.State(), times)
        return run.a20, run.final.theta

    point = np.array([1, 0.01, 0.5])
    jacobians = jax.jit(jax.jacfwd(curves))(point)
    for k, tangent in enumerate(np.eye(3)):
        for jacobian, slope in zip(
            jacobians, jax.jvp(curves, (point,), (tangent,))[1], strict=True
        ):
            np.testing.assert_allclose(jacobian[..., k], slope, 1e-13)
    assert not jacobians[0][0].any() and jacobians[0][1:, 1:].all()


def _theta(alpha):
    return irmm.relax(irmm.Gas(alpha, 0.5), irmm.State(), [2.0]).theta[0]


def test_a_python_float_is_a_tangent_under_vmap():
    slopes = jax.vmap(lambda x: jax.jvp(_theta, [x], [1.0])[1])(np.array([0.8, 0.7]))
    np.testing.assert_allclose(slopes[0], (_theta(0.8 + 1e-6) - _theta(0.8 - 1e-6)) / 2e-6, 1e-7)


def test_a_gradient_through_a_call_in_higher_precision():
    def precise(alpha):
        with jax.enable_x64(True):
            return _theta(alpha.astype(np.float64)).astype(np.float32)

    with jax.enable_x64(False):
        slope = jax.grad(precise)(np.float32(0.8))
    np.testing.assert_allclose(slope, jax.grad(_theta)(0.8), 1e-6)
