"""A streaming reader of the text that `dump custom` writes in LAMMPS and LIGGGHTS."""

import io
import logging
import re
import zlib
from collections.abc import Iterator, Mapping
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pandas as pd

from ....backends.host.limits import cores
from ....backends.host.threads import in_order
from ..tables.table import Reading
from ..text import open_stream
from .frames import COLUMNS, LABELS, POSITION, Box, Frames, Stamp

_BATCH = 2**16  # grains; smaller frames are taken together, as each call to pandas costs 2 ms
_BLANK = re.compile(r"\n\s*\n")
_NUMERAL = re.compile(r"[+-]?\d")
_SEPARATORS = bytes.maketrans(b"\t,;", b"   ")
_FIRST_STEP = re.compile(r"item:\s*time(?:step)?\s+(\S+)")
_FORMS = ("", "s", "u", "su")  # of a position: plain, scaled by the box, unwrapped, or both


class _Layout(NamedTuple):
    grains: int
    width: int
    indices: dict[str, int]  # of the columns that are read


class _Unparsed(NamedTuple):
    stamp: Stamp
    layout: _Layout
    text: str


class _Truncated(Exception):
    """Raised when the file ends inside a frame."""


def first_step(path: Path, encoding: str | None) -> str | None:
    """Return the step or time at which a dump begins, as text, or None if it is not a dump."""
    with open_stream(path, encoding) as file:
        head = file.buffer.peek(4096)  # type: ignore[attr-defined]
    if b"\0" * 4 in head[:64] and not head.startswith((b"PK", b"\xd0\xcf")):
        raise ValueError(f"{path} is binary; dump text, or convert it with LAMMPS's binary2txt")
    if "item:" not in (text := head.replace(b"\0", b"").decode("latin-1").lower()):
        return None
    return step_match[1] if (step_match := _FIRST_STEP.search(text)) else ""


def read_dump(path: Path, reading: Reading, is_piece: bool) -> Iterator[Frames]:
    """Yield the non-empty frames. A piece of a split dump is read one frame at a time."""
    wanted = (*COLUMNS, *POSITION, *LABELS)
    with open_stream(path, reading.encoding) as file:
        unparsed = _unparsed(path, file, wanted, reading.columns)
        if is_piece:
            yield from (_parsed([frame]) for frame in unparsed)
        else:
            yield from in_order(_parsed, _batches(unparsed), min(cores(), 4))


