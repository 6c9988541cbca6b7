"""What depends on the kind of device, with stand-ins for those that are not here."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.analysis.stationary.cooling import cooling
from irmm_jax.backends.host import devices
from irmm_jax.backends.jax_interface.primitive import Task, solve_all
from irmm_jax.backends.kernel import Work
from irmm_jax.scans import job


def lowered(platform, memory_budget=2**32):
    """The text of a program for 8,192 gases."""
    kernel, _, shared, *_ = cooling(irmm.Gas(0.5, 0.5))
    solve = jax.jit(
        lambda a: solve_all(Task(Work(kernel), memory_budget=memory_budget), irmm.Gas(a, 0), shared)
    )
    return solve.trace(np.zeros(8192)).lower(lowering_platforms=(platform,)).as_text()


def test_the_blocks_are_those_of_the_platform_compiled_for_and_fit_its_memory():
    assert "<1024xf64>" in lowered("cpu")
    assert "<1024xf64>" not in lowered("cuda")
    assert "<1024xf64>" in lowered("cuda", memory_budget=1024 * 4 * (7 * 8 + 1))


def test_results_that_cannot_fit_are_refused_with_the_remedy(monkeypatch):
    stats = {"bytes_limit": 8e9, "bytes_in_use": 3e9}
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    assert devices.require_device_memory(card, 10**9) == 4e9
    with pytest.raises(MemoryError, match=r"need 6 GB .* 5 GB is free; take fewer members"):
        devices.require_device_memory(card, 6 * 10**9)
    monkeypatch.setattr(devices, "free_memory", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"scan to a \.zarr store"):
        irmm.relax(irmm.Gas(np.zeros(10**5), 0), irmm.State(), np.arange(100))


def test_a_device_that_runs_out_of_memory_says_so_in_one_line():
    with pytest.raises(MemoryError, match=r"^the device ran out of memory; take fewer.*chunks$"):  # noqa: SIM117
        with devices.explaining_exhaustion():
            jax.numpy.ones(2**57).block_until_ready()


def test_without_float64_the_cpu_computes_or_the_scan_is_refused(monkeypatch, command):
    assert command("beta0 --alpha 0.4 --device tpu")[::2] == (
        2,
        "irmm: a TPU has no float64; choose the precision float32\n",
    )
    real = devices.local_devices

    def with_a_tpu():
        return real() if jax.default_device.value == "cpu" else [SimpleNamespace(platform="tpu")]

    for module in (devices, job):
        monkeypatch.setattr(module, "local_devices", with_a_tpu)
    with devices.in_float64():
        assert jax.default_device.value == "cpu"
    status, table, messages = command("beta0 --alpha 0.4")
    assert status == 0 and "-0.486089" in table and "the CPU computes this scan" in messages
