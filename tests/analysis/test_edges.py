"""Derivatives on every face, edge and corner of the domain, against one-sided differences."""

import jax
import numpy as np
import pytest

import irmm_jax as irmm

GAS = dict(alpha=[0, 0.7, 1], beta=[-1, 0.5, 0.9, 1], kappa=[0, 0.4, 2 / 3])
# With the augmenting drag and κ = 0, the two modes cool alike wherever |β| = α.
TIES = dict(alpha=[0, 0.3, 0.5, 1], beta=[-0.5, 0, 0.3, 1], kappa=[0, 0.4])
UPPER_ENDS = dict(alpha=1, beta=1, kappa=2 / 3, spin=1)
DRAGS, SLIDING = dict(drag_trans=[0, 0.1], drag_rot=[0, 0.1]), dict(friction=[0, 0.2])
HEATED = dict(theta=[0, 1.5], heat_trans=[0, 0.2], heat_rot=[0, 0.1])
MOVED, SPUN = dict(heat_trans=[0.2], heat_rot=[0, 0.1]), dict(heat_trans=[0], heat_rot=[0.1])
SPHERES, DISKS, TIMES = dict(model="hard_spheres"), dict(model="hard_disks"), dict(times=[1, 5])
AUGMENTED = dict(augmented=True)
HOT_AND_COLD = dict(temp_trans=2, second_temp_trans=0.2, second_theta=9)
SLOW, THOROUGH = pytest.mark.slow, pytest.mark.thorough


def case(name, grid, options=None, marks=()):
    return pytest.param(name, grid, options or {}, marks=marks, id=f"{name}-{'-'.join(grid)}")


@pytest.mark.parametrize(
    ("name", "grid", "options"),
    [
        case("hcs", GAS),
        case("hcs", GAS, AUGMENTED, SLOW),
        case("hcs", TIES, AUGMENTED, SLOW),
        case("hcs", GAS, SPHERES, THOROUGH),
        case("hcs", GAS | SLIDING, SPHERES, THOROUGH),
        case("beta0", dict(alpha=GAS["alpha"], kappa=GAS["kappa"]), marks=SLOW),
        case("beta0", dict(alpha=TIES["alpha"], kappa=TIES["kappa"]), AUGMENTED, THOROUGH),
        case("transport", GAS),
        case("transport", TIES, AUGMENTED, THOROUGH),
        case("stability", TIES, AUGMENTED, THOROUGH),
        case("tail", TIES, AUGMENTED, THOROUGH),
        case("shear", TIES, AUGMENTED, THOROUGH),
        case("settling", TIES | dict(kappa=[0], theta=[3]), AUGMENTED, THOROUGH),
        case("transport", GAS | SLIDING, SPHERES, THOROUGH),
        case("stability", GAS, marks=SLOW),
        case("stability", GAS, SPHERES, THOROUGH),
        case("shear", GAS, marks=SLOW),
        case("tail", GAS, marks=THOROUGH),
        case("steady", GAS | MOVED | DRAGS),
        case("steady", GAS | SPUN | DRAGS, marks=SLOW),
        case("steady", GAS | MOVED, dict(clock="physical"), THOROUGH),
        case("steady", GAS | MOVED, DISKS, THOROUGH),
        case("steady", GAS | SPUN, DISKS, THOROUGH),
        case("relax", GAS | dict(theta=[0, 1.5], spin=[0, 0.5, 1]), TIMES, SLOW),
        case("relax", GAS | HEATED | DRAGS, TIMES, THOROUGH),
        case("relax", GAS | HEATED, TIMES | dict(clock="physical", rtol=1e-12), THOROUGH),
        case("relax", GAS | dict(theta=[0, 1.5], shear=[0, 0.3]), TIMES, THOROUGH),
        case("relax", GAS | SLIDING, TIMES | SPHERES | dict(rtol=1e-12), THOROUGH),
        case("settling", GAS | dict(theta=[0, 3]), marks=THOROUGH),
        case("overshoot", GAS | dict(theta=[0, 3]), dict(watch="a20"), THOROUGH),
        case("crossing", GAS | dict(theta=[0, 0.1]), HOT_AND_COLD, THOROUGH),
    ],
)
def test_a_derivative_is_the_one_sided_one_or_nan(name, grid, options):
    values = irmm.scan(name, **grid, **options)
    slopes = irmm.sensitivity(name, list(grid), **grid, **options)
    confirmed = members = 0
    for parameter, points in grid.items():
        inwards = np.where(np.array(points) == UPPER_ENDS.get(parameter), -1, 1)
        quotients = []
        for step in 1e-4, 1e-7:
            moved = irmm.scan(name, **grid | {parameter: points + step * inwards}, **options)
            moved = moved.assign_coords({parameter: values[parameter]})
            quotients.append((moved - values) / values[parameter].copy(data=step * inwards))
        for output in (x for x in values if f"d_{x}_d_{parameter}" in slopes):
            slope = slopes[f"d_{output}_d_{parameter}"]
            is_given = np.isfinite(values[output]) & np.isfinite(slope)
            slack = 0.01 * abs(slope) + 3e-4 * (1 + abs(values[output]))
            # The longer step has less rounding error, and the shorter one less of the curvature.
            coarse, fine = (abs(x[output] - slope) < slack for x in quotients)
            is_wrong = is_given & ~(coarse | fine)
            assert not is_wrong.any(), slope.where(is_wrong).to_series().dropna()
            confirmed += int(is_given.sum())
            members += int(np.isfinite(values[output]).sum())
    assert confirmed > 0.8 * members


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "augmented"), [(GAS, False), (TIES, True)])
@pytest.mark.parametrize("name", ["growth_rate", pytest.param("thresholds", marks=THOROUGH)])
def test_so_is_that_of_a_growth_rate_or_a_threshold(name, grid, augmented):
    def compute(point):
        if name == "thresholds":
            return irmm.thresholds(point["alpha"], point["kappa"], augmented=augmented)
        return irmm.growth_rate(irmm.Gas(**point, augmented=augmented), 4)[..., None]

    axes = {x: np.array(grid[x], float) for x in grid if (name, x) != ("thresholds", "beta")}
    points = dict(zip(axes, np.meshgrid(*axes.values()), strict=True))
    for parameter, along in points.items():
        inwards = np.where(along == UPPER_ENDS[parameter], -1.0, 1.0)
        direction = {x: inwards * (x == parameter) for x in points}
        value, slope = jax.jvp(compute, (points,), (direction,))
        quotient = (compute(points | {parameter: along + 1e-6 * inwards}) - value) / 1e-6
        is_given = np.isfinite(value) & np.isfinite(slope)
        np.testing.assert_allclose(slope[is_given], quotient[is_given], 0.01, 1e-3)
        assert is_given.sum() > 0.8 * np.isfinite(value).sum()


