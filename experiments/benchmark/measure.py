"""Ways to time calls, and to compare the times."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax

Rows = Iterator[tuple[Any, ...]]  # of a table, its header first


class Timing(NamedTuple):
    """The best of some calls, and how much longer the first one took."""

    seconds: float
    compiling: float
    result: Any

    def each(self, count: int) -> float:
        """Microseconds for each of so many things."""
        return 1e6 * self.seconds / count


def race(calls: Mapping[Any, Callable[[], Any]], repeats: int) -> dict[Any, Timing]:
    """Call each once to compile, then `repeats` times in turn, so that all meet the same noise."""
    seconds: dict[Any, list[float]] = {name: [] for name in calls}
    results = {}
    for _ in range(repeats + 1):
        for name, call in calls.items():
            results[name] = None  # two results may not fit in memory
            start = time.perf_counter()
            results[name] = jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - start)
    return {
        name: Timing(min(later), max(first - min(later), 0), results[name])
        for name, (first, *later) in seconds.items()
    }


def timed(call: Callable[[], Any], repeats: int = 5) -> Timing:
    """Time one call: its best of several, and its compiling."""
    return race({"": call}, repeats)[""]


def ratio(seconds: float, other: float, name: str) -> str:
    """How a time compares with that of `name`, in words."""
    if seconds < other:
        return f"{other / seconds:,.1f}× as fast as {name}"
    return f"{seconds / other:.2f}× the time of {name}"
