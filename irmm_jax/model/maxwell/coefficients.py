"""The coefficients of the collisional moments, in closed form.

They are written in a = α̃, b = β̃ and r = β̃/κ, so that nothing divides by κ. The unit of spin
enters through two factors alone: `up`, by which spin feeds velocity (β̃² in the paper's units),
and `down`, by which velocity feeds spin (r² there).
"""

import re
from collections.abc import Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp

from ...core.arithmetic import float_type
from ...core.checks import Values, common_shape, within
from ..grains.gas import Gas, require_gas

CoefficientTable = dict[str, Values]


@jax.tree_util.register_pytree_node_class
class Coefficients(Mapping[str, jax.Array]):
    """The paper's 60 coefficients, by attribute or by key.

    A name is the letter, `bar` for an overline, the two pairs of indices and any superscript.

    Examples:
        >>> table = irmm.coefficients(irmm.Gas(1, 1))
        >>> len(table), float(table.psi_11_11), float(table["psi_11_11"])
        (60, 1.0, 1.0)
    """

    def __init__(self, table: Mapping[str, jax.Array]) -> None:
        self.__dict__.update(table)

    def __getitem__(self, name: str) -> jax.Array:
        return self.__dict__[name]

    def __getattr__(self, name: str) -> jax.Array:
        raise AttributeError(f"no coefficient is named {name!r}; iterate to list the names")

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)

    def __repr__(self) -> str:
        return f"Coefficients({self.__dict__})"

    def tree_flatten(self) -> tuple[tuple[jax.Array, ...], tuple[str, ...]]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Iterable[str], values: Iterable[jax.Array]) -> "Coefficients":
        return cls(dict(zip(names, values, strict=True)))


@jax.jit
def coefficients(gas: Gas) -> Coefficients:
    """Evaluate the 60 coefficients of the paper's table, with its misprints corrected.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.

    Returns:
        A mapping from the coefficients' names to dimensionless arrays with the shape of the
        ensemble.

    Raises:
        ValueError: If the gas has friction.
        TypeError: If `gas` is not a `Gas`.

    Examples:
        >>> print(f"{irmm.coefficients(irmm.Gas(0.73, 0.31, 0.37)).chi_40_40_1:.10f}")
        0.6331054654
    """
    require_gas(gas)
    shape = common_shape(gas=gas)
    gas = jax.tree.map(lambda x: jnp.broadcast_to(x.astype(float_type()), shape), gas)
    valid = within(gas.domain())
    gas = jax.tree.map(lambda x: jnp.where(valid, x, 0.0), gas)  # keeps NaN out of gradients
    table = paper_table(gas)
    derived = _spin_fluxes(0.0, 0.0, 0.0, 0.0, 0.0)
    printed = (name for name in table if "_" in name and name not in derived)
    return Coefficients({name: jnp.where(valid, table[name], jnp.nan) for name in printed})


def paper_table(gas: Gas) -> CoefficientTable:
    """Return every coefficient, for spins measured as σω."""
    return _table(gas, up=gas.beta_tilde**2, down=gas.roughness**2)


def reduced_table(gas: Gas) -> CoefficientTable:
    """Return every coefficient, for spins measured as w = √I ω, so that ⟨w²⟩ = 3 T_r."""
    exchange = 4 * gas.beta_tilde * gas.roughness / 3
    return scaled_table(gas, exchange, exchange)


def scaled_table(gas: Gas, to_trans: Values, to_rot: Values) -> CoefficientTable:
    """Return every coefficient, in the unit of spin that gives these two coupling rates.

    `to_trans` is the rate at which ⟨w²⟩ raises ⟨V²⟩, and `to_rot` is the reverse.
    """
    return _table(gas, up=3 * to_trans, down=3 * to_rot / 16)


def _table(gas: Gas, up: Values, down: Values) -> CoefficientTable:
    factors = dict(a=gas.alpha_tilde, b=gas.beta_tilde, r=gas.roughness, up=up, down=down)
    # `planar` builds its coefficients from these factors.
    table: CoefficientTable = factors | {"augmentation": gas.augmenting_drag}
    for part in (_second, _heat_fluxes, _spin_fluxes, _kurtoses, _energy_product, _alignment):
        table |= part(**factors)
    if gas.augmented:
        # The drag adds k₁γ to each diagonal coefficient, k₁ being the degree in V.
        for name in table:
            if diagonal := re.fullmatch(r"[a-z]+_((\d)\d)_\1(_1)?", name):
                table[name] += int(diagonal[2]) * gas.augmenting_drag
    return table


