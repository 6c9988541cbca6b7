"""One member's moment equations, as a problem for the integrator.

The unknowns are the moments of `Equations`, then τ on the physical clock, and last the logarithm
by which the units have grown, if they drift.
"""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np

from ...backends.tracing.duals import detached
from ...core.arithmetic import (
    Flag,
    Real,
    Vector,
    clip,
    floor,
    is_finite,
    largest,
    log,
    maximum,
    minimum,
    or_nan,
    smallest,
    stop_gradient,
    where,
)
from ...core.polynomial import total
from ...core.pytrees import PyTree
from ...model.driving.forces import breaks_symmetry
from ...model.names import HEAT
from ...model.states.state import State as GasState
from ...ode.problem import Inputs, Problem, State
from ...ode.step_control import Tolerance
from ..drive import SharedArrays
from ..members import Members, Snapshot, begin, overflow_limit, without_overflow
from .equations import Conditions, Equations
from .frames import LEEWAY, MOST_GAIN, Drift, Frame, Prospect, needs_new_units, renewed
from .units import Modes, Units, sizes_of

_FIRST_STEP = 0.2  # in collisions; the fastest modes decay in about one
_SHORT_STEP = 0.25  # in collisions, up to which a step has the full tolerances
_NOISE_MARGIN = 2.0  # since the weights of a step's stages have both signs, and amplify noise
_SLOWEST_SHAPE = 0.2  # a collision, which bounds the decay of the velocities' shape from below


