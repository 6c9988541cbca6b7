"""Tests for a process whose default device is a GPU. `test_stand_in.py` starts one."""

import re
from functools import partial
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.llvm.ptx import launch
from irmm_jax.scans import job
from irmm_jax.scans.runner import Scan
from irmm_jax.scans.spec import Spec
from tests.backends.test_random_kernels import check_random_kernels
from tests.comparing import assert_agree

EVEN, UNEVEN = np.linspace(0, 10, 11), np.geomspace(0.01, 30, 19)
GATE = irmm.Heating(lambda t: jnp.where(jnp.cos(jnp.pi * t) > 0, 0.4, 0.0))
TABLE = irmm.Heating(lambda t: jnp.interp(t, EVEN, 0.2 + 0.1 * np.sin(EVEN)) + 0.1 * jnp.cos(t))


def members(size):
    """Some need the fallback, one is invalid, and one has a subnormal θ."""
    points = np.random.default_rng(0).uniform([0.1, -0.9, 0.1], [1, 1, 10], (size, 3)).T.copy()
    points[1, 4::5], points[0, 1:2], points[2, 2:3] = -1, 7, 1e-310
    return points


def relaxed(points, backend, times=EVEN, **options):
    state = irmm.State(theta=points[2], spin=0.3)
    return irmm.relax(irmm.Gas(*points[:2]), state, times, backend=backend, **options)


CALLS = {
    "uneven times, and one out of reach": lambda x, backend: eqx.tree_at(
        lambda run: run.final,
        relaxed(x, backend, np.r_[UNEVEN, 1e14]),
        None,  # which is all NaN
    ),
    "heated through a gate": partial(relaxed, heating=GATE),
    "heated by a table": partial(relaxed, heating=TABLE, clock="physical"),
    "hcs": lambda points, backend: irmm.hcs(irmm.Gas(*points[:2]), backend=backend),
}
SLOW_CALLS = {
    "sheared": partial(relaxed, shear=0.5),
    "overshoot": lambda x, backend: irmm.overshoot(
        irmm.Gas(*x[:2]), irmm.State(theta=10 * x[2]), "a02", backend=backend
    ),
}


def assert_alike(function, *arguments, backend="auto", rtol=1e-9):
    computed = function(*arguments, backend=backend)
    with jax.default_device("cpu"):
        expected = function(*arguments, backend="llvm")
    assert_agree(computed, expected, rtol, rtol / 100)
    assert jax.tree.leaves(computed)[0].devices() == {jax.devices("gpu")[0]}
    return computed


@pytest.mark.parametrize(
    "name", [*CALLS, *(pytest.param(x, marks=pytest.mark.thorough) for x in SLOW_CALLS)]
)
def test_inside_jit_every_thread_gives_what_a_cpu_does(name):
    function = jax.jit((CALLS | SLOW_CALLS)[name], static_argnames="backend")
    result = assert_alike(function, members(131))
    assert result.backend == "ptx" and result.status[1] == irmm.Status.INVALID


def test_a_plain_call_takes_the_card_unless_it_is_small():
    points = np.delete(members(4098), 1, axis=1)
    assert assert_alike(relaxed, points).backend == "ptx"
    assert assert_alike(relaxed, points[:, 1:]).backend == "llvm"
    assert assert_alike(relaxed, points[:, 0], backend="ptx").backend == "ptx"


def test_vmap_and_float32():
    def mapped(points, backend):
        return jax.vmap(partial(CALLS["hcs"], backend=backend), 1)(points)

    assert assert_alike(mapped, members(7)).backend == "ptx"
    with jax.enable_x64(False):
        assert assert_alike(mapped, members(7), rtol=1e-3).a20.dtype == np.float32


def test_own_equations_with_a_switch_and_their_gradient():
    def loss(rates, backend):
        def solve(rate):
            term = diffrax.ODETerm(lambda t, y, _: jnp.where(y > 0.5, -rate, -rate * y))
            options = dict(stepsize_controller=diffrax.PIDController(1e-9, 1e-9), backend=backend)
            return irmm.diffeqsolve(term, diffrax.Tsit5(), 0, 1, None, 1.0, throw=False, **options)

        return jax.vmap(solve)(rates).ys.sum()

    function, rates = jax.jit(jax.grad(loss), static_argnames="backend"), np.linspace(1, 2, 131)
    assert "__gpu$xla.gpu" in function.lower(rates, "ptx").as_text()
    slopes = assert_alike(function, rates, backend="ptx")
    np.testing.assert_allclose(slopes, -0.5 * np.exp(0.5 - rates), 1e-7)


