"""The implementation of each command, given its parsed options."""

import json
import logging
import math
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
import numpy as np

from ..analysis.catalogue import CATALOGUE
from ..backends.host.progress import shown
from ..core.numerals import parse_number, parse_values
from ..files.reading.tables.table import Reading
from ..files.stores import formats
from ..files.stores.formats import FORMAT_VERSION
from ..files.stores.labelled import Labelled
from ..files.stores.paths import atomically, require_suffix, require_writable
from ..model.names import PARAMETERS
from ..scans.api import points_for
from ..scans.executors import connected
from ..scans.runner import Scan
from ..scans.spec import Spec, calculation_for
from . import pictures, session, values

if TYPE_CHECKING:
    import xarray

_log = logging.getLogger("irmm_jax")
_STANDARD_OUTPUT = Path("-")
_Output = TypeVar("_Output", bound=Path | str | None)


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
    reduce: tuple[str, ...] = (),
    **options: Any,
) -> None:
    """Run a command that is a scan."""
    progress = session.start(options)
    if compare and plot is None:
        raise ValueError("--compare draws a picture, so it needs --plot FILE")
    reading = values.reading(options)
    given, file = values.arguments(options), _file(output)
    missing, steps = given.pop("missing", None), ",".join(reduce).replace("-", "_") or None
    spec = _spec(kind, given, reading, progress).reduced(steps, missing)
    if compare and steps:
        raise ValueError("--compare draws whole curves, so it cannot go with --reduce")
    job = Scan.of(spec, file, overwrite, device, chunk, scheduler is not None, backend or "auto")
    pictures.check(plot, overwrite)
    reference = _reference_scan(spec) if compare else None
    if dry_run:
        click.echo(job.summary())
        try:
            job.require_resources()
        except ValueError as refusal:
            click.echo(f"It would be refused: {refusal}")
        return

    job.require_resources()
    with connected(scheduler) if scheduler else nullcontext() as client:
        worth_a_bar = file is not None or len(job.chunking) > 1 or sys.stderr.isatty()
        results = job.run(client, progress, worth_a_bar)
    _deliver(results, output)
    if plot is not None:
        from ..files.stores.loading import as_dataset  # xarray would slow a small run by a third

        exact = as_dataset(_quietly(reference)) if reference else None
        pictures.draw(as_dataset(results), plot, progress, exact=exact)


def level(**options: Any) -> None:
    """Run `irmm level`."""
    if len(ranges := values.ranges(options)) != 1:
        raise ValueError("give one parameter the range to search, as in --beta -1:1")
    scan("level", **options, ranges=ranges)


def _spec(kind: str, given: dict[str, Any], reading: Reading, progress: bool) -> Spec:
    points, outputs = given.pop("points", None), given.pop("outputs", None)
    precision = given.pop("precision", "float64")
    with shown(progress and points is not None):
        return Spec.of(kind, given, points_for(kind, given, points, reading), outputs, precision)


def _file(output: _Output) -> _Output | None:
    """Return the output, or None if it is standard output."""
    return None if output == _STANDARD_OUTPUT else output


def _deliver(results: Any, output: Path | str | None) -> None:
    """Print the results as a table or as CSV, or log the file that holds them."""
    if output is None:
        click.echo(formats.as_table(results))
    elif output == _STANDARD_OUTPUT:
        formats.write_csv(results, sys.stdout)
    else:
        _log.info(f"Wrote {output}.")


def _reference_scan(spec: Spec) -> Scan:
    """Build the scan of `relax` for the members of a simulation, at finer times."""
    relax = calculation_for("relax", {})
    options = {name: spec.options.get(name, x) for name, x in CATALOGUE["relax"].settings.items()}
    options["times"] = np.unique(np.linspace(spec.options["start"], spec.options["times"][-1], 200))
    outputs = tuple(name for name in spec.outputs if not name.endswith("_stderr"))
    exact = replace(spec, calculation=relax, options=options, outputs=outputs)
    try:
        exact.pose(slice(None))
    except ValueError:  # a mean spin or shear, which the closure does not take
        if options["model"] != "hard_spheres" or "friction" in exact.members(0, 1):
            raise
        _log.info("The closure has no mean spin and no shear, so the augmented model is drawn.")
        exact = replace(exact, options=options | {"model": "maxwell", "augmented": True})
    (job := Scan.of(exact)).require_resources()
    return job


def _quietly(job: Scan) -> Labelled | str:
    """Run a scan without logging its status counts."""
    level = _log.level
    _log.setLevel(logging.WARNING)
    try:
        return job.run()
    finally:
        _log.setLevel(level)


