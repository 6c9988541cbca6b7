"""All of the GPU's kernel but its launch. `make accelerator-budgets` assembles it as well."""

import re
import sys
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.llvm.ptx import approval, launch
from irmm_jax.backends.seam import dispatch, primitive
from irmm_jax.cli.check import report, trials
from tests.backends.llvm.emulation import emulate

EVEN, UNEVEN = np.linspace(0, 10, 11), np.geomspace(0.01, 30, 19)
TABLE = irmm.Heating(lambda t: jnp.interp(t, EVEN, 0.2 + 0.1 * np.sin(EVEN)) + 0.1 * jnp.cos(t))


@pytest.fixture
def emulated(monkeypatch):
    emulate(monkeypatch.setattr)


def members(size):
    """Some need the fall-back, one is invalid, and one has a subnormal θ."""
    points = np.random.default_rng(0).uniform([0.1, -0.9, 0.1], [1, 1, 10], (size, 3)).T.copy()
    points[1, 4::5], points[0, 1:2], points[2, 2:3] = -1, 7, 1e-310
    return points


def relaxed(points, backend, times=EVEN, **options):
    state = irmm.State(theta=points[2], spin=0.3)
    return irmm.relax(irmm.Gas(*points[:2]), state, times, backend=backend, **options)


CALLS = {
    "even times": relaxed,
    "uneven times": partial(relaxed, times=UNEVEN),
    "a time out of reach": partial(relaxed, times=np.r_[UNEVEN, 1e14]),
    "heated by a table": partial(relaxed, heating=TABLE, clock="physical"),
    "hcs": lambda points, backend: irmm.hcs(irmm.Gas(*points[:2]), backend=backend),
    "sheared": partial(relaxed, shear=0.5),
    "overshoot": lambda x, backend: irmm.overshoot(irmm.Gas(*x[:2]), irmm.State(), backend=backend),
}


def assert_alike(function, *arguments, rtol=1e-9):
    found, expected = (function(*arguments, backend=x) for x in ("ptx", "llvm"))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=rtol, atol=rtol / 100), found, expected)
    return found


@pytest.mark.parametrize("name", CALLS)
def test_every_thread_gives_what_a_cpu_does(name, emulated):
    found = assert_alike(jax.jit(CALLS[name], static_argnames="backend"), members(131))
    assert found.backend == "ptx" and found.status[1] == irmm.Status.INVALID


def test_plain_mapped_and_in_float32(emulated):
    points = np.delete(members(7), 1, axis=1)
    assert assert_alike(relaxed, points[:, 0]).backend == "ptx"
    assert_alike(lambda x, backend: jax.vmap(partial(relaxed, backend=backend), 1)(x).a20, points)
    with jax.enable_x64(False):
        assert assert_alike(relaxed, points, rtol=1e-3).a20.dtype == np.float32


def test_first_and_second_derivatives(emulated):
    def loss(points, backend):
        return jnp.nansum(relaxed(points, backend).a20 ** 2)

    assert_alike(jax.jit(jax.grad(loss), static_argnames="backend"), members(9), rtol=1e-7)
    assert_alike(jax.hessian(lambda x, backend: irmm.beta0(*x, backend=backend)), np.r_[0.7, 0.4])


def test_a_scan(emulated):
    found, expected = (
        irmm.scan("hcs", alpha="0:1:9", beta=0.5, chunk=4, backend=x) for x in ("ptx", "llvm")
    )
    np.testing.assert_allclose(found.a20, expected.a20, 1e-10)
    assert found.backend == "ptx"


