"""`relax`, which validates its arguments and selects an engine."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from ..backends.ensemble import Ensemble
from ..backends.kernel import Shared
from ..core.arithmetic import float_type
from ..core.checks import (
    Values,
    as_start,
    as_times,
    concrete_part,
    elapsed,
    is_traced,
    require,
    require_choice,
    require_type,
    times_are_valid,
)
from ..model.driving.forces import FORCES, added, breaks_symmetry
from ..model.driving.protocols import CLOCKS, Drag, Heating, Rate, rates_of, varies
from ..model.grains.gas import Gas, require_gas
from ..model.hard.closure import Closure, isotropy
from ..model.maxwell.excesses import for_excesses
from ..model.maxwell.hierarchy import Hierarchy, axial, general
from ..model.names import DIMENSIONS, OUTPUTS, PRESSURES
from ..model.states.moments import Moments, component_domain, components_of, moments_from
from ..model.states.state import State
from ..ode.sampling import MANY_TIMES
from ..ode.step_control import Tolerance
from .drive import Drive
from .exact.pressure import Origin
from .exact.propagator import Propagator
from .members import Members, is_sheared
from .results import Run
from .stepped.equations import Equations
from .stepped.hard import HardEquations
from .stepped.maxwell import MaxwellEquations
from .stepped.relaxation import Relaxation

if TYPE_CHECKING:
    from diffrax import AbstractSolver

METHODS = ("auto", "propagator", "diffrax")
EQUATIONS = ("exact", "printed")


def relax(
    gas: Gas,
    state: State | Moments,
    times: Values,
    method: str = "auto",
    equations: str = "exact",
    heating: Heating | None = None,
    clock: str = "collisions",
    rtol: float | None = None,
    *,
    atol: float | None = None,
    solver: "AbstractSolver | None" = None,
    max_steps: int | None = None,
    backend: str = "auto",
    start: Values = 0.0,
    shear: Rate = 0.0,
    drag: Drag | None = None,
    model: str = "maxwell",
    **forces: Rate,
) -> Run:
    """Integrate the moment equations for each member of an ensemble.

    Each moment ⟨Ψ⟩ obeys d⟨Ψ⟩/dτ = J[Ψ]/ν_M + (heating, drag and shear), where J[Ψ] is its
    collisional moment. With constant coefficients the solution is evaluated in closed form;
    otherwise it is integrated with adaptive steps. The function works under `jit`, `vmap` and
    `grad`.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        state: The initial `State` or `Moments`. Its fields, and the rates below, broadcast against
            those of `gas`.
        times: Increasing output times from `start` on, of shape `(times,)`.
        method: `"propagator"` is the exact solution, for constant coefficients. `"diffrax"`
            integrates step by step, and takes every problem. `"auto"` takes the propagator where it
            applies, unless `rtol`, `atol`, `solver` or `max_steps` is given.
        equations: `"exact"`, or `"printed"` for the cumulant equation as the paper prints it, which
            is for comparison only.
        heating: White-noise heating, if any.
        clock: `"collisions"` for τ = ∫ν_M dt, or `"physical"` for t with ν_M = √T_t.
        rtol: Relative tolerance of a step, for each moment.
        atol: Absolute tolerance, in units where both temperatures are 1.
        solver: Any Diffrax solver with an error estimate; `Dopri8` by default.
        max_steps: The most steps between one output time and the next; 200,000 by default.
        backend: `"llvm"` (CPU), `"ptx"` (NVIDIA GPU), `"pallas"` (TPU) or `"xla"` (any device).
            `"auto"` takes the kernel for the default device where it can serve, and otherwise XLA.
        start: The time at which `state` holds, as when continuing a run from its `final` state.
            `times` and the rates stay on the same clock.
        shear: The shear rate a of the flow u_x = a·y; the mean spin is along z. Like any rate, it
            may be an array, a `Schedule` or a function of time.
        drag: Linear drag on the velocity and the spin, if any.
        model: `"maxwell"`, or `"hard_spheres"` or `"hard_disks"` for the closure of real grains,
            which takes friction but no mean spin and no shear. Its physical clock has ν = √T_t for
            a Maxwellian.
        forces: The rates of any forces that have been added to `model/driving/forces.py`.

    Returns:
        A `Run`, whose outputs have the shape `(*ensemble, times)`. Temperatures are in the units of
        `state`. A member's `status` is `SUCCESS`, or `INVALID` for a traced input outside its
        range, `OVERFLOW`, `STEP_LIMIT`, `NOT_FINITE`, or `UNCERTAIN` beyond the range of a hard
        model.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If an argument has the wrong type.
        MemoryError: If the result cannot fit in memory.

    Examples:
        >>> run = irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(spin=0.5), [0.5, 2, 10])
        >>> print(run.method, np.round(run.a02, 4))
        propagator [-0.0413  0.0276  0.1247]
    """
    options = {"rtol": rtol, "atol": atol, "solver": solver, "max_steps": max_steps}
    rates = rates_of(heating, drag, shear=shear, **added(forces))
    times = as_times(times)
    ensemble = relaxation(
        gas, state, times, method, equations, rates, clock, start, model, **options
    )
    solved = ensemble.on(backend).solve()
    series = solved["series"]
    if isinstance(state, State):
        moments, final = None, solved["final"]
    else:
        moments, final = _assemble(series)
    pressure = {name: series[name] for name in ("stress", *PRESSURES) if name in series}
    if ensemble.kernel.method == "propagator":
        pressure = {"origin": Origin.of(ensemble.members.state, start)}
    return Run(
        **{name: series[name] for name in OUTPUTS},
        status=solved["status"],
        final=final,
        gas=gas,
        times=times,
        method=ensemble.kernel.method,
        clock=clock,
        model=model,
        moments=moments,
        _backend=solved["_backend"],
        _tau=series.get("tau"),
        _pressure=pressure,
    )


def relaxation(
    gas: Gas,
    state: State | Moments,
    times: Values,
    method: str = "auto",
    equations: str = "exact",
    rates: Mapping[str, Rate] | None = None,
    clock: str = "collisions",
    start: Values = 0.0,
    model: str = "maxwell",
    **options: Any,
) -> Ensemble:
    """Validate the arguments of `relax` and build its ensemble. `times` come from `as_times`."""
    require_gas(gas, model)
    require_type("state", state, State, Moments)
    require_choice("method", method, METHODS)
    require_choice("equations", equations, EQUATIONS)
    require_choice("clock", clock, CLOCKS)
    rates, printed = rates or {}, equations == "printed"
    closure = closure_for(model, state, rates, printed)
    initial = checked_state(state, sheared=breaks_symmetry(rates))
    start = as_start(start)
    drive, arrays = Drive.of(rates, start)
    members = Members(gas, initial, drive)
    if printed and (rates or isinstance(state, Moments) or is_sheared(members)):
        raise ValueError("equations = 'printed' covers only the free cooling of a State")
    times = elapsed(times, start)
    if is_traced(times):  # the engines take NaN as the mark of times that are not in order
        times = jnp.where(times_are_valid(times), times, jnp.nan)
    shared = Shared(times, arrays)
    if drive is not None:
        drive, shared = drive.guard((drive, shared))
        members = members._replace(drive=drive)

    obstacles = {
        "hard grains": closure is not None,
        "the printed equations": printed,
        "the physical clock": clock == "physical",
        "heating that varies in time": any(map(varies, rates.values())),
        "shear or drag": bool(rates.keys() & FORCES) or is_sheared(members),
        "general Moments": isinstance(state, Moments),
    } | {f"the option {name}": value is not None for name, value in options.items()}
    obstacle = next((name for name, present in obstacles.items() if present), None)
    if method == "propagator" and obstacle:
        raise ValueError(f"method = 'propagator' cannot take {obstacle}; use 'auto' or 'diffrax'")
    if method != "diffrax" and not obstacle:
        return Ensemble(Propagator(), members, shared)

    # Importing Diffrax takes as long as a small run, so it waits until it is needed.
    from ..ode.runge_kutta import Stepper

    stepper = Stepper.of(options.get("solver"), options.get("max_steps"))
    tolerance = Tolerance.of(options.get("rtol"), options.get("atol"))
    interpolates = times.size >= MANY_TIMES and stepper.can_interpolate
    kernel = Relaxation(stepper, interpolates, equations_for(members, model, clock, printed))
    return Ensemble(kernel, members._replace(tolerance=tolerance), shared)


def equations_for(members: Members, model: str, clock: str, printed: bool = False) -> Equations:
    """Return the moment equations of these members."""
    physical = clock == "physical"
    if model == "maxwell":
        hierarchy = for_excesses(_hierarchy(members))
        return MaxwellEquations(physical, hierarchy, is_sheared(members), printed)
    return HardEquations(physical, Closure(DIMENSIONS[model]))


def closure_for(
    model: str, state: State | Moments, rates: Mapping[str, Rate], printed: bool
) -> Closure | None:
    """Return the closure of a hard model, or None for the Maxwell model.

    Raises `ValueError` for a problem that the closure cannot represent.
    """
    if model == "maxwell":
        return None
    if isinstance(state, Moments) or state.is_sheared or breaks_symmetry(rates):
        what = "general Moments" if isinstance(state, Moments) else "shear"
        raise ValueError(
            f"model = {model!r} is a closure for an isotropic gas, and cannot take {what}; "
            "use simulate with this model, or the Maxwell model"
        )
    if printed:
        raise ValueError("equations = 'printed' are those of the Maxwell model")
    closure = Closure(DIMENSIONS[model])
    require(isotropy(closure, concrete_part(state.compact()).scaled()))
    return closure


def checked_state(state: State | Moments, sheared: bool) -> State | dict[str, Values]:
    """Validate an initial state, and convert it to the form that kernels take."""
    if isinstance(state, Moments):
        if sheared:
            raise ValueError(
                "shear mixes the fourth moments with anisotropic ones, which Moments lacks; "
                "start from a State, or from the final state of a sheared run"
            )
        require(component_domain(parts := components_of(state)))
        return parts
    state = state.compact()
    if any(x.dtype.itemsize < float_type().itemsize for x in jax.tree.leaves(state)):
        # A state on the edge of the domain in float32 may lie just outside it in float64.
        require(jax.tree.map(lambda x: x.astype(float), concrete_part(state)).domain())
    if sheared:
        require(concrete_part(state).shear_domain())
    return state


def _hierarchy(members: Members) -> Hierarchy:
    """Return the smallest hierarchy that describes these members."""
    drive = members.drive
    terms = (drive.is_heated, drive.forces) if drive else (False, ())
    if is_sheared(members):
        from ..model.maxwell.planar import planar  # deriving it takes a second

        return planar(*terms)
    return (axial if isinstance(members.state, State) else general)(*terms)


@jax.jit
def _assemble(series: dict[str, jax.Array]) -> tuple[Moments, Moments]:
    """Build the `Moments` at all times and at the last time, from their components."""
    return moments_from(series), moments_from({name: x[..., -1] for name, x in series.items()})
