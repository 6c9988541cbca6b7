"""The reader of measured curves in a table."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model.names import GAS, OUTPUTS, PRESSURES, RATES, STATE, TEMPERATURES
from .spelling import canonical
from .tables.commands import REMEDY
from .tables.headings import ENERGIES, Vocabulary
from .tables.table import Reading, Table, read_table

# A result of the command has these too.
_SETTINGS = (
    *GAS,
    *RATES,
    "augmented",
    "start",
    "physical_clock",
    "member",
    *(f"{name}_0" for name in STATE),
)
_RECORDED = ("friction", "closure", "dimensions", "density", "diameter", "mass", "box", "mixture")
_CURVES = tuple(f"{name}_t" for name in STATE)
_OTHERS = (
    *_RECORDED,
    "status",
    "status_name",
    "shear_rate",
    *PRESSURES,
    *(f"{name}_stderr" for name in PRESSURES),
)


def read_measurements(
    path: Path, reading: Reading = Reading(), timestep: float | None = None, in_steps: bool = True
) -> dict[str, np.ndarray]:
    """Read the columns that `fit` takes. With `in_steps`, steps of unknown length are times."""
    optional, reading = ("tau", *_CURVES, *_SETTINGS), _naming_energies(reading)
    known = ("time", *OUTPUTS, *optional, "step", *ENERGIES)
    table = read_table(path, known, reading, True, elsewhere=optional, harmless=_OTHERS)
    columns = dict(table.numbers)
    if table.facts and not columns.keys() & {*OUTPUTS, *ENERGIES}:
        raise ValueError(f"{path} has no column of kinetic energy; {REMEDY}")
    columns["time"] = _times(table, timestep, in_steps)
    if "time" not in table.numbers:
        columns.pop("tau", None)
    # Only in a result of the package does `density` surely count grains, and `friction` hold.
    kept = {canonical(heading): x for heading, x in table.extras.items()}
    recorded = {x: kept[x] for x in _RECORDED if x in kept and "status" in kept}
    recorded |= {x: np.full(len(table), table.facts[x]) for x in table.facts.keys() - {"timestep"}}
    columns |= recorded

    def require(name: str, good: np.ndarray, cause: str) -> None:
        if not good.all():
            raise ValueError(f"{table.where(int(good.argmin()))}, column {name}: {cause}")

    require("time", columns["time"] >= 0, "every row needs a time, from 0 up")
    for name, errors in table.errors.items():
        if (output := name.removesuffix("_t")) in (*OUTPUTS, *ENERGIES):
            value = columns.get(f"{output}_t", columns[name])
            good = (errors > 0) | np.isnan(value) | ((errors == 0) & (value == 0))
            require(f"{output}_error", good, "each measured value needs a positive error")
            columns[f"{output}_error"] = errors
    _require_one_series(table, columns["time"])
    unused = {x: y for x, y in table.extras.items() if canonical(x) not in recorded}
    logging.getLogger("irmm_jax").info(replace(table, extras=unused).account())
    return columns


def _naming_energies(reading: Reading) -> Reading:
    """Treat both temperature columns as energies if one has the heading of an energy."""
    names = dict(zip(TEMPERATURES, ENERGIES, strict=True))
    chosen, is_energy = reading.columns, Vocabulary(list(ENERGIES)).knows
    if not any(is_energy(chosen[name]) for name in names if name in chosen):
        return reading
    renamed = {
        names.get(base := x.removesuffix("_error"), base) + x[len(base) :]: y
        for x, y in chosen.items()
    }
    return reading._replace(columns=renamed)


def _times(table: Table, timestep: float | None, in_steps: bool) -> np.ndarray:
    """Return the times, from a column of times, of collisions or of steps."""
    if clock := next((name for name in ("time", "tau") if name in table.numbers), None):
        is_step = (
            Vocabulary(["step"]).knows(table.headings[clock]) or table.headings[clock].isdecimal()
        )
        return table.numbers[clock] * (timestep if timestep and is_step else 1)
    if "step" not in table.numbers:
        raise ValueError(
            f"{table.path} has no column named time; name it with --column time=HEADING"
        )
    if not (timestep := timestep or table.facts.get("timestep")) and not in_steps:
        raise ValueError(
            f"{table.path} counts steps, so --density needs their length; pass --timestep"
        )
    return table.numbers["step"] * (timestep or 1)


def _require_one_series(table: Table, time: np.ndarray) -> None:
    """Raise `ValueError` if the temperatures differ in unit, or the rows mix several gases."""
    trans, rot = (table.units.get(name) for name in TEMPERATURES)
    if trans and rot and trans != rot:
        raise ValueError(f"{table.path} has T_t in {trans} and T_r in {rot}; give both in one unit")
    for heading, labels in table.extras.items() if len(np.unique(time)) < len(time) else ():
        repeats = canonical(heading) in (*_OTHERS, "run", "trial", "repeat", "replicate")
        if not repeats and labels.dtype == object and len(set(labels)) > 1:
            raise ValueError(
                f"{table.path} seems to hold several gases, as times recur and {heading} varies; "
                "fit one at a time or, if they are repeats of one gas, call that column run"
            )
