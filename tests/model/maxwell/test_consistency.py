"""The consistency appendix of Kremer and Santos: its three tables and its identities."""

import pytest

import irmm_jax as irmm


def smooth_column(a, c):
    """The entries that are not zero."""
    return {
        "chi_20_20": (1 - a**2) / 6,
        "psi_20_20": (1 + a) * (4 - a) / 15,
        "psi_11_11": (1 + a) / 6,
        "phi_30_30": (1 + a) * (19 - 11 * a) / 60,
        "phi_12_12_1": c.psi_11_11,
        "phibar_12_12_1": c.psi_11_11,
        "chi_40_40_1": (1 + a) * (45 - 29 * a + 3 * a**2 - 3 * a**3) / 120,
        "chi_40_40_2": -((1 + a) ** 2 * (19 - 6 * a + 3 * a**2) / 120),
        "chi_40_40_3": (1 + a) ** 2 * (1 + 6 * a - 3 * a**2) / 60,
        "chi_22_22_1": (1 + a) * (3 - a) / 12,
        "chi_22_22_2": -((1 + a) ** 2 / 12),
        "chibar_22_22_1": (1 + a) * (9 - a) / 30,
        "chibar_22_22_2": 1 / 5 * c.chi_22_22_2,
        "chibar_22_22_3": 1 / 5 * c.chi_22_22_2,
        "chibar_22_22_4": 2 / 5 * c.chi_22_22_2,
    }


def pidduck_column(k, c):
    return {
        "phi_01_01": 4 / (3 * (1 + k)),
        "chi_20_20": 4 * k / (3 * (1 + k) ** 2),
        "chi_20_02": -(k / 4) * c.chi_20_20,
        "psi_20_20": 2 * (3 + 10 * k) / (15 * (1 + k) ** 2),
        "psi_20_02": k / 8 * c.chi_20_20,
        "chi_02_02": c.chi_20_20,
        "chi_02_20": -(4 / k) * c.chi_20_20,
        "psi_02_02": c.psi_20_20,
        "psi_02_20": 2 / k * c.chi_20_20,
        "psi_11_11": 1,
        "phi_30_30": 2 * (2 + 15 * k) / (15 * (1 + k) ** 2),
        "phi_30_12": -(k / 8) * c.chi_20_20,
        "phi_12_30": -(2 / k) * c.chi_20_20,
        "phi_12_12_1": (7 + 10 * k + 15 * k**2) / (15 * (1 + k) ** 2),
        "phi_12_12_2": 2 * (2 + 5 * k) / (15 * (1 + k) ** 2),
        "phi_12_12_3": c.chi_20_20,
        "phi_12_12_4": 1 / 2 * c.chi_20_20,
        "phibar_12_12_1": 1,
        "phibar_12_12_2": 0,
        "phibar_12_12_3": 2 * (4 + 15 * k) / (15 * (1 + k) ** 2),
        "phibar_12_12_4": -(1 / (10 * k)) * c.chi_20_20,
        "phibar_12_12_5": -(2 * (1 + 5 * k) / (15 * (1 + k) ** 2)),
        "chi_40_40_1": 4 * (1 + 12 * k + 17 * k**2 + 10 * k**3) / (15 * (1 + k) ** 4),
        "chi_40_40_2": -(8 * (1 + 2 * k + 3 * k**2) / (15 * (1 + k) ** 4)),
        "chi_40_40_3": 4 * (1 + 2 * k - 7 * k**2) / (15 * (1 + k) ** 4),
        "chi_40_04": -(k**4 / (15 * (1 + k) ** 4)),
        "chi_40_22_1": -(k**2 * (5 + 2 * k + 5 * k**2) / (15 * (1 + k) ** 4)),
        "chi_40_22_2": -(8 / k) * c.chi_40_04,
        "chi_04_40": 256 / k**4 * c.chi_40_04,
        "chi_04_22_1": 16 / k**2 * c.chi_40_22_1,
        "chi_04_22_2": 128 / k**3 * c.chi_40_04,
        "chi_04_04_1": c.chi_40_40_1,
        "chi_04_04_2": c.chi_40_40_2,
        "chi_04_04_3": c.chi_40_40_3,
        "chi_04_04_4": -(8 / k) * c.chi_40_22_1,
        "chi_22_40_1": 8 / k**2 * c.chi_40_22_1,
        "chi_22_40_2": -(128 / k**3) * c.chi_40_04,
        "chi_22_22_1": (7 + 44 * k + 18 * k**2 + 60 * k**3 + 15 * k**4) / (15 * (1 + k) ** 4),
        "chi_22_22_2": -((7 - 16 * k + 26 * k**2 + 15 * k**4) / (15 * (1 + k) ** 4)),
        "chi_22_22_3": 4 * (1 + 2 * k + 9 * k**2) / (15 * (1 + k) ** 4),
        "chi_22_22_4": -(4 * (1 + 7 * k + 3 * k**2 + 5 * k**3) / (15 * (1 + k) ** 4)),
        "chi_22_22_5": -(4 * k * (5 - 6 * k + 5 * k**2) / (15 * (1 + k) ** 4)),
        "chi_22_22_6": -2 * c.chi_22_22_5,
        "chi_22_22_7": 32 / k**2 * c.chi_40_04,
        "chi_22_22_8": -(4 / k) * c.chi_40_22_1,
        "chi_22_22_9": -(4 * k * (5 - 22 * k + 5 * k**2) / (15 * (1 + k) ** 4)),
        "chi_22_04_1": 1 / 2 * c.chi_40_22_1,
        "chi_22_04_2": -(8 / k) * c.chi_40_04,
        "chi_22_04_3": k / 4 * c.chi_22_22_5,
        "chibar_22_40": -(1 / k) * c.chi_20_20,
        "chibar_22_22_1": 1,
        "chibar_22_22_2": 0,
        "chibar_22_22_3": -(1 / (10 * k)) * c.chi_20_20,
        "chibar_22_22_4": -((9 + 10 * k + 15 * k**2) / (15 * (1 + k) ** 2)),
        "chibar_22_22_5": 0,
        "chibar_22_22_6": 0,
        "chibar_22_22_7": c.phibar_12_12_5,
        "chibar_22_22_8": c.phibar_12_12_3,
        "chibar_22_22_9": -(1 / (10 * k)) * c.chi_20_20,
        "chibar_22_04": -(k / 16) * c.chi_20_20,
    }


