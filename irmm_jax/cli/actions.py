"""What each command does, once its options are known."""

import json
import logging
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..files.stores.paths import atomically, require_suffix, require_writable
from ..scans import formats
from ..scans.api import points_for
from ..scans.executors import connected
from ..scans.labelled import Labelled
from ..scans.metadata import FORMAT_VERSION
from ..scans.numerals import parse_number
from ..scans.runner import Scan, as_dataset
from ..scans.spec import Spec, calculation_for
from . import pictures, session, values
from .options import GAS, HEAT, STATE

_log = logging.getLogger("irmm_jax")
_STANDARD_OUTPUT = Path("-")


def scan(
    kind: str,
    output: Path | str | None,
    plot: Path | None,
    overwrite: bool,
    device: str | None,
    scheduler: str | None,
    chunk: int | None,
    dry_run: bool,
    backend: str | None,
    compare: bool = False,
    **options: Any,
) -> None:
    """Any command that is a scan."""
    progress = session.start(options)
    if compare and plot is None:
        raise ValueError("--compare draws a picture, so it needs --plot FILE")
    spec, file = _spec(kind, values.arguments(options)), _file(output)
    job = Scan.of(spec, file, overwrite, device, chunk, scheduler is not None, backend or "auto")
    pictures.check(plot, overwrite)
    if dry_run:
        click.echo(job.summary())
        try:
            job.require_room()
        except ValueError as refusal:
            click.echo(f"It would be refused: {refusal}")
        return

    job.require_room()
    with connected(scheduler) if scheduler else nullcontext() as client:
        worth_a_bar = file is not None or len(job.chunking) > 1 or sys.stderr.isatty()
        results = job.run(client, progress and worth_a_bar)
    _deliver(results, output)
    if plot is not None:
        pictures.draw(as_dataset(results), plot, exact=_exact_curves(spec) if compare else None)


def _spec(kind: str, given: dict[str, Any]) -> Spec:
    points, outputs = given.pop("points", None), given.pop("outputs", None)
    precision = given.pop("precision", "float64")
    reading = {name: given.pop(name) for name in ("encoding", "decimal") if name in given}
    if reading and points is None:
        raise ValueError(f"--{next(iter(reading))} describes a table, but --points names none")
    return Spec.of(kind, given, points_for(kind, given, points, **reading), outputs, precision)


def _file(output: Any) -> Any:
    return None if output == _STANDARD_OUTPUT else output


def _deliver(results: Any, output: Path | str | None) -> None:
    if output is None:
        click.echo(formats.as_table(results))
    elif output == _STANDARD_OUTPUT:
        formats.write_csv(results, sys.stdout)
    else:
        _log.info(f"Wrote {output}.")


def _exact_curves(spec: Spec) -> Any:
    """`relax` for the members of a simulation, at finer times."""
    relax = calculation_for("relax", {})
    options = {name: spec.options.get(name, x) for name, x in relax.options.items()}
    options["times"] = np.unique(np.linspace(options["start"] or 0, spec.options["times"][-1], 200))
    exact = replace(spec, calculation=relax, options=options, outputs=relax.outputs(options))
    level = _log.level
    _log.setLevel(logging.WARNING)  # its members were counted already
    try:
        job = Scan.of(exact)
        job.require_room()
        return as_dataset(job.run())
    finally:
        _log.setLevel(level)


def sobol(output: Path | None, plot: Path | None, overwrite: bool, **options: Any) -> None:
    """`irmm sobol`."""
    from ..analysis.inference.sobol import sobol

    session.start(options)
    ranges = {}
    for name in (*GAS, *STATE, *HEAT):
        if ":" in (options[name] or ""):
            with values.naming(name):
                ranges[name] = values.interval(options.pop(name))
    if not ranges:
        raise ValueError("give at least one parameter a range, as in --alpha 0.5:1")
    if file := _file(output):
        require_suffix(file, (".csv", ".nc"))
        require_writable(file, overwrite)
    pictures.check(plot, overwrite)

    given = values.arguments(options)
    indices = sobol(given.pop("of", "relax"), ranges, **given)
    if file:
        formats.save(Labelled.of(indices), file)
    _deliver(Labelled.of(indices), output)
    pictures.draw(indices, plot)


def fit(
    data: Path, output: Path | None, plot: Path | None, overwrite: bool, **options: Any
) -> None:
    """`irmm fit`."""
    from ..analysis.inference.fitting.api import fit
    from ..scans.measurements import read_measurements

    session.start(options)
    columns = read_measurements(data, options.pop("encoding"), options.pop("decimal"))
    with values.naming("bounds"):
        texts = values.assignments(options.pop("bounds"))
        bounds = {name: values.interval(text) for name, text in texts.items()}
    if output is not None:
        require_suffix(output, (".json",))
        require_writable(output, overwrite)
    pictures.check(plot, overwrite)

    given = values.arguments(options)
    given.setdefault("free", [name for name in ("alpha", "beta") if name not in given])
    found = fit(columns, bounds=bounds, **given)
    click.echo(repr(found))
    if output is not None:
        report = {"format_version": FORMAT_VERSION} | found.to_dict()
        with atomically(output) as draft:
            draft.write_text(json.dumps(report, indent=1))
    pictures.draw(found, plot)
    if not found.converged:
        raise click.exceptions.Exit(1)


def plot(result: Path | str, output: Path | None, overwrite: bool, **options: Any) -> None:
    """`irmm plot`."""
    from ..scans.loading import load

    session.start(options)
    dataset = load(result)
    local = result if isinstance(result, Path) else Path(Path(result).name)
    picture = output or local.with_suffix(".png")
    pictures.check(picture, overwrite)
    with values.naming("select"):
        select = {
            name: text if name in ("output", "parameter") else parse_number(text)
            for name, text in values.assignments(options["select"]).items()
        }
    pictures.draw(dataset, picture, select=select, outputs=values.names(options["outputs"]))


def check(device: str | None, members: int, **options: Any) -> None:
    """`irmm check`."""
    from ..scans.job import devices_for
    from .check.report import check

    session.start(options)
    devices_for(device, "float32")
    if not check(device, members):
        raise click.exceptions.Exit(1)


def figures(folder: Path, overwrite: bool, **options: Any) -> None:
    """`irmm figures`."""
    from ..plots.paper import write_figures

    session.start(options)
    for path in write_figures(folder, overwrite):
        _log.info(f"Wrote {path}.")
