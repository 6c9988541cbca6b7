"""Independent replicas of a simulated gas, whose scatter gives the standard errors.

Each fits a core's cache. Of N grains in all, a share 1/√N collide in a step, so the bias of the
step falls as fast as the statistical error does, and stays a fraction of it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backends.ensemble import Ensemble
from ...backends.kernel import ArrayKernel, Results, Shared
from ...model.checks import Range, times_are_valid, within
from ...model.collision import dot
from ...model.cumulants import CUMULANTS, cumulants_of
from ...model.state import State
from ...model.status import Status, first_that_applies, only_where
from .dynamics import Cloud, Setting, Simulator
from .sampling import normal

_MOST_REPLICAS = 32


@dataclass(frozen=True)
class Replica(ArrayKernel):
    """The run of one replica. Grain i of the gas belongs to replica i mod `replicas`."""

    grains: int
    physical: bool
    keep: bool
    accelerator_block = _MOST_REPLICAS

    @property
    def replicas(self) -> int:
        """How many replicas each gas has."""
        return min(_MOST_REPLICAS, self.grains // 32)

    @property
    def counts(self) -> np.ndarray:
        """How many grains each replica has."""
        return (self.grains - np.arange(self.replicas) - 1) // self.replicas + 1

    @property
    def pairs(self) -> int:
        """How many pairs of a replica collide in a step."""
        return max(1, round(math.sqrt(self.grains) / self.replicas / 2))

    def __call__(self, shared: Shared, member: Any) -> Results:
        ((gas, state, drive, seed, stream), replica), (closed, given) = member, shared.values
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), stream), replica)
        (key, first_key), rows = jax.random.split(key), int(self.counts[0])
        domain = [*gas.domain(), *(drive.domain() if drive else ())]
        if given is None:
            domain += [*state.domain(), *maxwellian_bounds(state)]
            grains = _sample(state, rows, first_key)
        else:
            grains = given.at[replica + self.replicas * jnp.arange(rows)].get(mode="clip")
        valid = within(domain) & times_are_valid(shared.times)

        simulator = Simulator(self.pairs, self.physical)
        setting = Setting(gas, drive, closed, jnp.asarray(self.counts)[replica])

        def observe(carry: tuple[Cloud, jax.Array], time: jax.Array) -> tuple[Any, Any]:
            cloud, key = simulator.advance(setting, *carry, time)
            sums = _sums(only_where(cloud.time >= time, cloud.grains))
            return (cloud, key), (sums, cloud.stamps[0])

        start = simulator.start(setting, grains), key
        (cloud, _), (sums, tau) = lax.scan(observe, start, jnp.where(valid, shared.times, 0.0))
        return {
            "sums": sums,
            "tau": tau,
            "last": _directed_sums(cloud.grains),
            "grains": cloud.grains[:, :6] if self.keep else None,
            "status": first_that_applies((~valid, Status.INVALID)),
        }


def maxwellian_bounds(state: State) -> Iterator[Range]:
    """The conditions for `state` to be a spinning Maxwellian."""
    reason = "only a spinning Maxwellian can be sampled; pass Particles for any other state"
    own = dict(zip(CUMULANTS, state.cumulants(), strict=True)) | (state.anisotropy or {})
    maxwellian = State(spin=state.spin)
    wanted = dict(zip(CUMULANTS, maxwellian.cumulants(), strict=True)) | maxwellian.scaled()
    for name, value in own.items():
        yield Range(name, value, wanted[name], wanted[name], reason, slack=1e-6)


def pool_replicas(ensemble: Ensemble) -> dict[str, Any]:
    """Run the replicas, which are the last axis of the ensemble, and pool them."""
    return _pool(ensemble.kernel, ensemble.solve())


@partial(jax.jit, static_argnums=0)
def _pool(kernel: Replica, solved: dict[str, Any]) -> dict[str, Any]:
    valid, axis = solved["status"][..., 0] == Status.SUCCESS, solved["status"].ndim - 1
    series, stderr = _jackknife(solved["sums"], kernel.counts)
    if kernel.physical:
        series["tau"] = solved["tau"].mean(axis)
    grains = solved["grains"]
    if grains is not None:
        grains = grains.swapaxes(-2, -3).reshape(*valid.shape, -1, 6)[..., : kernel.grains, :]

    last = [series[name][..., -1] for name in ("temp_trans", "theta", "spin", *CUMULANTS)]
    final = State(*last, anisotropy=_anisotropy(solved["last"].sum(axis) / kernel.grains))
    found = {"series": series, "stderr": stderr, "final": final, "grains": grains}
    finite = jnp.isfinite(jnp.stack(last)).all(0)
    status = first_that_applies((~valid, Status.INVALID), (~finite, Status.NOT_FINITE))
    return jax.tree.map(partial(only_where, valid), found) | {"status": status.astype(jnp.int8)}


def _sample(state: State, count: int, key: jax.Array) -> jax.Array:
    """A two-temperature Maxwellian that spins about the z axis."""
    temp_rot = state.temp_trans * state.theta
    variance = jnp.where(jnp.arange(6) < 3, state.temp_trans, temp_rot * (1 - state.spin))
    mean = jnp.where(jnp.arange(6) == 5, jnp.sqrt(3 * state.spin * temp_rot), 0.0)
    return mean[None] + jnp.sqrt(variance)[None] * normal(key, (count, 6), mean.dtype)


def _sums(grains: jax.Array) -> dict[str, jax.Array]:
    v, w = ([grains[:, k + i] for i in range(3)] for k in (0, 3))
    v2, w2 = dot(v, v), dot(w, w)
    each = {"v2": v2, "w2": w2, "v4": v2**2, "w4": w2**2, "v2w2": v2 * w2, "vw2": dot(v, w) ** 2}
    return {name: x.sum() for name, x in (each | dict(zip("xyz", w, strict=True))).items()}


def _outputs(mean: dict[str, jax.Array]) -> dict[str, jax.Array]:
    v2, w2 = mean["v2"], mean["w2"]
    floor = 1e6 * jnp.finfo(v2.dtype).tiny ** 0.5  # below it the fourth powers underflow
    v, w = (jnp.where(x > floor, x, jnp.nan) for x in (v2, w2))
    units = {"v4": v * v, "w4": w * w, "v2w2": v * w, "vw2": v * w}
    spin = jnp.minimum((mean["x"] ** 2 + mean["y"] ** 2 + mean["z"] ** 2) / w, 1)
    temperatures = {"temp_trans": v2 / 3, "temp_rot": w2 / 3, "theta": w / v, "spin": spin}
    return temperatures | cumulants_of({name: mean[name] / x for name, x in units.items()})


def _jackknife(sums: dict[str, jax.Array], counts: np.ndarray) -> tuple[dict, dict]:
    """The outputs and their standard errors, from sums of shape (..., replicas, times)."""
    whole = _outputs({name: x.sum(-2) / float(counts.sum()) for name, x in sums.items()})
    like = sums["v2"]
    others = jnp.broadcast_to((counts.sum() - counts)[:, None].astype(like.dtype), like.shape)
    left_out = _outputs({name: (x.sum(-2, keepdims=True) - x) / others for name, x in sums.items()})
    return whole, {name: jnp.sqrt((len(counts) - 1) * x.var(-2)) for name, x in left_out.items()}


def _directed_sums(grains: jax.Array) -> jax.Array:
    """Those of V, w, 1, V², w² and V·w, each times V and w."""
    v, w = list(grains.T[:3]), list(grains.T[3:6])
    factors = jnp.stack([*v, *w, jnp.ones_like(v[0]), dot(v, v), dot(w, w), dot(v, w)])
    return jnp.matmul(factors, grains[:, :6], precision="highest")


def _anisotropy(means: jax.Array) -> dict[str, jax.Array]:
    """The five other scaled moments, about the axis of the mean spin."""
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