@pytest.mark.parametrize("alpha", [0, 0.37, 1])
def test_the_smooth_column(alpha):
    c = irmm.coefficients(irmm.Gas(alpha, -1, 0.3))
    column = smooth_column(alpha, c)
    assert len(column) == 15
    assert max(abs(c[name] - column.get(name, 0)) for name in c) < 1e-14


@pytest.mark.parametrize("kappa", [0.13, 0.4, 2 / 3])
def test_the_pidduck_column(kappa):
    c = irmm.coefficients(irmm.Gas(1, 1, kappa))
    column = pidduck_column(kappa, c)
    assert max(abs(c[name] - column[name]) for name in c) < 1e-12


@pytest.mark.parametrize("alpha", [0, 0.37, 1])
def test_smooth_grains_leave_their_spins_alone(alpha):
    c = irmm.coefficients(irmm.Gas(alpha, -1))
    sums = [
        c.chi_22_22_1 + c.chi_22_22_2 - c.chi_20_20,
        c.chibar_22_22_2 + c.chibar_22_22_3 - (c.chi_20_20 - c.psi_20_20) / 3,
        c.chibar_22_22_1 + c.chibar_22_22_4 - c.psi_20_20,
    ]
    assert sums == pytest.approx([0] * 3, abs=1e-14)


@pytest.mark.parametrize("k", [0.13, 0.4, 2 / 3])
def test_the_pidduck_gas_conserves_energy_and_stays_in_equilibrium(k):
    c = irmm.coefficients(irmm.Gas(1, 1, k))
    sums = [
        c.chi_20_20 + k / 4 * c.chi_02_20,
        c.chi_20_02 + k / 4 * c.chi_02_02,
        c.chi_20_20 + 4 / k * c.chi_20_02,
        c.chi_02_20 + 4 / k * c.chi_02_02,
        5 * c.chi_40_40_1
        + 3 * c.chi_40_40_2
        + c.chi_40_40_3
        + 40 / k * c.chi_40_22_1
        + 160 / k**2 * c.chi_40_04,
        5 * c.chi_04_40
        + 20 / k * c.chi_04_22_1
        + 8 / k**2 * (5 * c.chi_04_04_1 + 3 * c.chi_04_04_2 + c.chi_04_04_3),
        8 * c.chi_22_40_1
        + c.chi_22_40_2
        + 4 / k * (3 * c.chi_22_22_1 + 3 * c.chi_22_22_2 + c.chi_22_22_3 + c.chi_22_22_4)
        + 16 / k**2 * (8 * c.chi_22_04_1 + c.chi_22_04_2),
        c.chibar_22_40
        + 2
        / k
        * (c.chibar_22_22_1 + 3 * c.chibar_22_22_2 + 3 * c.chibar_22_22_3 + c.chibar_22_22_4)
        + 16 / k**2 * c.chibar_22_04,
    ]
    assert sums == pytest.approx([0] * 8, abs=1e-11)
