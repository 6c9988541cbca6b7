"""The registry of calculations. The command's help imports it, so it must not import JAX.

To add one, write a module with `pose(parameters, options)`, which gives an `Ensemble`, and enter it
here. The module may also have `unpack` and `run`; see `calculations.Calculation`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..model.driving.forces import FORCES, breaks_symmetry
from ..model.names import (
    CUMULANTS,
    GAS,
    GRAINS,
    HEAT,
    MODELS,
    OUTPUTS,
    PRESSURES,
    RATES,
    SECOND_STATE,
    STATE,
    Named,
)


class Option(NamedTuple):
    """A setting that all members share."""

    default: Any
    help: str = ""  # the command has no option without it
    kind: type | tuple[str, ...] | None = (
        None  # a type, or the choices; the default's type if left out
    )
    always_recorded: bool = True  # else a store's description leaves out the default
    may_vary: bool = False  # whether a list of its values is a dimension of a scan


OPTIONS = {
    "times": Option(None, "Increasing times, from the start up.", str),
    "augmented": Option(False, "Add the drag that gives the cooling rate of hard spheres."),
    "heating": Option(None),  # where it varies in time
    "forces": Option(None, always_recorded=False),  # where they vary in time
    "clock": Option(
        "collisions", "Count collisions, or let nu = sqrt(T_t).", ("collisions", "physical")
    ),
    "start": Option(0.0, "The time of the initial state.", always_recorded=False),
    "method": Option("auto", "The engine.", ("auto", "propagator", "diffrax")),
    "equations": Option("exact", "'printed' is the paper's own.", ("exact", "printed")),
    "rtol": Option(None, "The tolerance of a step.", float, may_vary=True),
    "rates": Option(False, "Also give all four relaxation rates."),
    "watch": Option("theta", "An output, or a list of them."),
    "horizon": Option(200.0, "How late an event may be; inf for no limit.", may_vary=True),
    "target": Option(None, "In place of the stationary value.", float, may_vary=True),
    "tolerance": Option(0.01, "How near.", may_vary=True),
    "particles": Option(10**6, "How many, such as 1e5."),
    "seed": Option(0, "Of the random numbers.", may_vary=True),
    "model": Option(
        "maxwell",
        "The exact Maxwell model, or hard grains, which take friction.",
        MODELS,
        False,
    ),
}


class Entry(NamedTuple):
    """The inputs and outputs of a calculation, and the module that implements it."""

    module: str
    summary: str
    examples: tuple[str, ...]
    parameters: tuple[str, ...]  # numbers that may differ from member to member
    options: tuple[str, ...]  # `times` among them if the outputs have that axis
    outputs: tuple[str, ...] | Callable[[Named], tuple[str, ...]]  # given all the arguments
    chunk: int = 2**17  # the most members that a scan computes between writes
    is_differentiable: bool = True
    has_derived_outputs: bool = False  # if so, `pose` takes the names of those wanted as `derived`
    defaults: tuple[tuple[str, object], ...] = ()  # of options, where they are not the usual ones
    divergence_with_friction: str = ""  # what `DIVERGENT` then means, if not that moments diverge

    @property
    def settings(self) -> dict[str, Any]:
        """The calculation's options, with their defaults."""
        return {name: OPTIONS[name].default for name in self.options} | dict(self.defaults)


def _curves(given: Named) -> tuple[str, ...]:
    sheared = breaks_symmetry([*given, *(given.get("forces") or ())])
    return (*OUTPUTS, *PRESSURES * sheared, *["tau"] * (given["clock"] == "physical"))


def _with_errors(given: Named) -> tuple[str, ...]:
    return (*_curves(given), *(f"{name}_stderr" for name in _curves(given) if name != "tau"))


def _coefficients(given: Named) -> tuple[str, ...]:
    of_spins = ["spin_viscosity"] * (given["model"] == "maxwell")
    return (
        "viscosity",
        *of_spins,
        "bulk_viscosity",
        "xi",
        "conductivity",
        "diffusive_conductivity",
    )


MOST_SAMPLES, MOST_STARTS = 2**20, 4096  # of `sobol` and of `fit`
RELAXATION_RATES = ("rate_1", "rate_2", "rate_3", "rate_4")
_NO_COOLING_STATE = (
    "theta grows without end, as the motion dies sooner than the spin; no cooling state"
)
_ISOTROPIC = (*HEAT, *(name for name, force in FORCES.items() if force.is_isotropic))
_DRIVEN = ("augmented", "heating", "forces", "clock", "start", "model")
_WATCHED = (*_DRIVEN, "watch", "horizon")

