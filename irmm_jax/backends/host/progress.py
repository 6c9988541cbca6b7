"""What a long computation is doing, and a line on standard error that shows it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event, Thread
from typing import Any

_PATIENCE, _BEAT = 2.0, 0.5  # seconds before the line appears, and between its updates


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
    """Mark what is going on. It costs nothing unless something shows it."""
    _stages.append(own := Stage(name, total))
    try:
        yield own
    finally:
        _stages.remove(own)


@contextmanager
def shown(wanted: bool, members: int = 0, done: int = 0) -> Iterator[Any]:
    """Show the stages once they take long; for several members, beside a bar that is there at once.

    Gives a function that counts more members as done.
    """
    if not wanted:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    options: Any = {"miniters": 0, "smoothing": 0}
    stop, bars = Event(), []
    if members > 1:
        bars.append(
            tqdm(total=members, initial=done, unit=" members", unit_scale=members > 999, **options)
        )

    def beat() -> None:
        if not (bars or stop.wait(_PATIENCE)):  # a log cannot rub the line out
            line = {"bar_format": "Working{postfix} [{elapsed}]", "leave": not sys.stderr.isatty()}
            bars.append(tqdm(**options | line))
            bars[0].start_t -= _PATIENCE
        while not stop.wait(_BEAT):
            bars[0].set_postfix_str(", ".join(map(str, list(_stages))))

    (thread := Thread(target=beat, daemon=True)).start()
    try:
        yield bars[0].update if members > 1 else lambda _: None
    finally:
        stop.set()
        thread.join()
        for bar in bars:
            bar.set_postfix_str("", refresh=False)
            bar.close()