class GasProblem(Problem):
    """The moment equations of one member.

    Attributes:
        equations: the model.
        member: its inputs, apart from the drive.
        coefficients, couplings: what the equations compute of the grains.
        first: the initial state of the unknowns, which are NaN if the member is not to be solved.
        is_valid: whether its inputs are in range.
    """

    equations: Equations = eqx.field(static=True)
    member: Members
    coefficients: PyTree
    couplings: Modes
    first: State
    is_valid: Flag

    @classmethod
    def of(
        cls, equations: Equations, member: Members, arrays: SharedArrays, is_wanted: Flag = np.True_
    ) -> "GasProblem":
        """Pose the problem of a member, given the arrays that its drive reads."""
        assert member.tolerance is not None
        start, is_valid = begin(member)
        is_valid &= equations.admits(start)
        drive = member.drive and member.drive.reading(arrays)

        units, temperatures = _first_units(start)
        sizes = sizes_of(equations.degrees, temperatures)
        y = [
            x * size
            for x, size in zip([1.0, 1.0, *equations.shape_of(start.scaled)], sizes, strict=True)
        ]
        if equations.physical:
            y.append(0.0)
        # Heating brings a gas to rest in fixed units. Drag may then still cool it without limit.
        drifts = not (drive and drive.is_heated) or any(x.startswith("drag") for x in drive.forces)
        if drifts:
            y.append(0.0)
        frame = Frame(units, Modes(1.0, 1.0), Drift() if drifts else None)
        return cls(
            drive.signals if drive else {},
            drive.start if drive else None,
            member.tolerance,
            equations,
            member._replace(drive=None, tolerance=None),
            equations.coefficients(member, is_stacked=isinstance(y[0], jax.Array)),
            equations.couplings(member),
            State([or_nan(is_valid & is_wanted, x) for x in y], frame),
            is_valid,
        )

    @property
    def _count(self) -> int:
        """The number of moments among the unknowns."""
        return len(self.equations.degrees)

    @property
    def _time_scale(self) -> Real:
        return 1.0 if self.member.time_scale is None else self.member.time_scale

    def _in_state_units(self, rates: Inputs) -> Mapping[str, Real]:
        """Convert the heating of T_r to that of ⟨ω²⟩/3, if the state is `Moments`."""
        if isinstance(self.member.state, GasState) or "heat_rot" not in rates:
            return rates
        # At κ = 0 any rotational heat makes ω infinite.
        rate, factor = rates["heat_rot"], 4 / self.member.gas.kappa
        return {**rates, "heat_rot": rate * where((rate == 0) & ~is_finite(factor), 0.0, factor)}

    def _units_of(self, state: State) -> Units:
        frame = state.frame
        return frame.units if frame.drift is None else frame.units.grown(state.y[-1])

    def _conditions(self, state: State, rates: Inputs, duration: Real) -> Conditions:
        now = self.equations.conditions(
            state.y[0],
            self._units_of(state),
            self._in_state_units(rates),
            duration,
            self._time_scale,
        )
        drift = state.frame.drift
        return now if drift is None else now._replace(growth=duration * drift.rate)

    def initial(self) -> State:
        return self.first

    def first_step(self) -> Real:
        return _FIRST_STEP / self._conditions(self.first, {}, 1.0).frequency

    def slopes(self, state: State, inputs: Inputs, duration: Real) -> Vector:
        now = self._conditions(state, inputs, duration)
        moments = state.y[: self._count]
        slopes, collisions = self.equations.slopes(moments, now, self.member.gas, self.coefficients)
        if self.equations.physical:
            slopes = [*slopes, collisions]
        return slopes if state.frame.drift is None else [*slopes, now.growth]

    def frame_for(self, state: State, sizes: Inputs, duration: Real) -> Frame:
        frame, temperatures = state.frame, Modes(*state.y[:2])
        is_due = needs_new_units(temperatures, self._conditions(state, sizes, duration))
        prospect = Prospect(self._in_state_units(sizes), duration, self._time_scale, self.couplings)
        if frame.drift is None:
            return renewed(frame, is_due, temperatures, prospect, self.equations.physical)

        rate = frame.drift.followed(_log_energy(temperatures, frame), HEAT[0] not in sizes)
        has_drifted = abs(state.y[-1]) > math.log(LEEWAY)
        shift = where(has_drifted, floor(state.y[-1]), 0.0)
        shifted = frame.units._replace(logs=Modes(*(x + shift for x in frame.units.logs)))
        frame = frame._replace(units=shifted)
        frame = renewed(
            frame, is_due | has_drifted, temperatures, prospect, self.equations.physical
        )
        converted = Modes(*(x * k**2 for x, k in zip(temperatures, frame.conversions, strict=True)))
        return frame._replace(drift=Drift(rate, shift, _log_energy(converted, frame), duration))

    def entered(self, y: Vector, frame: Frame) -> Vector:
        trans, rot = frame.conversions
        # A moment that diverges is held here, where it is sure to count as having overflowed.
        ceiling = 10 * LEEWAY**2 * _overflow_limit()
        converted = list(y)
        for k, (i, j) in enumerate(self.equations.degrees):
            converted[k] = y[k] * (trans**i * rot**j)
            if i + j >= 4:
                converted[k] = clip(converted[k], -ceiling, ceiling)
        if frame.drift is not None:
            converted[-1] = y[-1] - frame.drift.shift
        return converted

    def tolerances(
        self, before: State, after: Vector, noises: Inputs, duration: Real
    ) -> list[Tolerance]:
        """Measure each moment against the size that the temperatures give it."""
        ends = zip(before.y[:2], after[:2], strict=True)
        # A temperature falls below this floor only if it is zero.
        temperatures = Modes(*(maximum(maximum(x, y), 1 / MOST_GAIN) for x, y in ends))
        sizes = sizes_of(self.equations.degrees, temperatures)
        blurs = self.equations.dilutions(self._blurs(before, temperatures, noises, duration))
        # The estimate is the error of a method of lower order. The step's own error is smaller, but
        # less so the longer the step is beside the fastest mode. So the tolerances must shrink.
        now = self._conditions(before, {}, duration)
        strictness = _SHORT_STEP / clip(now.frequency, _SHORT_STEP, self.equations.long_step)
        rtol, atol = (strictness * x for x in self.tolerance)
        atol = or_nan((after[0] > 0) & (after[1] >= 0), atol)  # which rejects the step
        of_moments = [
            Tolerance(rtol, (atol + _NOISE_MARGIN * blur) * size)
            for blur, size in zip(blurs, sizes, strict=True)
        ]
        return of_moments + [self.tolerance] * (len(after) - self._count)

    def _blurs(self, state: State, temperatures: Modes, noises: Inputs, duration: Real) -> Modes:
        """Return the relative error that the rounding of the rates gives each temperature."""
        if not noises:
            return Modes(0.0, 0.0)
        now = self._conditions(state, noises, duration)
        of_forces = 2 * total(x for name, x in now.rates.items() if name not in HEAT)
        trans, rot = (
            now.rates.get(x, 0.0) / size for x, size in zip(HEAT, temperatures, strict=True)
        )
        # Each passes its error on, in proportion to its share in the other's change.
        theta = now.ratio * temperatures.rot / temperatures.trans
        to_trans = minimum(self.couplings.trans * now.frequency * theta, 1.0)
        to_rot = minimum(self.couplings.rot * now.frequency / theta, 1.0)
        return Modes(of_forces + trans + to_trans * rot, of_forces + rot + to_rot * trans)

    def snapshot(self, state: State) -> Snapshot:
        """Convert the unknowns to temperatures and scaled moments."""
        equations, units = self.equations, self._units_of(state)
        trans, rot, *shape = state.y[: self._count]
        is_still = rot == 0
        inverses = Modes(1 / trans, 1 / where(is_still, 1.0, rot))
        factors = sizes_of(equations.degrees[2:], inverses)
        now = Snapshot(
            temp_trans=trans * units.roots.trans * units.roots.trans,
            temp_rot=rot * units.roots.rot * units.roots.rot,
            theta=rot * inverses.trans * units.root_ratio * units.root_ratio,
            scaled=equations.moments_of([x * k for x, k in zip(shape, factors, strict=True)]),
            tau=state.y[self._count] if equations.physical else None,
        )
        return now.at_rest(is_still, equations.scaled_degrees)

    def outputs(self, state: State) -> dict[str, Real]:
        """Return the outputs at a state. Those that the grains do not have are zero."""
        now = without_overflow(self.snapshot(state), _overflow_limit())
        return self.equations.outputs(self.member, now)

    def observe(self, state: State) -> dict[str, Real]:
        return self.outputs(state) | dict.fromkeys(self.equations.undefined, math.nan)

    def is_suspect(self, state: State, inputs: Inputs) -> Flag:
        problem, state, inputs = detached((self, state, inputs))
        now = problem._conditions(state, inputs, 1.0)
        return self.equations.is_uncertain(state.y[: self._count], now, problem.member.gas)

    @property
    def may_rest(self) -> bool:
        # Shear heats a gas in proportion to its temperature, so it sets no stationary one.
        return HEAT[0] in self.signals and not breaks_symmetry(self.signals)

    def shape(self, state: State) -> Vector:
        logs, moments = self._units_of(state).logs, state.y[: self._count]
        factors = sizes_of(self.equations.degrees[2:], Modes(1 / moments[0], 1 / moments[1]))
        # The logarithms are measured from the first units, so that the user's own do not matter.
        origins = self.first.frame.units.logs
        temperatures = [log(x) + (a - b) for x, a, b in zip(moments, logs, origins, strict=False)]
        return [*temperatures, *(x * k for x, k in zip(moments[2:], factors, strict=True))]

    def counters(self, state: State) -> Vector:
        return state.y[self._count : self._count + self.equations.physical]

    def with_counters(self, state: State, counters: Vector) -> State:
        y = list(state.y)
        y[self._count : self._count + len(counters)] = counters
        return state._replace(y=y)

    def slowest_rate(self, state: State, inputs: Inputs) -> Real:
        """Return half of a bound for the two temperatures, whose modes are the slowest.

        In a stationary state, what flows into each mode is what it loses. That gives the diagonal
        of their matrix, whose determinant over its trace is at most its least eigenvalue.
        """
        now, (trans, rot) = self._conditions(state, inputs, 1.0), state.y[:2]
        theta = now.ratio * rot / trans
        heats = Modes(now.rates[HEAT[0]] / trans, now.rates[HEAT[1]] / rot)
        feeds = Modes(
            now.frequency * self.couplings.trans * theta, now.frequency * self.couplings.rot / theta
        )
        trace = total((*heats, *feeds))
        # No product of two rates is formed, since it could underflow.
        rate = heats.trans * ((heats.rot + feeds.rot) / trace) + heats.rot * (feeds.trans / trace)
        return minimum(rate, _SLOWEST_SHAPE * now.frequency) / 2