CATALOGUE = {
    "relax": Entry(
        "relaxation",
        "Temperatures, spin and cumulants along time.",
        (
            "--alpha 0.8 --beta 0.5 --spin 0,0.5 --times 0:20:41 --plot relax.png",
            "--alpha 0.1:1:100 --beta -0.9:1:100 --theta 0.1,1,10 --times 0:50:26 -o scan.zarr",
            "--alpha 0.7 --beta 0 --heat-trans 0.5@0,0.1@5 --clock physical --times 0:10:11",
            "--alpha 0.8 --beta 0.5 --shear 0.5 --drag-trans 0.02 --times 0:10:11",
            "--alpha 0.97 --beta 0.44 --friction 0.092 --model hard_spheres --times 0:10:11",
            "--points grains.csv --times 0:50:26 -o -",
        ),
        (*GRAINS, *STATE, *RATES),
        ("times", *_DRIVEN, "method", "equations", "rtol"),
        _curves,
        has_derived_outputs=True,
    ),
    "hcs": Entry(
        "stationary.cooling",
        "The cooling state: theta, rates and cumulants.",
        ("--alpha 0.8 --beta 0.5", "--alpha 0:1:200 --beta -1:1:200 -o hcs.nc --plot hcs.png"),
        GRAINS,
        ("augmented", "equations", "rates", "model"),
        lambda given: ("theta", "zeta", "mu_min", *CUMULANTS, *RELAXATION_RATES * given["rates"]),
        chunk=2**20,
        divergence_with_friction=_NO_COOLING_STATE,
    ),
    "beta0": Entry(
        "stationary.beta0",
        "The roughness below which the cumulants diverge.",
        ("--alpha 0:1:11 --kappa 0,2/5,2/3",),
        ("alpha", "kappa"),
        ("augmented",),
        ("beta0",),
        chunk=2**20,
    ),
    "steady": Entry(
        "stationary.steady",
        "The steady state under constant heating.",
        ("--alpha 0.7 --beta -0.5:1:4 --heat-trans 0.2 --heat-rot 0.05",),
        (*GRAINS, *_ISOTROPIC),
        ("augmented", "clock", "model"),
        ("temp_trans", "temp_rot", "theta", "mu_min", *CUMULANTS, "rate"),
        chunk=2**20,
    ),
    "shear": Entry(
        "stationary.shear",
        "The steady sheared state: stresses and cumulants.",
        ("--alpha 0.8 --beta 0.5", "--alpha 0:1:100 --beta -1:1:100 -o shear.nc --plot shear.png"),
        GAS,
        ("augmented",),
        ("shear_rate", "theta", *PRESSURES, "spin_stress_ratio", "mu_min", *CUMULANTS),
    ),
    "transport": Entry(
        "stationary.transport",
        "The Navier-Stokes coefficients.",
        ("--alpha 0.8 --beta 0.5", "--alpha 0.5:1:100 --beta -1:1:100 --plot transport.png"),
        GRAINS,
        ("augmented", "model"),
        _coefficients,
        chunk=2**20,
        divergence_with_friction=_NO_COOLING_STATE,
    ),
    "stability": Entry(
        "stationary.stability",
        "The box sizes beyond which vortices and clusters grow.",
        ("--alpha 0.97 --beta 0.44 --friction 0.092 --model hard_spheres --volume-fraction 0.01",),
        (*GRAINS, "volume_fraction"),
        ("augmented", "model"),
        ("vortex_length", "cluster_length"),
        chunk=2**20,
        divergence_with_friction=_NO_COOLING_STATE,
    ),
    "tail": Entry(
        "stationary.tails",
        "The exponent of the high-velocity tail.",
        ("--alpha 0.8 --beta 0", "--alpha 0:1:64 --beta -1:1:64 -o tail.zarr --plot tail.png"),
        GAS,
        ("augmented",),
        ("exponent", "error"),
        chunk=512,
    ),
    "simulate": Entry(
        "particles.simulation",
        "Direct Monte Carlo, with standard errors.",
        (
            "--alpha 0.8 --beta 0.5 --spin 0.5 --times 0:10:11 --compare --plot check.png",
            "--alpha 0.8 --beta 0.5 --model hard_spheres --particles 1e5 --times 0:10:11",
        ),
        (*GRAINS, *STATE, *RATES),
        ("times", *_DRIVEN, "particles", "seed"),
        _with_errors,
        chunk=1,
        is_differentiable=False,
    ),
    "settling": Entry(
        "events.settling",
        "The time to come and stay near the stationary state.",
        ("--alpha 0.8 --beta 0:1:5 --watch a20 --tolerance 0.01",),
        (*GRAINS, *STATE, *_ISOTROPIC),
        (*_WATCHED, "target", "tolerance"),
        ("event_time",),
        chunk=2**15,
    ),
    "overshoot": Entry(
        "events.overshoot",
        "The height and time of a swing past the stationary state.",
        ("--alpha 1 --beta 1 --theta 0.1,0.3 --watch a02",),
        (*GRAINS, *STATE, *_ISOTROPIC),
        (*_WATCHED, "target"),
        ("event_time", "height"),
        chunk=2**15,
    ),
    "crossing": Entry(
        "events.crossing",
        "The time at which runs from two states change order.",
        ("--alpha 0.5 --beta 0.9 --theta 0.1 --second-temp-trans 0.1 --second-theta 9",),
        (*GRAINS, *STATE, *SECOND_STATE, *_ISOTROPIC),
        _WATCHED,
        ("event_time", "height"),
        chunk=2**15,
        defaults=(("watch", "temperature"),),
    ),
}


def differentiable_calculations() -> tuple[str, ...]:
    """Return the names of the calculations that have sensitivities."""
    return tuple(name for name, entry in CATALOGUE.items() if entry.is_differentiable)
