"""The Maxwell hierarchy for the stepped engine, in units where ⟨V²⟩ = ⟨w²⟩ = 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...core.arithmetic import Real, Vector, clip, is_finite, where
from ...core.polynomial import Monomial, product, total
from ...core.pytrees import PyTree
from ...model.maxwell.coefficients import paper_table, reduced_table
from ...model.maxwell.cumulants import MASS, TO_CUMULANTS, TO_MOMENTS, transform
from ...model.maxwell.hierarchy import FOURTH, THIRD, Hierarchy
from ...model.names import RATES
from ...model.states.state import State
from ..members import Members, Snapshot, is_sheared, outputs_of, overflow_limit
from .equations import Conditions, Parameters, ScaledEquations

# For each moment, the sum of its terms with each power of θ. The terms of the drive are under None.
Sums = dict[str, dict[int | None, Real]]


class MemberCoefficients(NamedTuple):
    """The coefficients of one member's equations."""

    rows: PyTree  # for each moment, the coefficient of each product of moments
    rot_unit: Real  # ⟨w²⟩/3 per unit of T_r


@dataclass(frozen=True)
class MaxwellEquations(ScaledEquations):
    """The Maxwell hierarchy, whose shape unknowns are the moments after ⟨V²⟩ and ⟨w²⟩."""

    hierarchy: Hierarchy
    printed: bool = False

    @property
    def names(self) -> list[str]:
        """The scaled moments that are unknowns."""
        return list(self.hierarchy.rows)[2:]

    @property
    def degrees(self) -> Mapping[str, tuple[int, int]]:
        return self.hierarchy.degrees

    def coefficients(self, member: Members) -> MemberCoefficients:
        if isinstance(member.state, State):
            return MemberCoefficients(self.hierarchy.evaluated(reduced_table(member.gas)), 1.0)
        # At κ = 0 any rotational heat makes ω infinite.
        return MemberCoefficients(
            self.hierarchy.evaluated(paper_table(member.gas)), 4 / member.gas.kappa
        )

    def shape_of(self, scaled: Mapping[str, Real]) -> Vector:
        return [scaled[name] for name in self.names]

    def moments_of(self, shape: Vector) -> dict[str, Real]:
        return dict(zip(self.names, shape, strict=False))

    def outputs(self, member: Members, now: Snapshot) -> dict[str, Real]:
        """Return the outputs with the pressure tensor or, for an axial gas, with its stress."""
        outputs = outputs_of(member, now)
        if is_sheared(member):
            from ...model.maxwell.planar import pressures

            return outputs | pressures(now.scaled)
        return outputs | ({"stress": now.scaled["stress"]} if "stress" in now.scaled else {})

    def evolution(self, shape: Vector, now: Conditions, p: Parameters) -> Vector:
        (rows, rot_unit), value = p.coefficients, dict(now.rates)
        if "heat_rot" in value:
            value["heat_trans"] /= 3
            value["heat_rot"] *= where(
                (value["heat_rot"] == 0) & ~is_finite(rot_unit), 0.0, rot_unit / 3
            )
        limit = 10 * overflow_limit()  # past which a moment counts as overflowed
        for name, x in self.moments_of(shape).items():
            is_fourth = sum(self.degrees[name]) == 4 and name not in THIRD
            value[name] = clip(x, -limit, limit) if is_fourth else x

        slopes = self.slopes(rows, value, now)
        if self.printed:
            # The paper's equation is A times the true one of a gas without spin or stress.
            true = self.slopes(rows, {x: value[x] if x in FOURTH else 0.0 for x in value}, now)
            of_cumulants = transform(TO_CUMULANTS, [true[name] for name in FOURTH])
            slopes |= zip(FOURTH, transform(TO_MOMENTS, transform(MASS, of_cumulants)), strict=True)
        return [*(slopes[name] for name in self.hierarchy.rows), now.frequency]

    def slopes(self, rows: PyTree, value: dict[str, Real], now: Conditions) -> dict[str, Real]:
        """Return the derivatives of log⟨V²⟩, of log⟨w²⟩ and of the scaled moments."""
        slopes = {}
        for name, sums in self._sums(rows, value).items():
            exchanges = (x * now.theta**n for n, x in sums.items() if n is not None)
            slopes[name] = now.frequency * total(exchanges) + sums.get(None, 0.0)
        for name in self.names:  # the units change as the gas cools
            in_v, in_w = self.degrees[name]
            slopes[name] -= (in_v / 2 * slopes["v2"] + in_w / 2 * slopes["w2"]) * value[name]
        return slopes

    def _sums(self, rows: PyTree, value: dict[str, Real]) -> Sums:
        """Add up the terms that share a power of θ, so that it multiplies them only once."""
        sums: Sums = {name: {} for name in rows}
        for name, row in rows.items():
            for monomial, coefficient in row.items():
                power = self.power_of_theta(name, monomial)
                term = coefficient * product(value[x] for x in monomial if x in value)
                sums[name][power] = sums[name].get(power, 0.0) + term
        return sums

    def power_of_theta(self, name: str, monomial: Monomial) -> int | None:
        """Return the power of θ in a collisional term, or None for a term of the drive."""
        if set(RATES) & set(monomial):
            return None
        return (self.hierarchy.degree(monomial)[1] - self.degrees[name][1]) // 2
