"""Reading dumps and large tables."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import irmm_jax as irmm

from .measure import Rows, race, ratio
from .memory import isolated

_HEADINGS = "id radius mass vx vy vz omegax omegay omegaz"
_TABLES = {  # the header, and a row
    "two digits a row": ("alpha,kappa", "1,0"),
    "a name and two decimals": ("material,alpha,kappa", "m{:07},0.8312,0.4125"),
}


def table(_: int) -> Rows:
    """Reading"""
    yield "what", "seconds", "notes"
    with tempfile.TemporaryDirectory() as folder:
        for grains, frames in ((500, 1000), (2744, 200), (100_000, 5)):
            dump, plain = _write_dump(Path(folder), grains, frames)
            calls = {
                "ours": partial(irmm.measure, dump),
                "theirs": partial(pd.read_csv, plain, sep=" "),
                "serial": partial(_read_on_one_core, plain),
            }
            ours, theirs, serial = (timing.seconds for timing in race(calls, 3).values())
            yield (
                f"`measure`, {frames:,} frames of {grains:,}",
                ours,
                f"{ratio(ours, theirs, '`read_csv`')}; {ours / serial:.2f}× that on one core",
            )

        for what, (header, row) in _TABLES.items():
            for mebibytes in (28, 112):
                rows = map(f"{row}\n".format, range(mebibytes * 2**20 // (len(row.format(0)) + 1)))
                with (path := Path(folder, "table.csv")).open("w") as file:
                    file.write(f"{header}\n")
                    file.writelines(rows)
                peak, result = isolated("table", str(path))
                extra = (1e9 * peak - result["before"]) / path.stat().st_size
                yield (
                    f"a table of {mebibytes} MiB, {what}",
                    result["seconds"],
                    f"{extra:.1f}× its size in memory",
                )


def _read_on_one_core(path: Path) -> pd.DataFrame:
    """Given a path instead, pandas 3.1 uses all cores."""
    with path.open("rb") as file:
        return pd.read_csv(file, sep=" ")


def _write_dump(folder: Path, grains: int, frames: int) -> tuple[Path, Path]:
    """Write one set of random numbers twice: as a dump, and as a table."""
    numbers = np.random.default_rng(0).normal(size=(grains, 6))
    rows = "".join(
        f"{k} 0.5 1 {' '.join(f'{x:g}' for x in row)}\n" for k, row in enumerate(numbers)
    )
    head = "ITEM: TIMESTEP\n{}\nITEM: NUMBER OF ATOMS\n{}\nITEM: ATOMS {}\n"
    (dump := folder / "gas.dump").write_text(
        "".join(head.format(k, grains, _HEADINGS) + rows for k in range(frames))
    )
    (plain := folder / "gas.txt").write_text(f"{_HEADINGS}\n" + rows * frames)
    return dump, plain
