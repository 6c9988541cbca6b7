from decimal import Decimal, getcontext

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles


def test_maxwell_production_rates_follow_from_the_rule():
    v, w = np.random.default_rng(0).normal(size=(2, 9, 3))
    v, w, kappa = v - v.mean(0), w + 1, 0.3
    rate, v2, w2 = (
        oracles.collisional_moments(0.7, 0.2, kappa, v, w),
        (v**2).sum(1).mean(),
        (w**2).sum(1).mean(),
    )
    state = irmm.State(theta=kappa * w2 / (4 * v2), spin=(w.mean(0) ** 2).sum() / w2)
    trans, rot = rate["vv"].trace(), rate["ww"].trace()
    expected = (
        rate["w"][0] / w[:, 0].mean(),
        trans / v2,
        rot / w2,
        (4 * trans + kappa * rot) / (4 * v2 + kappa * w2),
    )
    np.testing.assert_allclose(
        irmm.production_rates(irmm.Gas(0.7, 0.2, kappa), state), -np.array(expected)
    )


def test_hard_sphere_rates_are_the_papers_and_the_mapping_reproduces_them():
    alpha, beta, k, theta, x = 0.85, -0.3, 0.4, 2.5, 0.2
    a, b = (1 + alpha) / 2, (1 + beta) / 2 * k / (1 + k)
    expected = [
        5 / 3 * b / k,
        5 / 3 * (a * (1 - a) + b * (1 - b) - b**2 / k * theta * (1 + x)),
        5 / 3 * b / k * ((1 - b / k) * (1 + x) - b / theta),
        5
        / 12
        / (1 + theta)
        * (1 - alpha**2 + (1 - beta**2) / (1 + k) * theta * (k / theta + 1 + x)),
    ]
    state = irmm.State(theta=theta, spin=x)
    np.testing.assert_allclose(
        irmm.production_rates(irmm.Gas(alpha, beta), state, "hard_spheres"), expected
    )
    mapped = irmm.production_rates(irmm.Gas(irmm.maxwell_alpha(alpha), beta), state)
    nu_hs = 16 / 5 * 2 * 3**2 * np.sqrt(np.pi * 5 / 7)
    ratio = irmm.collision_frequency(2, 3, 5, 7, match="roughness") / nu_hs
    np.testing.assert_allclose(ratio * np.array(mapped), expected)


@pytest.mark.parametrize("beta", [-1, 1])
def test_the_other_frequency_matches_the_cooling_rate_at_both_ends(beta):
    gas, state = irmm.Gas(0.7, beta), irmm.State(theta=2)
    ratio = irmm.collision_frequency(1, 1, 1 / np.pi, match="inelasticity") / (16 / 5)
    hard = irmm.production_rates(gas, state, "hard_spheres").zeta
    assert ratio * irmm.production_rates(gas, state).zeta == pytest.approx(hard)


def test_the_papers_examples_of_the_mapping():
    np.testing.assert_allclose(
        irmm.hard_sphere_alpha([0.4, 0.6, 0.8, 1]), [0.76, 0.82, 0.91, 1], 0, 5e-3
    )
    with pytest.raises(ValueError, match=r"alpha_hs = 0\.5"):
        irmm.maxwell_alpha(0.5)


@pytest.mark.parametrize(("model", "c"), [("maxwell", 1), ("hard_spheres", 2)])
def test_theta_keeps_its_digits_near_the_singular_limits(model, c):
    getcontext().prec = 120
    grid = np.meshgrid([0.3, 0.999, 1], [-1 + 1e-15, -1 + 1e-7, 0.1, 1], [1e-30, 1e-9, 0.4])
    points = np.reshape(grid, (3, -1))
    expected = []
    for a, b, k in (map(Decimal, point) for point in points.T):
        h = (
            (1 + k)
            / (2 * k * (1 + b))
            * (c * (1 + k) / 2 * (1 - a**2) / (1 + b) - (1 - k) * (1 - b))
        )
        expected.append(float(h + (1 + h**2).sqrt()))
    np.testing.assert_allclose(irmm.temperature_ratio(irmm.Gas(*points), model), expected, 1e-12)


def test_a_bad_traced_member_does_not_spoil_a_shared_gradient():
    def total(alpha, beta):
        return jax.numpy.nansum(irmm.temperature_ratio(irmm.Gas(alpha, beta)))

    slope = jax.jit(jax.grad(total))
    assert slope(0.8, np.array([0.5, np.nan, -1])) == pytest.approx(slope(0.8, np.full(3, 0.5)) / 3)
