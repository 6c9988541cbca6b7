"""`simulate`: the eight outputs, with standard errors, measured on particles."""

from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np

from ...backends.ensemble import Ensemble
from ...backends.kernel import Shared
from ...core.arithmetic import epsilon
from ...core.checks import (
    Range,
    Values,
    as_count,
    as_real,
    as_start,
    as_times,
    common_shape,
    elapsed,
    is_traced,
    namespace,
    require,
    require_choice,
    require_type,
)
from ...model.driving.forces import added, breaks_symmetry
from ...model.driving.protocols import CLOCKS, Drag, Heating, Rate, rates_of
from ...model.grains.gas import Gas, require_gas
from ...model.grains.observables import freedoms
from ...model.names import DIMENSIONS, OUTPUTS, PRESSURES, Named
from ...model.states.state import State
from ...solvers.drive import Drive
from ...solvers.results import Curves, Run
from ..catalogue import OPTIONS
from ..parameters import gas_of, rates_in, state_of
from .replicas import Replica, maxwellian_bounds, pool_replicas

_FEWEST_PARTICLES = 256


class Particles(eqx.Module):
    """Explicit grains of unit mass, from which `simulate` can start.

    Disks have only the x and y components of V and the z component of w. The others must be zero.

    Args:
        velocity: The velocities V, of shape `(grains, 3)`.
        spin: The spins w = √I ω, of the same shape, so that ⟨w²⟩ = 3 T_r. For unit diameter,
            w = √κ ω/2.

    Examples:
        >>> grains = irmm.Particles(*np.random.default_rng(0).uniform(-1, 1, (2, 4096, 3)))
        >>> irmm.simulate(irmm.Gas(0.8, 0.5), grains, [0, 1]).particles.velocity.shape
        (4096, 3)
    """

    velocity: Values
    spin: Values


class Errors(Curves):
    """The standard errors of the eight outputs and of the pressures."""

    pxx: jax.Array
    pyy: jax.Array
    pzz: jax.Array
    pxy: jax.Array


class Simulation(Run):
    """The result of `simulate`: the fields of a `Run`, and two more.

    Attributes:
        stderr: the standard error of each output and pressure, under the same names.
        particles: the `Particles` at the last time, if they were kept.

    Examples:
        >>> run = irmm.simulate(irmm.Gas(0.8, 0.5), irmm.State(), [0, 1], particles=4096)
        >>> run.stderr.a20.shape
        (2,)
    """

    stderr: Errors = eqx.field(kw_only=True)
    particles: Particles | None = eqx.field(kw_only=True)

    def _columns(self) -> dict[str, jax.Array]:
        columns = super()._columns()
        return columns | {f"{x}_stderr": getattr(self.stderr, x) for x in columns if x != "tau"}


def simulate(
    gas: Gas,
    state: State | Particles,
    times: Values,
    particles: int | None = None,
    seed: Values = 0,
    *,
    heating: Heating | None = None,
    clock: str = "collisions",
    keep_particles: bool = True,
    start: Values = 0.0,
    model: str = "maxwell",
    shear: Rate = 0.0,
    drag: Drag | None = None,
    **forces: Rate,
) -> Simulation:
    """Simulate particles by direct Monte Carlo, as an independent check of `relax`.

    The simulation shares only the collision rule with the moment equations. Hard grains collide at
    a rate proportional to `|σ̂·g|`, and may have friction.

    A derivative follows the same collisions, so it is NaN if the parameter changes which grains
    collide. That is so for hard grains, on the physical clock, and by any time.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        state: A `State` that is a Maxwellian, with any mean spin, or explicit `Particles`. Other
            states cannot be sampled.
        times: Increasing output times from `start` on, of shape `(times,)`.
        particles: The number of particles; a million by default.
        seed: An integer, or an array of them. Each member has an independent random stream.
        heating: White-noise heating, if any.
        clock: `"collisions"` for τ = ∫ν_M dt, or `"physical"` for t with ν_M = √T_t.
        keep_particles: Whether to return the final particles, at 48 bytes each.
        start: The time at which the initial state holds.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.
        shear: The shear rate a of the flow u_x = a·y, in any form that a heating rate may have.
        drag: Linear drag on the velocity and the spin, if any.
        forces: The rates of any added forces, as for `relax`.

    Returns:
        A `Simulation`, which is a `Run` with outputs of shape `(*ensemble, times)`, their standard
        errors in `stderr`, and the final `particles`.

    Raises:
        ValueError: If a concrete argument is outside its range, or an option is unknown.
        TypeError: If an argument has the wrong type.

    Examples:
        >>> run = irmm.simulate(irmm.Gas(0.8, 0.5), irmm.State(), [0, 2], particles=4096)
        >>> bool(abs(run.temp_trans[1] - 0.76) < 4 * run.stderr.temp_trans[1])
        True
    """
    driven = rates_of(heating, drag, shear=shear, **added(forces)), clock, start
    pooled = pool_replicas(
        simulation(gas, state, times, particles, seed, *driven, model, keep_particles)
    )
    grains = pooled["grains"]
    if grains is not None and isinstance(state, Particles):
        grains = grains[..., np.argsort(_shuffle(grains.shape[-2])), :]
    return Simulation(
        **{name: pooled["series"][name] for name in OUTPUTS},
        status=pooled["status"],
        final=pooled["final"],
        gas=gas,
        times=as_times(times),
        method="particles",
        clock=clock,
        model=model,
        _tau=pooled["series"].get("tau"),
        _pressure={name: pooled["series"][name] for name in PRESSURES},
        stderr=Errors(**pooled["stderr"]),
        particles=None if grains is None else Particles(grains[..., :3], grains[..., 3:]),
    )


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    passed = {name: options[name] for name in ("times", "particles", "clock", "start", "model")}
    seed = parameters.get("seed", options.get("seed"))
    if "seed" in parameters:  # a scan holds it as a float
        require([Range("seed", seed, 0, 2 / epsilon())])
        is_whole = is_traced(seed) or np.all(seed % 1 == 0)
        seed = seed.astype(int) if is_whole else seed
    return simulation(
        gas_of(parameters, options),
        state_of(parameters),
        rates=rates_in(parameters, options),
        seed=seed,
        stream=parameters.get("member"),
        **passed,
    )


