"""The thermodynamic output in a log of LAMMPS or LIGGGHTS, as one table."""

import logging
import re
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from ....model.grains.kinds import Mixture
from ..text import lines_of
from .commands import REMEDY, Script

_MARK = re.compile(
    r"^\s*(?:(?:lammps|liggghts) \(|loop time of |per mpi rank mem|memory usage per)", re.I | re.M
)
_BEFORE_HEADER = ("per mpi rank memory", "memory usage per")
_NUMBER = re.compile(r"[+-]?(?:[\d.]+(?:e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_YAML = re.compile(r"^\s*(?:keywords:|-) \[|['\]]|^---\s*$")

_log = logging.getLogger("irmm_jax")


class Log(NamedTuple):
    """A log's thermo output as a table that keeps its line numbers, and facts about the run."""

    text: str
    facts: dict[str, float]  # `grains` that share an energy, `dimensions`, `timestep`, `mixture`
    energies: dict[str, str]  # the headings of those that it declares


class _Row(NamedTuple):
    line: int
    cells: list[str]
    step: float
    timestep: float | None  # of the run that led to it


def is_log(text: str) -> bool:
    """Return whether a text begins like a log of LAMMPS or LIGGGHTS."""
    return bool(_MARK.search(text[:200_000]))


def read_log(path: Path, text: str) -> Log:
    """Read the rows of all runs since the last change of the columns, their meaning or the step."""
    rows: list[_Row] = []
    script, run, header, top, atoms = Script(), Script(), [""], 0, 0.0
    inside, expected, restart = False, False, 0
    for number, line in enumerate(lines_of(text), 1):
        cells, words = _cells(line), line.strip().lower()
        if not cells or words.startswith("warning"):
            continue
        if re.match(r"-+ step +\d", words):
            raise ValueError(f"{path}, line {number}: thermo_style multi is not read; {REMEDY}")
        is_header = cells[0].lower() == "step" and not any(map(_NUMBER.fullmatch, cells))
        if expected or is_header or cells == header:
            if cells != header or not script.continues(run):
                restart, top, rows = number if rows else restart, number, []
            run, header, inside, expected = script.begin_run(), cells, True, False
        elif inside and len(cells) == len(header) and all(map(_NUMBER.fullmatch, cells)):
            values = dict(zip(map(str.lower, header), map(float, cells), strict=True))
            step = values.get("step", values.get("time", float(cells[0])))
            if rows and (step < rows[-1].step or values.get("atoms", 0) > atoms):
                restart, rows = number, []
            atoms, timestep = values.get("atoms", 0), run.timestep
            if rows and step == rows[-1].step:  # a run begins with the last row of the one before
                timestep = rows.pop().timestep
            if rows or values.get("kineng") != 0:  # or else no grain has been inserted yet
                rows.append(_Row(number, cells, step, timestep))
        else:
            script.read(line)
            if words.startswith(("loop time", *_BEFORE_HEADER)):
                inside, expected = False, words.startswith(_BEFORE_HEADER)
    if inside and not text.endswith("\n") and _NUMBER.match(words):
        rows = [row for row in rows if row.line != number]
        _log.warning(f"{path} ends inside a row, which is left out.")
    if restart:
        _log.warning(
            f"{path}: the runs before line {restart} have other columns or steps, or another gas, "
            "and are left out."
        )
    if not rows:
        raise ValueError(f"{path} is a log without rows of thermo output, one to a line; {REMEDY}")
    run.require_modelled(path, header)
    timesteps = {row.timestep for row in rows[1:] or rows}
    if len(timesteps) > 1 and "time" not in map(str.lower, header):
        header, rows = [*header, "Time"], _with_times(path, rows)
    lines = {top: header} | {row.line: row.cells for row in rows}
    table = "\n".join("\t".join(lines.get(n, ())) for n in range(1, max(lines) + 1))
    facts = {"dimensions": run.dimensions, "grains": _sharing(path, run, script.atoms)}
    if seen := run.population.mixture:
        _log.warning(f"{path}: the grains are a mixture, as {seen}.")
        facts["mixture"] = float(Mixture.SIZES)
    facts |= {"timestep": timesteps.pop()} if len(timesteps) == 1 else {}
    return Log(table, {name: x for name, x in facts.items() if x}, run.energies(header))


def _sharing(path: Path, run: Script, atoms: float | None) -> float | None:
    """Return how many grains that move share an energy. Per grain, that is their fraction."""
    walls = run.population.walls
    if not (walls and atoms and walls < atoms):
        return 1 if run.is_per_grain else atoms
    _log.warning(f"{path}: {walls:,} grains are a frozen wall, and are left out of the count.")
    return (atoms - walls) / (atoms if run.is_per_grain else 1)


def _cells(line: str) -> list[str]:
    line = _YAML.sub("", line) if line.rstrip().endswith(("]", "---")) else line
    if ";" in line:
        return [x.replace(",", ".") for x in line.replace(";", " ").split()]
    return line.replace(",", " ").split()


def _with_times(path: Path, rows: list[_Row]) -> list[_Row]:
    """Add the time to rows whose steps have different lengths."""
    if not all(row.timestep for row in rows):
        raise ValueError(f"{path}: the timestep changes from one that is not stated; {REMEDY}")
    gaps = ((new.step - old.step) * (new.timestep or 0) for old, new in pairwise(rows))
    times = accumulate(gaps, initial=rows[0].step * (rows[0].timestep or 0))
    return [x._replace(cells=[*x.cells, f"{t:.12g}"]) for x, t in zip(rows, times, strict=True)]
