import os
import signal
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.ensemble import Ensemble
from irmm_jax.backends.kernel import Kernel
from irmm_jax.backends.llvm import machine
from irmm_jax.backends.llvm.cpu import compiled, plan
from irmm_jax.core.arithmetic import cos, exp, log, sin
from tests import oracles
from tests.oracles import error, outputs

TIMES = np.linspace(0, 10, 11)
WIDTHS = {64: (), 32: ("avx512", "avx10", "evex"), 16: ("avx", "evex", "fma", "f16c", "va", "vp")}


def members(size):
    """Every fifth is smooth, and so is left to the matrix exponential."""
    low, high = [0.1, -0.9, 0.1, 0.1, 0], [1, 1, 2 / 3, 10, 1]
    points = np.random.default_rng(0).uniform(low, high, (size, 5)).T
    points[1, 4::5] = -1
    return points


def relax(points, **options):
    return irmm.relax(irmm.Gas(*points[:3]), irmm.State(1, *points[3:]), TIMES, **options)


def forget_code():
    plan.plan_for.cache_clear()
    compiled.compiled.cache_clear()


def narrowed(width):
    """This CPU without its wider vectors."""
    host = machine.host()
    if host.vector_bytes < width:
        pytest.skip(f"this CPU has no vectors of {width} bytes")
    features = host.features.split(",")
    kept = ("-" + x[1:] if x[1:].startswith(WIDTHS[width]) else x for x in features)
    return host._replace(features=",".join(kept))


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize(("method", "bound"), [("propagator", 1e-9), ("diffrax", 1e-6)])
def test_each_width_with_sizes_that_fill_no_vector(width, method, bound, monkeypatch):
    processor, points = narrowed(width), members(21)
    monkeypatch.setattr(machine, "host", lambda: processor)
    assert processor.vector_bytes == width
    run = relax(points, method=method, backend="llvm")
    for k in (19, 20):
        start = oracles.maxwellian(*points[2:, k])
        expected = oracles.observe(points[2, k], oracles.relax(*points[:3, k], start, TIMES))
        assert error(outputs(run, k), expected) < bound
    for size in (1, 3, 9):
        np.testing.assert_array_equal(relax(points[:, :size], method=method).a02, run.a02[:size])


@pytest.mark.parametrize("method", ["propagator", "diffrax"])
def test_neither_neighbours_nor_threads_nor_optimising_change_a_bit(method, monkeypatch):
    monkeypatch.setenv("IRMM_NO_CACHE", "1")
    forget_code()
    monkeypatch.setattr(compiled, "_OPTIMISING", np.inf)
    points = members(3001)
    few = relax(points[:, ::300], method=method)
    forget_code()
    monkeypatch.setattr(compiled, "_OPTIMISING", 0.0)
    order = np.random.default_rng(1).permutation(3001)
    shuffled = relax(points[:, order], method=method)
    for name, x in outputs(shuffled, np.argsort(order)[::300]).items():
        np.testing.assert_array_equal(x, getattr(few, name))


