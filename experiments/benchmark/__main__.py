"""Run the benchmark on JAX's default device, and write its tables and its picture."""

import argparse
import os
import platform
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax

from irmm_jax.backends.host.limits import cores

from . import (
    analyses,
    curves,
    dense,
    derivatives,
    events,
    first,
    flows,
    grains,
    memory,
    modulated,
    own,
    pages,
    protocols,
    reading,
    relaxation,
    transformed,
    waiting,
)
from .measure import Rows
from .peers import HAS_HEYOKA

SECTIONS = {
    "first": first.table,
    "relaxation": relaxation.table,
    "times": dense.table,
    "rows": dense.fits,
    "events": events.table,
    "reduced": memory.reduced,
    "derivatives": derivatives.table,
    "analyses": analyses.table,
    "flows": flows.table,
    "grains": grains.table,
    "protocols": protocols.table,
    "reading": reading.table,
    "memory": memory.table,
    "waiting": waiting.table,
    "pages": pages.table,
    "curves": curves.table,
    "modulated": modulated.table,
    "own": own.table,
    "networks": own.crossover,
    "sampling": transformed.sampling,
    "transformed": transformed.table,
}


def markdown(title: str, rows: Rows) -> str:
    """A table under a heading."""
    header, *body = (list(map(_cell, row)) for row in rows)
    lines = [header, ["---"] * len(header), *body]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(x: float | str) -> str:
    return x if isinstance(x, str) else f"{x:.3g}" if x < 999 else f"{x:,.0f}"


def _setting(members: int) -> str:
    devices = f"{jax.local_device_count()} {jax.devices()[0].device_kind}, {cores()} cores"
    names = ["jax", "llvmlite", "diffrax"] + ["heyoka"] * HAS_HEYOKA
    libraries = ", ".join(f"{x} {version(x)}" for x in names)
    line = f"{members:,} members on {devices}; Python {platform.python_version()}, {libraries}."
    return line + ("\n" if HAS_HEYOKA else " heyoka is not installed, so it is left out.\n")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--members", type=int, default=65_536, help="a multiple of 16")
    parser.add_argument("--output", type=Path, default=Path("results"), help="a folder")
    options = parser.parse_args()
    if options.members < 16 or options.members % 16:
        parser.error(f"--members = {options.members} must be a multiple of 16, for heyoka's lanes")
    options.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")

    tables = SECTIONS | {"curves": partial(curves.table, picture=options.output / "benchmark.png")}
    parts = [_setting(options.members)]
    print(parts[0], flush=True)
    for name in options.only:
        with tempfile.TemporaryDirectory() as os.environ["IRMM_CACHE_DIR"]:
            parts.append(markdown(SECTIONS[name].__doc__, tables[name](options.members)))
        print(parts[-1], flush=True)
    (options.output / "benchmark.md").write_text("\n".join(parts), encoding="utf-8")


main()