def test_a_call_whose_matrix_would_not_fit_is_split(emulated, monkeypatch):
    sizes, whole = [], launch.launch
    monkeypatch.setattr(launch, "launch", lambda *x: sizes.append(x[0].size) or whole(*x))
    monkeypatch.setattr(primitive, "require_room", lambda *_: 2**14)
    assert_alike(relaxed, np.delete(members(60), 1, axis=1))
    assert sizes == [2**14 // (8 * (8 * 11 + 12) + 1)]


def test_the_launch_agrees_with_the_kernel():
    traced = jax.jit(lambda x: relaxed(x, "ptx").a20).trace(members(300))
    (call,) = re.findall(r".*custom_call.*", traced.lower(lowering_platforms=("cuda",)).as_text())
    operands = re.search(r'__gpu\$xla.gpu.ptx"?\((.*?)\)', call)[1].split(",")
    assert len(set(re.findall(r"entry_param_\d+", call))) == len(operands) + 1
    assert f"output_indices = [{len(operands)} : i32]" in call
    assert "grid_x = 3 : i32" in call and "block_x = 128 : i32" in call
    assert call.endswith("-> tensor<11x300xf64>") and ".extern" not in call


def test_it_is_refused_without_a_card():
    with pytest.raises(ValueError, match="is not one of NVIDIA's GPUs"):
        irmm.beta0(0.5, backend="ptx")
    with pytest.raises(ValueError, match="cannot serve in a program for the platform 'cpu'"):
        jax.jit(partial(irmm.beta0, backend="ptx"))(np.zeros(17))


def card(kind="A100", version="cuda 12090", platform="gpu"):
    client = SimpleNamespace(platform_version=version)
    return SimpleNamespace(platform=platform, device_kind=kind, client=client)


@pytest.fixture
def chosen(monkeypatch, tmp_path):
    """The back end that "auto" takes for so many members on a stand-in for a device."""
    monkeypatch.setenv("IRMM_CACHE_DIR", str(tmp_path))
    dispatch._announce.cache_clear()

    def choose(device, size=10**5):
        from irmm_jax.analysis.stationary.cooling import cooling

        monkeypatch.setattr(dispatch, "local_devices", lambda: [device])
        return cooling(irmm.Gas(0.5, 0.5)).chosen_backend(size)

    return choose


def test_auto_takes_the_kernel_only_where_it_has_passed(chosen, monkeypatch, caplog):
    assert [chosen(card()), chosen(card())] == ["xla", "xla"]
    assert caplog.text.count("`irmm check` may unlock a faster way") == 1
    approval.record(card(), passed=True)
    assert chosen(card()) == "ptx"
    others = card("H100"), card(version="cuda 13000"), card(version="rocm 6"), card(platform="tpu")
    assert {chosen(x) for x in others} == {"xla"}
    for name in ("_driver", "_versions"):
        with monkeypatch.context() as patch:
            patch.setattr(approval, name, lambda: "another")
            assert chosen(card()) == "xla"


def test_a_small_concrete_job_runs_on_the_cpu(chosen):
    assert chosen(card(), 1) == chosen(card(platform="tpu"), 4096) == "llvm"
    state = irmm.hcs(irmm.Gas(0.5, -1))
    assert state.backend == "llvm" and state.zeta.devices() == {jax.devices()[0]}
    assert jax.eval_shape(irmm.hcs, irmm.Gas(0.5, -1)).backend == "xla"


@pytest.mark.parametrize(
    ("code", "backend"),
    [
        ("""print('["relax", true, ""]')""", "ptx"),
        ("""print('["relax", false, ""]')""", "xla"),
        ("""import os; print('["relax", true, ""]', flush=True); os._exit(134)""", "xla"),
        ("", "xla"),
    ],
)
def test_the_check_approves_or_withdraws(code, backend, chosen, monkeypatch):
    approval.record(card(), passed=backend == "xla")
    monkeypatch.setattr(report, "_TRY_THE_KERNEL", [sys.executable, "-c", code])
    assert report.check_kernel(card(), 0, 16, progress=False) == (backend == "xla")
    assert chosen(card()) == backend


@pytest.mark.slow
def test_the_checks_own_trials_pass_on_the_emulated_kernel(emulated):
    assert [x for x in trials.outcomes("ptx", 200) if not x.right] == []
