"""The stationary states, transport and stability of hard grains.

The values under `published_disks` are late-time means of the Monte Carlo runs of A. Megías and
A. Santos, "Mpemba-like effect protocol for granular gases of inelastic and rough hard disks" (data
at github.com/amegiasf/MpembaSplitting, MIT).
"""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax import Status

VALUES = json.loads((Path(__file__).parents[2] / "grain_values.json").read_text())
GLASS = irmm.Gas(0.97, 0.44, friction=0.092)


def assert_matches(case, *results):
    for name, expected in case["expected"].items():
        (result,) = (getattr(x, name) for x in results if hasattr(x, name))
        np.testing.assert_allclose(result, expected, 1e-6, 1e-9, err_msg=name)


@pytest.mark.parametrize("case", VALUES["hcs"] + VALUES["steady_state"])
def test_stationary_values(case):
    gas, model = irmm.Gas(**case["gas"]), case["model"]
    if "heating" in case:
        result = irmm.steady_state(gas, irmm.Heating(*case["heating"]), case["clock"], model=model)
    else:
        result = irmm.hcs(gas, model=model)
    assert_matches(case, result)
    assert result.status == 0 and np.isnan(result.a00) == (model == "hard_disks")


@pytest.mark.parametrize("case", VALUES["transport"])
def test_transport_and_stability_values(case):
    gas, model = irmm.Gas(**case["gas"]), case["model"]
    assert_matches(case, irmm.transport(gas, model=model), irmm.stability(gas, model))


@pytest.mark.parametrize("case", VALUES["published_disks"])
def test_the_disks_that_megias_and_santos_simulated(case):
    heating, expected = irmm.Heating(*case["heating"]), dict(case["expected"])
    result = irmm.steady_state(irmm.Gas(**case["gas"]), heating, "physical", model="hard_disks")
    assert result.theta == pytest.approx(expected.pop("theta"), 0.01)
    assert {x: float(getattr(result, x)) for x in expected} == pytest.approx(expected, abs=0.02)


def test_pidducks_coefficients():
    k = np.array([0.05, 0.4, 2 / 3])
    result = irmm.transport(irmm.Gas(1, 1, k), model="hard_spheres")
    # nT/ν is a quarter of his unit.
    conduction = (37 + 151 * k + 50 * k**2) / (12 + 75 * k + 101 * k**2 + 102 * k**3)
    np.testing.assert_allclose(result.viscosity / 4, 15 / 8 * (1 + k) ** 2 / (6 + 13 * k))
    np.testing.assert_allclose(result.bulk_viscosity / 4, (1 + k) ** 2 / (32 * k))
    np.testing.assert_allclose(result.conductivity / 4, 9 / 16 * (1 + k) ** 2 * conduction)


def test_smooth_elastic_grains_have_chapman_and_enskogs_coefficients():
    for model, expected in (("hard_spheres", (5 / 4, 75 / 16)), ("hard_disks", (1, 4))):
        result = irmm.transport(irmm.Gas(1, 0.3, friction=0), model=model)
        np.testing.assert_allclose([result.viscosity, result.conductivity], expected)
        assert result.status == Status.ARBITRARY


def test_random_gases_tend_to_their_stationary_states():
    gas = irmm.Gas(*np.random.default_rng(0).uniform([0.6, 0.3, 0.2], [1, 1, 0.6], (20, 3)).T)
    bath = dict(heating=irmm.Heating(0.2, 0.05), drag=irmm.Drag(0.02, 0.05), model="hard_disks")
    for state, options in (
        (irmm.hcs(gas, model="hard_disks"), {"model": "hard_disks"}),
        (irmm.steady_state(gas, **bath), bath),
    ):
        run, exists = irmm.relax(gas, irmm.State(), [900], **options), state.mu_min > 0.03
        np.testing.assert_allclose(run.a02[exists, 0], state.a02[exists], 1e-6)
        assert exists.sum() > 15 and np.array_equal(run.status[exists], state.status[exists])


def test_the_slowest_rate_is_that_of_a_run():
    """Here it belongs to a pair of modes that oscillate."""
    state, names = (
        irmm.hcs(gas := irmm.Gas(0.8, 0.5), model="hard_spheres"),
        ("theta", "a20", "a02", "a11", "a00"),
    )
    moved = {x: getattr(state, x) + 1e-5 * unit for x, unit in zip(names, np.eye(5), strict=True)}
    run = irmm.relax(gas, irmm.State(**moved), [1], model="hard_spheres")
    factors = np.linalg.eigvals([(getattr(run, x)[:, 0] - getattr(state, x)) / 1e-5 for x in names])
    assert -np.log(abs(factors).max()) == pytest.approx(float(state.mu_min), 1e-3)


