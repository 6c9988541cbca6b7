"""The moment equations as a vector field, for Diffrax or any other solver."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.arithmetic import Vector, float_type, largest, minimum, or_nan, smallest
from ..core.checks import (
    Range,
    Values,
    as_real,
    common_shape,
    namespace,
    require_choice,
    require_type,
    within,
)
from ..core.pytrees import PyTree
from ..frontend.unrolling import internal
from ..model.driving.forces import breaks_symmetry
from ..model.driving.protocols import CLOCKS, Drag, Heating, Rate, Schedule, rates_of
from ..model.grains.gas import Gas, require_gas
from ..model.names import OUTPUTS, PRESSURES
from ..model.states.state import State
from ..ode.signals import Constant, Signal
from .drive import Drive, least_rate
from .exact.pressure import axial_pressure
from .members import Members, Snapshot, begin, overflow_limit, report, without_overflow
from .relax import checked_state, closure_for, equations_for
from .results import Curves, isotropic_pressure
from .stepped.equations import Equations, tiny_theta
from .stepped.units import Modes, Units, finite_exp


class Outputs(Curves):
    """The result of `MomentEquations.outputs`. Each field has the leading axes of `y`.

    Attributes:
        temp_trans, temp_rot, theta, spin, a20, a02, a11, a00: the eight outputs.
        pxx, pyy, pzz, pxy: the pressure tensor over nT_t.
        tau: the collisions per grain since the initial state; None on the clock of collisions.
    """

    pxx: jax.Array
    pyy: jax.Array
    pzz: jax.Array
    pxy: jax.Array
    tau: jax.Array | None = None


class MomentEquations(eqx.Module):
    """The moment equations dy/dt = f(t, y) that `relax` solves, as a function on JAX arrays.

    Use them where `relax` does not reach: for heating that responds to the gas, events, noise, or
    coupled variables. `diffrax.ODETerm(system)` works as it is, and `irmm.diffeqsolve` compiles it.

    The entries of `y` are log T_t, log θ, then moments scaled by the temperatures and, on the
    physical clock, τ. They stay of order one as the gas cools, so ordinary tolerances suit them.
    Their number and order may change between releases; use `initial`, `outputs` and `state`.

    Args:
        gas: The grains. Array fields broadcast against the leading axes of `y`.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.
        clock: `"collisions"` for τ = ∫ν_M dt, or `"physical"` for t with ν_M = √T_t.
        sheared: Whether to take the larger set of moments that shear needs.
        degree: 4 for all outputs, or 2 for only the temperatures and the moments that they need.
            The other outputs are then NaN. Hard grains need their cumulants, so they keep them.

    Raises:
        TypeError: If `gas` is not a `Gas`.
        ValueError: If an option is unknown, or the model cannot take the gas or shear.

    Examples:
        >>> import diffrax
        >>> system = irmm.MomentEquations(irmm.Gas(0.8, 0.5))
        >>> y0 = system.initial(irmm.State(spin=0.5))
        >>> solution = diffrax.diffeqsolve(diffrax.ODETerm(system), diffrax.Tsit5(), 0, 2, 0.1, y0)
        >>> print(system.outputs(solution.ys).a02.round(4))
        [0.0276]
    """

    gas: Gas
    model: str = eqx.field(static=True, default="maxwell")
    clock: str = eqx.field(static=True, default="collisions")
    sheared: bool = eqx.field(static=True, default=False)
    degree: int = eqx.field(static=True, default=4)

    def __check_init__(self) -> None:
        require_gas(self.gas, self.model)
        require_choice("clock", self.clock, CLOCKS)
        require_choice("sheared", self.sheared, (False, True))
        require_choice("degree", self.degree, (2, 4))
        closure_for(self.model, State(), self._forces, printed=False)

    def initial(self, state: State) -> jax.Array:
        """Return the vector `y` of a state.

        Args:
            state: The moments. Its fields broadcast against those of the gas.

        Returns:
            An array of shape `(*ensemble, n)`. A member whose traced inputs are invalid is NaN.

        Raises:
            TypeError: If `state` is not a `State`.
            ValueError: If these equations cannot begin from it.
        """
        require_type("state", state, State)
        closure_for(self.model, state, self._forces, printed=False)
        if state.is_sheared and not self.sheared:
            raise ValueError("the state is the end of a sheared run, so pass sheared=True")
        return _initial(self, checked_state(state, self.sheared))

    def __call__(
        self,
        t: Values,
        y: Values,
        args: object = None,
        heating: Heating | None = None,
        drag: Drag | None = None,
        shear: Rate = 0.0,
    ) -> jax.Array:
        """Return dy/dt, under the rates of this instant.

        Args:
            t: The time, at which a rate that is a `Schedule` or a function is read. The solver is
                not told of its jumps.
            y: The unknowns, of shape `(..., n)`.
            args: Ignored; Diffrax passes it.
            heating: White noise, if any.
            drag: A linear drag, if any.
            shear: The rate a of the flow u_x = a·y. It needs `sheared=True`.

        Returns:
            An array with the broadcast shape of `y`, the gas and the rates. It is NaN for a member
            whose traced gas or rates are out of range.

        Raises:
            ValueError: If `y` has the wrong length, or a concrete rate is out of range.
        """
        rates = {name: _at(rate, t) for name, rate in rates_of(heating, drag, shear=shear).items()}
        if breaks_symmetry(rates) and not self.sheared:
            raise ValueError("shear needs more moments; build the equations with sheared=True")
        # JAX may remember a NumPy array's type from a call in the other precision.
        rates = {name: namespace(x).asarray(x, float_type()) for name, x in rates.items()}
        return _slopes(self, self._checked(y), rates)

    def outputs(self, y: Values) -> Outputs:
        """Convert the unknowns to physical quantities.

        Args:
            y: The unknowns, of shape `(..., n)`.

        Returns:
            The eight outputs, the pressure tensor and τ, each with the leading axes of `y`.

        Raises:
            ValueError: If `y` has the wrong length.
        """
        return _outputs(self, self._checked(y))

    def state(self, y: Values) -> State:
        """Convert the unknowns to a `State`, from which `relax` can continue.

        Args:
            y: The unknowns, of shape `(..., n)`.

        Returns:
            A `State` whose fields have the leading axes of `y`.

        Raises:
            ValueError: If `y` has the wrong length, or the equations lack the fourth moments.
        """
        if self._is_reduced:
            raise ValueError("equations of degree 2 lack the fourth moments that a State needs")
        return _state(self, self._checked(y))

    @property
    def _is_reduced(self) -> bool:
        """Whether the fourth moments are left out."""
        return self.degree == 2 and self.model == "maxwell"

    @property
    def _forces(self) -> dict[str, Rate]:
        """Placeholder rates that select the set of moments."""
        return {"shear": np.zeros(())} if self.sheared else {}

    def _member(self, state: State, rates: Mapping[str, Values]) -> Members:
        signals: dict[str, Signal] = dict.fromkeys({**self._forces, **rates}, Constant(0.0))
        return Members(self.gas, state, Drive(signals) if signals else None)

    def _equations(self, rates: Mapping[str, Values]) -> Equations:
        equations = equations_for(self._member(State(), rates), self.model, self.clock)
        return equations.for_energies() if self._is_reduced else equations

    def _checked(self, y: Values) -> Values:
        y, size = as_real("y", y), _size(self.model, self.clock, self.sheared, self.degree)
        if y.shape[-1:] != (size,):
            raise ValueError(f"y must have a last axis of {size} entries, not the shape {y.shape}")
        return y.astype(float_type())


@cache
def _size(model: str, clock: str, sheared: bool, degree: int) -> int:
    """Return the number of unknowns."""
    equations = MomentEquations(Gas(1, 1), model, clock, sheared, degree)._equations({})
    return len(equations.degrees) + equations.physical


def _at(rate: Rate, time: Values) -> Values:
    """Return the value of a rate at a time."""
    if isinstance(rate, Schedule):
        return rate.at(time)
    return rate(time) if callable(rate) else rate


@internal
def _initial(system: MomentEquations, state: State) -> jax.Array:
    equations = system._equations({})
    start, is_valid = begin(system._member(state, {}))
    # A continued run may begin after T_t has underflowed.
    is_cold = start.temp_trans < smallest()
    log_temp = jnp.log(jnp.where(is_cold, 1.0, start.temp_trans))
    log_temp = jnp.where(is_cold, 2 * math.log(smallest()), log_temp)
    log_theta = jnp.log(start.theta + jnp.where(start.theta == 0, tiny_theta(), 0.0))
    y = [log_temp, log_theta, *equations.shape_of(start.scaled), *[0.0] * equations.physical]
    y = [or_nan(is_valid & equations.admits(start), x) for x in y]
    shape = common_shape(gas=system.gas, state=state)
    return jnp.stack([jnp.broadcast_to(x, shape) for x in y], -1).astype(float_type())


def _units_of(log_temp: jax.Array, log_theta: jax.Array) -> Units:
    """Return the temperatures as units, with as few exponentials as their range allows."""
    logs = Modes(log_temp, log_temp + log_theta)
    root = jnp.exp(logs.trans / 2)
    inverse_roots = Modes(minimum(1 / root, largest()), finite_exp(-logs.rot / 2))
    return Units(logs, Modes(root, jnp.exp(logs.rot / 2)), inverse_roots, jnp.exp(log_theta / 2))


def _right_side(
    is_stacked: bool, system: MomentEquations, y: jax.Array, rates: dict[str, jax.Array]
) -> jax.Array:
    """Evaluate dy/dt, term by term or, if `is_stacked`, as matrix products."""
    equations = system._equations(rates)

    def of_member(y: jax.Array, gas: Gas, rates: dict[str, jax.Array]) -> jax.Array:
        domain = [*gas.domain(), *(Range(x, rate, least_rate(x)) for x, rate in rates.items())]
        coefficients = equations.coefficients(Members(gas, State()), is_stacked)
        # The present temperatures are the units, so the moments are the scaled ones.
        forces = dict.fromkeys(system._forces, 0.0)
        now = equations.conditions(1.0, _units_of(y[0], y[1]), forces | rates, 1.0)
        now = now._replace(frequency=or_nan(within(domain), now.frequency), units_vary=True)
        limit = 10 * overflow_limit()  # at which a diverging moment stops feeding itself
        shape = y[2 : len(equations.degrees)]
        shape = jnp.where(
            np.sum(equations.degrees[2:], 1) < 4, shape, jnp.clip(shape, -limit, limit)
        )
        moments = [1.0, 1.0, *jnp.unstack(shape)]
        (trans, rot, *of_shape), collisions = equations.slopes(moments, now, gas, coefficients)
        in_v, in_w = np.array(equations.degrees[2:], y.dtype).T / 2
        of_scaled = jnp.stack(of_shape) - (in_v * trans + in_w * rot) * shape
        slopes = [trans, rot - trans, of_scaled, *[collisions] * equations.physical]
        return jnp.hstack(slopes)

    return _over_members(of_member, y, system.gas, rates)


# Written out term by term, twelve equations run twice as fast under `vmap`. As products of
# matrices, their derivatives and the sheared set compile far sooner.
_by_terms = jax.custom_jvp(lambda system, *given: _right_side(system.sheared, system, *given))
_by_terms.defjvp(partial(jax.jvp, partial(_right_side, True)))
_slopes = internal(_by_terms)


def _observed(
    system: MomentEquations, y: jax.Array
) -> tuple[Members, Snapshot, dict[str, jax.Array]]:
    """Return a member of these equations, with its moments and its outputs at y."""
    equations, member = system._equations({}), system._member(State(), {})
    y = jnp.broadcast_to(y, (*common_shape(y=y[..., 0], gas=system.gas), y.shape[-1]))
    now = _snapshot(equations, list(jnp.unstack(y, axis=-1)))
    if system._is_reduced:
        # The moments that the equations lack are unknown.
        whole = replace(system, degree=4)._equations({}).scaled_degrees
        unknown = dict.fromkeys(whole.keys() - {"v2", "w2"}, jnp.full_like(now.theta, jnp.nan))
        now = now._replace(scaled=unknown | dict(now.scaled))
    return member, now, equations.outputs(member, without_overflow(now, overflow_limit()))


@internal
def _state(system: MomentEquations, y: jax.Array) -> State:
    member, now, values = _observed(system, y)
    return report(member, values, values, now, np.True_, 0.0)["final"]


@internal
def _outputs(system: MomentEquations, y: jax.Array) -> Outputs:
    _, now, values = _observed(system, y)
    equations = system._equations({})
    values |= dict.fromkeys(equations.undefined, jnp.full_like(now.theta, jnp.nan))
    for name in set(PRESSURES) - values.keys():
        is_closure = "stress" not in values
        values[name] = (
            isotropic_pressure(name, values["a20"], system.model)
            if is_closure
            else axial_pressure(name, values["stress"])
        )
    fields = {name: values[name] for name in (*OUTPUTS, *PRESSURES)}
    return Outputs(**fields, tau=values.get("tau"), model=system.model)


def _snapshot(equations: Equations, y: Vector) -> Snapshot:
    """Convert the unknowns to temperatures and scaled moments."""
    scaled = equations.moments_of(y[2 : len(equations.degrees)])
    tau = y[-1] if equations.physical else None
    units = _units_of(y[0], y[1])  # whose exponentials a vector field then computes only once
    now = Snapshot(units.roots.trans**2, units.roots.rot**2, units.root_ratio**2, scaled, tau)
    return now.at_rest(now.theta < 2 * tiny_theta(), equations.scaled_degrees)


def _over_members(function: Callable[..., jax.Array], y: jax.Array, *others: PyTree) -> jax.Array:
    """Vectorise a function of one member's vector and scalars over broadcast arguments."""
    shape = common_shape(y=y[..., 0], others=others)
    others = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).astype(y.dtype), others)
    for _ in shape:
        function = jax.vmap(function)
    return function(jnp.broadcast_to(y, (*shape, y.shape[-1])), *others)
