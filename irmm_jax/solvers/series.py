"""What both engines do to a block of members before and after they integrate it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..model.checks import Range, within
from ..model.components import DEGREES
from ..model.cumulants import CUMULANTS, cumulants_of
from ..model.drive import Drive
from ..model.gas import Gas
from ..model.hierarchy import FOURTH
from ..model.moments import component_domain
from ..model.polynomial import total
from ..model.state import ANISOTROPIC, State
from ..model.status import Status, first_that_applies
from .fusion import boundary


class Members(NamedTuple):
    """The inputs that may differ from member to member."""

    gas: Gas
    state: Any  # a `State`, or the components of `Moments`
    drive: Drive | None = None
    tolerance: Any = None
    pace: Any = None  # collisions in a unit of time, at most 1; for fitting that unit


class Start(NamedTuple):
    """The initial moments. Each array has shape (members,)."""

    temp_trans: jax.Array  # ⟨V²⟩/3
    theta: jax.Array  # ⟨w²⟩/⟨V²⟩
    scaled: dict[str, jax.Array]  # the other moments, in units where ⟨V²⟩ = ⟨w²⟩ = 1


class Series(NamedTuple):
    """The same along time, with shape (times, members), and one status for each member."""

    temp_trans: jax.Array
    temp_rot: jax.Array
    theta: jax.Array
    scaled: dict[str, jax.Array]
    status: jax.Array
    tau: jax.Array | None = None  # the time in collisions, where the clock is another


def overflow_limit(dtype: Any) -> float:
    """The size at which a scaled moment counts as overflowed, leaving room for its derivatives."""
    return float(jnp.finfo(dtype).max) ** 0.97


def begin(members: Members) -> tuple[Start, jax.Array]:
    """The initial moments in the form that the engines take, and which members are valid."""
    state, domain = members.state, list(members.gas.domain())
    if isinstance(state, State):
        start = Start(state.temp_trans, state.theta, state.scaled())
        domain += state.domain()
    else:
        v, w = jnp.sqrt(state["v2"]), jnp.sqrt(state["w2"])
        scaled = {name: state[name] / (v**i * w**j) for name, (i, j) in DEGREES.items()}
        start = Start(state["v2"] / 3, state["w2"] / state["v2"], scaled)
        domain += component_domain(state)
    if members.drive:
        domain += members.drive.domain()
        domain.append(Range("temp_trans", start.temp_trans, 0, open_below=True))
    return start, boundary(within(domain))


def outputs_of(series: Series) -> dict[str, jax.Array]:
    """The eight outputs of an axial gas."""
    spin = series.scaled["spin"]
    spin += lax.stop_gradient(jnp.clip(spin, 0, 1) - spin)  # error may leave it just outside
    temperatures = {name: getattr(series, name) for name in ("temp_trans", "temp_rot", "theta")}
    return temperatures | {"spin": spin} | cumulants_of(series.scaled)


def report(members: Members, series: Series, valid: jax.Array) -> dict[str, Any]:
    """The results of a block with members first. Invalid ones were NaN from the start."""
    axial = isinstance(members.state, State)
    # The fourth moments feed each other, so once one has overflowed none can be trusted.
    size = total(abs(series.scaled[name]) for name in FOURTH)
    flag = boundary(jnp.where(size < overflow_limit(size.dtype), 1.0, jnp.inf))
    series = series._replace(scaled=series.scaled | {x: flag * series.scaled[x] for x in FOURTH})
    outputs = outputs_of(series) if axial else _general_outputs(members.gas, series)
    if series.tau is not None:
        outputs["tau"] = series.tau
    outputs = boundary(outputs)

    last = {name: x[-1] for name, x in outputs.items()}
    finite = jnp.isfinite(total(last[name] for name in ("theta", "temp_rot", "spin", "a20")))
    status = first_that_applies(
        (~valid, Status.INVALID),
        (series.status != Status.SUCCESS, series.status),
        (~finite, Status.OVERFLOW),
    )
    results = {"series": {name: x.T for name, x in outputs.items()}, "status": status}
    if axial:
        rest = {name: series.scaled[name][-1] for name in ANISOTROPIC}
        named = (last[name] for name in ("temp_trans", "theta", "spin", *CUMULANTS))
        results["final"] = State(*named, anisotropy=rest)
    return results


def _general_outputs(gas: Gas, series: Series) -> dict[str, jax.Array]:
    """The eight outputs and the 46 components, for spins in the paper's units."""
    spin = total(series.scaled[f"w.{axis}"] ** 2 for axis in "xyz")
    outputs = outputs_of(series._replace(scaled=series.scaled | {"spin": spin}))
    for name in ("temp_rot", "theta"):
        outputs[name] *= gas.kappa[None] / 4
    v2, w2 = 3 * series.temp_trans, 3 * series.temp_rot
    v, w = jnp.sqrt(v2), jnp.sqrt(w2)
    for name, x in series.scaled.items():
        outputs[name] = x * v ** DEGREES[name][0] * w ** DEGREES[name][1]
    return outputs | {"v2": v2, "w2": w2}
