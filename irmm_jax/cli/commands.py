"""The commands and their help."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from .. import __version__
from ..analysis.catalogue import CATALOGUE, MOST_SAMPLES, MOST_STARTS, differentiable_calculations
from ..model.names import GRAINS, MODELS, PARAMETERS, RATES, STATE
from . import options as o


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  irmm relax --alpha 0.8 --beta 0.5 --times 0:10:6
  irmm hcs --alpha 0:1:200 --beta -1:1:200 -o hcs.nc --plot hcs.png
  irmm relax --help""",
)
@click.version_option(__version__, prog_name="irmm")
def irmm() -> None:
    """Moments of a granular gas: exact for Maxwell particles, and closed for hard grains."""


def _act(name: str, *args: Any, **options: Any) -> None:
    from . import actions  # which imports JAX

    getattr(actions, name)(*args, **options)


def _command(name: str, summary: str, *examples: str, notes: str = o.VALUES_HELP) -> o.Decorator:
    listed = "\n".join(f"  irmm {name} {example}".rstrip() for example in examples)
    return irmm.command(name, help=summary, epilog=f"{notes}\n\n\b\nExamples:\n{listed}")


def _scan(name: str, summary: str, examples: Sequence[str], *extra_options: o.Decorator) -> None:
    @_command(name, summary, *examples)
    @o.together(*extra_options, o.reducing, o.scanning)
    def command(**options: Any) -> None:
        _act("scan", name, **options)


_EXTRA_OPTIONS = {
    "simulate": [
        o.flag("--compare", "In the picture, draw the curves of relax beneath the points.")
    ]
}
for _name, _entry in CATALOGUE.items():
    _options = o.parameters(*_entry.parameters), o.settings(*_entry.options, **_entry.settings)
    _scan(_name, _entry.summary, _entry.examples, *_options, *_EXTRA_OPTIONS.get(_name, []))

# A study takes the arguments of any calculation that is smooth.
_STUDIED = [CATALOGUE[name] for name in differentiable_calculations()]
_PARAMETERS = [x for x in PARAMETERS if any(x in entry.parameters for entry in _STUDIED)]
_SETTINGS = o.settings(*dict.fromkeys(x for entry in _STUDIED for x in entry.options))

_scan(
    "sensitivity",
    "Derivatives of outputs with respect to parameters.",
    [
        "--alpha 0.8 --beta 0.5 --times 0:20:41 --outputs theta,a20 --plot slopes.png",
        "--of hcs --alpha 0.5:1:6 --beta 0.5 --wrt alpha,kappa --elasticity",
    ],
    o.of,
    click.option("--wrt", metavar="NAMES", help="The parameters.  [default: alpha,beta,kappa]"),
    o.flag("--elasticity", "Give (p/y) dy/dp in place of dy/dp."),
    o.parameters(*_PARAMETERS),
    _SETTINGS,
)


@_command(
    "level",
    "Where an output equals a number, along one parameter.",
    "--of hcs --quantity a20 --level 0.1 --beta -1:1 --alpha 0:1:101 --plot level.png",
    "--of settling --quantity event_time --level 10 --theta 1:100:log --alpha 0.8 --beta 0.5",
    notes="Give the parameter to search a range without a count: low:high, or low:high:log.\n\n"
    + o.VALUES_HELP,
)
@o.of
@click.option("--quantity", metavar="OUTPUT", required=True, help="The output.")
@click.option("--level", metavar="VALUES", required=True, help="The value that it is to take.")
@o.together(o.parameters(*_PARAMETERS), _SETTINGS)
@click.option("--samples", type=o.Count(2), help="Along the range, at first.  [default: 256]")
@click.option("--roots", type=o.Count(1), help="The most to keep for a member.  [default: 8]")
@o.scanning
def _level(**options: Any) -> None:
    _act("level", **options)


@_command(
    "sobol",
    "Global sensitivity: Sobol indices over ranges.",
    "--alpha 0.5:1 --beta -0.5:1 --times 0:20:11 --outputs theta,a20 --plot sobol.png",
    notes="A parameter takes a value, a range low:high over which it is uniform, or "
    "low:high:log for one over which its logarithm is.",
)
@o.together(
    o.of,
    o.parameters(*_PARAMETERS, metavar="RANGE"),
    _SETTINGS,
    o.outputs,
    o.settings("seed", takes_lists=False),
)
@click.option(
    "--samples",
    type=o.Count(8, MOST_SAMPLES),
    help="In each of 8 sets; a power of two.  [default: 1024]",
)
@o.missing
@click.option("--confidence", type=float, help="Of the intervals.  [default: 0.95]")
@o.together(o.output("A .csv or .nc file, or -."), o.overwrite, o.plot, o.session)
def _sobol(**options: Any) -> None:
    _act("sobol", **options)


