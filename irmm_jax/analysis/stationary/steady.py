"""The steady state of a gas heated at constant rates."""

from collections.abc import Mapping
from dataclasses import dataclass

import equinox as eqx
import jax

from ...backends.ensemble import Ensemble
from ...backends.kernel import Kernel, Results, Shared
from ...backends.tracing.duals import detached, undefined_along
from ...core.arithmetic import (
    Flag,
    Real,
    Vector,
    epsilon,
    exp,
    is_finite,
    log,
    minimum,
    or_nan,
    sqrt,
    where,
)
from ...core.checks import Range, require, require_choice, require_type, within
from ...core.polynomial import total
from ...core.status import Status, first_that_applies
from ...model.driving.forces import FORCES, damping
from ...model.driving.protocols import CLOCKS, Drag, Heating, Rate, rates_of, varies
from ...model.grains.gas import Gas, require_gas
from ...model.hard.closure import Closure, is_smooth
from ...model.maxwell.coefficients import scaled_table
from ...model.maxwell.cumulants import cumulant_system
from ...model.maxwell.energy import EnergyBalance
from ...model.names import CUMULANTS, DIMENSIONS, HEAT, STATE, Named
from ...model.states.state import ANISOTROPIC, State
from ...ode.roots import find_root
from ...solvers.linalg.small_matrices import solve
from ...solvers.linalg.spectrum import least_eigenvalue
from ...solvers.results import Computed, Curves
from ..parameters import gas_of, rates_in
from .cooling import hide_a02
from .edges import leaving_corner, leaving_smooth, marked
from .hard import hard_steady_state


class SteadyState(Curves, Computed):
    """The result of `steady_state`: the eight outputs, without a time axis.

    Attributes:
        mu_min: a rate per collision. In the Maxwell model it is the slowest at which the cumulants
            would relax if both temperatures were held at their steady values. For hard grains it is
            the slowest of the temperatures and the cumulants together.
        status: one `Status` code for each member.
        state: the same moments as a `State`, from which a run can start.
        rate: the slowest rate at which the gas approaches this state, on the run's clock.
        backend: the back end that ran.

    Examples:
        >>> gas, heating = irmm.Gas(0.7, 0), irmm.Heating(0.2, 0.05)
        >>> steady = irmm.steady_state(gas, heating)
        >>> run = irmm.relax(gas, steady.state, [10], heating=heating)
        >>> bool(np.isclose(run.a20[0], steady.a20))
        True
    """

    mu_min: jax.Array
    status: jax.Array
    state: State
    rate: jax.Array


def steady_state(
    gas: Gas,
    heating: Heating,
    clock: str = "collisions",
    *,
    backend: str = "auto",
    drag: Drag | None = None,
    model: str = "maxwell",
) -> SteadyState:
    """Compute the state in which collisions and drag dissipate what constant heating supplies.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        heating: The constant heating rates.
        clock: `"collisions"` for τ = ∫ν_M dt, or `"physical"` for t with ν_M = √T_t.
        backend: `"auto"`, `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`, as for `relax`.
        drag: Constant linear drag, if any.
        model: `"maxwell"`, `"hard_spheres"` or `"hard_disks"`, as for `relax`.

    Returns:
        A `SteadyState` with the shape of the ensemble. Its `status` is `DIVERGENT`, with NaN, if
        there is no such state, and `ARBITRARY` for smooth grains without rotational heating, whose
        spins stay as they began.

    Raises:
        ValueError: If a concrete argument is outside its range, or a rate varies in time.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> steady = irmm.steady_state(irmm.Gas(0.5, -1), irmm.Heating(trans=0.25))
        >>> print(f"{steady.temp_trans:.3f}")
        2.000
    """
    require_type("heating", heating, Heating)
    problem = steady_ensemble(gas, rates_of(heating, drag), clock, model)
    return SteadyState(**problem.on(backend).solve(), model=model)


def steady_ensemble(gas: Gas, rates: Mapping[str, Rate], clock: str, model: str) -> Ensemble:
    """Validate the arguments of `steady_state`, and build its ensemble."""
    require_gas(gas, model)
    require_choice("clock", clock, CLOCKS)
    if any(map(varies, rates.values())):
        raise ValueError(
            "a steady state needs constant heating and drag, not a schedule or a function"
        )
    members = Heated(gas, rates_of(Heating()) | dict(rates))
    require(members.domain())
    closure = None if model == "maxwell" else Closure(DIMENSIONS[model])
    return Ensemble(_Steady(clock == "physical", closure), members)


def pose(parameters: Named, options: Named) -> Ensemble:
    """Build the ensemble for a scan's parameters and options."""
    return steady_ensemble(
        gas_of(parameters, options),
        rates_in(parameters, options),
        options["clock"],
        options["model"],
    )


