import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.model.maxwell.coefficients import paper_table
from irmm_jax.model.maxwell.hierarchy import axial, general
from irmm_jax.model.states.moments import components_of
from tests import oracles


def random_gas(seed):
    """Parameters, and a few grains with no symmetry at all."""
    rng = np.random.default_rng(seed)
    v, w = rng.normal(size=(2, 7, 3))
    return rng.uniform([0, -1, 0.02], [1, 1, 2 / 3]), v - v.mean(0), w + 0.5


@pytest.mark.parametrize("seed", range(12))
def test_every_collisional_moment_follows_from_the_rule(seed):
    parameters, v, w = random_gas(seed)
    result = irmm.collisional_moments(irmm.Gas(*parameters), irmm.Moments.from_samples(v + 3, w))
    for name, expected in oracles.collisional_moments(*parameters, v, w).items():
        np.testing.assert_allclose(getattr(result, name), expected, 1e-11, 1e-11, err_msg=name)


def test_that_comparison_would_catch_an_error_in_any_of_the_sixty_coefficients():
    parameters, v, w = random_gas(0)
    table, public = paper_table(irmm.Gas(*parameters)), irmm.coefficients(irmm.Gas(*parameters))
    parts = components_of(irmm.Moments.from_samples(v, w))

    def rates(table):
        rows = general().rows.values()
        return np.array(
            [sum(k(table) * np.prod([parts[x] for x in m]) for m, k in row.items()) for row in rows]
        )

    assert len(public) == 60
    for name, value in public.items():
        assert value == pytest.approx(table[name], abs=1e-14)
        assert abs(rates(table | {name: table[name] + 1e-6}) - rates(table)).max() > 1e-9, name


def test_the_four_misprinted_coefficients():
    c = irmm.coefficients(irmm.Gas(0.73, 0.31, 0.37))
    np.testing.assert_allclose(
        [c.chi_40_40_1, c.chi_40_40_2, c.chi_40_40_3, c.chi_04_04_4],
        [0.6331054654, -0.2896621666, 0.0519884981, 0.3997432781],
        atol=1e-10,
    )


def test_the_augmented_model_adds_a_drag_on_each_power_of_the_velocity():
    parameters, v, w = random_gas(1)
    result = irmm.collisional_moments(irmm.Gas(*parameters, True), irmm.Moments.from_samples(v, w))
    gamma, step = (1 - parameters[0] ** 2) / 12, 1e-20j
    for name, rate in oracles.collisional_moments(*parameters, v, w).items():
        drag = oracles.tensors(v * (1 - gamma * step), w + 0j)[name].mean(0).imag / 1e-20
        np.testing.assert_allclose(getattr(result, name), rate + drag, 1e-11, 1e-11, err_msg=name)


def test_collide_is_the_rule_and_conserves_momentum():
    rng = np.random.default_rng(0)
    (alpha, beta, kappa), _, _ = random_gas(2)
    v1, w1, v2, w2, n = rng.normal(size=(5, 20, 3))
    n /= np.linalg.norm(n, axis=1, keepdims=True)
    after = irmm.collide(irmm.Gas(alpha, beta, kappa), v1, w1, v2, w2, n)
    first = oracles.first_grain_after(alpha, beta, kappa, v1, w1, v2, w2, n)
    second = oracles.first_grain_after(alpha, beta, kappa, v2, w2, v1, w1, -n)
    np.testing.assert_allclose(after, [*first, *second], atol=1e-13)
    np.testing.assert_allclose(after[0] + after[2], v1 + v2, atol=1e-13)


def test_gaussian_moments_are_those_of_a_quadrature_rule():
    rng = np.random.default_rng(3)
    root, mean = rng.normal(size=(6, 6)), rng.normal(size=3)
    nodes = (
        np.stack(np.meshgrid(*[[-(3**0.5), 0, 0, 0, 0, 3**0.5]] * 6), -1).reshape(-1, 6) @ root.T
    )
    expected = irmm.Moments.from_samples(nodes[:, :3], nodes[:, 3:] + mean)
    result = irmm.Moments.gaussian(root @ root.T, mean)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-9), result, expected)


def test_the_sizes_of_the_closed_systems():
    assert len(general().rows) == 46
    assert (len(axial().rows), sum(map(len, axial().rows.values()))) == (12, 80)


def test_coefficients_are_finite_at_kappa_zero_and_nan_for_a_traced_bad_gas():
    assert np.isfinite(list(irmm.coefficients(irmm.Gas(0.5, 0.5, 0)).values())).all()
    result = jax.jit(lambda a: irmm.coefficients(irmm.Gas(a, 0.5)).chi_20_20)(np.array([0.5, 2]))
    assert np.isnan(result).tolist() == [False, True]
