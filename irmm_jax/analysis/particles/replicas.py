"""Independent replicas of a simulated gas, whose scatter gives the standard errors.

Each fits a core's cache. Of N grains in all, a fraction 1/√N collide in a step, so the bias of the
step falls as fast as the statistical error does, and stays a fraction of it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backends.ensemble import Ensemble
from ...backends.kernel import ArrayKernel, Results, Shared
from ...core.checks import Range, times_are_valid, within
from ...core.polynomial import product
from ...core.pytrees import PyTree
from ...core.status import Status, first_that_applies, only_where
from ...model.grains.collision import dot
from ...model.grains.observables import DEGREES_OF_EACH, freedoms, observed, of_each_grain
from ...model.maxwell.hierarchy import FOURTH
from ...model.names import CUMULANTS, SPINS, STATE, TEMPERATURES
from ...model.states.state import ANISOTROPIC, State
from .dynamics import Progress, Setting, Simulator
from .sampling import deviation, normal
from .timetable import Timetable

_MOST_REPLICAS = 32
_DIRECTED_DEGREES = np.array([2, 2, 2, 2, 2, 2, 1, 3, 3, 3])[:, None]  # of the `_directed_sums`


@dataclass(frozen=True)
class Replica(ArrayKernel):
    """The run of one replica. Grain i of the gas belongs to replica i mod `replicas`."""

    grains: int
    physical: bool
    keep: bool
    hard: bool
    sheared: bool
    dimensions: int
    accelerator_block = _MOST_REPLICAS

    @property
    def replicas(self) -> int:
        """The number of replicas of each gas."""
        return min(_MOST_REPLICAS, self.grains // 32)

    @property
    def counts(self) -> np.ndarray:
        """The number of grains in each replica."""
        return (self.grains - np.arange(self.replicas) - 1) // self.replicas + 1

    @property
    def pairs(self) -> int:
        """The number of pairs of a replica that collide per step."""
        return max(1, round(math.sqrt(self.grains) / self.replicas / 2))

    def __call__(self, shared: Shared, member: PyTree) -> Results:
        ((gas, state, drive, seed, stream), replica), (arrays, given) = member, shared.values
        rows = int(self.counts[0])
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), stream), replica)
        domain = [*gas.domain(), *(drive.domain() if drive else ())]
        if given is None:
            domain += [*state.domain(), *maxwellian_bounds(state)]
            key, first_key = jax.random.split(key)
            grains = _sample(state, rows, first_key, self.dimensions)
        else:
            grains = given.at[replica + self.replicas * jnp.arange(rows)].get(mode="clip")
            # A run that continues another must not use its random numbers again: the same grains
            # would meet in the same way, and get the same kicks.
            key = jax.random.fold_in(key, _checksum(grains))
        valid = within(domain) & times_are_valid(shared.times)
        times = jnp.where(valid, shared.times, 0.0)

        simulator = Simulator(self.pairs, self.physical, self.hard)
        timetable = Timetable(drive, arrays, times[-1])
        setting = Setting(gas, timetable, jnp.asarray(self.counts)[replica], self.dimensions)

        def observe(progress: Progress, time: jax.Array) -> tuple[Progress, tuple]:
            progress = simulator.advance(setting, progress, time)
            current = progress.replica
            unit = _unit_of(current.grains)
            sums = _sums(only_where(current.fraction >= 1, current.grains) / unit)
            return progress, (sums, unit, current.tau)

        last, (sums, unit, tau) = lax.scan(observe, simulator.start(setting, grains, key), times)
        current = last.replica
        return {
            "sums": sums,
            "unit": unit,
            "tau": tau,
            "last": (_planar_sums if self.sheared else _directed_sums)(current.grains / unit[-1]),
            "grains": current.grains[:, :6] if self.keep else None,
            "status": first_that_applies((~valid, Status.INVALID)),
        }


def maxwellian_bounds(state: State) -> Iterator[Range]:
    """Yield the conditions for `state` to be a spinning Maxwellian."""
    reason = "only a spinning Maxwellian can be sampled; pass Particles for any other state"
    if state.is_sheared:
        raise ValueError(reason)
    given_moments, wanted = (
        dict(zip(CUMULANTS, x.cumulants(), strict=True)) | x.scaled()
        for x in (state, State(spin=state.spin))
    )
    for name, value in ((name, given_moments[name]) for name in (*CUMULANTS, *ANISOTROPIC)):
        yield Range(name, value, wanted[name], wanted[name], reason, slack=1e-6)


def pool_replicas(ensemble: Ensemble) -> Results:
    """Run the replicas, which are the last axis of the ensemble, and pool them."""
    return _pool(ensemble.kernel, ensemble.solve())


@partial(jax.jit, static_argnums=0)
def _pool(kernel: Replica, solved: Results) -> Results:
    """Combine the replicas into outputs, standard errors, a final state and a status."""
    valid, axis = solved["status"][..., 0] == Status.SUCCESS, solved["status"].ndim - 1
    unit = solved["unit"].max(axis)
    shares = solved["unit"] / unit[..., None, :]
    sums = {name: x * shares ** DEGREES_OF_EACH[name] for name, x in solved["sums"].items()}
    series, stderr = _jackknife(sums, kernel.counts, kernel.dimensions)
    for name in TEMPERATURES:
        series[name] *= unit**2
        stderr[name] *= unit**2
    if kernel.physical:
        series["tau"] = solved["tau"].mean(axis)
    grains = solved["grains"]
    if grains is not None:
        grains = grains.swapaxes(-2, -3).reshape(*valid.shape, -1, 6)[..., : kernel.grains, :]

    last = [series[name][..., -1] for name in STATE]
    if kernel.dimensions == 2:  # disks have no a00, but a state must
        last[-1] = 0 * last[0]
    degrees = _planar_degrees() if kernel.sheared else _DIRECTED_DEGREES
    last_shares = jnp.expand_dims(shares[..., -1], range(-degrees.ndim, 0))
    degrees = np.broadcast_to(degrees, solved["last"].shape)
    means = (solved["last"] * last_shares**degrees).sum(axis) / kernel.grains
    still = series["theta"][..., -1] == 0
    others = _planar_moments(means) if kernel.sheared else _anisotropy(means)
    if kernel.dimensions == 2 and not kernel.sheared:  # those five are moments of spheres
        others = dict.fromkeys(ANISOTROPIC, 0 * last[0])
    last, others = jax.tree.map(lambda x: jnp.where(still & (x != x), 0.0, x), (last, others))
    final = State.reached(*last, others)
    pooled = {"series": series, "stderr": stderr, "final": final, "grains": grains}
    finite = jnp.isfinite(jnp.stack(last)).all(0)
    status = first_that_applies(
        (~valid, Status.INVALID), (~finite, Status.NOT_FINITE), (still, Status.ARBITRARY)
    )
    return jax.tree.map(partial(only_where, valid), pooled) | {"status": status.astype(jnp.int8)}


def _sample(state: State, count: int, key: jax.Array, dimensions: int) -> jax.Array:
    """Sample grains from a two-temperature Maxwellian that spins about the z axis."""
    temp_rot = state.temp_trans * state.theta
    variance = jnp.where(jnp.arange(6) < 3, state.temp_trans, temp_rot * (1 - state.spin))
    variance = jnp.where(np.array(freedoms(dimensions)), variance, 0.0)
    mean = jnp.where(jnp.arange(6) == 5, deviation(SPINS[dimensions] * state.spin * temp_rot), 0.0)
    return mean[None] + deviation(variance)[None] * normal(key, (count, 6), mean.dtype)


def _checksum(grains: jax.Array) -> jax.Array:
    """Return a 32-bit integer that changes with any of the grains, but not with their unit."""
    # Single precision leaves out the digits in which the same grains differ by rounding.
    scaled = lax.stop_gradient(grains / abs(grains).max()).astype(jnp.float32)
    bits = lax.bitcast_convert_type(scaled, jnp.uint32).reshape(-1)
    odd_weights = 2 * jnp.arange(bits.size, dtype=jnp.uint32) + 1
    return (bits * odd_weights).sum(dtype=jnp.uint32)


def _unit_of(grains: jax.Array) -> jax.Array:
    """Return a power of two near the greatest speed, in which fourth powers stay in range."""
    _, exponent = jnp.frexp(abs(grains[:, :3]).max())
    return jnp.ldexp(jnp.ones((), grains.dtype), exponent)


def _sums(grains: jax.Array) -> dict[str, jax.Array]:
    each = of_each_grain(*([grains[:, k + i] for i in range(3)] for k in (0, 3)))
    return {name: x.sum() for name, x in each.items()}


def _jackknife(
    sums: dict[str, jax.Array], counts: np.ndarray, dimensions: int
) -> tuple[dict, dict]:
    """Return the outputs and their standard errors, from sums of shape (..., replicas, times)."""
    whole = observed(
        {name: x.sum(-2) / float(counts.sum()) for name, x in sums.items()}, dimensions
    )
    like = sums["v2"]
    others = jnp.broadcast_to((counts.sum() - counts)[:, None].astype(like.dtype), like.shape)
    left_out = observed(
        {name: (x.sum(-2, keepdims=True) - x) / others for name, x in sums.items()}, dimensions
    )
    return whole, {name: jnp.sqrt((len(counts) - 1) * x.var(-2)) for name, x in left_out.items()}


def _directed_sums(grains: jax.Array) -> jax.Array:
    """Sum over grains the products of V, w, 1, V², w² and V·w with V and w."""
    v, w = list(grains.T[:3]), list(grains.T[3:6])
    factors = jnp.stack([*v, *w, jnp.ones_like(v[0]), dot(v, v), dot(w, w), dot(v, w)])
    return jnp.matmul(factors, grains[:, :6], precision="highest")


def _anisotropy(means: jax.Array) -> dict[str, jax.Array]:
    """Return the five other scaled moments, about the axis of the mean spin."""
    vv, ww, spin = means[..., :3, :3], means[..., 3:6, 3:], means[..., 6, 3:]
    v2, w2 = (jnp.trace(x, axis1=-2, axis2=-1) for x in (vv, ww))
    axis = spin / jnp.linalg.norm(spin, axis=-1, keepdims=True)
    along = axis[..., None] * axis[..., None, :]
    return {
        "stress": 1.5 * (vv * along).sum((-2, -1)) / v2 - 0.5,
        "spin_stress": 1.5 * (ww * along).sum((-2, -1)) / w2 - 0.5,
        "v2w": (means[..., 7, 3:] * spin).sum(-1) / (v2 * w2),
        "w2w": (means[..., 8, 3:] * spin).sum(-1) / w2**2,
        "vw_v": (means[..., 9, :3] * spin).sum(-1) / (v2 * w2),
    }


def _planar_sums(grains: jax.Array) -> jax.Array:
    """Return the sums of every product of components that a sheared gas has."""
    from ...model.maxwell import harmonics

    components = dict(zip((*harmonics.VELOCITY, *harmonics.SPIN), grains.T, strict=False))
    return jnp.stack(
        [product(components[x] for x in m).sum() for m in harmonics.means_of_all() if m]
    )


def _planar_degrees() -> np.ndarray:
    """Return the degree of each of the `_planar_sums`."""
    from ...model.maxwell import harmonics

    return np.array([len(m) for m in harmonics.means_of_all() if m])


def _planar_moments(means: jax.Array) -> dict[str, jax.Array]:
    """Return the scaled anisotropic moments of a sheared gas."""
    from ...model.maxwell import harmonics, planar

    planar_moments = planar.moments_of(
        {m: means[..., k] for k, m in enumerate(filter(None, harmonics.means_of_all()))}
    )
    degrees = planar.planar(False, ("shear",)).degrees
    return {
        name: planar_moments[name]
        / (planar_moments["v2"] ** (in_v // 2) * planar_moments["w2"] ** (in_w // 2))
        for name, (in_v, in_w) in degrees.items()
        if name not in ("v2", "w2", "spin", *FOURTH)
    }
