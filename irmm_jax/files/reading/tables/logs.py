"""The thermodynamic output in a log of LAMMPS or LIGGGHTS, as one table."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

from ..text import lines_of

_MARK = re.compile(
    r"^\s*(?:(?:lammps|liggghts) \(|loop time of |per mpi rank mem|memory usage per)", re.I | re.M
)
_BEFORE_HEADER = ("per mpi rank memory", "memory usage per")
_NUMBER = re.compile(r"[+-]?(?:[\d.]+(?:e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_COMMANDS = {
    "units": r"(?:units|unit style\s*:)\s+(\w+)",
    "norm": r"thermo_modify\b.*\bnorm\s+(yes|no)",
    "atoms": r"(?:loop time of .* with|created)\s+(\d+) atoms",
    "dimensions": r"dimension\s+([23])",
    "timestep": r"(?:timestep|time step\s*:)\s+([\d.]+(?:e[+-]?\d+)?)(?:\s|$)",
}

_log = logging.getLogger("irmm_jax")


class Log(NamedTuple):
    """The table's text, on the lines where it stood, and what the log says of the run."""

    text: str
    facts: dict[str, float]  # `grains` that share an energy, `dimensions` and `timestep`


def is_log(text: str) -> bool:
    """Whether a text begins as such a log does."""
    return bool(_MARK.search(text[:200_000]))


def read_log(path: Path, text: str) -> Log:
    """The rows of all runs. Runs before a change of columns or a reset of the step are left out."""
    kept: dict[int, str] = {}  # by the number of the line
    header: list[str] = []
    last_row, inside, expected, restart = None, False, False, None
    for number, line in enumerate(lines_of(text), 1):
        cells, words = _cells(line), line.strip().lower()
        if not cells or words.startswith("warning"):
            continue
        if expected or (cells[0].lower() == "step" and not any(map(_NUMBER.fullmatch, cells))):
            if cells != header:
                restart, header, kept, last_row = (
                    kept and number,
                    cells,
                    {number: "\t".join(cells)},
                    None,
                )
            inside, expected = True, False
        elif words.startswith(("loop time", *_BEFORE_HEADER)):
            inside, expected = False, words.startswith(_BEFORE_HEADER)
        elif inside and len(cells) == len(header) and all(map(_NUMBER.fullmatch, cells)):
            step = _step(header, cells)
            if last_row is not None and step < last_row:
                restart, kept = number, dict([next(iter(kept.items()))])
            if step != last_row:  # each run begins with the last row of the one before
                kept[number] = "\t".join(cells)
            last_row = step
    if inside and not text.endswith("\n") and _NUMBER.match(words):
        kept.pop(number, None)
        _log.warning(f"{path} ends inside a row, which is left out.")
    if restart:
        _log.warning(
            f"{path}: the runs before line {restart} have other columns or steps, and are left out."
        )
    if not kept:
        raise ValueError(f"{path} is a log without rows of thermo output, one to a line")
    return Log("\n".join(kept.get(n, "") for n in range(1, max(kept) + 1)), _facts(text))


def _cells(line: str) -> list[str]:
    return (
        [x.replace(",", ".") for x in line.replace(";", " ").split()]
        if ";" in line
        else line.replace(",", " ").split()
    )


def _step(header: list[str], cells: list[str]) -> float:
    names = [name.lower() for name in header]
    return float(cells[next((names.index(x) for x in ("step", "time") if x in names), 0)])


def _facts(text: str) -> dict[str, float]:
    """Energies are for each grain in the units `lj`, unless `thermo_modify norm` says otherwise."""
    said = {name: re.findall(rf"^\s*{x}", text, re.I | re.M) for name, x in _COMMANDS.items()}
    units, norm = (said[name][-1].lower() if said[name] else None for name in ("units", "norm"))
    facts = {name: float(said[name][-1]) for name in ("dimensions", "timestep") if said[name]}
    if len(set(map(float, said["timestep"]))) > 1:
        del facts["timestep"]
    if norm == "yes" or (norm is None and units in ("lj", None)):
        return facts | {"grains": 1}
    return facts | ({"grains": float(said["atoms"][-1])} if said["atoms"] else {})
