"""The text that `dump custom` writes in LAMMPS and LIGGGHTS, a frame at a time."""

import io
import logging
import zlib
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

COLUMNS = ("vx", "vy", "vz", "omegax", "omegay", "omegaz", "radius", "diameter", "mass")
_WORTH_PANDAS = 2000  # rows; it reads a number sooner than NumPy, but is slower to start


class Frame(NamedTuple):
    """The grains at one time."""

    where: str  # for a message
    step: float | None
    time: float | None
    columns: dict[str, np.ndarray]


class _Cut(Exception):
    """The file ends inside a frame."""


def read_dump(path: Path, file: TextIO, chosen: Mapping[str, str]) -> Iterator[Frame]:
    """Each frame that has grains. `chosen` gives the headings of columns that have other names."""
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
                items[kind] = _number(path, items, file)
            items["last"] = kind
            if kind == "atoms":
                frame = _frame(_place(path, items), items, words[2:], file, chosen)
                frames, items = frames + 1, {"last": kind}
                yield from [frame] if frame.columns else []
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
) -> Frame:
    count = items.get("number of atoms", -1)
    if not (0 <= count < 2**53 and count == int(count) and items.keys() & {"time", "timestep"}):
        raise ValueError(f"{where}: ITEM: ATOMS must follow the step and the number of atoms")
    lines = list(islice(filter(str.strip, file), int(count)))
    short = len(lines) < count or (lines and _is_cut(lines, len(headings)))
    if short and not any(line.lstrip().lower().startswith("item") for line in lines):
        raise _Cut
    wanted = {name: chosen.get(name, name).lower() for name in COLUMNS}
    places = {name: headings.index(x) for name, x in wanted.items() if x in headings}
    for name in chosen.keys() - places.keys():
        raise ValueError(f"{where}: no column is headed {chosen[name]!r}, as --column {name}= asks")
    if lines and not places:
        raise ValueError(f"{where}: no column is one of {', '.join(COLUMNS)}")
    columns = _numbers(where, lines, places, len(headings)) if lines else {}
    return Frame(where, items.get("timestep"), items.get("time"), columns)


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


def _numbers(
    where: str, lines: list[str], places: dict[str, int], width: int
) -> dict[str, np.ndarray]:
    try:
        if len(lines) < _WORTH_PANDAS:
            found = np.loadtxt(lines, comments=None, ndmin=2, usecols=list(places.values())).T
        else:
            import pandas as pd

            text = io.BytesIO("".join(lines).encode())
            options = dict(sep=r"\s+", header=None, dtype=float, na_filter=False)
            frame = pd.read_csv(text, usecols=list(places.values()), **options)
            found = np.array([frame[k] for k in places.values()])
        if len(lines[0].split()) == len(lines[-1].split()) == width and np.isfinite(found).all():
            return dict(zip(places, np.ascontiguousarray(found), strict=True))
    except ValueError:
        pass
    raise ValueError(f"{where}: {_fault(lines, places, width)}")


def _fault(lines: list[str], places: dict[str, int], width: int) -> str:
    for number, cells in enumerate(map(str.split, lines), 1):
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
    return "its atoms cannot be read"