def _second(a: Values, b: Values, r: Values, up: Values, down: Values) -> CoefficientTable:
    """Return the coefficients for the moments of first and second degree."""
    return {
        "phi_01_01": 4 * r / 3,
        "chi_20_20": 2 / 3 * (a * (1 - a) + 2 * b * (1 - b)),
        "chi_20_02": -up / 3,
        "psi_20_20": 2 / 15 * (5 * a - 2 * a**2 - 6 * a * b + 10 * b - 7 * b**2),
        "psi_20_02": up / 6,
        "chi_02_02": 4 / 3 * r * (1 - r),
        "chi_02_20": -16 / 3 * down,
        "psi_02_02": 2 / 15 * r * (10 - 7 * r),
        "psi_02_20": 8 / 3 * down,
        "psi_11_11": (a + 2 * (b + r)) / 3,
    }


def _heat_fluxes(a: Values, b: Values, r: Values, up: Values, down: Values) -> CoefficientTable:
    """Return the coefficients for ⟨V²V⟩, ⟨ω²V⟩ and ⟨(V·ω)ω⟩."""
    return {
        "phi_30_30": (15 * a - 11 * a**2 - 8 * a * b + 30 * b - 26 * b**2) / 15,
        "phi_30_12": -up / 6,
        "phi_12_30": -8 / 3 * down,
        "phi_12_12_1": (5 * a + 10 * b + 2 * r * (10 - 4 * a - 11 * b - 5 * r)) / 15,
        "phi_12_12_2": 2 / 15 * r * (2 * a + 3 * b),
        "phi_12_12_3": 4 / 3 * r * (1 - r),
        "phi_12_12_4": 2 / 3 * b * r,
        "phibar_12_12_1": (5 * a + 10 * b + r * (20 - 3 * a - 7 * (b + r))) / 15,
        "phibar_12_12_2": r / 15 * (a - b - r),
        "phibar_12_12_3": r / 15 * (10 + 5 * a + 15 * b - 7 * r),
        "phibar_12_12_4": -2 / 15 * r**2,
        "phibar_12_12_5": r / 15 * (10 - 5 * a - 15 * b - 7 * r),
    }


def _spin_fluxes(a: Values, b: Values, r: Values, up: Values, down: Values) -> CoefficientTable:
    """Return the coefficients for ⟨V²ω⟩, ⟨(V·ω)V⟩ and ⟨ω²ω⟩, which the paper lacks."""
    partner = (2 * r * (5 - 4 * a * (1 - a) - 11 * b + 16 * b**2) - 5 * a**2 - 10 * b**2) / 15
    aligned = (r * (10 - 3 * a - 7 * b) - 2 * a**2 - 6 * a * b - 7 * b**2) / 15
    return {
        "phi_21_21_1": partner + 2 / 3 * (a + 2 * b),
        "phi_21_21_2": partner,
        "phi_21_21_3": 2 / 15 * r * (2 * a * (1 - a) + 3 * b - 8 * b**2),
        "phi_21_03": -up / 30 * (5 - 8 * r),
        "phibar_21_21_1": aligned + 2 / 3 * (a + 2 * b),
        "phibar_21_21_2": -(a - b) * (a - b - r) / 15,
        "phibar_21_21_3": aligned,
        "phi_03_21": -8 / 15 * down * (5 - 8 * r),
        "phi_03_03_1": 2 / 15 * r * (15 - 13 * r + 8 * r**2),
        "phi_03_03_2": 2 / 15 * r * (1 - r) * (5 - 8 * r),
    }


