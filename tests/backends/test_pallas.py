"""The TPU's kernel in Pallas's interpreters, against the LLVM back end."""

from functools import partial
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.pallas import tpu as pltpu

import irmm_jax as irmm
from irmm_jax.analysis.stationary.cooling import cooling
from irmm_jax.backends.jax_interface import dispatch, trial
from irmm_jax.backends.llvm.layout import Layout
from irmm_jax.backends.pallas import combination, launch
from irmm_jax.core.messages import warn_once
from tests.backends.test_random_kernels import check_random_kernels
from tests.comparing import assert_agree

KNOTS = np.linspace(0, 10, 11)
TABLE = irmm.Heating(lambda t: jnp.interp(t % 7, KNOTS, 0.2 + 0.1 * np.sin(KNOTS)))


def members(size):
    """Some need the fallback, and one is invalid."""
    points = np.random.default_rng(0).uniform([0.1, -0.9], [1, 1], (size, 2)).T.copy()
    points[1, 4::5], points[0, 1] = -1, 7
    return points


def relaxed(points, backend, times=KNOTS, **options):
    return irmm.relax(irmm.Gas(*points), irmm.State(spin=0.3), times, backend=backend, **options)


def assert_alike(function, points, rtol=1e-8):
    computed, expected = (jax.jit(partial(function, backend=x))(points) for x in ("pallas", "llvm"))
    assert_agree(computed, expected, rtol, rtol)
    return computed


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.thorough) for n in range(1, 20))]
)
def test_random_kernels(seed):
    check_random_kernels(seed, "pallas")


@pytest.mark.parametrize("size", [3, 1500])
def test_members_that_fill_no_tile(size):
    state = assert_alike(lambda x, backend: irmm.hcs(irmm.Gas(*x), backend=backend), members(size))
    assert state.backend == "pallas" and state.status[1] == irmm.Status.INVALID


@pytest.mark.slow
def test_switches_and_dense_output_in_blocks_of_times():
    times = np.linspace(0, 12, 500)
    assert_alike(partial(relaxed, times=times, heating=TABLE, clock="physical"), members(5))


@pytest.mark.thorough
def test_the_fall_back_in_blocks_of_times():
    def curves(points, backend):
        run = relaxed(points, backend, np.r_[np.linspace(0, 20, 99), 1e14])
        return eqx.tree_at(lambda run: run.final, run, None)  # which is all NaN

    assert_alike(curves, members(11))


@pytest.mark.thorough
def test_events_and_derivatives_under_vmap():
    def settled(x, backend):
        return irmm.settling_time(irmm.Gas(*x), irmm.State(), backend=backend).time

    def slopes(points, backend):
        return jax.vmap(jax.grad(lambda x: relaxed(x, backend, heating=TABLE).a20.sum()), 1)(points)

    assert_alike(settled, members(4), 1e-6)
    assert_alike(slopes, members(4), 1e-6)


@pytest.mark.slow
def test_a_scan_and_a_hessian():
    computed, expected = (
        irmm.scan("hcs", alpha="0:1:9", beta=0.5, backend=x) for x in ("pallas", "llvm")
    )
    assert_agree(computed.a20.values, expected.a20.values, 1e-9)
    assert_alike(
        lambda x, backend: jax.hessian(lambda x: irmm.beta0(*x, backend=backend))(x),
        np.r_[0.7, 0.4],
    )


@pytest.mark.slow
def test_loops_tables_times_and_a_fall_back_in_the_tpus_own_interpreter(monkeypatch):
    """It fills fresh memory with NaN, and checks every access."""
    monkeypatch.setattr(launch, "_block_tiles", lambda: 4)
    with jax.enable_x64(False):
        work, given, shared = trial.problem()
        shared = shared._replace(times=np.linspace(0, 1, 19, dtype=np.float32))
        layout = Layout.of(work, given[0].size, given, shared)
        inputs = [jnp.ravel(x) for x in jax.tree.leaves((given, shared))]
        computed = launch.solve(layout, inputs, pltpu.InterpretParams())
        expected = jax.tree.leaves(trial.llvm.run(work, given[0].shape, given, shared))
    for pair in zip(computed, expected, strict=True):
        assert_agree(*pair, 1e-5, 1e-6)


def test_auto_takes_it_on_a_tpu_after_a_trial_unless_mosaic_refuses(monkeypatch, caplog):
    client, cpu = SimpleNamespace(platform_version="1"), jax.devices()[0]
    tpu = SimpleNamespace(platform="tpu", device_kind="interpreted", client=client)
    compare, obstacle, trials = trial._compare, launch.obstacle, []
    monkeypatch.setenv("IRMM_NO_CACHE", "1")
    monkeypatch.setattr(dispatch, "local_devices", lambda: [tpu])
    monkeypatch.setattr(trial, "_compare", lambda _, on: trials.append(on) or compare(cpu, on))
    monkeypatch.setattr(launch, "obstacle", lambda *_: None)
    warn_once.cache_clear()
    with jax.enable_x64(False):
        chosen = cooling(irmm.Gas(0.5, 0.5)).chosen_backend
        assert [chosen(10**5), chosen(10**5), chosen(4096)] == ["pallas", "pallas", "llvm"]
        monkeypatch.setattr(launch, "obstacle", lambda _, layout: obstacle(cpu, layout))
        assert chosen(10**5) == chosen(10**5) == "xla"  # Mosaic compiles nothing for a CPU
    assert trials == ["pallas"] and caplog.text.count("Mosaic cannot compile") == 1


def test_the_kernel_that_lays_out_a_jacobian():
    rng = np.random.default_rng(0)
    values, *slopes = ([rng.normal(size=(1500, *x)) for x in ((), (11,))] for _ in range(3))
    values[0][7], values[1][1400, 9], weights = np.nan, np.inf, list(rng.normal(size=(2, 1500, 3)))
    for n, tangent in enumerate(combination.combine(values, slopes, weights, interpret=True)):
        expected = np.einsum("dm...,dmk->m...k", [x[n] for x in slopes], weights)
        np.testing.assert_allclose(
            tangent, expected * np.isfinite(values[n])[..., None], atol=1e-14
        )
