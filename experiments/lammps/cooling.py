"""Cooling gases with and without friction, fitted from their dumps and from their logs."""

import shlex
from contextlib import redirect_stdout
from json import loads
from pathlib import Path

import irmm_jax as irmm
from irmm_jax.cli.main import main

from .runs import STEP, density, run, steps

ALPHA, BETA, FRICTION = 0.85, 0.45, 0.12
_SEEDS = 3
_COMMANDS = """
dump grains all custom {between} gas.dump id radius mass vx vy vz omegax omegay omegaz
thermo_style custom step time ke c_rot
thermo {between}
run {half}
run {half}
"""


def fit_all(folder: Path, side: int) -> None:
    """Print the estimates from several runs of each kind of gas, with about side³ grains."""
    print(f"α = {ALPHA}, β = {BETA} and, where contacts slide, μ = {FRICTION}")
    solid, flat = (side,) * 3, (round(side**1.5),) * 2
    held = f"--free friction --beta {BETA}"
    for seed in range(1, 1 + _SEEDS):
        _cool(folder, None, solid, seed)
        _fit(folder, "spheres, no sliding: Maxwell", "gas.nc", "")
        _fit(folder, "spheres, no sliding: closure", "gas.nc", "--model hard_spheres")
        for name, cells in (("spheres", solid), ("on a table", flat)):
            _cool(folder, FRICTION, cells, seed)
            picture = f"--plot {shlex.quote(str(folder / 'lammps.png'))}"
            _fit(folder, f"{name}: dump", "gas.nc", f"{held} {picture * (cells is solid)}")
            known = f"--density {density(len(cells))} --diameter 1"
            _fit(folder, f"{name}: log", "gas.log", f"{held} {known}")
            _fit(folder, f"{name}: dump, β free", "gas.nc", "--free friction")


def _cool(folder: Path, friction: float | None, cells: tuple[int, ...], seed: int) -> None:
    duration = 40 if len(cells) == 3 else 120  # about ten collisions of each grain
    commands = _COMMANDS.format(between=steps(duration / 40), half=steps(duration / 2))
    run(folder, irmm.Gas(ALPHA, BETA, friction=friction), cells, seed, commands)
    dump, result = folder / "gas.dump", folder / "gas.nc"
    _command("measure", dump, "--timestep", STEP, "-o", result)


def _fit(folder: Path, title: str, file: str, options: str) -> None:
    _command("fit", folder / file, "--lab", *shlex.split(options), "-o", folder / "fit.json")
    result = loads((folder / "fit.json").read_text(encoding="utf-8"))
    names = [name for name in ("alpha", "beta", "friction") if name in result["estimates"]]
    estimates = [
        f"{x} = {result['estimates'][x]:.3f} ± {result['stderr'][x] or 0:.3f}" for x in names
    ]
    undetermined = [f"{name} is undetermined" for name in result["undetermined"]]
    print(f"{title}: {', '.join(estimates + undetermined)}", flush=True)


def _command(*words: object) -> None:
    with redirect_stdout(None):
        status = main([*map(str, words), "--overwrite", "--quiet"])
    if status:
        raise RuntimeError(f"irmm {words[0]} failed")
