import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import irmm_jax as irmm
from tests import oracles
from tests.oracles import REFERENCE, error


def papers_matrices(gas, theta):
    """M and L, as the paper prints them."""
    c, q = irmm.coefficients(gas), 4 * theta / gas.kappa
    trans, rot = c.chi_20_20 + q * c.chi_20_02, c.chi_02_02 + c.chi_02_20 / q
    m11, m12, m13 = c.chi_40_40_1 - 2 * trans, q**2 * c.chi_40_04, q * c.chi_40_22_1
    m21, m22, m23 = c.chi_04_40 / q**2, c.chi_04_04_1 - 2 * rot, c.chi_04_22_1 / q
    m31, m32 = c.chi_22_40_1 / q, q * c.chi_22_04_1
    m33 = 3 / 5 * (c.chi_22_22_1 - trans - rot) + c.chi_22_22_3 / 5
    m44 = 5 / 6 * (c.chibar_22_22_1 - trans - rot)
    m43 = c.chibar_22_22_2 + 2 / 5 * m44
    matrix = [
        [m11, m12, m13, -m13 / 2],
        [m21, m22, m23, -m23 / 2],
        [m31, m32, m33, c.chi_22_22_3 / 2],
        [0 * q, 0 * q, m43, m44],
    ]
    exchange_3 = c.chi_22_40_2 / q + q * c.chi_22_04_2
    exchange_4 = c.chibar_22_40 / q + q * c.chibar_22_04
    offset = [
        m11 + 2 * (m12 + m13) + (3 * c.chi_40_40_2 + c.chi_40_40_3) / 5,
        m22 + 2 * (m21 + m23) + (3 * c.chi_04_04_2 + c.chi_04_04_3) / 5,
        m33 + (8 * (m31 + m32) + 3 * c.chi_22_22_2 + c.chi_22_22_4 + exchange_3) / 5,
        m43 + c.chibar_22_22_3 + (c.chibar_22_22_4 + 2 * exchange_4) / 3,
    ]
    return np.moveaxis(matrix, -1, 0), np.transpose(offset)


@pytest.mark.parametrize("case", REFERENCE["hcs"])
def test_reference_values(case):
    gas = irmm.Gas(**case["gas"])
    state = irmm.hcs(gas)
    assert error(state, case["expected"]) < 1e-9
    assert irmm.hcs(gas, "printed").mu_min == pytest.approx(case["mu_min_printed"], 1e-9)
    diverges = "a20" not in case["expected"]
    assert (state.status == irmm.Status.DIVERGENT) == np.isnan(state.a20) == diverges


@pytest.mark.parametrize("equations", ["exact", "printed"])
def test_matrices_and_rates_against_the_paper_and_lapack(equations):
    gas = irmm.Gas(*np.random.default_rng(0).uniform([0, -0.999, 0.01], [1, 1, 2 / 3], (3000, 3)).T)
    state = irmm.hcs(gas, equations, matrices=True)
    matrix, offset = papers_matrices(gas, state.theta)
    np.testing.assert_allclose(state.M, matrix, 1e-9, 1e-12)
    np.testing.assert_allclose(state.L, offset, 1e-9, 1e-12)
    rates = np.sort(np.linalg.eigvals(np.linalg.solve(state.A, matrix)).real)
    np.testing.assert_allclose(state.rates, rates, atol=1e-9)
    np.testing.assert_allclose(state.mu_min, rates[:, 0], atol=1e-12)
    stable = rates[:, 0] > 0
    expected = -np.linalg.solve(matrix, offset[..., None])[stable, :, 0]
    np.testing.assert_allclose(
        np.transpose([state.a20, state.a02, state.a11, state.a00])[stable], expected, 1e-8
    )


def test_the_augmented_state_is_where_the_collision_rule_leads():
    moments = oracles.relax(0.95, 0.9, 0.4, oracles.maxwellian(0.4), [70], augmented=True)
    expected = {
        name: x
        for name, x in oracles.observe(0.4, moments).items()
        if name[0] == "a" or name == "theta"
    }
    assert error(irmm.hcs(irmm.Gas(0.95, 0.9, augmented=True)), expected) < 1e-6


def test_smooth_grains():
    a = np.array([0, 0.5, 1])
    state = irmm.hcs(irmm.Gas(a, -1))
    expected = dict(
        a20=6 * (1 - a) ** 2 / (5 + 6 * a - 3 * a**2),
        mu_min=(1 + a) ** 2 * (5 + 6 * a - 3 * a**2) / 120,
        zeta=(1 - a**2) / 6,
        a11=0,
        a00=0,
    )
    assert error(state, expected) < 1e-12
    assert np.isnan([state.theta, state.a02]).all()
    assert np.all(state.status == irmm.Status.ARBITRARY)


def test_the_pidduck_gas_is_in_equilibrium_even_where_two_rates_coincide():
    state = irmm.hcs(irmm.Gas(1, 1, [0, 0.4, 2 / 3]))
    assert error(state, dict(theta=1, zeta=0, a20=0, a02=0, a11=0, a00=0)) < 1e-11
    assert state.mu_min[0] == pytest.approx(4 / 15, abs=1e-12)


def test_beta0_reference_values():
    cases = [case for case in REFERENCE["thresholds"] if case["degree"] == 4]
    result = irmm.beta0([case["alpha"] for case in cases], [case["kappa"] for case in cases])
    np.testing.assert_allclose(result, [case["expected"][0] for case in cases], 0, 1e-10)


@pytest.mark.parametrize("augmented", [False, True])
def test_beta0_is_where_mu_min_changes_sign_over_the_whole_range(augmented):
    alpha = np.array([0, 0.3, 0.9, 0.999, 0.9999, 0.99991, 0.999999])[:, None]
    kappa = np.array([0, 1e-8, 0.1, 0.4, 2 / 3])
    beta = irmm.beta0(alpha, kappa, augmented)
    below, above = (
        irmm.hcs(irmm.Gas(alpha, beta + x, kappa, augmented)).mu_min for x in (-1e-10, 1e-10)
    )
    assert np.all(below < 0) and np.all(above > 0)
    assert np.all(irmm.beta0(1, kappa, augmented) == -1)


def test_beta0_against_brent_on_the_papers_matrix():
    def least(beta):
        gas = irmm.Gas([0.2], beta, [0.55])
        return np.linalg.eigvals(papers_matrices(gas, irmm.temperature_ratio(gas))[0]).real.min()

    assert irmm.beta0([0.2, 1], 0.55)[0] == pytest.approx(brentq(least, -0.9, 0.5), abs=1e-10)


def test_traced_bad_values():
    state, beta = jax.jit(lambda a: (irmm.hcs(irmm.Gas(a, 0.5)), irmm.beta0(a)))(np.array([0.8, 2]))
    assert state.status.tolist() == [0, irmm.Status.INVALID]
    assert np.isnan([state.theta, state.zeta, beta]).tolist() == [[False, True]] * 3


def test_float32_gives_a_status_where_rounding_spoils_the_cumulants():
    gas = irmm.Gas(0.5, float(irmm.beta0(0.5)) + np.array([1e-5, 0.1]))
    assert irmm.hcs(gas).status.tolist() == [0, 0]
    with jax.enable_x64(False):
        assert irmm.hcs(gas).status.tolist() == [irmm.Status.UNCERTAIN, 0]