class Heated(eqx.Module):
    """A gas, with its constant rates of heating and of isotropic forces."""

    gas: Gas
    rates: dict[str, Real]

    def domain(self) -> list[Range]:
        """Return the valid ranges of the gas and of the rates."""
        trans, rot = (self.rates[name] for name in HEAT)
        reason = "an unheated gas has a cooling state (hcs)"
        return [
            *self.gas.domain(),
            *(Range(name, rate, 0) for name, rate in self.rates.items()),
            Range("the total heating", trans + rot, 0, reason=reason, open_below=True),
        ]


@dataclass(frozen=True)
class _Steady(Kernel):
    physical: bool
    closure: Closure | None

    def __call__(self, shared: Shared, member: Heated) -> Results:
        outputs = steady_outputs(member, self.physical, self.closure)
        named = {name: outputs[name] for name in STATE}
        if self.closure and "a00" not in self.closure.names:  # disks have none, but a state must
            named["a00"] = outputs["spin"]
        return outputs | {
            "state": State.reached(*named.values(), dict.fromkeys(ANISOTROPIC, outputs["spin"]))
        }


def _temperatures(member: Heated, frequency: Real) -> tuple[Real, Real, EnergyBalance, Real]:
    """Return T_t and T_r at this ν_M, their energy balance, and whether T_r is conserved."""
    heat_trans, heat_rot = (member.rates[name] / frequency for name in HEAT)
    drag = [rate / frequency for rate in damping(member.rates)]
    trans, rot, exchange = balance = EnergyBalance.of(member.gas, drag)
    frozen = (rot + exchange == 0) & (heat_rot == 0)
    rot = where(frozen, 1.0, rot)
    loss = trans * rot + exchange * (trans + rot)
    temp_trans = ((rot + exchange) * heat_trans + exchange * heat_rot) / loss
    temp_rot = ((trans + exchange) * heat_rot + exchange * heat_trans) / loss
    return temp_trans, temp_rot, balance, frozen


def _physical_frequency(member: Heated) -> Real:
    """Solve for the self-consistent collision frequency ν_M = √T_t."""
    # This is its order of magnitude without drag, in whatever units the rates have.
    natural = detached(total(member.rates[name] for name in HEAT)) ** (1 / 3)
    temp_trans = _temperatures(member, natural)[0]
    if not member.rates.keys() & FORCES:  # T_t then goes as 1/ν_M
        return where(temp_trans > 0, temp_trans * natural, 1.0) ** (1 / 3)

    # The unknown is log(ν_M/natural), moved above zero so that a relative tolerance is absolute.
    reach = -log(epsilon())

    def frequency_at(x: Real) -> Real:
        return natural * exp(x - 2 * reach)

    def excess(x: Real, member: Heated) -> Real:
        frequency = frequency_at(x)
        return log(frequency / _temperatures(member, frequency)[0] * frequency)

    guess = or_nan(temp_trans > 0, 2 * reach)
    root = find_root(excess, epsilon() ** 0.75, member, reach, 3 * reach, guess)
    is_inside = abs(root - 2 * reach) < 0.999 * reach  # and not held at an end of the bracket
    return where(temp_trans > 0, frequency_at(or_nan(is_inside, root)), natural)


def _slowest_of_energies(balance: EnergyBalance, quickenings: Vector, frozen: Flag) -> Real:
    """Return the least real part of the rates at which the two temperatures relax.

    Args:
        balance: Their losses and their exchange.
        quickenings: What each loses in addition for each unit by which T_t rises.
        frozen: Whether T_r is conserved, and so has no rate.
    """
    trans, rot, exchange = balance
    first, second = trans + exchange + quickenings[0], rot + exchange
    determinant = (trans + quickenings[0]) * second + exchange * (rot + quickenings[1])
    square = ((first - second) / 2) ** 2 + exchange * (exchange - quickenings[1])
    mean = (first + second) / 2
    faster = mean + sqrt(where(square > 0, square, 1.0))
    # Where the two rates meet, the slower has a kink.
    at_tie = undefined_along(first - second, square == 0) * undefined_along(exchange, square == 0)
    return where(frozen, first, where(square > 0, determinant / faster, mean * at_tie))


def steady_outputs(member: Heated, physical: bool, closure: Closure | None) -> Results:
    """Compute the steady state of one gas, for the Maxwell model or for a closure."""
    gas, (heat_trans, heat_rot) = member.gas, (member.rates[name] for name in HEAT)
    if closure:
        # This is T_t if a collision takes a quarter of it.
        guess = (4 * (heat_trans + heat_rot)) ** (2 / 3 if physical else 1)
        valid = within(member.domain())
        outputs = hard_steady_state(closure, gas, member.rates, physical, valid, guess)
    else:
        outputs = _of_maxwell_particles(member, physical)

    return _without_false_derivatives(member, outputs)


