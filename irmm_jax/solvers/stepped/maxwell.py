"""The right-hand side of the Maxwell hierarchy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import jax.numpy as jnp

from ...core.arithmetic import Real, Vector, float_type
from ...core.pytrees import PyTree
from ...model.grains.gas import Gas
from ...model.maxwell.coefficients import CoefficientTable, paper_table, reduced_table
from ...model.maxwell.cumulants import MASS, TO_CUMULANTS, TO_MOMENTS, transform
from ...model.maxwell.excesses import maxwellian_part
from ...model.maxwell.hierarchy import FOURTH, Hierarchy
from ...model.names import HEAT
from ...model.states.state import State
from ...ode.polynomials import Polynomials, Term
from ..members import Members, Snapshot, outputs_of
from .equations import Conditions, Equations, Slopes, nonzero_temperatures
from .units import Degrees, Modes

_COLLISIONS, _DRIVE = "collisions", "drive"  # the two sums that make up the rate of each moment


@dataclass(frozen=True)
class MaxwellEquations(Equations):
    """The Maxwell hierarchy. V and ω are divided by √3, so ⟨V²⟩ and ⟨ω²⟩ are the temperatures.

    Attributes:
        hierarchy: the moments and their equations, from `for_excesses`.
        is_sheared: whether that is the hierarchy with only a plane of symmetry.
        printed: whether the cumulants follow the equation as the paper prints it.
    """

    hierarchy: Hierarchy
    is_sheared: bool = False
    printed: bool = False

    @property
    def degrees(self) -> list[Degrees]:
        return [self.hierarchy.degrees[name] for name in self.hierarchy.rows]

    @property
    def scaled_degrees(self) -> Mapping[str, Degrees]:
        return self.hierarchy.degrees

    def coefficients(self, member: Members, is_stacked: bool) -> PyTree:
        rows = self.hierarchy.evaluated(_table_of(member))
        # With V and ω divided by √3, the noise is divided by 3.
        listed = [
            x / 3 if set(HEAT) & set(monomial) else x
            for row in rows.values()
            for monomial, x in row.items()
        ]
        listed += [-sum(degrees) / 2 for degrees in self.degrees]  # as the units grow
        return jnp.array(listed, float_type()) if is_stacked else listed

    def couplings(self, member: Members) -> Modes:
        rows = self.hierarchy.closure(["v2", "w2"]).evaluated(_table_of(member))
        return Modes(abs(rows["v2"]["w2",]), abs(rows["w2"]["v2",]))

    def shape_of(self, scaled: Mapping[str, Real]) -> Vector:
        return [scaled[x] - maxwellian_part(x, scaled) for x in list(self.hierarchy.rows)[2:]]

    def moments_of(self, shape: Vector) -> dict[str, Real]:
        excesses = dict(zip(list(self.hierarchy.rows)[2:], shape, strict=True))
        return {name: x + maxwellian_part(name, excesses) for name, x in excesses.items()}

    def for_energies(self) -> "MaxwellEquations":
        return replace(self, hierarchy=_of_energies(self.hierarchy))

    def outputs(self, member: Members, now: Snapshot) -> dict[str, Real]:
        """Return the outputs with the pressure tensor or, for an axial gas, with its stress."""
        outputs = outputs_of(member, now)
        if self.is_sheared:
            from ...model.maxwell.planar import pressures

            return outputs | pressures(now.scaled)
        return outputs | ({"stress": now.scaled["stress"]} if "stress" in now.scaled else {})

    def slopes(self, moments: Vector, now: Conditions, gas: Gas, coefficients: PyTree) -> Slopes:
        named = dict(zip(self.hierarchy.rows, moments, strict=True))
        slopes = self._true_slopes(named, now, coefficients)
        if self.printed:
            slopes |= self._printed_slopes(named, slopes, now, coefficients)
        return Slopes(list(slopes.values()), now.frequency)

    def _true_slopes(
        self, moments: dict[str, Real], now: Conditions, coefficients: PyTree
    ) -> dict[str, Real]:
        """Return the rate of each moment."""
        polynomials = replace(_polynomials(self.hierarchy), multipliers_vary=now.units_vary)
        keys = dict.fromkeys(term.multiplier for term in polynomials.terms)
        drivers = now.rates | {"growth": now.growth}
        multipliers = {
            key: now.ratio**key if isinstance(key, int) else drivers[key] for key in keys
        }
        sums = polynomials(coefficients, multipliers, moments)
        return {
            name: now.frequency * sums.get((name, _COLLISIONS), 0.0) + sums[name, _DRIVE]
            for name in moments
        }

    def _printed_slopes(
        self, moments: dict[str, Real], true: dict[str, Real], now: Conditions, coefficients: PyTree
    ) -> dict[str, Real]:
        """Return the rates of the fourth moments that the paper's equation implies.

        For the cumulants, that is `MASS` times the true equation of a gas without spin or stress.
        The matrix only mixes moments of the same degrees, so it applies in any units.
        """
        temperatures = nonzero_temperatures([moments["v2"], moments["w2"]], now)

        def dilution(slopes: dict[str, Real]) -> dict[str, Real]:
            growths = Modes(slopes["v2"] / temperatures.trans, slopes["w2"] / temperatures.rot)
            named = dict(zip(moments, self.dilutions(growths), strict=True))
            return {name: named[name] * moments[name] for name in FOURTH}

        kept = ("v2", "w2", *FOURTH)
        isotropic = {name: x if name in kept else 0.0 for name, x in moments.items()}
        slopes = self._true_slopes(isotropic, now, coefficients)
        of_shape = [slopes[name] - x for name, x in dilution(slopes).items()]
        printed = transform(TO_MOMENTS, transform(MASS, transform(TO_CUMULANTS, of_shape)))
        return {name: x + dilution(true)[name] for name, x in zip(FOURTH, printed, strict=True)}


def _table_of(member: Members) -> CoefficientTable:
    """Return the collisional coefficients. `Moments` has the spins in the paper's units."""
    return (reduced_table if isinstance(member.state, State) else paper_table)(member.gas)


@cache
def _of_energies(hierarchy: Hierarchy) -> Hierarchy:
    return hierarchy.closure(["v2", "w2", "spin"])


@cache
def _polynomials(hierarchy: Hierarchy) -> Polynomials:
    """List the terms of a hierarchy, in the order of `MaxwellEquations.coefficients`.

    The multiplier of a collisional term is the power of the ratio of the units that it needs. That
    of any other term is the name of its rate.
    """
    terms = []
    for name, row in hierarchy.rows.items():
        for monomial in row:
            moments = tuple(x for x in monomial if x in hierarchy.rows)
            if moments == monomial:
                power = (hierarchy.degree(monomial)[1] - hierarchy.degrees[name][1]) // 2
                terms.append(Term((name, _COLLISIONS), power, moments))
            else:
                (rate,) = set(monomial) - set(moments)
                terms.append(Term((name, _DRIVE), rate, moments))
    terms += [Term((name, _DRIVE), "growth", (name,)) for name in hierarchy.rows]
    return Polynomials(tuple(terms))
