"""The equations as tables of terms, for 46 components or restricted to 12.

Evaluating `equations` on symbols gives each rate as a sum of coefficients times monomials in the
moments. The engines read these tables, so no formula is written twice.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from types import SimpleNamespace

import numpy as np

from ...core.arithmetic import Real
from ...core.polynomial import Monomial, Polynomial, symbol
from ..driving.forces import FORCES, damping
from .components import DEGREES, to_components, to_tensors
from .equations import SymbolicCoefficients, collisional_loss, noise_gain

Row = dict[Monomial, Polynomial]  # the coefficient of each product of moments

# The twelve moments of a gas that is symmetric about its mean spin Ω. They are Ω² and Ω·(vector)
# in place of Ω and the vectors, so that no square root of the spin appears.
SECOND = ("v2", "w2", "spin", "stress", "spin_stress")
THIRD = ("v2w", "vw_v", "w2w")
FOURTH = ("v4", "w4", "v2w2", "vw2")

# The two rates of heating enter the tables as if they were constant moments of second degree.
HEATERS = {"heat_trans": (2, 0), "heat_rot": (0, 2)}
_DRIVERS = HEATERS | dict.fromkeys(FORCES, (0, 0))


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A closed set of moments, of which the first two are ⟨V²⟩ and ⟨ω²⟩."""

    rows: dict[str, Row]  # d(moment)/dτ
    degrees: dict[str, tuple[int, int]]  # in V and in ω
    formulas: dict[str, Polynomial] = field(default_factory=dict)  # of any additional coefficients

    def evaluated(self, table: Mapping[str, Real]) -> dict[str, dict[Monomial, Real]]:
        """Return the rows with their coefficients evaluated from `table`."""
        table = {**table, **{name: formula(table) for name, formula in self.formulas.items()}}
        return {name: {m: k(table) for m, k in row.items()} for name, row in self.rows.items()}

    def degree(self, monomial: Monomial) -> tuple[int, int]:
        """Return the degrees of a product of moments in V and in ω."""
        pairs = [(self.degrees | _DRIVERS)[name] for name in monomial]
        return sum(v for v, _ in pairs), sum(w for _, w in pairs)

    def closure(self, wanted: Iterable[str]) -> "Hierarchy":
        """Return the smallest closed hierarchy that contains the `wanted` moments."""
        needed = list(wanted)
        for name in needed:  # the list grows until it closes
            factors = dict.fromkeys(x for monomial in self.rows[name] for x in monomial)
            needed += [x for x in factors if x in self.rows and x not in needed]
        rows = {name: row for name, row in self.rows.items() if name in needed}
        return Hierarchy(rows, {name: self.degrees[name] for name in rows}, self.formulas)


@cache
def general(heated: bool = False, forces: tuple[str, ...] = ()) -> Hierarchy:
    """Return the hierarchy of all 46 components, which assumes no symmetry."""
    rates = _rates({name: symbol(name) for name in DEGREES}, heated, forces)
    return tabulate(rates, DEGREES)


@cache
def axial(heated: bool = False, forces: tuple[str, ...] = ()) -> Hierarchy:
    """Return the hierarchy of 12 moments, for symmetry about the z axis and under V → -V."""
    parts = dict.fromkeys(DEGREES, Polynomial())
    parts |= {name: symbol(name) for name in ("v2", "w2", *FOURTH)}
    parts |= {f"{name}.z": symbol(f"{name}.z") for name in ("w", *THIRD)}
    # A stress is the zz component less the xx one.
    stresses = {"stress": "vv", "spin_stress": "ww"}
    for stress, tensor in stresses.items():
        parts[f"{tensor}.xx"] = parts[f"{tensor}.yy"] = -symbol(stress) / 3

    full = _rates(parts, heated, forces)
    rates = {name: full[name] for name in ("v2", "w2", *FOURTH)}
    degrees = {name: DEGREES[name] for name in rates}
    for stress, tensor in stresses.items():
        rates[stress], degrees[stress] = -3 * full[f"{tensor}.xx"], DEGREES[f"{tensor}.xx"]
    odd = {"w.z": "spin"} | {f"{name}.z": name for name in THIRD}
    for name in odd:
        rates[name], degrees[name] = full[name], DEGREES[name]
    rates, degrees = paired_with_spin(rates, degrees, odd)
    return tabulate({name: rates[name] for name in (*SECOND, *THIRD, *FOURTH)}, degrees)


def paired_with_spin(
    rates: Mapping[str, Polynomial], degrees: Mapping[str, tuple[int, int]], odd: Mapping[str, str]
) -> tuple[dict[str, Polynomial], dict[str, tuple[int, int]]]:
    """Multiply each moment that is odd in ω by Ω_z, rename it, and return rates and degrees."""

    def paired(monomial: Monomial) -> list[str]:
        """Rewrite a monomial by pairing each factor Ω_z with another odd moment."""
        factors = sorted((name for name in monomial if name in odd), key="w.z".__ne__)
        pairs = [odd[name] for name in factors[len(factors) // 2 :]]
        return pairs + [name for name in monomial if name not in odd]

    paired_rates = {}
    for name, rate in rates.items():
        if name in odd:
            rate = rates["w.z"] * symbol(name) + symbol("w.z") * rate
        paired_rates[odd.get(name, name)] = Polynomial(
            (paired(m), x) for m, x in rate.terms.items()
        )
    return paired_rates, {
        odd.get(name, name): (v, w + (name in odd)) for name, (v, w) in degrees.items()
    }


def _rates(
    parts: Mapping[str, Polynomial], heated: bool, forces: tuple[str, ...]
) -> dict[str, Polynomial]:
    """Return the rate of each component as a polynomial. The forces must be isotropic."""
    moments = SimpleNamespace(**to_tensors(parts, partial(np.array, dtype=object)))
    rates = {
        name: -loss for name, loss in collisional_loss(SymbolicCoefficients(), moments).items()
    }
    if heated:
        for name, gain in noise_gain(symbol("heat_trans"), symbol("heat_rot"), moments).items():
            rates[name] = rates[name] + gain
    components = to_components(rates)
    trans, rot = damping({name: symbol(name) for name in forces})
    for name, (in_v, in_w) in DEGREES.items() if forces else ():
        components[name] -= (in_v * trans + in_w * rot) * parts[name]
    return components


def tabulate(rates: Mapping[str, Polynomial], degrees: dict[str, tuple[int, int]]) -> Hierarchy:
    """Build a hierarchy by splitting each term into its moments and its coefficient."""
    variables = degrees | _DRIVERS
    rows: dict[str, Row] = {name: {} for name in rates}
    for name, rate in rates.items():
        for monomial, weight in rate.terms.items():
            moments = tuple(factor for factor in monomial if factor in variables)
            coefficient = Polynomial([([f for f in monomial if f not in variables], weight)])
            rows[name][moments] = rows[name].get(moments, 0) + coefficient
    return Hierarchy(rows, degrees)
