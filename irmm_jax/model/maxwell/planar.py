"""The hierarchy of a sheared gas, derived from the collision rule and the statement of the forces.

Its moments are those of `harmonics`. It keeps the ones that the outputs need.
"""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from ...core.arithmetic import Real
from ...core.polynomial import Monomial, Polynomial, product, symbol, total
from ..driving.forces import FORCES
from ..names import PRESSURES
from . import harmonics
from .averaging import after_collision
from .harmonics import SPIN, VELOCITY, coordinates, flow, mean
from .hierarchy import FOURTH, Hierarchy, paired_with_spin, tabulate

_BASIS = {name: x for degrees in harmonics.DEGREES for name, x in harmonics.basis(degrees).items()}
_BASIS = {"v2": _BASIS["v2"], "w2": _BASIS["w2"]} | _BASIS
_DEGREES = {name: harmonics.degrees_of(next(iter(x.terms))) for name, x in _BASIS.items()}
ODD = {name: name for name, (_, in_w) in _DEGREES.items() if in_w % 2} | {"w.z": "spin"}


@cache
def planar(heated: bool, forces: tuple[str, ...]) -> Hierarchy:
    """Return the hierarchy with a plane of symmetry, including white noise and these forces."""
    collisional, formulas = _collisions()
    rates = dict(collisional)
    for name, x in _BASIS.items():
        rates[name] -= _DEGREES[name][0] * symbol("augmentation") * symbol(name)
        for heater, vector in (("heat_trans", VELOCITY), ("heat_rot", SPIN)) if heated else ():
            laplacian = total(x.derivative(k).derivative(k) for k in vector)
            rates[name] += symbol(heater) * mean(laplacian) / 2
        for force in forces:
            v, w = FORCES[force].velocity, FORCES[force].spin
            motion = [*v(*map(symbol, VELOCITY)), *w(*map(symbol, SPIN))]
            rates[name] += symbol(force) * mean(flow(x, (*VELOCITY, *SPIN), motion))
    whole = replace(tabulate(*paired_with_spin(rates, _DEGREES, ODD)), formulas=formulas)
    second = [name for name, degrees in whole.degrees.items() if sum(degrees) == 2]
    return whole.closure([*second, *FOURTH])


def pressures(scaled: Mapping[str, Real]) -> dict[str, Real]:
    """Return the pressure tensor over nT_t, from moments in units where ⟨V²⟩ = 1."""
    return {name: 3 * component(scaled, f"V{name[1]}", f"V{name[2]}") for name in PRESSURES}


def component(scaled: Mapping[str, Real], *factors: str) -> Real:
    """Return the mean of a product of two components, in units where ⟨V²⟩ = ⟨w²⟩ = 1."""
    return harmonics.means_of_all()[factors]({**scaled, "v2": 1.0, "w2": 1.0})


def moments_of(means: Mapping[Monomial, Real]) -> dict[str, Real]:
    """Return the moments of the hierarchy, from the mean of each monomial."""
    components = {
        name: total(float(weight) * means[monomial] for monomial, weight in x.terms.items())
        for name, x in _BASIS.items()
    }
    return {
        ODD.get(name, name): x * components["w.z"] if name in ODD else x
        for name, x in components.items()
    }


def maxwellian(spin: Real) -> dict[str, Real]:
    """Return the moments of a Maxwellian with this X, in units where ⟨V²⟩ = ⟨w²⟩ = 1."""
    return {name: x({"spin": spin}) for name, x in _maxwellian().items()}


@cache
def _maxwellian() -> dict[str, Polynomial]:
    """Return the moments of a spinning Maxwellian, as polynomials in X."""
    root = symbol("root")  # of X, and so the mean of w_z

    def gaussian(name: str, power: int) -> Polynomial:
        centre, variance = root * (name == "wz"), (1 - root**2 * (name in SPIN)) / 3
        moments = [Polynomial() + 1, centre]
        for n in range(1, power):
            moments.append(centre * moments[n] + n * variance * moments[n - 1])
        return moments[power]

    means = {
        monomial: product(gaussian(name, monomial.count(name)) for name in set(monomial))
        for monomial in harmonics.means_of_all()
    }
    return {
        name: Polynomial((["spin"] * (len(m) // 2), weight) for m, weight in x.terms.items())
        for name, x in moments_of(means).items()
    }


@cache
def _collisions() -> tuple[dict[str, Polynomial], dict[str, Polynomial]]:
    """Return the rate of each moment, and the formulas of the coefficients in it."""
    means, names = harmonics.means_of_all(), [*((name,) for name in _BASIS), ()]
    indices = {monomial: k for k, monomial in enumerate(means)}
    to_basis = np.array([coordinates(x, names) for x in means.values()])
    after = {monomial: after_collision(monomial, indices) for monomial in means if monomial}

    rates, formulas = {}, {}
    known: dict[tuple, str] = {}
    for name, x in _BASIS.items():
        gains: dict[Monomial, np.ndarray] = {(): np.zeros_like(to_basis)}
        for monomial, weight in x.terms.items():
            for factors, matrix in zip(*after[monomial], strict=True):
                term, factor = _in_table(factors)
                gains[term] = gains.get(term, 0) + factor * float(weight) * matrix
        pairs = to_basis.T @ np.array(list(gains.values())) @ to_basis
        pairs = np.triu(pairs) + np.tril(pairs, -1).mT  # either grain may have either moment
        pairs[0, names.index((name,)), -1] -= 1  # the loss

        terms = []
        for i, j in zip(*np.nonzero((abs(pairs) > 1e-11).any(0)), strict=True):
            # Many terms share a coefficient, up to a numerical factor.
            weights = {m: w for m, w in zip(gains, pairs[:, i, j], strict=True) if abs(w) > 1e-11}
            unit = weights[min(weights)]
            key = tuple(sorted((m, round(w / unit, 7)) for m, w in weights.items()))
            if key not in known:
                known[key] = f"c{len(known)}"
                exact = (_fraction(w / unit) for w in weights.values())
                formulas[known[key]] = Polynomial(zip(weights, exact, strict=True))
            terms.append(((known[key], *names[i], *names[j]), _fraction(unit)))
        rates[name] = Polynomial(terms)
    return rates, formulas


def _in_table(factors: Monomial) -> tuple[Monomial, float]:
    """Rewrite factors as in `coefficients`: push·twist = br, push² = up/4, twist² = 4·down."""
    mixed = min(factors.count("push"), factors.count("twist"))
    up, down = ((factors.count(name) - mixed) // 2 for name in ("push", "twist"))
    plain = [name for name in factors if name not in ("push", "twist")]
    return tuple(sorted(plain + ["b", "r"] * mixed + ["up"] * up + ["down"] * down)), 4.0 ** (
        down - up
    )


def _fraction(x: float) -> Fraction:
    return Fraction(x).limit_denominator(1_000_000)
