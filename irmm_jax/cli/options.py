"""The options that commands share, and the syntax of their values."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ..analysis.catalogue import OPTIONS, differentiable_calculations
from ..files.stores.paths import is_url
from ..model.driving.forces import FORCES
from ..model.names import SECOND_STATE

Decorator = Callable[[Any], Any]

VALUES_HELP = """\b
A parameter takes a value (0.8 or 2/5), a list (0.4,0.6), a range with both
ends (0.1:1:50) or a log range (0.01:100:9:log). The grid is their product."""

_MEANINGS = {
    "alpha": "Normal restitution, 0 to 1.",
    "beta": "Tangential restitution, -1 (smooth) to 1.",
    "kappa": "Reduced moment of inertia, 0 to 2/3.  [default: 2/5]",
    "friction": "Coulomb's coefficient, for hard grains.  [default: no sliding]",
    "volume_fraction": "Fraction of the volume or area that is filled; gives lengths in diameters.",
    "temp_trans": "Initial translational temperature.  [default: 1]",
    "theta": "Initial T_r/T_t.  [default: 1]",
    "spin": "Initial fraction X of T_r in the mean spin, 0 to 1.  [default: 0]",
    "a20": "Initial cumulant.  [default: 0]",
    "a02": "Initial cumulant.  [default: the Maxwellian's, -2X^2/5]",
    "a11": "Initial cumulant.  [default: 0]",
    "a00": "Initial cumulant.  [default: 0]",
    "heat_trans": "Rate of heating of T_t; or a schedule rate@time, as in 0.5@0,0.1@5.",
    "heat_rot": "Rate of heating of T_r; or a schedule.",
    **{name: f"{force.meaning}; or a schedule." for name, force in FORCES.items()},
    **{name: f"The second state's {name.removeprefix('second_')}." for name in SECOND_STATE},
    "time_unit": "The model's unit of time, in the units of the data.  [default: 1]",
}
NUMERIC = (*_MEANINGS, "times", "level", *(name for name, x in OPTIONS.items() if x.may_vary))
_FILE = click.Path(path_type=Path, readable=False)


class _Result(click.ParamType):
    """A path or a URL. A `Path` would collapse the two slashes of a URL."""

    name = "file"

    def convert(self, value: str, *_: object) -> Path | str:
        return value if is_url(value) else Path(value)


class Count(click.IntRange):
    """A whole number, which may be written as 1e5."""

    name = "integer"

    def convert(self, value: Any, *context: Any) -> Any:
        with suppress(ValueError):
            value = (
                int(float(value))
                if "e" in str(value).lower() and float(value).is_integer()
                else value
            )
        return super().convert(value, *context)


RESULT = _Result()


def together(*decorators: Decorator) -> Decorator:
    """Combine several option decorators, which the help lists in this order."""

    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def parameters(*names: str, metavar: str = "VALUES") -> Decorator:
    """Return a decorator that adds an option for each of these parameters."""
    flags = {f"--{name.replace('_', '-')}": _MEANINGS[name] for name in names}
    return together(*(click.option(x, metavar=metavar, help=text) for x, text in flags.items()))


def settings(*names: str, takes_lists: bool = True, **defaults: Any) -> Decorator:
    """Return a decorator that adds these options of the catalogue. The library has the defaults."""

    def one(name: str) -> Decorator:
        default, help, kind, _, may_vary = OPTIONS[name]
        default, kind = defaults.get(name, default), kind or type(default)
        if kind is bool:
            return flag(f"--{name}", help)
        if isinstance(kind, tuple):
            return choice(f"--{name}", *kind, help=help)
        shown = "" if default is None else f"  [default: {default:{'g' * (kind is float)}}]"
        if may_vary and takes_lists:
            return click.option(f"--{name}", metavar="VALUES", help=help + shown)
        metavar = {"times": "VALUES", "watch": "OUTPUTS"}.get(name)
        return click.option(
            f"--{name}", type=Count(0) if kind is int else kind, metavar=metavar, help=help + shown
        )

    return together(*(one(name) for name in names if OPTIONS[name].help))


def choice(flag: str, *choices: str, help: str) -> Decorator:
    """Return an option with choices. The library fills in the default, which is the first."""
    kind = click.Choice(choices, case_sensitive=False)
    return click.option(flag, type=kind, help=f"{help}  [default: {choices[0]}]")


def flag(name: str, help: str) -> Decorator:
    """Return a boolean option."""
    return click.option(name, is_flag=True, help=help)


def _read_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Make the file's settings the defaults, so that the command line overrides them."""
    if path is None:
        return
    from ..files.reading.config import read_config

    options = {x.name: x for x in context.command.params if x.name and x.expose_value}
    settings = read_config(path, options, context.command.name)
    for name, value in settings.items():
        if isinstance(value, list):  # the last comma keeps a list of one value a list
            value = value if options[name].multiple else ",".join(map(str, value)) + ","
        elif options[name].multiple:
            value = [value]
        elif options[name].type in (_FILE, RESULT) and value != "-" and not is_url(value):
            value = path.parent / str(value)
        settings[name] = value if isinstance(value, list) else str(value)
    context.default_map = settings


