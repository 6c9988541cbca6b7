"""The number of cores and the amount of memory that this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_GROUPS, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> int:
    """Return the number of cores in the affinity mask, limited by any control group's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(allowed or 1, _quota())))


def free_memory() -> int:
    """Return the free memory in bytes, under the tightest limit that applies."""
    import psutil

    free = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):  # as `ulimit -v` sets it
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free.append(cap - process.memory_info().vms)
    for group in _groups("memory"):
        for limit, used, cached in (
            ("memory.max", "memory.current", ("active_file", "inactive_file")),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_cache",)),
        ):
            with suppress(OSError, ValueError):  # "max" stands for no limit
                words = _words(group / "memory.stat")
                statistics = dict(zip(words[::2], words[1::2], strict=True))
                # The page cache counts as used, but can be reclaimed.
                spare = sum(int(statistics.get(name, 0)) for name in cached)
                free.append(int(*_words(group / limit)) - int(*_words(group / used)) + spare)
    return max(min(free), 0)


def require_memory(what: str, size: float, fewer: str) -> None:
    """Raise `ValueError` unless `size` bytes are free. The other arguments word the message."""
    if size > 2**27 and size > (free := free_memory()):
        raise ValueError(
            f"{what} need {size / 1e9:.3g} GB, but {free / 1e9:.3g} GB is free; take fewer {fewer}"
        )


@cache
def _quota() -> float:
    quotas = [math.inf]
    for group in _groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                time, period = (int(word) for name in files for word in _words(group / name))
                quotas.append(time / period if time > 0 else math.inf)
    return min(quotas)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the directories of this process's control groups and their parents, for v1 and v2."""
    with suppress(OSError):
        for line in _GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group_path = Path(path.lstrip("/"))
                yield from (
                    _MOUNT / controllers / group for group in (group_path, *group_path.parents)
                )


def _words(file: Path) -> list[str]:
    return file.read_text().split()
