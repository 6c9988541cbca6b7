"""The inputs of an ensemble member, and the steps before and after its integration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ..backends.kernel import Results
from ..backends.tracing.columns import Column
from ..core.arithmetic import (
    Flag,
    Real,
    clip,
    is_finite,
    largest,
    or_nan,
    sqrt,
    stop_gradient,
    where,
    with_value,
)
from ..core.checks import Range, within
from ..core.polynomial import total
from ..core.status import Status, first_that_applies
from ..model.derived import output_named
from ..model.driving.forces import breaks_symmetry
from ..model.grains.gas import Gas
from ..model.maxwell.components import DEGREES
from ..model.maxwell.cumulants import cumulants_of
from ..model.maxwell.hierarchy import FOURTH
from ..model.names import CUMULANTS, STATE
from ..model.states.moments import component_domain
from ..model.states.state import State
from ..ode.step_control import Tolerance
from .drive import Drive


@jax.tree_util.register_static
@dataclass(frozen=True)
class DerivedOutputs:
    """The derived outputs that a kernel computes in addition to the eight."""

    names: tuple[str, ...]
    dimensions: int


class Members(NamedTuple):
    """The inputs that may differ from member to member."""

    gas: Gas
    state: State | dict[str, Real]  # a dict holds the components of `Moments`
    drive: Drive | None = None
    tolerance: Tolerance | None = None
    # The model's time per unit of the run's time, for fits. The propagator requires at most 1.
    time_scale: Real | None = None
    derived: DerivedOutputs | None = None


class Snapshot(NamedTuple):
    """The moments at one time."""

    temp_trans: Real  # ⟨V²⟩/3
    temp_rot: Real  # ⟨w²⟩/3
    theta: Real
    scaled: Mapping[str, Real]  # the other moments, in units where ⟨V²⟩ = ⟨w²⟩ = 1
    tau: Real = None  # the time in collisions, where the clock is another
    still: Flag = np.False_  # whether no grain spins

    def at_rest(self, still: Flag, degrees: Mapping[str, tuple[int, int]]) -> "Snapshot":
        """Zero the scaled moments of the spin where no grain spins, since they are undefined."""
        temp_rot, theta = (where(still, with_value(x, 0.0), x) for x in (self.temp_rot, self.theta))
        scaled = {k: where(still, 0.0, x) if degrees[k][1] else x for k, x in self.scaled.items()}
        return Snapshot(self.temp_trans, temp_rot, theta, scaled, self.tau, still)


def overflow_limit() -> float:
    """Return the size at which a scaled moment counts as overflowed. Derivatives may exceed it."""
    return largest() ** 0.97


def is_sheared(member: Members) -> bool:
    """Return whether a member needs the hierarchy that has only a plane of symmetry."""
    forced = member.drive is not None and breaks_symmetry(member.drive.forces)
    return isinstance(member.state, State) and (forced or member.state.is_sheared)


def begin(member: Members) -> tuple[Snapshot, Flag]:
    """Return the initial moments of a member, and whether its inputs are valid."""
    state, domain = member.state, list(member.gas.domain())
    if isinstance(state, State):
        temp_trans, theta, scaled = state.temp_trans, state.theta, state.scaled()
        domain += state.domain()
    else:
        v, w = sqrt(state["v2"]), sqrt(where(state["w2"] == 0, 1.0, state["w2"]))
        scaled = {name: state[name] / (v**i * w**j) for name, (i, j) in DEGREES.items()}
        temp_trans, theta = state["v2"] / 3, state["w2"] / state["v2"]
        domain += component_domain(state)
    if member.drive:
        domain += member.drive.domain()
        if member.drive.is_heated:
            domain.append(Range("temp_trans", temp_trans, 0, open_below=True))
    if isinstance(state, State) and is_sheared(member):
        from ..model.maxwell import planar  # deriving it takes a second

        domain += state.shear_domain()
        named = {name: scaled[name] for name in ("spin", *FOURTH)}
        scaled = scaled if state.is_sheared else planar.maxwellian(state.spin) | named
    return Snapshot(temp_trans, temp_trans * theta, theta, scaled), within(domain)


def without_overflow(now: Snapshot, limit: float) -> Snapshot:
    """Set all four fourth moments to infinity if one has passed a limit, since they are coupled."""
    has_overflowed = ~(total(abs(now.scaled[name]) for name in FOURTH) < limit)
    fourth = {
        name: where(has_overflowed, np.inf * stop_gradient(now.scaled[name]), now.scaled[name])
        for name in FOURTH
    }
    return now._replace(scaled={**now.scaled, **fourth})


def outputs_of(member: Members, now: Snapshot) -> dict[str, Real]:
    """Compute the eight outputs, any derived ones, τ, and the 46 components of `Moments`."""
    axial = isinstance(member.state, State)
    spin = now.scaled["spin"] if axial else total(now.scaled[f"w.{x}"] ** 2 for x in "xyz")
    spin = with_value(spin, clip(spin, 0.0, 1.0))  # error may leave it just outside
    unit = 1.0 if axial else member.gas.kappa / 4  # `Moments` has spins in the paper's units
    outputs = dict(temp_trans=now.temp_trans, temp_rot=unit * now.temp_rot, theta=unit * now.theta)
    outputs |= {"spin": spin} | cumulants_of(now.scaled)
    outputs |= {name: or_nan(~now.still, outputs[name]) for name in CUMULANTS[1:]}
    if (derived := member.derived) is not None:
        outputs |= {name: output_named(name, outputs, derived.dimensions) for name in derived.names}
    if now.tau is not None:
        outputs["tau"] = now.tau
    if not axial:
        v2, w2 = 3 * now.temp_trans, 3 * now.temp_rot
        for name, x in now.scaled.items():
            outputs[name] = x * sqrt(v2) ** DEGREES[name][0] * sqrt(w2) ** DEGREES[name][1]
        outputs |= {"v2": v2, "w2": w2}
    return outputs


def report(
    member: Members,
    series: Mapping[str, Column],
    last: Mapping[str, Real],
    now: Snapshot,
    valid: Flag,
    status: Real,
) -> Results:
    """Assemble a member's results from its time series, and its final outputs and moments."""
    end = {**now.scaled, **last}
    finite = is_finite(total(end[name] for name in ("theta", "temp_rot", "spin", "a20")))
    status = first_that_applies(
        (~valid, Status.INVALID),
        (status != Status.SUCCESS, status),
        (~finite, Status.OVERFLOW),
        (now.still, Status.ARBITRARY),
    )
    results = {"series": series, "status": status}
    if isinstance(member.state, State):
        end |= {name: where(now.still, 0.0, end[name]) for name in CUMULANTS[1:]}
        others = {name: x for name, x in now.scaled.items() if name not in ("spin", *FOURTH)}
        results["final"] = State.reached(*(end[name] for name in STATE), others)
    return results
