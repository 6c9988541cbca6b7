"""The equations as tables of terms, for 46 components or restricted to 12.

Evaluating `equations` on symbols gives each rate as a sum of coefficients times monomials in the
moments. The engines read these tables, so no formula is written twice.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from .components import DEGREES, to_components, to_tensors
from .equations import collisional_loss, noise_gain
from .polynomial import Monomial, Polynomial, symbol

Row = dict[Monomial, Polynomial]  # the coefficient of each product of moments

# The twelve moments of a gas that is symmetric about its mean spin Ω. They are Ω² and Ω·(vector)
# in place of Ω and the vectors, so that no square root of the spin appears.
SECOND = ("v2", "w2", "spin", "stress", "spin_stress")
THIRD = ("v2w", "vw_v", "w2w")
FOURTH = ("v4", "w4", "v2w2", "vw2")

# The two rates of heating enter the tables as if they were constant moments of second degree.
HEATERS = {"heat_trans": (2, 0), "heat_rot": (0, 2)}


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A closed set of moments, of which the first two are ⟨V²⟩ and ⟨ω²⟩."""

    rows: dict[str, Row]  # d(moment)/dτ
    degrees: dict[str, tuple[int, int]]  # in V and in ω

    def evaluated(self, table: Mapping[str, Any]) -> dict[str, dict[Monomial, Any]]:
        """The rows, with the values of their coefficients."""
        return {name: {m: k(table) for m, k in row.items()} for name, row in self.rows.items()}

    def degree(self, monomial: Monomial) -> tuple[int, int]:
        """The degrees of a product of moments in V and in ω."""
        pairs = [(self.degrees | HEATERS)[name] for name in monomial]
        return sum(v for v, _ in pairs), sum(w for _, w in pairs)


@cache
def general(heated: bool = False) -> Hierarchy:
    """All 46 components, with no symmetry assumed."""
    rates = _rates({name: symbol(name) for name in DEGREES}, heated)
    return _tabulate(rates, DEGREES)


@cache
def axial(heated: bool = False) -> Hierarchy:
    """The restriction of `general` to symmetry about the z axis and under V → -V."""
    parts = dict.fromkeys(DEGREES, Polynomial())
    parts |= {name: symbol(name) for name in ("v2", "w2", *FOURTH)}
    parts |= {f"{name}.z": symbol(f"{name}.z") for name in ("w", *THIRD)}
    # A stress is the zz component less the xx one.
    stresses = {"stress": "vv", "spin_stress": "ww"}
    for stress, tensor in stresses.items():
        parts[f"{tensor}.xx"] = parts[f"{tensor}.yy"] = -symbol(stress) / 3

    full = _rates(parts, heated)
    rates = {name: full[name] for name in ("v2", "w2", *FOURTH)}
    degrees = {name: DEGREES[name] for name in rates}
    for stress, tensor in stresses.items():
        rates[stress], degrees[stress] = -3 * full[f"{tensor}.xx"], DEGREES[f"{tensor}.xx"]
    projections = {"w.z": "spin"} | {f"{name}.z": name for name in THIRD}
    for vector, name in projections.items():
        rates[name] = full["w.z"] * parts[vector] + parts["w.z"] * full[vector]
        degrees[name] = DEGREES[vector][0], DEGREES[vector][1] + 1

    def project(monomial: Monomial) -> list[str]:
        """Each Ω_z pairs up with one more z component."""
        vectors = sorted((name for name in monomial if name in projections), key="w.z".__ne__)
        paired = [projections[name] for name in vectors[len(vectors) // 2 :]]
        return paired + [name for name in monomial if name not in projections]

    projected = {
        name: Polynomial((project(m), weight) for m, weight in rates[name].terms.items())
        for name in (*SECOND, *THIRD, *FOURTH)
    }
    return _tabulate(projected, degrees)


class _Symbols:
    """Stands in for the coefficients: each attribute is the symbol of that name."""

    def __getattr__(self, name: str) -> Polynomial:
        return symbol(name)


def _rates(parts: Mapping[str, Polynomial], heated: bool) -> dict[str, Polynomial]:
    moments = SimpleNamespace(**to_tensors(parts, partial(np.array, dtype=object)))
    rates = {name: -loss for name, loss in collisional_loss(_Symbols(), moments).items()}
    if heated:
        for name, gain in noise_gain(symbol("heat_trans"), symbol("heat_rot"), moments).items():
            rates[name] = rates[name] + gain
    return to_components(rates)


def _tabulate(rates: Mapping[str, Polynomial], degrees: dict[str, tuple[int, int]]) -> Hierarchy:
    variables = degrees | HEATERS
    rows: dict[str, Row] = {name: {} for name in rates}
    for name, rate in rates.items():
        for monomial, weight in rate.terms.items():
            moments = tuple(factor for factor in monomial if factor in variables)
            coefficient = Polynomial([([f for f in monomial if f not in variables], weight)])
            rows[name][moments] = rows[name].get(moments, 0) + coefficient
    return Hierarchy(rows, degrees)
