"""One member's exact solution at single times, in the two forms of the propagator."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from ...backends.tracing.duals import (
    change_of,
    detached,
    is_zero,
    levels_of,
    parts,
    slopes_along,
    undefined_along,
)
from ...core.arithmetic import Flag, Real, Vector, epsilon, exp, largest, minimum, or_nan, where
from ...core.polynomial import product, total
from ...model.maxwell.energy import EnergyBalance
from ...model.maxwell.hierarchy import FOURTH, HEATERS
from ...model.names import CUMULANTS
from ..futures import Future, Outputs, futures_of, spread
from ..members import Members, Snapshot, outputs_of, overflow_limit, without_overflow
from .linear import LinearProblem, NumericRow, inverse
from .matrix_exponential import near, propagate_to
from .modes import Mode, Modes

_ROUNDINGS = 10  # of the sum of the sizes of its terms, which bound the error of a sum of modes
# Within this relative distance of the energies from their limit, the margin covers second order.
_NEAR, _MARGIN = 0.02, 1.25


class ByModes(NamedTuple):
    """The solution as a sum over modes."""

    member: Members
    problem: LinearProblem
    modes: Modes

    @property
    def rates(self) -> Vector:
        """The rate of the frame, and then those of the modes, which are held fixed."""
        return [self.modes.frame, *detached(self.modes.rates)]

    def factors(self, time: Real) -> Vector:
        """Return exp(rate·time) for each of `rates`."""
        return [exp(rate * time) for rate in self.rates]

    def _snapshot(self, moments: Mapping[str, Real], unit: Real) -> Snapshot:
        start, v2, w2 = self.problem.start, moments["v2"], moments["w2"]
        trans, rot = (unit * (start.temp_trans * x) for x in (v2, w2))
        return Snapshot(trans, rot, w2 * inverse(v2), self.problem.scaled(moments, start.scaled))

    def _moments(self, time: Real, factors: Vector) -> tuple[dict[str, Real], dict[str, Real]]:
        """Return the moments in the frame, and the sizes of their terms."""
        moments, sizes = self.modes.sums(time, factors[1:])
        moments = {
            name: where(_is_start(time), self.problem.initial[name], x)
            for name, x in moments.items()
        }
        return moments | {
            x: LinearProblem.if_reached(time, moments[x]) for x in ("v2", "w2")
        }, sizes

    def observe(self, time: Real, factors: Vector) -> tuple[Snapshot, Flag]:
        """Return the moments at a time, and whether they and their derivatives are accurate."""
        moments, sizes = self._moments(time, factors)
        now = self._snapshot(moments, factors[0])
        energies = {name: detached(moments[name]) for name in ("v2", "w2")}
        errors = self.problem.scaled(sizes | energies, FOURTH)
        is_late = detached(time) >= LinearProblem.latest()
        return now, _is_accurate(outputs_of(self.member, now), errors, _is_start(time)) | is_late

    def at(self, time: Real) -> Snapshot:
        """Return the moments at a time."""
        return self.observe(time, self.factors(time))[0]

    def around(self, time: Real, order: int) -> Callable[[Real], Snapshot]:
        """Return the moments as a function of a time whose value is this one."""
        return self.at

    def roundings(self, time: Real, outputs: Outputs) -> Vector:
        """Bound the rounding error of each output at a time."""
        factors = self.factors(time)
        moments, sizes = self._moments(time, factors)
        errors = spread(lambda x: outputs(self._snapshot(x, factors[0])), moments, sizes)
        return [_ROUNDINGS * epsilon() * x for x in errors]

    def _is_constant(self, mode: Mode) -> bool:
        return all(is_zero(self.modes.rates[k]) for k in mode)

    def _limit(self) -> dict[str, Real]:
        """Return the moments in the frame, once all modes that can decay have done so."""
        return {
            name: total(x for mode, x in terms.items() if self._is_constant(mode))
            for name, terms in self.modes.amplitudes.items()
        }

    def futures(self, time: Real, outputs: Outputs, noises: Vector) -> list[Future]:
        """Bound each output from a time on. It is at rest once its modes are below its noise."""
        (unit, *factors), limit, modes = self.factors(time), self._limit(), self.modes

        def peak(mode: Mode) -> Real:
            return where(modes.rate_of(mode) < 0, product(factors[k] for k in mode), math.inf)

        radii = {
            name: total(
                abs(x) * peak(mode) for mode, x in terms.items() if not self._is_constant(mode)
            )
            for name, terms in modes.amplitudes.items()
        }
        is_near = reduce(and_, (radii[name] <= _NEAR * limit[name] for name in ("v2", "w2")))
        spreads = spread(lambda x: outputs(self._snapshot(x, unit)), limit, radii)
        # The energy of elastic grains has a rate that is only rounding.
        growth = where(modes.frame < -4 * epsilon(), modes.frame, 0.0)
        margins = [_MARGIN * x for x in spreads]
        now, growths = self._snapshot(limit, unit), (growth, growth)
        futures = futures_of(outputs, now, margins, growths, is_near, np.False_)
        return [
            x._replace(is_at_rest=is_near & (margin <= noise / 2))
            for x, margin, noise in zip(futures, margins, noises, strict=True)
        ]

    def final_terms(self, outputs: Outputs) -> dict[Mode, Vector]:
        """Return the amplitude of each decaying mode in each output, about the stationary state."""
        limit, amplitudes = self._limit(), self.modes.amplitudes
        every = dict.fromkeys(mode for terms in amplitudes.values() for mode in terms)
        return {
            mode: slopes_along(
                lambda x: outputs(self._snapshot(x, 1.0)),
                limit,
                {name: terms.get(mode, 0.0) for name, terms in amplitudes.items()},
            )
            for mode in every
            if not self._is_constant(mode)
        }


def _is_start(time: Real) -> Flag:
    """Return whether the known initial moments can replace the sums, which cancel most there."""
    return False if levels_of(time) else time == 0


def _is_accurate(outputs: Mapping[str, Real], sizes: Mapping[str, Real], exact: Flag) -> Flag:
    """Return whether the rounding error of the cumulants and their derivatives is acceptable."""
    relative, floor, of_slopes = (1e-9, 1e-3, 1) if epsilon() < 1e-10 else (3e-4, 1.0, 4)
    levels, close = levels_of([outputs, sizes]), []
    for cumulant, moment in zip(CUMULANTS, ("v4", "w4", "v2w2", "v2w2"), strict=True):
        pairs = zip(parts(outputs[cumulant], levels), parts(sizes[moment], levels), strict=True)
        margins = [10, *[of_slopes] * (2 ** len(levels) - 1)]
        close += [
            margin * epsilon() / relative * size < abs(x) + floor
            for margin, (x, size) in zip(margins, pairs, strict=True)
        ]
    # Beyond this, amplitudes that should vanish could outweigh the moments of the colder mode.
    theta, far = outputs["theta"], epsilon() ** -0.4
    in_range = (theta < far) & (theta > 1 / far) & (sizes["v4"] + sizes["w4"] < largest() ** 0.9)
    return (exact | reduce(and_, close)) & in_range


class Frame(NamedTuple):
    """The rates at which the units of V² and of w² shrink. Any choice gives the same results."""

    trans: Real
    rot: Real

    @classmethod
    def of(cls, member: Members, horizon: Real) -> "Frame":
        """Choose a frame in which no moment underflows before the horizon, at rest if possible."""
        balance = EnergyBalance.of(member.gas)
        # The e-folds by which the two modes may drift apart, and both cool, with room for squares.
        max_exponent = math.log(largest()) / 4
        heat = [member.drive.final_rates[name] for name in HEATERS] if member.drive else [0, 0]
        trans, rot = where(heat[0] > 0, 0.0, balance.trans), where(heat[1] > 0, 0.0, balance.rot)
        coupled = balance.exchange > 0
        common = where(heat[0] + heat[1] > 0, 0.0, balance.cooling_rate())
        common = where(coupled, common, minimum(trans, rot))
        common = where(common * horizon > max_exponent / 4, common, 0.0)
        # At β = -1 or κ = 0 the modes exchange no energy, and θ itself may leave the floats.
        apart = ~coupled & (abs(trans - rot) * horizon > max_exponent)
        return cls(where(apart, trans, common), where(apart, rot, common))

    def rows(self, problem: LinearProblem) -> dict[str, NumericRow]:
        """Transform the equations to this frame."""
        hierarchy, rows = problem.hierarchy, dict(problem.rows)
        for name, (in_v, in_w) in hierarchy.degrees.items():
            rows[name] = {
                monomial: x
                if hierarchy.degree(monomial) == (in_v, in_w)
                else _neglected(x, self.trans != self.rot)
                for monomial, x in rows[name].items()
            }
            rows[name][name,] += problem.time_scale * (in_v / 2 * self.trans + in_w / 2 * self.rot)
        return rows


def _neglected(zero: Real, here: Flag) -> Real:
    """Return a coupling that the frame treats as zero, with NaN for any derivative through it."""
    return zero + (undefined_along(zero, here) - 1)


class ByExponential(NamedTuple):
    """The solution as a matrix exponential, in a frame that suits the times up to some end."""

    member: Members
    problem: LinearProblem

    def frame_until(self, end: Real) -> Frame:
        """Choose the frame for the times up to this one."""
        return Frame.of(detached(self.member), detached(self.problem.time_scale * end))

    def initial(self, frame: Frame) -> dict[str, Real]:
        """Return the initial moments, with the heating as the frame treats it."""
        initial = dict(self.problem.initial)
        for name, cooling in zip(HEATERS, frame, strict=True):
            if name in initial:
                initial[name] = _neglected(initial[name], cooling != 0)
        return initial

    def snapshot(self, frame: Frame, time: Real, moments: Mapping[str, Real]) -> Snapshot:
        """Convert the moments in a frame to temperatures and scaled moments."""
        member, problem = self
        moments = {name: LinearProblem.if_reached(time, x) for name, x in moments.items()}
        trans, rot = (problem.time_scale * rate * time for rate in frame)
        root, unit = exp((trans - rot) / 2), problem.start.temp_trans
        now = Snapshot(
            temp_trans=exp(-trans) * (unit * moments["v2"]),
            temp_rot=exp(-rot) * (unit * moments["w2"]),
            theta=root * (moments["w2"] * inverse(moments["v2"])) * root,
            scaled=problem.scaled(moments, problem.start.scaled),
        )
        # What the spins feed to such slow grains underflows on its way.
        lost = (member.gas.beta_tilde > 0) & (moments["w2"] > largest() ** 0.4 * moments["v2"])
        now = now._replace(scaled={**now.scaled, "v4": or_nan(~lost, now.scaled["v4"])})
        still = (problem.start.theta == 0) & (moments["w2"] == 0)
        return without_overflow(now.at_rest(still, problem.hierarchy.degrees), overflow_limit())

    def at(self, time: Real) -> Snapshot:
        """Return the moments at a time."""
        return self.around(time, 0)(time)

    def around(self, time: Real, order: int) -> Callable[[Real], Snapshot]:
        """Return the moments as a function of a time whose value is this one.

        Its derivatives with respect to that time are exact up to this order.
        """
        frame = self.frame_until(time)
        rows = frame.rows(self.problem)
        moved = near(rows, propagate_to(rows, self.initial(frame), time), order)
        return lambda now: self.snapshot(frame, now, moved(change_of(now)))
