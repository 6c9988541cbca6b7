"""The hierarchy for the excess of each higher moment over that of a Maxwellian.

White noise keeps a Maxwellian a Maxwellian, so it drops out of the equations of the excesses. They
are also small and smooth where the moments themselves follow every swing of the temperatures.
"""

from collections.abc import Mapping
from functools import cache

from ...core.arithmetic import Real
from ...core.polynomial import Polynomial, product, symbol, total
from .cumulants import MAXWELLIAN
from .hierarchy import FOURTH, THIRD, Hierarchy, tabulate

_V2, _W2, _SPIN = map(symbol, ("v2", "w2", "spin"))

# The moments of a Maxwellian, to first order in its mean spin.
_MAXWELLIAN = {
    name: factor * size
    for name, factor, size in zip(
        (*FOURTH, *THIRD),
        (*MAXWELLIAN, 1, 1 / 3, 5 / 3),
        (_V2 * _V2, _W2 * _W2, _V2 * _W2, _V2 * _W2, _V2 * _SPIN, _V2 * _SPIN, _W2 * _SPIN),
        strict=True,
    )
}


@cache
def for_excesses(hierarchy: Hierarchy) -> Hierarchy:
    """Return the equations in which the name of each higher moment stands for its excess."""
    rates = {
        name: total(k * product(map(_moment, monomial)) for monomial, k in row.items())
        for name, row in hierarchy.rows.items()
    }
    for name in rates.keys() & _MAXWELLIAN.keys():
        for second in ("v2", "w2", "spin"):
            if (slope := _MAXWELLIAN[name].derivative(second)).terms:
                rates[name] -= slope * rates[second]
    return Hierarchy(tabulate(rates, hierarchy.degrees).rows, hierarchy.degrees, hierarchy.formulas)


def _moment(name: str) -> Polynomial:
    return symbol(name) + _MAXWELLIAN.get(name, 0)


def maxwellian_part(name: str, scaled: Mapping[str, Real]) -> Real:
    """Return what a moment has beyond its excess, in units where ⟨V²⟩ = ⟨ω²⟩ = 1."""
    return _MAXWELLIAN[name]({**scaled, "v2": 1.0, "w2": 1.0}) if name in _MAXWELLIAN else 0.0