def test_first_and_second_derivatives():
    def curves(points, backend):
        return relaxed(points, backend, heating=irmm.Heating(0.2), clock="physical").a20

    def loss(points, backend):
        return jnp.nansum(curves(points, backend) ** 2)

    def threshold(x, backend):
        return irmm.beta0(*x, backend=backend)

    compiled = partial(jax.jit, static_argnames="backend")
    assert_alike(compiled(jax.grad(loss)), members(9), rtol=1e-7)
    assert_alike(compiled(jax.jacfwd(curves)), members(3), rtol=1e-7)
    assert_alike(jax.grad(threshold), np.r_[0.7, 0.4], backend="ptx")
    assert_alike(compiled(jax.hessian(threshold)), np.r_[0.7, 0.4])


@pytest.mark.thorough
def test_the_exact_engine_in_float32_and_its_gradient():
    def loss(points, backend):
        return jnp.nansum(relaxed(points, backend).a20 ** 2)

    assert_alike(jax.jit(jax.grad(loss), static_argnames="backend"), members(9), rtol=1e-7)
    with jax.enable_x64(False):
        assert_alike(jax.jit(relaxed, static_argnames="backend"), members(9), rtol=1e-3)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.thorough) for n in range(2, 20))]
)
def test_random_kernels(seed):
    check_random_kernels(seed, "ptx")


def test_a_scan_without_options_resumes_and_equals_the_cpus(monkeypatch):
    grid = dict(alpha="0.1:1:100", beta="-0.9:1:50", times=[1, 5])
    whole = irmm.scan("relax", **grid)
    assert whole.backend == "ptx"
    expected = irmm.scan("relax", **grid, device="cpu")
    np.testing.assert_allclose(whole.a20, expected.a20, 1e-9, 1e-12)

    calls, compute = [], job.Job.__call__

    def interrupted_once(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return compute(*arguments)

    monkeypatch.setattr(job.Job, "__call__", interrupted_once)
    resumable = partial(irmm.scan, "relax", **grid, chunk=2000, backend="ptx", output="scan.zarr")
    with pytest.raises(KeyboardInterrupt):
        resumable()
    assert Path("scan.zarr").exists()
    np.testing.assert_array_equal(resumable().a20, whole.a20)
    assert len(calls) == 4


def test_a_call_with_too_many_jobs_is_split_evenly(monkeypatch):
    sizes, whole = [], launch.solve
    monkeypatch.setattr(launch, "solve", lambda *x: sizes.append(x[0].size) or whole(*x))
    monkeypatch.setattr(launch, "MOST_JOBS", 50)
    assert_alike(relaxed, np.delete(members(60), 1, axis=1), backend="ptx")
    assert sizes == [30]


def test_few_threads_take_all_listed_members_through_several_blocks_of_times(monkeypatch):
    monkeypatch.setattr(launch, "_RESIDENT_BLOCKS", 1)
    points = np.delete(members(700), 1, axis=1)  # of which 140 need the fallback
    assert_alike(partial(relaxed, times=np.linspace(0, 10, 131)), points, backend="ptx")


def test_each_member_has_a_thread_and_the_results_their_final_layout():
    text = jax.jit(lambda x: relaxed(x, "auto").a20).lower(members(300)).as_text()
    first, fallback = re.findall(r".*custom_call.*", text)
    assert "grid_x = 3 : i32" in first and "block_x = 128 : i32" in first
    assert "-> (tensor<1x300x11xf64>, tensor<1xi32>, tensor<300xi32>)" in first
    assert "output_operand_alias" in fallback
    assert "transpose" not in text and ".extern" not in text


@pytest.mark.parametrize(("kind", "times"), [("relax", 2100), ("sensitivity", 61)])
def test_a_large_scan_stays_on_the_card_however_small_its_chunks(kind, times):
    spec = Spec.of(kind, dict(alpha="0.1:1:1000", beta="-0.9:1:1000", times=f"0:50:{times}"))
    assert Scan.of(spec, chunk=100).job.chosen_backend(spec.members(0, 1), 100) == "ptx"