@dataclass(frozen=True)
class Elementary(Kernel):
    def __call__(self, shared, x):
        return {"exp": exp(x), "log": log(x), "sin": sin(x), "cos": cos(x), "status": 0}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exp_and_log_to_a_few_roundings(dtype):
    floats, random = np.finfo(dtype), np.random.default_rng(0).uniform(-1, 1, 5000)
    powers = random * (np.log(floats.max) - 3)
    special = [0, 1, np.inf, -np.inf, np.nan, 1e4, -1e4]
    x = np.r_[special, powers, np.exp(powers), 1 + random / 1e3].astype(dtype)
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        result = Ensemble(Elementary(), x, backend="llvm").values()
        for name in ("exp", "log"):
            expected = getattr(np, name)(x.astype(np.longdouble)).astype(dtype)
            np.testing.assert_allclose(result[name], expected, 3 * floats.eps, floats.tiny)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sin_and_cos_to_a_few_roundings_of_one(dtype):
    random = np.random.default_rng(0)
    x = np.r_[0, np.inf, np.nan, random.uniform(-1, 1, 5000) * 10 ** random.uniform(-5, 4, 5000)]
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        result = Ensemble(Elementary(), x := x.astype(dtype), backend="llvm").values()
        for name in ("sin", "cos"):
            expected = getattr(np, name)(x.astype(float))
            np.testing.assert_allclose(result[name], expected, 0, 3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("beta", [0.5, -1.0])
@pytest.mark.parametrize("method", ["propagator", "diffrax"])
def test_work_space_does_not_grow_with_the_times(method, beta, monkeypatch):
    """The smooth gas needs the fallback, which takes the times in blocks."""
    plans, run = [], plan.Plan.run
    monkeypatch.setattr(plan.Plan, "run", lambda *x: plans.append(x[0]) or run(*x))
    gas, times = irmm.Gas(0.8, beta), np.linspace(0, 10, 20_001)
    many, _, few = (irmm.relax(gas, irmm.State(), times[::n], method) for n in (1, 10, 2500))
    np.testing.assert_allclose(many.a20[::2500], few.a20, 1e-7, 1e-10)
    np.testing.assert_allclose(many.final.a20, few.a20[-1], 1e-7)
    stage = "second" if (method, beta) == ("propagator", -1) else "first"
    assert getattr(plans[0], stage).space_bytes == getattr(plans[1], stage).space_bytes


def test_a_thread_with_a_small_stack_can_run_a_large_frame():
    def slope():
        relaxed = jax.grad(
            lambda a: irmm.relax(irmm.Gas(a, 0.5), irmm.State(), [1.0], shear=0.3).a20[0]
        )
        result.append(float(relaxed(0.8)))

    result, before = [], threading.stack_size(2**18)
    try:
        slope()  # which records and compiles on this thread
        (thread := threading.Thread(target=slope)).start()
    finally:
        threading.stack_size(before)
    thread.join()
    assert result[0] == result[1] != 0


def test_ctrl_c_stops_one_slow_member():
    """Left alone, this would take hours."""
    driven = dict(heating=irmm.Heating(1e4, 1e4), drag=irmm.Drag(5e3, 5e3), max_steps=10**9)
    relax = partial(irmm.relax, irmm.Gas(0.8, 0.5), irmm.State(), **driven)
    before = relax([1e-3]).a20
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            relax(np.linspace(0, 1e8, 500))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not plan.running and relax([1e-3]).a20 == before


def test_a_subnormal_input_counts_as_zero():
    runs = [
        irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(theta=x), [1.0], "diffrax") for x in (1e-310, 0)
    ]
    assert runs[0].status == 0 and runs[0].theta == runs[1].theta


def test_cached_code_is_kept_apart_for_each_cpu_and_rebuilt_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("IRMM_CACHE_DIR", str(tmp_path))
    text, host = "define void @entry() { ret void }", machine.host()
    machine.load(text, host, optimised=True)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    assert machine.is_on_disk(text, host)
    assert not machine.is_on_disk(text, host._replace(features=host.features + ",-crc"))
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        file.write_bytes(damaged)
        assert not machine.is_on_disk(text, host)
        assert machine.load(text, host, optimised=True).address
        assert file.read_bytes() == whole


@pytest.mark.slow
def test_xla_serves_where_llvmlite_cannot_load():
    code = """
import sys
sys.modules["llvmlite"] = None
import irmm_jax as irmm
state = irmm.hcs(irmm.Gas(0.5, -1))
print(state.backend, state.zeta)
irmm.hcs(irmm.Gas(0.5, -1), backend="llvm")
"""
    line = [sys.executable, "-c", code]
    done = subprocess.run(line, env=os.environ, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["xla", "0.125"]
    assert done.stderr.count("XLA computes this, which is slower, as llvmlite does not work") == 1
    assert "backend = 'llvm' cannot serve" in done.stderr


def test_a_call_survives_the_loss_of_its_driver_from_the_cache(monkeypatch):
    """That is what happens to all but one of the threads that make their first call together."""
    monkeypatch.setattr(compiled, "_driver", compiled._driver.__wrapped__)
    forget_code()
    alpha = np.linspace(0, 0.9, 100)
    assert irmm.hcs(irmm.Gas(alpha, -1.0)).zeta == pytest.approx((1 - alpha**2) / 6)


def test_constants_inside_jit_are_solved_when_the_program_runs():
    """Solved while it is traced, their results would become part of the program."""
    assert "irmm_ensemble" in jax.jit(lambda: irmm.hcs(irmm.Gas(0.8, 0.5))).lower().as_text()