def _kurtoses(a: Values, b: Values, r: Values, up: Values, down: Values) -> CoefficientTable:
    """Return the coefficients for ⟨V⁴⟩ and ⟨ω⁴⟩. The paper drops tildes in χ₄₀|₄₀ and χ⁽⁴⁾₀₄|₀₄."""
    p, q = a * (1 - a) + 4 * b * (1 - b), r * (1 - r)
    # The terms of third and fourth order, which the three χ₄₀|₄₀ share.
    high = 6 * a**3 - 3 * a**4 + 16 * b**3 - 8 * b**4 + 4 * a * b * (a + b - a * b)
    return {
        "chi_40_40_1": 2 / 15 * (10 * a - 11 * a**2 + 20 * b - 26 * b**2 - 8 * a * b + high),
        "chi_40_40_2": -2 / 15 * (7 * a**2 + 12 * b**2 - 4 * a * b - high),
        "chi_40_40_3": -4 / 15 * (2 * a**2 + 7 * b**2 + 6 * a * b - high),
        "chi_40_04": -(up**2) / 15,
        "chi_40_22_1": -up / 15 * (5 - 2 * p),
        "chi_40_22_2": 2 / 15 * up * p,
        "chi_04_40": -256 / 15 * down**2,
        "chi_04_22_1": -16 / 15 * down * (5 - 8 * q),
        "chi_04_22_2": -128 / 15 * down * q,
        "chi_04_04_1": 4 / 15 * r * (10 - 13 * r + 8 * r**2 - 4 * r**3),
        "chi_04_04_2": -8 / 15 * r**2 * (3 - 4 * r + 2 * r**2),
        "chi_04_04_3": -4 / 15 * r**2 * (7 - 16 * r + 8 * r**2),
        "chi_04_04_4": 8 / 15 * q * (5 - 8 * q),
    }


def _energy_product(a: Values, b: Values, r: Values, up: Values, down: Values) -> CoefficientTable:
    """Return the coefficients for ⟨V²ω²⟩."""
    p, q = a * (1 - a) + 4 * b * (1 - b), r * (1 - r)
    # The terms of high order, which the nine χ₂₂|₂₂ share.
    high = 4 * b * (b + r) + a * (1 - a) * r - 8 * b**2 * r
    low = 5 * a * (2 - a) + 20 * (b + r) - 10 * (b**2 + r**2) - 44 * b * r - 8 * a * (2 - a) * r
    return {
        "chi_22_40_1": -8 / 15 * down * (5 - 2 * p),
        "chi_22_40_2": 32 / 15 * down * p,
        "chi_22_22_1": (low + 8 * r * high) / 15,
        "chi_22_22_2": -(5 * a**2 + 10 * (b**2 + r**2) - 8 * a**2 * r - 8 * r * high) / 15,
        "chi_22_22_3": 4 / 15 * r * (a * (2 - a) + 3 * b - high),
        "chi_22_22_4": -4 / 15 * r * (a**2 + high),
        "chi_22_22_5": 4 / 15 * r * (2 * a * (1 - a) + 3 * b - 2 * high),
        "chi_22_22_6": 4 / 15 * r * (5 - 4 * a * (1 - a) - 5 * r - 11 * b + 4 * high),
        "chi_22_22_7": -4 / 15 * r * (a * (1 - a) + 4 * b - high),
        "chi_22_22_8": -4 / 15 * r * (a * (1 - a) - b - high),
        "chi_22_22_9": 4 / 15 * r * (4 * a * (1 - a) + 11 * b - 4 * high),
        "chi_22_04_1": -up / 30 * (5 - 8 * q),
        "chi_22_04_2": 8 / 15 * up * q,
        "chi_22_04_3": -up / 15 * (5 - 16 * q),
    }


def _alignment(a: Values, b: Values, r: Values, up: Values, down: Values) -> CoefficientTable:
    """Return the coefficients for ⟨(V·ω)²⟩."""
    return {
        "chibar_22_40": -4 / 3 * down,
        "chibar_22_22_1": (2 * a * (5 - a) + 2 * (10 - 3 * a) * (b + r) - 7 * (b + r) ** 2) / 15,
        "chibar_22_22_2": -((a - b - r) ** 2) / 15,
        "chibar_22_22_3": -((a - b) ** 2 + r**2) / 15,
        "chibar_22_22_4": -(2 * a**2 + 6 * a * b + 7 * (b**2 + r**2)) / 15,
        "chibar_22_22_5": 2 / 15 * r * (10 - 3 * a - 7 * (b + r)),
        "chibar_22_22_6": 2 / 15 * r * (a - b - r),
        "chibar_22_22_7": -2 / 15 * r * (a + 4 * b),
        "chibar_22_22_8": 2 / 15 * r * (4 * a + 11 * b),
        "chibar_22_22_9": -2 / 15 * r * (a - b),
        "chibar_22_04": -up / 12,
    }