def _batches(frames: Iterator[_Unparsed]) -> Iterator[list[_Unparsed]]:
    for layout, alike in groupby(frames, lambda frame: frame.layout):
        while batch := list(islice(alike, 1 + _BATCH // layout.grains)):
            yield batch


def _unparsed(
    path: Path, file: TextIO, wanted: tuple, chosen: Mapping[str, str]
) -> Iterator[_Unparsed]:
    """Yield each frame's header and the text of its rows, warning if the last is truncated."""
    frames, items = 0, dict[str, Any]()
    try:
        for line in filter(str.strip, file):
            if not line.endswith("\n"):
                raise _Truncated
            words = _cells(line.lower().replace("item:", "item: "))
            if words[0] != "item:" or len(words) < 2:
                if words[0][0] == "#" or items.get("last") not in ("atoms", None):
                    if items.get("last") == "box":
                        items["box"].append(words)
                    continue
                raise ValueError(
                    f"{_location(path, items)}: expected ITEM:, but found {line.strip()!r:.40}"
                )
            kind = " ".join(words[1:4]) if words[1] == "number" else words[1]
            if kind in ("time", "timestep", "number of atoms"):
                if kind in items:
                    raise ValueError(f"{_location(path, items)}: the frame has no line ITEM: ATOMS")
                items[kind] = _number(path, items, file)
            items["last"] = kind
            if kind == "box":
                items["box"] = [words[3:]]
            if kind == "atoms":
                frame = _frame(_location(path, items), items, words[2:], file, wanted, chosen)
                frames, items = frames + 1, {"last": kind}
                yield from [frame] if frame.text else []
        if items.keys() - {"last"}:
            raise _Truncated
    except (_Truncated, EOFError):
        logging.getLogger("irmm_jax").warning(
            f"{path} ends inside a frame, which is left out; the {frames:,} before it are whole."
        )
    except (OSError, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _location(path: Path, items: dict) -> str:
    return f"{path}, step {items['timestep']:.0f}" if "timestep" in items else str(path)


def _number(path: Path, items: dict, file: TextIO) -> float:
    line = next(filter(str.strip, file), "")
    if not line.endswith("\n"):
        raise _Truncated
    try:
        return float(line)
    except ValueError:
        raise ValueError(
            f"{_location(path, items)}: {line.strip()!r:.40} is not a number"
        ) from None


def _frame(
    where: str,
    items: dict,
    headings: list[str],
    file: TextIO,
    wanted: tuple,
    chosen: Mapping[str, str],
) -> _Unparsed:
    count = items.get("number of atoms", -1)
    if not (0 <= count < 2**53 and count == int(count) and items.keys() & {"time", "timestep"}):
        raise ValueError(f"{where}: ITEM: ATOMS must follow the step and the number of atoms")
    text = _rows(where, file, int(count), len(headings))
    indices = _column_indices(where, headings, wanted, chosen)
    if text and not indices.keys() & set(COLUMNS):
        raise ValueError(
            f"{where}: no column is one of {', '.join(COLUMNS)}; name their headings, as in "
            "--column vx=HEADING"
        )
    # Types may be named instead of numbered. Nothing but a warning depends on a label.
    first_row = dict(enumerate(_cells(_outer_rows(text)[0])))
    indices = {
        name: k
        for name, k in indices.items()
        if name not in LABELS or _NUMERAL.match(first_row.get(k, ""))
    }
    stamp = Stamp(where, items.get("timestep"), items.get("time"), _box(items.get("box", [])))
    return _Unparsed(stamp, _Layout(int(count), len(headings), indices), text)


def _column_indices(
    where: str, headings: list[str], wanted: tuple, chosen: Mapping[str, str]
) -> dict[str, int]:
    """Return the index of each column to read. A position takes its first available form."""
    indices = {}
    for name in wanted:
        if name in chosen:
            if chosen[name].lower() not in headings:
                raise ValueError(
                    f"{where}: no column is headed {chosen[name]!r}, as --column {name}= asks"
                )
            indices[name] = headings.index(chosen[name].lower())
        elif forms := [
            name + x for x in (_FORMS if name in POSITION else [""]) if name + x in headings
        ]:
            indices[forms[0]] = headings.index(forms[0])
    return indices


def _box(item: list[list[str]]) -> Box | None:
    """Parse ITEM: BOX BOUNDS and its lines, or return None for an unknown form."""
    try:
        words, bounds = item[0], np.array(item[1:], float)
    except (IndexError, ValueError):
        return None
    if bounds.shape not in ((3, 2), (3, 3)):
        return None
    tilts = xy, xz, yz = bounds[:, 2].tolist() if bounds.shape[1] == 3 else (0.0, 0.0, 0.0)
    # The bounds of a tilted box are those of the upright one around it.
    overhangs = (0, xy, xz, xy + xz), (0, yz), (0,)
    low, high = bounds[:, 0] - list(map(min, overhangs)), bounds[:, 1] - list(map(max, overhangs))
    flags = words[-3:] if len(words) >= 3 and words[-1] != "yz" else ["pp"] * 3
    return Box(
        tuple(low.tolist()),
        tuple((high - low).tolist()),
        tuple(tilts) if bounds.shape[1] == 3 else None,
        tuple(flag == "pp" for flag in flags),
    )


def _cells(line: str) -> list[str]:
    return line.replace(",", " ").replace(";", " ").split() or [""]


def _rows(where: str, file: TextIO, count: int, width: int) -> str:
    """Read the `count` non-blank rows of a frame.

    They are read in pieces too short to pass the last of them. Here alone is it decided whether a
    frame is cut short, by the end of the file or by the next frame.
    """
    pieces, left = ["\n"], count
    while left > 50 and (piece := file.read(min(2 * width * (left - 1), 2**20)) + file.readline()):
        pieces.append(piece)
        left -= piece.count("\n") + (piece[-1] != "\n")
    pieces += (rest := list(islice(file, max(left, 0))))
    text = "".join(pieces)
    if len(rest) == left and text.endswith("\n") and not (":" in text or _BLANK.search(text)):
        return text[1:]

    lines = list(filter(str.strip, io.StringIO(text)))
    lines += islice(filter(str.strip, file), max(count - len(lines), 0))
    for number, line in enumerate(lines):
        if "item:" in line.lower():
            raise ValueError(f"{where}: the frame has {number:,} atoms, fewer than it declares")
    if len(lines) < count or (lines and _is_truncated(lines, width)):
        raise _Truncated
    return "".join(lines)


def _is_truncated(lines: list[str], width: int) -> bool:
    """Return whether a last line without a newline has a shorter last number than those above."""
    if lines[-1].endswith("\n"):
        return False
    *others, last = (_cells(line)[-1].lower().partition("e") for line in lines[-200:])
    digits = [len(x.replace(".", "").lstrip("-+0")) for x, _, _ in (*others, last)]
    stunted = digits[-1] < np.percentile(digits, 10, method="higher") or (
        last[1] and len(last[2]) < 3
    )
    return len(_cells(lines[-1])) < width or bool(stunted and not lines[-1][-1].isspace())


def _parsed(batch: list[_Unparsed]) -> Frames:
    """Parse a batch of frames with one layout, or raise `ValueError` naming the first fault."""
    grains, width, indices = batch[0].layout
    text = io.BytesIO("".join(x.text for x in batch).encode().translate(_SEPARATORS))
    widths = {len(_cells(row)) for x in batch for row in _outer_rows(x.text)}
    options = dict(sep=" ", skipinitialspace=True, header=None, dtype=float, na_filter=False)
    try:
        table = pd.read_csv(text, usecols=list(indices.values()), **options)
        columns_by_name = {
            x: table[k].to_numpy().reshape(len(batch), grains) for x, k in indices.items()
        }
        if widths == {width} and all(np.isfinite(x).all() for x in columns_by_name.values()):
            return _in_the_box([x.stamp for x in batch], columns_by_name)
    except ValueError:
        pass
    faults = ((x.stamp, _fault(x.text.splitlines(), indices, width)) for x in batch)
    stamp, fault = next((x for x in faults if x[1]), (batch[0].stamp, "its atoms cannot be read"))
    raise ValueError(f"{stamp.where}: {fault}")


def _outer_rows(text: str) -> tuple[str, str]:
    """Return the first and the last row, without a copy of those between."""
    return text[: text.find("\n") + 1 or None], text[text.rfind("\n", 0, -1) + 1 :]


def _fault(lines: list[str], indices: dict[str, int], width: int) -> str | None:
    for number, cells in enumerate(map(_cells, filter(str.strip, lines)), 1):
        if len(cells) != width:
            return f"atom {number:,} has {len(cells)} values for {width} columns"
        for name, k in indices.items():
            try:
                finite = np.isfinite(float(cells[k]))
            except ValueError:
                finite = False
            if not finite:
                return f"{name} of atom {number:,} is {cells[k]!r:.40}, which is no finite number"
    return None


def _in_the_box(stamps: list[Stamp], columns: dict[str, np.ndarray]) -> Frames:
    """Convert scaled or unwrapped positions to coordinates inside the box."""
    boxes = [stamp.box for stamp in stamps if stamp.box]
    for k, axis in enumerate(POSITION):
        for form in (x for x in _FORMS[1:] if axis + x in columns):
            x = columns.pop(axis + form)
            if len(boxes) == len(stamps):
                low = np.array([[box.corner[k]] for box in boxes])
                side = np.array([[box.sides[k]] for box in boxes])
                fraction = x if "s" in form else (x - low) / side
                columns[axis] = low + side * (
                    fraction % 1 if "u" in form and boxes[0].periodic[k] else fraction
                )
    return Frames(stamps, columns)
