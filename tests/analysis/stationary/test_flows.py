"""The steady sheared state and the Navier-Stokes coefficients."""

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax import Status
from tests import oracles

LOW, HIGH = [0, -0.999, 0], [1, 1, 2 / 3]


@pytest.mark.parametrize("name", ["steady_shear", "transport"])
def test_reference_values(name):
    for case in oracles.FLOWS[name]:
        assert oracles.error(getattr(irmm, name)(irmm.Gas(**case["gas"])), case["expected"]) < 1e-9


def test_the_sheared_state_is_where_the_collision_rule_leads_and_at_that_rate():
    state = irmm.steady_shear(irmm.Gas(0.6, -0.2, 0.25))
    shear, times = (float(state.shear_rate), 0, 0), np.array([8, 8.5, 26]) / float(state.mu_min)
    moments = oracles.relax(
        0.6, -0.2, 0.25, oracles.maxwellian(0.25), times, forces=lambda _: shear
    )
    result = oracles.observe(0.25, moments) | oracles.pressures(moments)
    last = {name: x[-1] for name, x in result.items() if hasattr(state, name)}
    assert oracles.error(state, last) < 1e-8
    ratio = 0.25 / 4 * moments[oracles.place(4, 5), -1] / moments[oracles.place(1, 2), -1]
    assert state.spin_stress_ratio == pytest.approx(ratio, 1e-8)
    left = result["a20"][:2] - state.a20
    assert left[1] / left[0] == pytest.approx(np.exp(-0.5), 2e-3)


def test_every_sheared_gas_balances_its_energy_and_says_if_it_diverges():
    alpha, beta, kappa = np.random.default_rng(0).uniform(LOW, HIGH, (5000, 3)).T
    state = irmm.steady_shear(gas := irmm.Gas(alpha, beta, kappa))
    rates = irmm.production_rates(gas, irmm.State(theta=state.theta))
    np.testing.assert_allclose(-2 / 3 * state.shear_rate * state.pxy, rates.zeta_trans, 1e-9)
    np.testing.assert_allclose(rates.zeta_rot, 0, atol=1e-12)
    assert set(state.status.tolist()) <= {Status.SUCCESS, Status.DIVERGENT}
    assert np.array_equal(np.isnan(state.a20), state.mu_min <= 0)
    hard = irmm.steady_shear(irmm.Gas(0.05, -0.9))
    assert hard.status == Status.DIVERGENT and np.isnan(hard.a00) and np.isfinite(hard.pxy)


def test_the_edges_of_the_sheared_state():
    state = irmm.steady_shear(irmm.Gas([0.6, 1, 0.8, 0.8], [-1, 1, 0.5, 0.5], [0.4, 0.4, 0, 1e-9]))
    assert state.status.tolist() == [Status.ARBITRARY, 0, 0, 0] and np.isnan(state.theta[0])
    zeta, psi = (1 - 0.6**2) / 6, 1.6 * 3.4 / 15  # those of smooth grains
    assert state.pyy[0] == pytest.approx(1 - zeta / psi)
    assert state.shear_rate[0] ** 2 == pytest.approx(1.5 * zeta * psi**2 / (psi - zeta))
    assert (state.shear_rate[1], state.pxx[1], state.a20[1]) == pytest.approx((0, 1, 0), abs=1e-12)
    assert state.mu_min[1] == pytest.approx(float(irmm.hcs(irmm.Gas(1, 1)).mu_min))
    assert state.a02[2] == pytest.approx(float(state.a02[3]), 1e-6)


def test_the_viscosities_from_a_weak_flow():
    """On the physical clock the stress follows the shear rate over the falling frequency."""
    gas, rate = (0.9, 0.3, 0.5), 1e-9
    moments = oracles.relax(
        *gas, oracles.maxwellian(0.5), [4000], physical=True, forces=lambda _: (rate, 0, 0)
    )[:, 0]
    now, result = oracles.observe(0.5, moments), irmm.transport(irmm.Gas(*gas))
    unit = -rate * (now["temp_trans"] + now["temp_rot"]) / 2 / now["temp_trans"] ** 0.5
    assert result.viscosity == pytest.approx(moments[oracles.place(1, 2)] / unit, 1e-4)
    assert result.spin_viscosity == pytest.approx(
        0.5 / 4 * moments[oracles.place(4, 5)] / unit, 1e-4
    )