def test_the_slopes_by_kappa_at_zero_are_numbers():
    def a02(kappa):
        return irmm.steady_state(irmm.Gas(0.8, 0.5, kappa), irmm.Heating(0.2)).a02

    def viscosity(kappa):
        return irmm.transport(irmm.Gas(0.7, 0.9, kappa)).viscosity

    for function in a02, viscosity:
        difference = (function(1e-8) - function(0.0)) / 1e-8
        assert jax.grad(function)(0.0) == pytest.approx(float(difference), 1e-4)


def test_the_lengths_at_kappa_zero_are_their_limits():
    at_zero, beside = irmm.stability(irmm.Gas(0.7, 0.9, [0, 1e-9])).vortex_length
    assert at_zero == pytest.approx(float(beside), 1e-6) and at_zero > 1


@pytest.mark.slow
def test_hard_grains_that_lose_nothing_have_no_steady_state():
    state = irmm.steady_state(irmm.Gas(1, 0.5, 0), irmm.Heating(0.2), model="hard_disks")
    assert state.status == irmm.Status.DIVERGENT and np.isnan(state.temp_trans)


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 60_000])  # the Jacobian of many is laid out by a kernel
def test_a_nan_in_one_direction_does_not_spread_to_another(members):
    def curves(alpha, trans, rot):
        gas, heating = irmm.Gas(alpha * np.ones(members), -0.9), irmm.Heating(trans, rot)
        return irmm.relax(gas, irmm.State(), [1.0, 10.0, 1000.0], heating=heating).a20

    alone = jax.jacfwd(curves)(0.3, 0.0, 0.0)
    assert np.isfinite(alone).all()
    for transform in (lambda f: f), jax.jit:
        along_alpha, along_heat, _ = transform(jax.jacfwd(curves, (0, 1, 2)))(0.3, 0.0, 0.0)
        np.testing.assert_allclose(along_alpha, alone, 1e-9)
        assert np.isnan(along_heat[:, -1]).all()
    np.testing.assert_allclose(jax.jvp(curves, (0.3, 0.0, 0.0), (1.0, 0.0, 0.0))[1], alone, 1e-9)


def test_a_nan_of_one_member_does_not_spread_to_the_gradient_of_another():
    def first(beta):
        return irmm.hcs(irmm.Gas(0.8, beta)).zeta[0]

    for transform in jax.grad, jax.jacfwd:
        rough, smooth = transform(first)(np.array([0.5, -1.0]))
        assert rough == pytest.approx(float(transform(first)(np.array([0.5]))[0])) and smooth == 0


@pytest.mark.slow
def test_a_gas_that_needs_no_shear_has_a_gradient():
    def a20(alpha):
        return irmm.steady_shear(irmm.Gas(alpha, 1.0)).a20

    assert jax.grad(a20)(1.0) == pytest.approx(float(a20(1.0) - a20(1 - 1e-7)) / 1e-7, 1e-5)
    assert np.isnan(jax.grad(lambda x: irmm.steady_shear(irmm.Gas(x, 1.0)).shear_rate)(1.0))


@pytest.mark.slow
def test_a_run_with_friction_has_a_slope_by_theta_before_any_grain_spins():
    def temp_rot(theta):
        gas, state = irmm.Gas(0.85, 0.45, friction=0.12), irmm.State(theta=theta)
        return irmm.relax(gas, state, [1.0], model="hard_spheres", clock="physical").temp_rot[0]

    difference = (temp_rot(1e-5) - temp_rot(0.0)) / 1e-5
    assert jax.jacfwd(temp_rot)(0.0) == pytest.approx(float(difference), 1e-4)
