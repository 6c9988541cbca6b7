"""Run the benchmark on JAX's default device, and write its tables and its picture."""

import argparse
import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import jax

from irmm_jax.solvers.backend import cores

from . import curves
from .sections import HAS_HEYOKA, Benchmark

SECTIONS = ("relaxation", "derivatives", "analyses", "memory", "waiting", "arithmetic", "curves")


def table(title: str, rows: Iterable[tuple]) -> str:
    """In Markdown."""
    lines = [" | ".join(map(_cell, row)) for row in rows]
    lines.insert(1, " | ".join(["---"] * (lines[0].count(" | ") + 1)))
    return f"## {title}\n\n" + "".join(f"| {line} |\n" for line in lines)


def _cell(x: float | str) -> str:
    return x if isinstance(x, str) else f"{x:.3g}" if x < 999 else f"{x:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--members", type=int, default=65_536, help="a multiple of 16")
    parser.add_argument("--output", type=Path, default=Path("results"), help="a folder")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")

    devices = f"{jax.local_device_count()} {jax.devices()[0].device_kind}"
    libraries = ", ".join(f"{x} {version(x)}" for x in ["jax", "diffrax"] + ["heyoka"] * HAS_HEYOKA)
    parts = [
        f"{options.members:,} members on {devices}, "
        f"{cores()} cores; Python {platform.python_version()}, {libraries}.\n"
    ]
    print(parts[0], "" if HAS_HEYOKA else "heyoka is not installed, so it is left out.")
    bench = Benchmark(options.members)
    for name in options.only:
        if name == "curves":
            bench = Benchmark(options.members)  # frees the memory of the other sections
            costs = curves.draw(options.output / "benchmark.png", options.members)
            each = ["µs a member", *(1e6 * x / n for n, x in costs.items())]
            parts.append(
                table("Cost against size", [("members", *(f"{n:,}" for n in costs)), tuple(each)])
            )
        else:
            section = getattr(bench, name)
            parts.append(table(section.__doc__, section()))
        print(parts[-1], flush=True)
    (options.output / "benchmark.md").write_text("\n".join(parts), encoding="utf-8")


main()