outputs = click.option("--outputs", metavar="NAMES", help="Outputs to keep.  [default: all]")
overwrite = flag("--overwrite", "Replace existing files.")
plot = click.option("--plot", type=_FILE, metavar="FILE", help="Draw to a .png, .pdf or .svg file.")
of = choice("--of", *differentiable_calculations(), help="The calculation.")
backend = choice(
    "--backend", "auto", "llvm", "ptx", "pallas", "xla", help="What compiles and runs it."
)
reading = together(
    click.option("--encoding", help="Of the table, such as cp1250.  [default: detected]"),
    click.option("--decimal", type=click.Choice([".", ","]), help="Its mark.  [default: detected]"),
    click.option("--sheet", metavar="NAME", help="Of a workbook; or its number."),
    click.option(
        "--column",
        metavar="NAME=HEADING",
        multiple=True,
        help="Read this column as NAME. A number counts the columns from 1.",
    ),
)
session = together(
    click.option(
        "--config",
        type=_FILE,
        metavar="FILE",
        is_eager=True,
        expose_value=False,
        callback=_read_config,
        help="Read any of these options from a TOML file.",
    ),
    flag("--no-cache", "Neither read nor write the cache of compiled programs."),
    flag("--quiet", "Show no progress and no summary."),
)


def output(formats: str, kind: click.ParamType = _FILE) -> Decorator:
    """Return the option that names the output."""
    return click.option("-o", "--output", type=kind, metavar="FILE", help=formats)


missing = click.option(
    "--missing",
    metavar="POLICY",
    help="For members without a value: skip, a number, or numbers by status, as in no_event=0.",
)
reducing = together(
    click.option(
        "--reduce",
        metavar="DIM=HOW",
        multiple=True,
        help="Keep only the max, min, absmax, mean, argmax or argmin over these dimensions, in "
        "this order.",
    ),
    missing,
)
scanning = together(
    click.option(
        "--points", type=_FILE, metavar="FILE", help="A table or workbook with one member a row."
    ),
    reading,
    outputs,
    output(
        "A .csv, .nc or .zarr file, or - for CSV on standard output. A .zarr scan resumes, "
        "and may be in a bucket (s3://, gs://).",
        RESULT,
    ),
    overwrite,
    plot,
    choice("--precision", "float64", "float32", help="TPUs need float32."),
    click.option("--device", type=click.Choice(["cpu", "gpu", "tpu"]), help="[default: the best]"),
    backend,
    click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster."),
    click.option("--chunk", type=Count(1), metavar="MEMBERS", help="The largest chunk."),
    flag("--dry-run", "Print the number of members and bytes, and stop."),
    session,
)