def _without_false_derivatives(member: Heated, outputs: Results) -> Results:
    """Mark with NaN the derivatives that a steady state lacks on the edges of the domain."""
    gas, (heat_trans, heat_rot) = member.gas, (member.rates[name] for name in HEAT)
    drag_trans, drag_rot = damping(member.rates)

    # Where the modes exchange no energy, the slightest noise gives an unheated one a new shape.
    is_uncoupled = is_smooth(gas) | (gas.kappa == 0)
    of_shape = leaving_smooth(gas, (heat_trans == 0) | (heat_rot == 0))
    for heat in heat_trans, heat_rot:
        of_shape *= undefined_along(heat, is_uncoupled & (heat == 0))
    outputs = marked(outputs, ("mu_min", "rate", *CUMULANTS), of_shape)

    # Spins that lose nothing gain without end from any noise, or from any inertia.
    is_reversing = (gas.beta == 1) & (gas.kappa == 0) & (drag_rot == 0)
    is_lossless = (is_smooth(gas) & (drag_rot == 0)) | is_reversing
    of_all = undefined_along(heat_rot, is_lossless & (heat_rot == 0))
    of_all *= undefined_along(gas.kappa, is_reversing)
    of_all *= undefined_along(gas.beta, is_reversing & (heat_rot > 0))
    outputs = marked(outputs, [x for x in outputs if x != "status"], of_all)
    # Any loss gives them a new rate, which is then the slowest.
    of_rate = undefined_along(drag_rot, is_lossless) * undefined_along(gas.beta, is_reversing)
    outputs = marked(outputs, ["rate"], of_rate)

    # Without collisional losses, equal drags make several rates the slowest, which is a kink.
    is_tie = (gas.alpha == 1) & (abs(gas.beta) == 1) & (drag_trans == drag_rot)
    of_tie = undefined_along(drag_trans - drag_rot, is_tie) * leaving_corner(gas, is_tie)
    return marked(outputs, ("mu_min", "rate"), of_tie)


def _of_maxwell_particles(member: Heated, physical: bool) -> Results:
    """Compute the exact steady state of one gas of Maxwell particles."""
    gas, frequency = member.gas, _physical_frequency(member) if physical else 1.0
    temp_trans, temp_rot, (trans, rot, exchange), frozen = _temperatures(member, frequency)
    heat_trans, heat_rot = (member.rates[name] / frequency for name in HEAT)

    def feed(heat: Real, temperature: Real, other: Real, drain: Real) -> tuple[Real, Real]:
        """Return the rates at which noise and the other mode heat a mode, or their limits."""
        safe = where(temperature > 0, temperature, 1.0)
        return heat / (3 * safe), where(temperature > 0, exchange * other / safe, drain + exchange)

    noise_trans, to_trans = feed(heat_trans, temp_trans, temp_rot, trans)
    noise_rot, to_rot = feed(heat_rot, temp_rot, temp_trans, rot)
    heaters = {"heat_trans": noise_trans, "heat_rot": noise_rot}
    decay, offset = cumulant_system(scaled_table(gas, to_trans, to_rot), heaters)
    smooth = (gas.beta == -1) & (heat_rot == 0)  # nothing then changes the shape of the spins
    decay = hide_a02(decay, smooth)

    outputs = {
        "temp_trans": temp_trans,
        "temp_rot": or_nan(~frozen, temp_rot),
        "theta": or_nan(~frozen, temp_rot / temp_trans),
        "spin": or_nan(~smooth, 0.0),
        "mu_min": least_eigenvalue(decay),
    } | {name: -x for name, x in zip(CUMULANTS, solve(decay, offset), strict=True)}
    outputs["a02"] = or_nan(~smooth, outputs["a02"])
    # On the physical clock, a warmer gas also collides sooner.
    drags = damping(member.rates)
    heats, temperatures = (heat_trans, heat_rot), (temp_trans, temp_rot)
    losses = [
        x - 2 * drag / frequency * y for x, drag, y in zip(heats, drags, temperatures, strict=True)
    ]
    quickenings = [x / (2 * temp_trans) if physical else 0.0 for x in losses]
    of_energies = _slowest_of_energies(EnergyBalance(trans, rot, exchange), quickenings, frozen)
    outputs["rate"] = frequency * minimum(of_energies, outputs["mu_min"])

    valid, exists = within(member.domain()), is_finite(temp_trans + temp_rot)
    outputs = {name: or_nan(valid & exists, x) for name, x in outputs.items()}
    return outputs | {
        "status": first_that_applies(
            (~valid, Status.INVALID),
            (~exists, Status.DIVERGENT),
            (smooth, Status.ARBITRARY),
            (~is_finite(outputs["theta"]), Status.OVERFLOW),
        ),
    }
