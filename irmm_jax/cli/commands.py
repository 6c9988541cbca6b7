"""The commands and their help."""

from pathlib import Path
from typing import Any

import click

from .. import __version__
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
    """Exact moments of a granular gas of inelastic rough Maxwell particles."""


def _act(name: str, *args: Any, **options: Any) -> None:
    from . import actions  # which imports JAX

    getattr(actions, name)(*args, **options)


def _command(name: str, summary: str, *examples: str, notes: str = o.VALUES_HELP) -> Any:
    listed = "\n".join(f"  irmm {name} {example}".rstrip() for example in examples)
    return irmm.command(name, help=summary, epilog=f"{notes}\n\n\b\nExamples:\n{listed}")


def _scan(name: str, summary: str, examples: list[str], *own: o.Decorator) -> None:
    @_command(name, summary, *examples)
    @o.together(*own, o.augmented, o.scanning)
    def command(**options: Any) -> None:
        _act("scan", name, **options)


_RELAXATION = o.together(o.parameters(*o.GAS, *o.STATE, *o.HEAT, "times"), o.clock, o.start)
_EVENT = o.together(
    o.parameters(*o.GAS, *o.STATE, *o.HEAT),
    o.clock,
    o.start,
    click.option("--watch", metavar="OUTPUT", help="An output, or temperature.  [default: theta]"),
    click.option("--horizon", type=float, help="How long to watch.  [default: 200]"),
    click.option("--target", type=float, help="[default: the stationary value]"),
)

_scan(
    "relax",
    "Temperatures, spin and cumulants along time.",
    [
        "--alpha 0.8 --beta 0.5 --spin 0,0.5 --times 0:20:41 --plot relax.png",
        "--alpha 0.1:1:100 --beta -0.9:1:100 --theta 0.1,1,10 --times 0:50:26 -o scan.zarr",
        "--alpha 0.7 --beta 0 --heat-trans 0.5@0,0.1@5 --clock physical --times 0:10:11",
        "--points grains.csv --times 0:50:26 -o -",
    ],
    _RELAXATION,
    o.equations,
    o.engine,
)
_scan(
    "hcs",
    "The cooling state: theta, rates and cumulants.",
    ["--alpha 0.8 --beta 0.5", "--alpha 0:1:200 --beta -1:1:200 -o hcs.nc --plot hcs.png"],
    o.parameters(*o.GAS),
    o.equations,
    o.flag("--rates", "Also give all four relaxation rates."),
)
_scan(
    "beta0",
    "The roughness below which the cumulants diverge.",
    ["--alpha 0:1:11 --kappa 0,2/5,2/3"],
    o.parameters("alpha", "kappa"),
)
_scan(
    "steady",
    "The steady state under constant heating.",
    ["--alpha 0.7 --beta -0.5:1:4 --heat-trans 0.2 --heat-rot 0.05"],
    o.parameters(*o.GAS, *o.HEAT),
    o.clock,
)
_scan(
    "tail",
    "The exponent of the high-velocity tail.",
    ["--alpha 0.8 --beta 0", "--alpha 0:1:64 --beta -1:1:64 -o tail.zarr --plot tail.png"],
    o.parameters(*o.GAS),
)
_scan(
    "sensitivity",
    "Derivatives of outputs in parameters.",
    [
        "--alpha 0.8 --beta 0.5 --times 0:20:41 --outputs theta,a20 --plot slopes.png",
        "--of hcs --alpha 0.5:1:6 --beta 0.5 --wrt alpha,kappa --elasticity",
    ],
    o.of,
    click.option("--wrt", metavar="NAMES", help="The parameters.  [default: alpha,beta,kappa]"),
    o.flag("--elasticity", "Give (p/y) dy/dp in place of dy/dp."),
    _RELAXATION,
    o.equations,
    o.engine,
)
_scan(
    "settling",
    "The time to come and stay near the stationary state.",
    ["--alpha 0.8 --beta 0:1:5 --watch a20 --tolerance 0.01"],
    _EVENT,
    click.option("--tolerance", type=float, help="How near.  [default: 0.01]"),
)
_scan(
    "overshoot",
    "The height and time of a swing past the stationary state.",
    ["--alpha 1 --beta 1 --theta 0.1,0.3 --watch a02"],
    _EVENT,
)
_scan(
    "simulate",
    "Direct Monte Carlo, with standard errors.",
    ["--alpha 0.8 --beta 0.5 --spin 0.5 --times 0:10:11 --compare --plot check.png"],
    _RELAXATION,
    click.option("--particles", type=int, help="[default: 1000000]"),
    o.seed,
    o.flag("--compare", "In the picture, draw the exact curves beneath the points."),
)