def _check_outputs(output: Path | None, plot: Path | None, overwrite: bool, *suffixes: str) -> None:
    if file := _file(output):
        require_suffix(file, suffixes)
        require_writable(file, overwrite)
    pictures.check(plot, overwrite)


def _finish(
    dataset: "xarray.Dataset", output: Path | None, plot: Path | None, progress: bool
) -> None:
    if file := _file(output):
        formats.save(Labelled.of(dataset), file)
    _deliver(Labelled.of(dataset), output)
    pictures.draw(dataset, plot, progress)


def sobol(output: Path | None, plot: Path | None, overwrite: bool, **options: Any) -> None:
    """Run `irmm sobol`."""
    from ..analysis.inference.sobol import sobol

    progress = session.start(options)
    ranges = {name: options.pop(name) for name in PARAMETERS if ":" in (options.get(name) or "")}
    if not ranges:
        raise ValueError("give at least one parameter a range, as in --alpha 0.5:1")
    _check_outputs(output, plot, overwrite, ".csv", ".nc")
    given = values.arguments(options)
    with shown(progress):
        indices = sobol(given.pop("of", "relax"), ranges, **given)
    _finish(indices, output, plot, progress)


def measure(
    files: list[Path],
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
    radius: float | None,
    **options: Any,
) -> None:
    """Run `irmm measure`."""
    from ..files.reading.grains.measure import measure

    progress, reading = session.start(options), values.reading(options)
    if radius is not None:
        if options["diameter"] is not None:
            raise ValueError("give either --radius or --diameter")
        options["diameter"] = 2 * radius
    _check_outputs(output, plot, overwrite, ".csv", ".nc")
    with shown(progress):
        dataset = measure(files, **values.arguments(options), **reading._asdict())
    _finish(dataset, output, plot, progress)


def fit(
    data: Path | str, output: Path | None, plot: Path | None, overwrite: bool, **options: Any
) -> None:
    """Run `irmm fit`."""
    from ..analysis.inference.fitting.api import fit
    from ..files.reading.measurements import read_measurements

    progress, reading = session.start(options), values.reading(options)
    timestep = options.pop("timestep")
    with values.naming("bounds"):
        texts = values.assignments(options.pop("bounds"))
        bounds = {name: values.interval(text) for name, text in texts.items()}
    if output == _STANDARD_OUTPUT:
        raise ValueError("the report goes to standard output anyway; -o names a .json file")
    _check_outputs(output, plot, overwrite, ".json")

    with shown(progress):
        if Path(data).suffix.lower() in (".nc", ".zarr"):
            from ..files.stores.loading import load

            columns: Any = load(data)
        else:
            columns = read_measurements(Path(data), reading, timestep, options["density"] is None)
        result_of_fit = fit(
            columns, bounds=bounds, augmented=options.pop("augmented"), **values.arguments(options)
        )
    click.echo(repr(result_of_fit))
    if output is not None:
        report = {"format_version": FORMAT_VERSION} | result_of_fit.to_dict()
        with atomically(output) as draft:
            draft.write_text(json.dumps(report, indent=1))
    pictures.draw(result_of_fit, plot, progress)
    if not result_of_fit.converged or any(map(math.isnan, result_of_fit.estimates.values())):
        raise click.exceptions.Exit(1)


def plot(result: Path | str, output: Path | None, overwrite: bool, **options: Any) -> None:
    """Run `irmm plot`."""
    from ..files.stores.loading import load

    progress = session.start(options)
    dataset = load(result)
    local = result if isinstance(result, Path) else Path(Path(result).name)
    picture = output or local.with_suffix(".png")
    pictures.check(picture, overwrite)
    with values.naming("select"):
        select = {
            name: text if name in ("output", "parameter", "watch") else parse_number(text)
            for name, text in values.assignments(options["select"]).items()
        }
    with values.naming("contours"):
        text = options["contours"]
        contours = text == "auto" or (text and np.atleast_1d(parse_values(text)))
    pictures.draw(
        dataset,
        picture,
        progress,
        select=select,
        outputs=values.names(options["outputs"]),
        facets=options["facets"],
        contours=contours,
        scale=options["scale"],
        level_sets=list(map(load, options["level_set"])),
    )


def check(device: str | None, members: int, backend: str | None, **options: Any) -> None:
    """Run `irmm check`."""
    from ..scans.job import devices_for
    from .check.report import check

    progress = session.start(options)
    devices_for(device, "float32")
    if not check(device, members, progress, backend or "auto"):
        raise click.exceptions.Exit(1)


def figures(folder: Path, overwrite: bool, **options: Any) -> None:
    """Run `irmm figures`."""
    from ..plots.paper import write_figures

    with shown(session.start(options)):
        paths = write_figures(folder, overwrite)
    for path in paths:
        _log.info(f"Wrote {path}.")
