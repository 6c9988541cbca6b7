"""The text that `dump custom` writes in LAMMPS and LIGGGHTS, a few frames at a time."""

import io
import logging
import re
import zlib
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pandas as pd

from ...backends.host.limits import cores

COLUMNS = ("vx", "vy", "vz", "omegax", "omegay", "omegaz", "radius", "diameter", "mass")
_BATCH = 2**16  # grains; smaller frames are taken together, as each call to pandas costs 2 ms
_BLANK = re.compile(r"\n\s*\n")


class Stamp(NamedTuple):
    """Which frame."""

    where: str  # for a message
    step: float | None
    time: float | None


class Frames(NamedTuple):
    """As many grains at each of a few times."""

    stamps: list[Stamp]
    columns: dict[str, np.ndarray]  # of shape (frames, grains)


class _Layout(NamedTuple):
    grains: int
    width: int
    places: dict[str, int]  # of the columns that are read


class _Unparsed(NamedTuple):
    stamp: Stamp
    layout: _Layout
    text: str


class _Cut(Exception):
    """The file ends inside a frame."""


def read_dump(path: Path, file: TextIO, chosen: Mapping[str, str]) -> Iterator[Frames]:
    """The frames that have grains. `chosen` gives the headings of columns that have other names."""
    with ThreadPoolExecutor(ahead := min(cores(), 4)) as pool:
        parsing = (pool.submit(_parsed, x) for x in _batches(_unparsed(path, file, chosen)))
        waiting = deque(islice(parsing, ahead))
        while waiting:
            waiting.extend(islice(parsing, 1))
            yield waiting.popleft().result()