def test_the_bulk_viscosity_and_xi_from_a_weak_expansion():
    """An expansion at the rate d is a drag d/3 on the velocities. The fall of n only slows time."""
    gas, rates = irmm.Gas(0.9, 0.3, 0.5), np.array([0, 1e-9])
    run = irmm.relax(
        gas, irmm.State(), [4000], drag=irmm.Drag(rates / 3), clock="physical", rtol=1e-13
    )
    result, share = irmm.transport(gas), (run.temp_trans / run.temperature)[:, 0]
    strain = rates[1] / float(run.temp_trans[1, 0]) ** 0.5
    assert result.bulk_viscosity == pytest.approx(-np.diff(share)[0] / strain, 1e-3)
    zeta = (
        irmm.production_rates(gas, irmm.State(theta=run.theta[:, 0])).zeta
        * (share / share[0]) ** 0.5
    )
    assert result.xi == pytest.approx(-np.diff(zeta)[0] / strain, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("gas", [(0.95, 0.8, 0.5), (0.99, 0.85, 0.2)])
def test_the_conductivities_from_a_gas_with_weak_gradients(gas):
    result = irmm.transport(irmm.Gas(*gas))
    expected = oracles.conductivities(*gas, collisions=110)
    np.testing.assert_allclose([result.conductivity, result.diffusive_conductivity], expected, 1e-5)


def test_the_smooth_and_the_pidduck_limits():
    smooth = irmm.transport(irmm.Gas([1, 0.8], -1))
    assert (
        smooth.status.tolist() == [Status.ARBITRARY] * 2 and np.isnan(smooth.spin_viscosity).all()
    )
    assert smooth.viscosity.tolist() == pytest.approx([2.5, 1 / (1.8 * 3.2 / 15 - 0.36 / 12)])
    assert smooth.conductivity[0] / smooth.viscosity[0] == pytest.approx(15 / 4)  # Eucken's ratio
    kappa = np.array([0.1, 0.4, 2 / 3])
    rough = irmm.transport(irmm.Gas(1, 1, kappa))
    np.testing.assert_allclose(rough.bulk_viscosity, (1 + kappa) ** 2 / (8 * kappa))
    np.testing.assert_allclose([rough.xi, rough.diffusive_conductivity], 0, atol=1e-12)


def test_coefficients_that_diverge_are_nan_and_the_rest_stand():
    result = irmm.transport(
        irmm.Gas([0.3, 0.6, 1, 0.95, 0.95], [0, -0.8, 1, 0.6, 0.6], [0.4, 0.4, 0, 0, 1e-10])
    )
    assert result.status[:3].tolist() == [Status.DIVERGENT] * 3
    assert np.isnan(result.conductivity[:2]).all() and np.isfinite(result.viscosity).all()
    assert np.isnan(result.bulk_viscosity[2])
    assert result.conductivity[3] == pytest.approx(float(result.conductivity[4]), 1e-6)


@pytest.mark.parametrize(
    ("name", "outputs"),
    [("steady_shear", ("mu_min", "a11", "pxy")), ("transport", ("xi", "conductivity"))],
)
def test_derivatives_against_differences(name, outputs):
    def values(p):
        result = getattr(irmm, name)(irmm.Gas(*p))
        return jax.numpy.stack([getattr(result, x) for x in outputs], -1)

    point = np.array([0.9, 0.4, 0.3])
    np.testing.assert_allclose(
        jax.jacrev(values)(point), oracles.differences(values, point, [0] * 3, 1e-3), 1e-6
    )
    assert np.isnan(jax.jvp(values, [point + 1], [point])[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steady_shear", "transport"])
def test_under_jit_and_vmap(name):
    gas = irmm.Gas(*np.random.default_rng(1).uniform(LOW, HIGH, (5, 3)).T)
    result, plain = jax.jit(jax.vmap(getattr(irmm, name)))(gas), getattr(irmm, name)(gas)
    assert (result.backend, plain.backend) == ("llvm", "llvm")
    np.testing.assert_allclose(jax.tree.leaves(result), jax.tree.leaves(plain), 1e-9)