@_command(
    "fit",
    "Estimate parameters from measured curves.",
    "data.csv --lab --plot fit.png",
    "log.lammps --lab --free friction --beta 0.45 --density 0.057 --diameter 1",
    "data.csv --free alpha,beta,theta,time_unit --kappa 2/5 --bounds beta=0:1",
    notes="DATA is a table, a log of LAMMPS or a result file with a column time, energies or "
    "any of the outputs of relax, and "
    "optionally their errors, as in theta_error. Cells may be empty. The exit status is 1 if the "
    "search does not converge.",
)
@click.argument("data", type=o.RESULT)
@o.flag(
    "--lab",
    "Real grains against time, in any units: the augmented model on the physical clock, "
    "from the first row, with temp_trans, theta and time_unit free too.",
)
@click.option("--free", metavar="NAMES", help="What to fit.  [default: alpha,beta]")
@click.option("--bounds", metavar="NAME=LOW:HIGH", multiple=True, help="Limit the search.")
@click.option(
    "--outputs",
    metavar="NAMES",
    help="The curves to fit.  [default: all; with --lab, the temperatures]",
)
@o.parameters(*GRAINS, *STATE, *RATES, "time_unit", metavar="VALUE")
@click.option(
    "--model",
    type=click.Choice(MODELS, case_sensitive=False),
    help="[default: hard with friction or in a plane, else maxwell]",
)
@click.option("--density", type=float, help="Grains in a unit of volume or area; holds time_unit.")
@click.option("--diameter", type=float, help="Of a grain, with --density.")
@click.option("--mass", type=float, help="Of a grain, with --density.  [default: 1]")
@click.option("--box", type=float, help="The box's longest side, to check that it stays uniform.")
@click.option("--grains", type=o.Count(1), help="How many share the energies, with --density.")
@click.option(
    "--timestep", type=click.FloatRange(0, min_open=True), help="If the rows have only steps."
)
@click.option("--augmented/--plain", default=None, help="Which Maxwell model.  [default: plain]")
@o.settings("clock", "start")
@click.option(
    "--starts", type=o.Count(2, MOST_STARTS), help="Searches side by side.  [default: 32]"
)
@click.option("--steps", type=int, help="The most Gauss-Newton steps.  [default: 100]")
@o.together(o.settings("seed", takes_lists=False), o.backend)
@o.together(o.reading, o.output("A .json file."), o.overwrite, o.plot, o.session)
def _fit(**options: Any) -> None:
    _act("fit", **options)


@_command(
    "measure",
    "The moments of each frame of a dump or a video.",
    "gas.dump --timestep 1e-4 -o cooling.csv",
    "tracks.csv --timestep 0.002 --scale 1.2e-4 --mass 3.5e-5 -o cooling.csv",
    "dump.*.gz --diameter 0.003 --mass 3.5e-5 --plot cooling.png",
    notes="FILES are text from `dump custom` in LAMMPS or LIGGGHTS, plain or gzipped, or tables "
    "with a row for each grain. The columns are vx vy vz omegax omegay omegaz or, for a "
    "tracker's tracks, particle frame x y and perhaps angle.",
)
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path, readable=False))
@o.parameters("kappa", metavar="VALUE")
@click.option("--diameter", type=float, help="If there is no column radius or diameter.")
@click.option("--radius", type=float, help="Or this.")
@click.option("--mass", type=float, help="If there is no column mass.  [default: 1]")
@click.option("--timestep", type=float, help="If the frames have only steps.  [default: 1]")
@click.option("--scale", type=float, help="For tracks, the length of a pixel.  [default: 1]")
@o.together(o.reading, o.output("A .csv or .nc file, or -."), o.overwrite, o.plot, o.session)
def _measure(**options: Any) -> None:
    _act("measure", **options)


@_command(
    "plot",
    "Draw a result file.",
    "scan.zarr",
    "scan.zarr --select time=50,theta=1 --outputs a20 -o map.png",
    notes="Curves are drawn against time. Select a time to get maps over two parameters.",
)
@click.argument("result", type=o.RESULT)
@click.option("--select", metavar="NAME=VALUE", multiple=True, help="Fix dimensions.")
@click.option("--facets", metavar="NAME", help="Draw a map for each value of this dimension.")
@click.option("--contours", metavar="VALUES", help="Draw lines at these values of a map; or auto.")
@click.option("--scale", type=click.Choice(["linear", "log", "symlog"]), help="Of the colours.")
@click.option(
    "--level-set", type=o.RESULT, multiple=True, help="Draw this result of `irmm level` on top."
)
@o.together(o.outputs, o.output("The picture.  [default: RESULT as .png]"), o.overwrite, o.session)
def _plot(**options: Any) -> None:
    _act("plot", **options)


@_command(
    "check",
    "Test and time this installation on each device.",
    "",
    "--device gpu > report.txt",
    notes="It takes about a minute for each device. The exit status is 1 if a value is wrong. "
    "--backend limits it to one back end.",
)
@click.option("--device", type=click.Choice(["cpu", "gpu", "tpu"]), help="[default: all]")
@click.option("--members", type=o.Count(1), default=65536, help="To time.  [default: 65536]")
@o.together(o.backend, o.session)
def _check(**options: Any) -> None:
    _act("check", **options)


@_command("figures", "Draw the paper's figures, with their data.", "figures", notes="")
@click.argument("folder", type=click.Path(path_type=Path, readable=False))
@o.together(o.overwrite, o.session)
def _figures(**options: Any) -> None:
    _act("figures", **options)
