"""What one would write with NumPy and SciPy."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

import irmm_jax as irmm
from irmm_jax.analysis.stationary.shear import block, second_moments
from irmm_jax.model.maxwell.coefficients import paper_table, scaled_table
from irmm_jax.model.maxwell.energy import EnergyBalance


class _Gas:
    """A gas without checks, which would otherwise be timed inside the loop of `brentq`."""

    augmented, augmenting_drag = False, 0.0

    def __init__(self, alpha: Any, beta: Any, kappa: Any) -> None:
        self.alpha_tilde, self.roughness = (1 + alpha) / 2, (1 + beta) / (2 + 2 * kappa)
        self.beta_tilde = self.roughness * kappa


def _system(alpha: Any, beta: Any, kappa: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """θ, A⁻¹M and A⁻¹L, from the paper's formulas."""
    c = paper_table(_Gas(alpha, beta, kappa))
    h = kappa / 8 * (c["chi_02_02"] - c["chi_20_20"]) / c["chi_20_02"]
    theta = np.where(h > 0, h + np.hypot(1, h), 1 / (np.hypot(1, h) + abs(h)))
    q = 4 * theta / kappa
    zeta = c["chi_20_20"] + q * c["chi_20_02"]
    m13, m23 = q * c["chi_40_22_1"], c["chi_04_22_1"] / q
    m11, m12 = c["chi_40_40_1"] - 2 * zeta, q**2 * c["chi_40_04"]
    m21, m22 = c["chi_04_40"] / q**2, c["chi_04_04_1"] - 2 * zeta
    m31, m32 = c["chi_22_40_1"] / q, q * c["chi_22_04_1"]
    m33 = 3 / 5 * (c["chi_22_22_1"] - 2 * zeta) + c["chi_22_22_3"] / 5
    m44 = 5 / 6 * (c["chibar_22_22_1"] - 2 * zeta)
    m43 = c["chibar_22_22_2"] + 2 / 5 * m44
    l3 = 8 / 5 * (m31 + m32) + m33 + (c["chi_22_40_2"] / q + q * c["chi_22_04_2"]) / 5
    l4 = m43 + 2 / 3 * (c["chibar_22_40"] / q + q * c["chibar_22_04"])
    l1 = m11 + 2 * (m12 + m13) + (3 * c["chi_40_40_2"] + c["chi_40_40_3"]) / 5
    l2 = m22 + 2 * (m21 + m23) + (3 * c["chi_04_04_2"] + c["chi_04_04_3"]) / 5
    rows = np.array([
        [m11, m12, m13, -m13 / 2, l1],
        [m21, m22, m23, -m23 / 2, l2],
        [m31, m32, m33, c["chi_22_22_3"] / 2, l3 + (3 * c["chi_22_22_2"] + c["chi_22_22_4"]) / 5],
        [0 * q, 0 * q, m43, m44, l4 + c["chibar_22_22_3"] + c["chibar_22_22_4"] / 3],
    ])  # fmt: skip
    rows[2] *= 5 / 3
    rows[3] = 6 / 5 * (rows[3] - rows[2] / 3)
    rows = np.moveaxis(rows, (0, 1), (-2, -1))
    return theta, rows[..., :4], rows[..., 4:]


def hcs(gas: irmm.Gas) -> dict[str, np.ndarray]:
    """Batched `eigvals` and `solve`."""
    theta, matrix, offset = _system(gas.alpha, gas.beta, gas.kappa)
    cumulants = -np.linalg.solve(matrix, offset)[..., 0]
    mu_min = np.linalg.eigvals(matrix).real.min(-1)
    return {"theta": theta, "mu_min": mu_min, "a20": np.where(mu_min > 0, cumulants[:, 0], np.nan)}


