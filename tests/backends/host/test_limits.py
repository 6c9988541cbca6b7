import weakref

import jax
import numpy as np
import pytest

from irmm_jax.backends.host import devices, limits
from irmm_jax.backends.host.arrays import aligned_empty


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Writes the files of control groups, and makes this process a member of the innermost."""

    def write(membership, files):
        for name, text in ({"cgroup": membership} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(limits, "_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_MOUNT", tmp_path)
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(16), raising=False)
    limits._quota.cache_clear()
    yield write
    limits._quota.cache_clear()


def test_the_tightest_of_nested_groups_counts(groups):
    job = {"cpu.max": "250000 100000", "memory.max": "9000", "memory.current": "4000"}
    step = {"cpu.max": "max 100000", "memory.max": "max", "memory.current": "10"}
    files = {f"job/{name}": x for name, x in job.items()}
    files |= {f"job/step/{name}": x for name, x in step.items()}
    groups("0::/job/step", files | {"job/memory.stat": "anon 3000\ninactive_file 1000"})
    assert (limits.cores(), limits.free_memory()) == (3, 6000)


def test_groups_of_version_one(groups):
    cpu = {"cpu.cfs_quota_us": "200000", "cpu.cfs_period_us": "100000"}
    memory = {"limit_in_bytes": "9000", "usage_in_bytes": "4000", "stat": "total_cache 0"}
    files = {f"cpu,cpuacct/job/{name}": x for name, x in cpu.items()}
    files |= {f"memory/job/memory.{name}": x for name, x in memory.items()}
    groups("4:cpu,cpuacct:/job/step\n3:memory:/job/step", files)
    assert (limits.cores(), limits.free_memory()) == (2, 5000)


def test_affinity_alone(groups):
    groups("0::/", {})
    assert limits.cores() == 16


def test_a_result_that_was_dropped_does_not_count_against_the_next(monkeypatch):
    array = aligned_empty((2**20,), np.int32)
    alive = weakref.ref(array.base)
    jax.device_put(array, may_alias=True).block_until_ready()
    monkeypatch.setattr(devices, "free_memory", lambda: 0 if alive() is not None else 2**40)
    del array
    assert devices.require_device_memory(None, 2**39) == 2**39