@_command(
    "sobol",
    "Global sensitivity: Sobol indices over ranges.",
    "--alpha 0.5:1 --beta -0.5:1 --times 0:20:11 --outputs theta,a20 --plot sobol.png",
    notes="A parameter takes a value, or a range low:high over which it is uniform.",
)
@o.together(o.of, o.parameters(*o.GAS, *o.STATE, *o.HEAT, metavar="RANGE"), o.parameters("times"))
@o.together(o.clock, o.start, o.augmented, o.outputs, o.seed)
@click.option("--samples", type=int, help="In each of 8 sets; a power of two.  [default: 1024]")
@click.option("--confidence", type=float, help="Of the intervals.  [default: 0.95]")
@o.together(o.output("A .csv or .nc file, or -."), o.overwrite, o.plot, o.session)
def _sobol(**options: Any) -> None:
    _act("sobol", **options)


@_command(
    "fit",
    "Estimate parameters from measured curves.",
    "data.csv --plot fit.png",
    "data.csv --free alpha,beta,theta,time_unit --kappa 2/5 --bounds beta=0:1",
    notes="DATA has a column time, any of the outputs of relax, and optionally their errors, "
    "as in theta_error. Cells may be empty. The exit status is 1 if the search does not converge.",
)
@click.argument("data", type=click.Path(path_type=Path, readable=False))
@click.option("--free", metavar="NAMES", help="What to fit.  [default: alpha,beta]")
@click.option("--bounds", metavar="NAME=LOW:HIGH", multiple=True, help="Limit the search.")
@o.together(o.parameters(*o.GAS, *o.STATE, "time_unit", metavar="VALUE"), o.augmented)
@click.option("--starts", type=int, help="Searches side by side.  [default: 32]")
@click.option("--steps", type=int, help="The most Gauss-Newton steps.  [default: 100]")
@o.together(o.seed, o.backend)
@o.together(o.reading, o.output("A .json file."), o.overwrite, o.plot, o.session)
def _fit(**options: Any) -> None:
    _act("fit", **options)


@_command(
    "plot",
    "Draw a result file.",
    "scan.zarr",
    "scan.zarr --select time=50,theta=1 --outputs a20 -o map.png",
    notes="Curves are drawn against time. Select a time to get maps over two parameters.",
)
@click.argument("result", type=o.RESULT)
@click.option("--select", metavar="NAME=VALUE", multiple=True, help="Fix dimensions.")
@o.together(o.outputs, o.output("The picture.  [default: RESULT as .png]"), o.overwrite, o.session)
def _plot(**options: Any) -> None:
    _act("plot", **options)


@_command(
    "check",
    "Test and time this installation on each device.",
    "",
    "--device gpu > report.txt",
    notes="It takes about a minute for each device. The exit status is 1 if a value is wrong.",
)
@click.option("--device", type=click.Choice(["cpu", "gpu", "tpu"]), help="[default: all]")
@click.option("--members", type=click.IntRange(1), default=65536, help="To time.  [default: 65536]")
@o.session
def _check(**options: Any) -> None:
    _act("check", **options)


@_command("figures", "Draw the paper's figures, with their data.", "figures", notes="")
@click.argument("folder", type=click.Path(path_type=Path, readable=False))
@o.together(o.overwrite, o.session)
def _figures(**options: Any) -> None:
    _act("figures", **options)
