"""The exact engine, for constant coefficients.

It evaluates a sum over modes, and falls back on a matrix exponential for members where the sum
would lose precision. Both work in a frame that cools with the gas.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import NamedTuple

from ...backends.kernel import Kernel, Results, Shared
from ...backends.tracing.columns import at, last, peak
from ...backends.tracing.duals import change_of, detached, levels_of, parts, partwise
from ...backends.tracing.exponentials import with_exponentials
from ...backends.tracing.loops import at_each_time
from ...core.arithmetic import Flag, Real, epsilon, exp, largest, minimum, or_nan, where
from ...model.maxwell.energy import EnergyBalance
from ...model.maxwell.hierarchy import FOURTH, HEATERS
from ...model.names import CUMULANTS
from ..members import Members, Snapshot, outputs_of, overflow_limit, report, without_overflow
from .linear import LinearProblem, NumericRow, inverse
from .matrix_exponential import propagate
from .modes import Modes


@dataclass(frozen=True)
class Exponential(Kernel):
    """The propagator as a matrix exponential, which is accurate for every member."""

    stress: bool = False  # whether to output the stress too

    def __call__(self, shared: Shared, member: Members) -> Results:
        times, problem = shared.times, LinearProblem.of(member, shared.times)
        end = peak(at_each_time(lambda k: _reached(at(detached(times), k))))
        frame = _Frame.of(detached(member), detached(problem.time_scale) * end)
        initial = dict(problem.initial)
        for name, cooling in zip(HEATERS, frame, strict=True):
            if name in initial:
                initial[name] = _neglected(initial[name], cooling != 0)
        columns = propagate(frame.rows(problem), initial, times, end)

        def snapshot(time: Real, moments: Mapping[str, Real]) -> Snapshot:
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

        def row(k: Real) -> dict[str, Real]:
            now = snapshot(*at((times, columns), k))
            return outputs_of(member, now) | (
                {"stress": now.scaled["stress"]} if self.stress else {}
            )

        series, final = at_each_time(row), snapshot(*last((times, columns)))
        return report(member, series, last(series), final, problem.valid, problem.status)


@dataclass(frozen=True)
class Propagator(Kernel):
    """The propagator as a sum over modes. It flags inaccurate members for the fallback."""

    method = "propagator"
    fallback = Exponential()

    def __call__(self, shared: Shared, member: Members) -> Results:
        times, problem = shared.times, LinearProblem.of(member, shared.times)
        modes = Modes.of(problem)

        def observe(time: Real, factors: list[Real]) -> tuple[Snapshot, Flag]:
            unit, (moments, sizes) = factors[0], modes.sums(time, factors[1:])
            # The terms cancel most at the start, where the moments are known anyway.
            start = False if levels_of(time) else time == 0
            moments = {name: where(start, problem.initial[name], x) for name, x in moments.items()}
            v2, w2 = (LinearProblem.if_reached(time, moments[name]) for name in ("v2", "w2"))
            moments |= {"v2": v2, "w2": w2}
            trans, rot = (unit * (problem.start.temp_trans * x) for x in (v2, w2))
            scaled = problem.scaled(moments, problem.start.scaled)
            now = Snapshot(trans, rot, w2 * inverse(v2), scaled)
            errors = problem.scaled(sizes | {"v2": detached(v2), "w2": detached(w2)}, FOURTH)
            is_late = detached(time) >= LinearProblem.latest()
            return now, _is_accurate(outputs_of(member, now), errors, start) | is_late

        def row(time: Real, factors: list[Real]) -> tuple[dict[str, Real], Real]:
            now, sure = observe(time, factors)
            return outputs_of(member, now), where(sure, 0.0, 1.0)

        rates, end = [modes.frame, *detached(modes.rates)], last(times)
        series, fallback_flags = with_exponentials(rates, times, row)
        final = observe(end, [exp(rate * end) for rate in rates])[0]
        results = report(member, series, last(series), final, problem.valid, problem.status)
        return results | {
            "needs_fallback": problem.valid & ((peak(fallback_flags) > 0) | ~modes.distinct)
        }


def _reached(time: Real) -> Real:
    """Return the time if it is below the propagator's limit, and otherwise zero."""
    return where(time < LinearProblem.latest(), time, 0.0)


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


class _Frame(NamedTuple):
    """The rates at which the units of V² and of w² shrink. Any choice gives the same results."""

    trans: Real
    rot: Real

    @classmethod
    def of(cls, member: Members, horizon: Real) -> "_Frame":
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
    return detached(zero) + partwise(
        lambda dx: where(here & (dx != 0), math.nan, dx), change_of(zero)
    )
