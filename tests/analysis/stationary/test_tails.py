import re

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import irmm_jax as irmm
from tests.oracles import REFERENCE


@pytest.mark.parametrize("augmented", [False, True])
def test_the_growth_rate_of_degree_four_is_minus_mu_min(augmented):
    points = np.random.default_rng(0).uniform([0, -1, 0], [1, 1, 2 / 3], (8, 3)).T
    gas = irmm.Gas(*points, augmented)
    np.testing.assert_allclose(irmm.growth_rate(gas, 4), -irmm.hcs(gas).mu_min, 0, 1e-10)


def test_degree_twelve_where_the_velocities_decouple():
    """At κ = 0 and β = 0 the velocities outlast the spins, and are those of smooth grains."""
    a = 0.75
    gain = quad(lambda x: (a * x) ** 12 + (1 - a * (2 - a) * x**2) ** 6, 0, 1)[0]
    assert irmm.growth_rate(irmm.Gas(0.5, 0, 0), 12) == pytest.approx(gain - 1 + 0.75, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("case", REFERENCE["thresholds"][3:])
def test_thresholds_and_the_exponent_on_them(case):
    result = np.asarray(irmm.thresholds(case["alpha"], case["kappa"], case["degree"]))
    expected = case["expected"] + [np.nan] * (5 - len(case["expected"]))
    np.testing.assert_allclose(result, expected, 0, 1e-8)
    on_them = irmm.Gas(case["alpha"], np.resize(case["expected"], 3), case["kappa"])
    np.testing.assert_allclose(irmm.tail_exponent(on_them).exponent, case["degree"], 0, 1e-7)


def test_exponents_and_statuses():
    gas = irmm.Gas([0.8, 0.6, 0, 0.5, 0.5, 1, 1, 0.99], [0, 0.5, -1, -1, -1 + 1e-12, 1, -1, 0.99])
    tail = irmm.tail_exponent(gas)
    expected = [case["expected"] for case in REFERENCE["tail_exponent"]]
    expected += [5.32937, 9.73299, 13 / 4, np.inf, np.inf, np.nan]
    np.testing.assert_allclose(tail.exponent, expected, 0, 1e-4)
    assert tail.status.tolist() == [0] * 7 + [irmm.Status.OUT_OF_RANGE]


def test_the_rough_method_reproduces_a_known_fractional_exponent():
    a = 0.85

    def balance(s):
        gain = quad(lambda x: (a * x) ** s + (1 - a * (2 - a) * x**2) ** (s / 2), 0, 1)[0]
        return gain - 1 + s * (1 - 0.7**2) / 12

    tail = irmm.tail_exponent(irmm.Gas([0.7, 0.7], [0, -1], 0))
    np.testing.assert_allclose(tail.exponent, brentq(balance, 3, 30), 0, 1e-4)


@pytest.mark.thorough
def test_the_exponent_is_differentiable():
    slope = jax.grad(lambda a: irmm.tail_exponent(irmm.Gas(a, 0)).exponent)(0.8)
    below, above = irmm.tail_exponent(irmm.Gas([0.7999, 0.8001], 0)).exponent
    assert slope == pytest.approx(float(above - below) / 2e-4, 1e-6)


def test_a_gradient_gives_lapack_one_matrix_at_a_time():
    """A batch waits for XLA's threads, and the process hangs once every one of them waits."""

    def total(alpha, beta):
        return irmm.growth_rate(irmm.Gas(alpha, beta), 4).sum()

    text = jax.jit(jax.grad(total, (0, 1))).lower(np.full(8, 0.8), np.full(8, 0.3)).as_text()
    shapes = re.findall(r"getrf.*: \(tensor<((?:\d+x)+)f", text)
    assert shapes
    assert all(shape.count("x") == 2 for shape in shapes)


@pytest.mark.parametrize("degree", [2, 5, 4.5, 22])
def test_bad_degrees(degree):
    with pytest.raises(ValueError, match="even number from 4 to 20"):
        irmm.thresholds(0.5, 0.4, degree)