def _batches(frames: Iterator[_Unparsed]) -> Iterator[list[_Unparsed]]:
    for layout, alike in groupby(frames, lambda frame: frame.layout):
        while batch := list(islice(alike, 1 + _BATCH // layout.grains)):
            yield batch


def _unparsed(path: Path, file: TextIO, chosen: Mapping[str, str]) -> Iterator[_Unparsed]:
    frames, items = 0, dict[str, Any]()
    try:
        for line in filter(str.strip, file):
            if not line.endswith("\n"):
                raise _Cut
            words = line.lower().replace("item:", "item: ").split()
            if words[0] != "item:" or len(words) < 2:
                if words[0][0] == "#" or items.get("last") not in ("atoms", None):
                    continue  # the lines of an item that is not needed, such as the box
                raise ValueError(
                    f"{_place(path, items)}: expected ITEM:, but found {line.strip()!r:.40}"
                )
            kind = " ".join(words[1:4]) if words[1] == "number" else words[1]
            if kind in ("time", "timestep", "number of atoms"):
                if kind in items:
                    raise ValueError(f"{_place(path, items)}: the frame has no line ITEM: ATOMS")
                items[kind] = _number(path, items, file)
            items["last"] = kind
            if kind == "atoms":
                frame = _frame(_place(path, items), items, words[2:], file, chosen)
                frames, items = frames + 1, {"last": kind}
                yield from [frame] if frame.text else []
        if items.keys() - {"last"}:
            raise _Cut
    except (_Cut, EOFError):
        logging.getLogger("irmm_jax").warning(
            f"{path} ends inside a frame, which is left out; the {frames:,} before it are whole."
        )
    except (OSError, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _place(path: Path, items: dict) -> str:
    return f"{path}, step {items['timestep']:.0f}" if "timestep" in items else str(path)


def _number(path: Path, items: dict, file: TextIO) -> float:
    line = next(filter(str.strip, file), "")
    if not line.endswith("\n"):
        raise _Cut
    try:
        return float(line)
    except ValueError:
        raise ValueError(f"{_place(path, items)}: {line.strip()!r:.40} is not a number") from None


def _frame(
    where: str, items: dict, headings: list[str], file: TextIO, chosen: Mapping[str, str]
) -> _Unparsed:
    count = items.get("number of atoms", -1)
    if not (0 <= count < 2**53 and count == int(count) and items.keys() & {"time", "timestep"}):
        raise ValueError(f"{where}: ITEM: ATOMS must follow the step and the number of atoms")
    text = _rows(file, int(count), len(headings))
    wanted = {name: chosen.get(name, name).lower() for name in COLUMNS}
    places = {name: headings.index(x) for name, x in wanted.items() if x in headings}
    for name in chosen.keys() - places.keys():
        raise ValueError(f"{where}: no column is headed {chosen[name]!r}, as --column {name}= asks")
    if text and not places:
        raise ValueError(f"{where}: no column is one of {', '.join(COLUMNS)}")
    if ":" in text and (fault := _fault(text.splitlines(), places, len(headings))):
        raise ValueError(f"{where}: {fault}")  # now, as the rows may have run into the next frame
    stamp = Stamp(where, items.get("timestep"), items.get("time"))
    return _Unparsed(stamp, _Layout(int(count), len(headings), places), text)


def _rows(file: TextIO, count: int, width: int) -> str:
    """So many lines that are not blank, in pieces too short to pass the last of them."""
    pieces, left = ["\n"], count
    while left > 50 and (piece := file.read(min(2 * width * (left - 1), 2**20)) + file.readline()):
        pieces.append(piece)
        left -= piece.count("\n") + (piece[-1] != "\n")
    pieces += (rest := list(islice(file, max(left, 0))))
    text = "".join(pieces)
    if len(rest) == left and text.endswith("\n") and not _BLANK.search(text):
        return text[1:]

    lines = list(filter(str.strip, io.StringIO(text)))
    lines += islice(filter(str.strip, file), max(count - len(lines), 0))
    short = len(lines) < count or (lines and _is_cut(lines, width))
    if short and not any(line.lstrip().lower().startswith("item") for line in lines):
        raise _Cut
    return "".join(lines)


def _is_cut(lines: list[str], width: int) -> bool:
    """A last line without its end is whole if its last number is as long as those above it."""
    if lines[-1].endswith("\n"):
        return False
    *others, last = (line.split()[-1].lower().partition("e") for line in lines[-200:])
    digits = [len(x.replace(".", "").lstrip("-+0")) for x, _, _ in (*others, last)]
    stunted = digits[-1] < np.percentile(digits, 10, method="higher") or (
        last[1] and len(last[2]) < 3
    )
    return len(lines[-1].split()) < width or bool(stunted and not lines[-1][-1].isspace())


def _parsed(batch: list[_Unparsed]) -> Frames:
    grains, width, places = batch[0].layout
    text = io.BytesIO("".join(x.text for x in batch).encode().replace(b"\t", b" "))
    widths = {len(row.split()) for x in batch for row in _outer_rows(x.text)}
    options = dict(sep=" ", skipinitialspace=True, header=None, dtype=float, na_filter=False)
    try:
        table = pd.read_csv(text, usecols=list(places.values()), **options)
        found = {x: table[k].to_numpy().reshape(len(batch), grains) for x, k in places.items()}
        if widths == {width} and all(np.isfinite(x).all() for x in found.values()):
            return Frames([x.stamp for x in batch], found)
    except ValueError:
        pass
    faults = ((x.stamp, _fault(x.text.splitlines(), places, width)) for x in batch)
    stamp, fault = next((x for x in faults if x[1]), (batch[0].stamp, "its atoms cannot be read"))
    raise ValueError(f"{stamp.where}: {fault}")


def _outer_rows(text: str) -> tuple[str, str]:
    """The first and the last, without a copy of those between."""
    return text[: text.find("\n") + 1 or None], text[text.rfind("\n", 0, -1) + 1 :]


def _fault(lines: list[str], places: dict[str, int], width: int) -> str | None:
    for number, cells in enumerate(filter(None, map(str.split, lines)), 1):
        if cells[0].lower().startswith("item"):
            return f"the frame has {number - 1:,} atoms, fewer than it declares"
        if len(cells) != width:
            return f"atom {number:,} has {len(cells)} values for {width} columns"
        for name, k in places.items():
            try:
                finite = np.isfinite(float(cells[k]))
            except ValueError:
                finite = False
            if not finite:
                return f"{name} of atom {number:,} is {cells[k]!r:.40}, which is no finite number"
    return None