def run(ensemble: Ensemble) -> Named:
    """Run the replicas, and return a scan's curves, their standard errors and the status."""
    pooled = pool_replicas(ensemble)
    errors = {f"{name}_stderr": x for name, x in pooled["stderr"].items()}
    return {**pooled["series"], **errors, "status": pooled["status"]}


def simulation(
    gas: Gas,
    state: State | Particles,
    times: Values,
    particles: int | None,
    seed: Values,
    rates: Mapping[str, Rate],
    clock: str,
    start: Values,
    model: str,
    keep_particles: bool = False,
    stream: Values | None = None,
) -> Ensemble:
    """Validate the arguments and build the ensemble of replicas. `stream` seeds each member."""
    require_gas(gas, model)
    require_type("state", state, State, Particles)
    require_choice("clock", clock, CLOCKS)
    if not is_traced(seed):
        seed = np.asarray(seed)
        if seed.dtype.kind not in "iu" or np.any(seed < 0) or np.any(seed >= 2**32):
            raise ValueError(f"seed = {seed} must be a whole number from 0 to 2**32 - 1")

    given, maxwellian = None, None
    if isinstance(state, Particles):
        given = _checked(state, particles, DIMENSIONS[model])
        particles = len(given)
    else:
        maxwellian = state.compact()
        require(maxwellian_bounds(state))
    particles = OPTIONS["particles"].default if particles is None else particles
    particles = as_count("particles", particles, _FEWEST_PARTICLES)

    start = as_start(start)
    drive, arrays = Drive.of(rates, start)
    gas = drive.guard(gas) if drive else gas
    shape = common_shape(gas=gas, state=maxwellian, heating=drive)
    stream = np.arange(np.prod(shape, dtype=int)).reshape(shape) if stream is None else stream
    members = gas, maxwellian, drive, seed.astype(np.uint32), stream.astype(np.uint32)
    kernel = Replica(
        particles,
        clock == "physical",
        keep_particles,
        model != "maxwell",
        breaks_symmetry(rates),
        DIMENSIONS[model],
    )
    replicas = jax.tree.map(lambda x: x[..., None], members), np.arange(kernel.replicas)
    return Ensemble(kernel, replicas, Shared(elapsed(as_times(times), start), (arrays, given)))


def _shuffle(count: int) -> np.ndarray:
    """Return a fixed permutation, so that the order of a user's grains cannot bias the replicas."""
    return np.random.default_rng(0).permutation(count)


def _checked(given: Particles, count: int | None, dimensions: int) -> Values:
    """Validate particles, and return their peculiar velocities and spins in one shuffled array."""
    velocity, spin = as_real("velocity", given.velocity), as_real("spin", given.spin)
    if velocity.shape != spin.shape or velocity.ndim != 2 or velocity.shape[1] != 3:
        raise ValueError(
            f"velocity and spin need one shape (grains, 3), not {velocity.shape} and {spin.shape}"
        )
    if count not in (None, len(velocity)):
        raise ValueError(f"particles = {count}, but {len(velocity)} particles were given")
    require([Range("velocity", velocity), Range("spin", spin)])
    grains = namespace(given).concatenate(
        [velocity - velocity.mean(0, keepdims=True), spin], axis=1
    )
    reason, lacking = "disks move along x and y, and spin about z", ~np.array(freedoms(dimensions))
    require([Range("a component of a particle", grains[:, lacking], 0, 0, reason)])
    return grains[_shuffle(len(spin))]
