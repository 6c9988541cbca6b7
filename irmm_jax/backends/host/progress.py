"""Progress reporting on standard error for long computations."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from threading import Event, Thread

_DELAY, _INTERVAL = 2.0, 0.5  # seconds before the line appears, and between its updates
_LONGEST_PAUSE = 120.0  # between the lines of a log


@dataclass(eq=False)
class Stage:
    """A part of the work, and how far it has come."""

    name: str
    total: int = 0
    done: int = 0

    def __str__(self) -> str:
        return f"{self.name} {self.done:,}/{self.total:,}" if self.total > 1 else self.name


_stages: list[Stage] = []


@contextmanager
def stage(name: str, total: int = 0) -> Iterator[Stage]:
    """Register a stage of the work for the progress display, if one is active."""
    _stages.append(new_stage := Stage(name, total))
    try:
        yield new_stage
    finally:
        _stages.remove(new_stage)


@contextmanager
def shown(wanted: bool, members: int = 0, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Display the active stages once they take long, with a progress bar for several members.

    The context yields a function that counts further members as done.
    """
    if not wanted:
        yield lambda _: None
        return
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    display, stop = (_Bar if is_watched else _Log)(members, done), Event()
    (thread := Thread(target=display.show, args=(stop,), daemon=True)).start()
    try:
        yield display.count
    finally:
        stop.set()
        thread.join()
        display.close()


class _Bar:
    """A progress line that is redrawn in place, for a terminal or a notebook."""

    def __init__(self, members: int, done: int) -> None:
        from tqdm.auto import tqdm

        self.new = partial(tqdm, miniters=0, smoothing=0)
        self.counts, self.bar = members > 1, None
        if self.counts:
            self.bar = self.new(
                total=members, initial=done, unit=" members", unit_scale=members > 999
            )

    def count(self, members: int) -> None:
        if self.counts and self.bar is not None:
            self.bar.update(members)

    def show(self, stop: Event) -> None:
        if self.bar is None:
            if stop.wait(_DELAY):
                return
            self.bar = self.new(bar_format="Working{postfix} [{elapsed}]", leave=False)
            self.bar.start_t -= _DELAY
        while not stop.wait(_INTERVAL):
            self.bar.set_postfix_str(_active_stages())

    def close(self) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str("", refresh=False)
            self.bar.close()


class _Log:
    """Plain progress lines at growing intervals, for output to a file."""

    def __init__(self, members: int, done: int) -> None:
        self.members, self.done, self.began = members, done, time.monotonic()

    def count(self, members: int) -> None:
        self.done += members

    def show(self, stop: Event) -> None:
        pause = _DELAY
        while not stop.wait(pause):
            self._write()
            pause = min(2 * pause, _LONGEST_PAUSE)

    def close(self) -> None:
        if self.members > 1:
            self._write()

    def _write(self) -> None:
        counted = f"{self.done:,}/{self.members:,} members" if self.members > 1 else "Working"
        elapsed = timedelta(seconds=round(time.monotonic() - self.began))
        line = ", ".join(filter(None, (counted, _active_stages())))
        print(f"{line} [{elapsed}]", file=sys.stderr, flush=True)


def _active_stages() -> str:
    return ", ".join(map(str, list(_stages)))
