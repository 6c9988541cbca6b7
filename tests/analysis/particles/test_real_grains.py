"""Particles under forces, and hard spheres."""

import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles

pytestmark = pytest.mark.slow
GAS = irmm.Gas(0.8, 0.5)


def test_sheared_particles_in_a_bath_agree_with_the_moment_equations():
    driven = dict(
        shear=irmm.Schedule([1], [0.8, -0.3]), drag=irmm.Drag(0.1, 0.05), clock="physical"
    )
    problem = irmm.Gas(0.8, 0.5, augmented=True), irmm.State(theta=2, spin=0.4), [1, 2]
    driven["heating"] = irmm.Heating(0.3, 0.1)
    run, exact = irmm.simulate(*problem, 1e5, **driven), irmm.relax(*problem, **driven)
    for name in (*oracles.OUTPUTS, "pxx", "pyy", "pzz", "pxy"):
        assert np.all(
            abs(getattr(run, name) - getattr(exact, name)) < 4.5 * getattr(run.stderr, name)
        )
    for name, x in exact.final.anisotropy.items():
        assert run.final.anisotropy[name] == pytest.approx(float(x), abs=0.03)


def test_hard_spheres_against_reference_values_and_the_rates_of_a_maxwellian():
    (case,) = oracles.FLOWS["hard_spheres"]
    state = irmm.State(theta=[1, 0, 4])
    run = irmm.simulate(GAS, state, [0, 0.1, *case["times"]], 1e5, model="hard_spheres")
    for name, expected in case["expected"].items():
        error = np.hypot(case["stderr"][name], getattr(run.stderr, name)[0, 2:])
        assert np.all(abs(getattr(run, name)[0, 2:] - np.array(expected)) < 4 * error), name

    # Those of Goldshtein and Shapiro, for each collision of a grain.
    b, r = 0.75 * 0.4 / 1.4, 0.75 / 1.4
    trans, rot = (x[:, :2].mean(1) for x in (run.temp_trans, run.temp_rot))
    exchange = 4 / 3 * b * r
    rates = {
        "temp_trans": exchange * rot - ((1 - 0.8**2) / 3 + 4 / 3 * b * (1 - b)) * trans,
        "temp_rot": exchange * trans - 4 / 3 * r * (1 - r) * rot,
    }
    for name, rate in rates.items():
        np.testing.assert_allclose(np.diff(getattr(run, name)[:, :2])[:, 0] / 0.1, rate, 0.05, 0.02)
    assert run.theta[1, 0] == 0 and np.isnan(run.a02[1, 0]) and not run.status.any()


@pytest.mark.thorough
def test_elastic_hard_spheres_have_their_viscosity_and_frequency():
    """In these units Chapman and Enskog's is 1.016 × 5/4."""
    run = irmm.simulate(
        irmm.Gas(1, -1),
        irmm.State(),
        np.arange(6, 21),
        1e5,
        model="hard_spheres",
        shear=0.08,
        clock="physical",
    )
    assert np.mean(-run.pxy * run.temp_trans**0.5) / 0.08 == pytest.approx(1.27, 0.05)
    assert run.tau[0] == pytest.approx(6, 0.03)
