"""`simulate`: the eight outputs, with standard errors, measured on particles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model.checks import (
    Range,
    Values,
    as_real,
    as_times,
    common_shape,
    is_traced,
    require,
    require_choice,
    require_count,
    require_type,
    times_are_valid,
    within,
)
from ..model.collision import dot
from ..model.cumulants import CUMULANTS, cumulants_of
from ..model.drive import Drive
from ..model.gas import Gas
from ..model.heating import CLOCKS, Heating
from ..model.state import ANISOTROPIC, OUTPUTS, State
from ..model.status import Status, first_that_applies
from ..solvers.blocks import OneByOne
from ..solvers.ensemble import Ensemble, Shared
from ..solvers.results import Curves, Run
from .particles import Deal, Simulator

FEWEST_PARTICLES = 256
_DEFAULT_PARTICLES = 10**6


class Particles(eqx.Module):
    """Grains of unit mass, as two arrays of shape (grains, 3).

    Attributes:
        velocity: V.
        spin: w = √I ω, so that ⟨w²⟩ = 3 T_r. For unit diameter, w = √κ ω/2.

    >>> grains = irmm.Particles(*np.random.default_rng(0).uniform(-1, 1, (2, 4096, 3)))
    >>> irmm.simulate(irmm.Gas(0.8, 0.5), grains, [0, 1]).particles.velocity.shape
    (4096, 3)
    """

    velocity: Values
    spin: Values


class Simulation(Run):
    """What `simulate` returns: the fields of a `Run`, and two more.

    Attributes:
        stderr: the standard error of each of the eight outputs, under the same names.
        particles: the `Particles` at the last time, if they were kept.

    >>> run = irmm.simulate(irmm.Gas(0.8, 0.5), irmm.State(), [0, 1], particles=4096)
    >>> run.stderr.a20.shape
    (2,)
    """

    stderr: Curves = eqx.field(kw_only=True)
    particles: Particles | None = eqx.field(kw_only=True)

    def _columns(self) -> dict[str, jax.Array]:
        return super()._columns() | {f"{x}_stderr": getattr(self.stderr, x) for x in OUTPUTS}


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
) -> Simulation:
    """Direct Monte Carlo of the gas that `relax` solves, sharing only the collision rule with it.

    Args:
        gas, times, heating, clock: as for `relax`.
        state: a spinning Maxwellian, or your own `Particles`. Other states cannot be sampled.
        particles: how many to sample; a million by default.
        seed: a whole number, or an array of them. Each member has random numbers of its own.
        keep_particles: whether to return the final particles, at 48 bytes each.

    >>> run = irmm.simulate(irmm.Gas(0.8, 0.5), irmm.State(), [0, 2], particles=4096)
    >>> bool(abs(run.temp_trans[1] - 0.76) < 4 * run.stderr.temp_trans[1])
    True
    """
    ensemble = simulation(gas, state, times, particles, seed, heating, clock, keep_particles)
    solved = ensemble.solve()
    kept = solved["particles"]
    return Simulation(
        **{name: solved["series"][name] for name in OUTPUTS},
        status=solved["status"],
        final=solved["final"],
        gas=gas,
        times=ensemble.shared.times,
        method="particles",
        clock=clock,
        _tau=solved["series"].get("tau"),
        stderr=Curves(**solved["stderr"]),
        particles=kept,
    )


def simulation(
    gas: Gas,
    state: State | Particles,
    times: Values,
    particles: int | None = None,
    seed: Values = 0,
    heating: Heating | None = None,
    clock: str = "collisions",
    keep_particles: bool = False,
    stream: Values | None = None,
) -> Ensemble:
    """The problem that `simulate` solves. `stream` numbers the members, for their random numbers."""
    require_type("gas", gas, Gas)
    require_type("state", state, State, Particles)
    require_choice("clock", clock, CLOCKS)
    if heating is not None:
        require_type("heating", heating, Heating)
    if not is_traced(seed):
        seed = np.asarray(seed)
        if seed.dtype.kind not in "iu" or np.any(seed < 0) or np.any(seed >= 2**32):
            raise ValueError(f"seed = {seed} must be a whole number from 0 to 2**32 - 1")

    given, maxwellian = None, None
    if isinstance(state, Particles):
        given = _checked(state, particles)
        particles = len(given.velocity)
    else:
        maxwellian = state
        require(_maxwellian_bounds(state))
    particles = _DEFAULT_PARTICLES if particles is None else particles
    require_count("particles", particles, FEWEST_PARTICLES)

    drive, closed = (None, ([], [])) if heating is None else Drive.of(heating)
    shape = common_shape(gas=gas, state=maxwellian, heating=drive)
    stream = np.arange(np.prod(shape, dtype=int)).reshape(shape) if stream is None else stream
    kernel = _Simulate(Deal(int(particles)), clock == "physical", keep_particles)
    members = gas, maxwellian, drive, seed.astype(np.uint32), stream.astype(np.uint32)
    return Ensemble(kernel, members, Shared(as_times(times), (closed, given)))


def _checked(given: Particles, count: int | None) -> Particles:
    velocity, spin = as_real("velocity", given.velocity), as_real("spin", given.spin)
    if velocity.shape != spin.shape or velocity.ndim != 2 or velocity.shape[1] != 3:
        raise ValueError(
            f"velocity and spin need one shape (grains, 3), not {velocity.shape} and {spin.shape}"
        )
    if count not in (None, len(velocity)):
        raise ValueError(f"particles = {count}, but {len(velocity)} particles were given")
    require([Range("velocity", velocity), Range("spin", spin)])
    return Particles(velocity, spin)


def _maxwellian_bounds(state: State) -> Iterator[Range]:
    reason = "only a spinning Maxwellian can be sampled; pass Particles for any other state"
    own = dict(zip(CUMULANTS, state.cumulants(), strict=True)) | (state.anisotropy or {})
    maxwellian = State(spin=state.spin)
    wanted = dict(zip(CUMULANTS, maxwellian.cumulants(), strict=True)) | maxwellian.scaled()
    for name, value in own.items():
        yield Range(name, value, wanted[name], wanted[name], reason, slack=1e-6)


@dataclass(frozen=True)
class _Simulate(OneByOne):
    deal: Deal
    physical: bool
    keep: bool

    @property
    def sizes(self) -> tuple[int, int]:
        return 1, 1

    def solve(self, shared: Shared, member: Any) -> dict[str, Any]:
        (gas, state, drive, seed, stream), (closed, given) = member, shared.values
        first_key, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), stream))
        domain = [*gas.domain(), *(drive.domain() if drive else ())]
        if given is None:
            domain += [*state.domain(), *_maxwellian_bounds(state)]
            grains = _sample(state, self.deal.grains, first_key)
        else:  # shuffled, in case their order means something
            order = jax.random.permutation(first_key, self.deal.grains)
            grains = jnp.concatenate([given.velocity, given.spin], axis=1)[order]
        valid = within(domain) & times_are_valid(shared.times)
        simulator = Simulator(self.deal, gas, drive, closed, self.physical)

        def observe(cloud: Any, time: jax.Array) -> tuple[Any, Any]:
            cloud = simulator.advance(cloud, time)
            return cloud, (_sums(cloud.grains), cloud.stamps[:, 0].mean())

        times = jnp.where(valid, shared.times, 0.0)
        cloud, (sums, tau) = lax.scan(observe, simulator.start(grains, key), times)
        series, stderr = _jackknife(sums, self.deal.counts.astype(times.dtype))
        grains = self.deal.gather(cloud.grains[..., :6])
        if given is not None:
            grains = jnp.empty_like(grains).at[order].set(grains)
        last = [series[name][-1] for name in ("temp_trans", "theta", "spin", *CUMULANTS)]
        results = {
            "series": series | ({"tau": tau} if self.physical else {}),
            "stderr": stderr,
            "final": State(*last, anisotropy=_anisotropy(grains)),
            "particles": Particles(grains[:, :3], grains[:, 3:]) if self.keep else None,
        }
        finite = jnp.isfinite(jnp.stack(last)).all()
        status = first_that_applies((~valid, Status.INVALID), (~finite, Status.NOT_FINITE))
        return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), results) | {"status": status}


def _sample(state: State, count: int, key: jax.Array) -> jax.Array:
    """A two-temperature Maxwellian that spins about the z axis."""
    temp_rot = state.temp_trans * state.theta
    spread = jnp.repeat(jnp.stack([state.temp_trans, temp_rot * (1 - state.spin)]), 3)
    mean = jnp.where(jnp.arange(6) == 5, jnp.sqrt(3 * state.spin * temp_rot), 0.0)
    normal = jax.random.normal(key, (count, 6), jnp.float32).astype(mean.dtype)
    return mean[None] + jnp.sqrt(spread)[None] * normal


def _sums(grains: jax.Array) -> dict[str, jax.Array]:
    """Sums over each replica. Its empty places hold zeros."""
    v, w = ([grains[..., k + i] for i in range(3)] for k in (0, 3))
    v2, w2 = dot(v, v), dot(w, w)
    each = {"v2": v2, "w2": w2, "v4": v2**2, "w4": w2**2, "v2w2": v2 * w2, "vw2": dot(v, w) ** 2}
    return {name: x.sum(-1) for name, x in (each | dict(zip("xyz", w, strict=True))).items()}


def _outputs(mean: dict[str, jax.Array]) -> dict[str, jax.Array]:
    v2, w2 = mean["v2"], mean["w2"]
    floor = 1e6 * jnp.finfo(v2.dtype).tiny ** 0.5  # below it the fourth powers underflow
    v, w = (jnp.where(x > floor, x, jnp.nan) for x in (v2, w2))
    units = {"v4": v * v, "w4": w * w, "v2w2": v * w, "vw2": v * w}
    spin = jnp.minimum((mean["x"] ** 2 + mean["y"] ** 2 + mean["z"] ** 2) / w, 1)
    temperatures = {"temp_trans": v2 / 3, "temp_rot": w2 / 3, "theta": w / v, "spin": spin}
    return temperatures | cumulants_of({name: mean[name] / x for name, x in units.items()})


def _jackknife(sums: dict[str, jax.Array], counts: np.ndarray) -> tuple[dict, dict]:
    """The outputs and their standard errors, from sums of shape (times, replicas)."""
    whole = _outputs({name: x.sum(1) / counts.sum() for name, x in sums.items()})
    others = (counts.sum() - counts)[None]
    left_out = _outputs({name: (x.sum(1)[:, None] - x) / others for name, x in sums.items()})
    return whole, {name: jnp.sqrt((len(counts) - 1) * x.var(1)) for name, x in left_out.items()}


def _anisotropy(grains: jax.Array) -> dict[str, jax.Array]:
    """The five other scaled moments, about the axis of the mean spin."""
    v, w = ([grains[:, k + i] for i in range(3)] for k in (0, 3))
    v, w = ([x / jnp.sqrt(dot(u, u).mean()) for x in u] for u in (v, w))
    mean = [x.mean() for x in w]
    square = jnp.maximum(dot(mean, mean), jnp.finfo(grains.dtype).tiny)
    v_along, w_along = dot(v, mean), dot(w, mean)
    stresses = [(3 * (x**2).mean() / square - 1) / 2 for x in (v_along, w_along)]
    vectors = [x.mean() for x in (dot(v, v) * w_along, dot(v, w) * v_along, dot(w, w) * w_along)]
    return dict(zip(ANISOTROPIC, stresses + vectors, strict=True))