def _first_units(start: Snapshot) -> tuple[Units, Modes]:
    """Choose the units of an initial state, and return them with its temperatures in them."""
    # A continued run may begin after T_t has underflowed.
    is_cold = start.temp_trans < smallest()
    log_trans = floor(log(stop_gradient(start.temp_trans)) + 0.5)
    log_trans = where(is_cold, math.floor(2 * math.log(smallest())), log_trans)
    log_theta = floor(log(stop_gradient(start.theta)) + 0.5)
    units = Units.of(Modes(log_trans, log_trans + where(is_finite(log_theta), log_theta, 0.0)))

    inverse_root = where(is_cold, 0.0, units.inverse_roots.trans)
    trans = where(is_cold, 1.0, start.temp_trans * inverse_root * inverse_root)
    inverse_ratio = 1 / units.root_ratio
    return units, Modes(trans, trans * (start.theta * inverse_ratio * inverse_ratio))


def _log_energy(temperatures: Modes, frame: Frame) -> Real:
    """Return the logarithm of the sum of the temperatures, in the larger of their two units."""
    ratio = frame.units.ratio
    return log(temperatures.trans / maximum(ratio, 1.0) + temperatures.rot * minimum(ratio, 1.0))


def _overflow_limit() -> float:
    """Return the size of a scaled moment that counts as overflowed. A step needs room above it."""
    return min(overflow_limit(), largest() / (1e4 * LEEWAY**2))