def transport(gas: irmm.Gas) -> dict[str, np.ndarray]:
    """Batched `solve`, and `eigvals` to learn where the conductivities exist."""
    c = paper_table(_Gas(gas.alpha, gas.beta, gas.kappa))
    theta, matrix, offset = _system(gas.alpha, gas.beta, gas.kappa)
    a20, _, a11, a00 = -np.linalg.solve(matrix, offset)[..., 0].T
    q, trans = 4 * theta / gas.kappa, 2 / (1 + theta)
    zeta = c["chi_20_20"] + q * c["chi_20_02"]

    def shifted(rows: list, rate: np.ndarray) -> np.ndarray:
        return np.moveaxis(rows, (0, 1), (-2, -1)) - rate[:, None, None] * np.eye(len(rows))

    def solve(rows: list, rate: np.ndarray, vector: Any) -> np.ndarray:
        return np.linalg.solve(shifted(rows, rate), np.transpose(vector)[..., None])[..., 0].T

    stress = [[c["psi_20_20"], c["psi_20_02"]], [c["psi_02_20"], c["psi_02_02"]]]
    heat = [
        [c["phi_30_30"], 2 * q * c["phi_30_12"], -q * c["phi_30_12"]],
        [c["phi_12_30"] / q, c["phi_12_12_1"], c["phi_12_12_2"]],
        [0 * q, c["phibar_12_12_2"], c["phibar_12_12_1"]],
    ]
    flux = np.array([5 * (1 + a20), 3 * (1 + a11), 1 + a11 + 2.5 * a00]) / 9
    pushed = np.array([[5], [3], [1]]) / 9
    thermal = solve(heat, 2 * zeta, 2 * flux - pushed)
    diffusive = solve(heat, 1.5 * zeta, flux - pushed + zeta * thermal)
    rates = (np.linalg.eigvals(x).real.min(-1) for x in (matrix, shifted(heat, 2 * zeta)))
    unit = np.where(np.minimum(*rates) > 0, 4.5 * trans**2, np.nan)
    return {
        "viscosity": solve(stress, zeta / 2, [trans, 0 * q])[0],
        "conductivity": unit * (thermal[0] + theta * thermal[1]),
        "diffusive_conductivity": unit * (diffusive[0] + theta * diffusive[1]),
    }


def steady_shear(gas: irmm.Gas) -> dict[str, np.ndarray]:
    """Batched `solve` and `eigvals` on the 35 fourth moments. The package builds the matrices."""
    plain = _Gas(gas.alpha, gas.beta, gas.kappa)
    r, theta = plain.roughness, plain.beta_tilde / (1 - plain.roughness)
    balance = EnergyBalance.of(gas)
    table = scaled_table(plain, balance.exchange * theta, 4 / 3 * r * (1 - r))
    second, rate = second_moments(table, False, balance.trans + theta * balance.rot)
    decay, forcing = block(4, table, False, second | {"shear": rate})
    names, matrix = list(decay), np.zeros((len(decay), len(decay), len(r)))
    for i, row in enumerate(decay.values()):
        for name, x in row.items():
            matrix[i, names.index(name)] = x
    matrix, forcing = (
        np.moveaxis(matrix, -1, 0),
        np.stack(np.broadcast_arrays(*forcing.values()), -1),
    )
    v4 = np.linalg.solve(matrix, forcing[..., None])[:, names.index("v4"), 0]
    mu_min = np.linalg.eigvals(matrix).real.min(-1)
    return {"mu_min": mu_min, "a20": np.where(mu_min > 0, 0.6 * v4 - 1, np.nan)}


def beta0(alpha: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """A loop of `brentq`."""

    def mu_min(beta: float, alpha: float, kappa: float) -> float:
        return np.linalg.eigvals(_system(alpha, beta, kappa)[1]).real.min()

    pairs = zip(alpha.tolist(), kappa.tolist(), strict=True)
    return np.array([brentq(mu_min, -1 + 1e-5, 1, args=pair, xtol=1e-10) for pair in pairs])


def simulate(gas: irmm.Gas, grains: int, duration: float) -> float:
    """Vectorised Monte Carlo with the step of `irmm.simulate`. Gives the last T_t."""
    rng = np.random.default_rng(0)
    a, b, r = float(gas.alpha_tilde), float(gas.beta_tilde), float(gas.roughness)
    lever, pairs = (b * r) ** 0.5, round(grains**0.5 / 2)
    state = rng.standard_normal((grains, 6))
    for _ in range(round(duration * grains / (2 * pairs))):
        chosen = rng.choice(grains, 2 * pairs, replace=False)
        both = state[chosen]
        first, second = both[:pairs], both[pairs:]
        n = rng.standard_normal((pairs, 3))
        n /= np.sqrt(np.einsum("ij,ij->i", n, n))[:, None]
        g, w = first[:, :3] - second[:, :3], first[:, 3:] + second[:, 3:]
        g_n, w_n = (np.einsum("ij,ij->i", n, x)[:, None] * n for x in (g, w))
        impulse = a * g_n + b * (g - g_n) - lever * np.cross(n, w)
        torque = lever * np.cross(n, g) + r * (w - w_n)
        first -= np.hstack([impulse, torque])
        second += np.hstack([impulse, -torque])
        state[chosen] = both
    return float(np.mean(state[:, :3] ** 2))