def test_statuses():
    gas = irmm.Gas(
        [0.5, 0.8, 0.8, 0.1], [0.44, 0.5, 0.5, 0.9], [0.4, 0.4, 0.4, 0], friction=[0.01, 0, 9, 9]
    )
    state = irmm.hcs(gas, model="hard_spheres")
    assert state.status.tolist() == [Status.DIVERGENT, Status.ARBITRARY, 0, Status.OVERFLOW]
    assert np.isnan(state.theta[:2]).all() and np.isfinite(state.a20[1:]).all()
    assert irmm.stability(gas, "hard_spheres").status.tolist() == [5, 0, 0, 5]
    assert irmm.hcs(irmm.Gas(0.7, 0.2), model="hard_spheres").status == Status.UNCERTAIN
    assert irmm.steady_state(irmm.Gas(1, 1), irmm.Heating(1), model="hard_disks").status == 5


def test_stability_of_the_maxwell_model_and_in_diameters():
    gas = irmm.Gas([0.8, 1], [0.5, 1])
    state, flow, result = irmm.hcs(gas), irmm.transport(gas), irmm.stability(gas)
    k = np.sqrt(6 * state.zeta / (4 * (flow.conductivity - flow.diffusive_conductivity)))[0]
    assert result.cluster_length[0] == pytest.approx(
        float(2 * np.pi / k * np.sqrt((1 + state.theta[0]) / 2))
    )
    assert result.vortex_length[1] == np.inf
    ratio = irmm.stability(gas, volume_fraction=0.02).vortex_length[0] / result.vortex_length[0]
    rate = 4 * np.sqrt(np.pi) * (6 * 0.02 / np.pi) * 0.99 / 0.98**3
    assert ratio == pytest.approx(1 / rate)


@pytest.mark.parametrize(
    "function",
    [
        lambda gas: irmm.hcs(gas, model="hard_disks").a11,
        lambda gas: irmm.stability(gas, "hard_spheres", 0.01).cluster_length,
    ],
)
def test_derivatives_inside_jit_against_differences(function):
    def of_friction(mu):
        return function(irmm.Gas(0.97, 0.44, friction=mu))

    difference = float(of_friction(0.1001) - of_friction(0.0999)) / 2e-4
    assert jax.jit(jax.grad(of_friction))(0.1) == pytest.approx(difference, 1e-4)


def test_the_command_a_table_and_a_sensitivity(command):
    Path("grains.csv").write_text("e_n,e_t,μ\n0.97,0.44,0.092 ± 0.006\n", "utf-8")
    line = "stability --points grains.csv --volume-fraction 0.01"
    assert command(f"{line} --model hard_spheres -o a.csv --plot a.png")[0] == 0
    result, expected = irmm.load("a.csv"), irmm.stability(GLASS, "hard_spheres", 0.01)
    assert result.vortex_length == pytest.approx(float(expected.vortex_length))
    assert result.vortex_length_stderr > 0 and "friction" in result.coords
    status, _, said = command(line)
    assert status == 0 and "'μ' looks like the friction, but is not used" in said
    assert "not part of the Maxwell model" in command("hcs --alpha 1 --beta 1 --friction 0.1")[2]


def test_stability_is_uncertain_beyond_the_range_of_the_theory():
    dense = irmm.stability(irmm.Gas(0.9, 0.4), "hard_spheres", volume_fraction=[0.05, 0.06, 0.3])
    assert dense.status.tolist() == [Status.SUCCESS, Status.UNCERTAIN, Status.UNCERTAIN]
    disks = irmm.Gas(0.3, np.linspace(-0.9, 1, 12), 0.5)
    heat = irmm.transport(disks, model="hard_disks")
    always_clusters = heat.conductivity <= heat.diffusive_conductivity
    assert always_clusters.any()
    np.testing.assert_array_equal(
        irmm.stability(disks, "hard_disks").status == Status.UNCERTAIN, always_clusters
    )


def test_a_gas_whose_motion_dies_before_its_spin_is_told_so(command):
    messages = command("hcs --alpha 0.5 --beta 0.44 --friction 0.01 --model hard_spheres")[2]
    assert "theta grows without end" in messages and "moments diverge" not in messages
