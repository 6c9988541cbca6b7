"""Functions of time with jumps, kinks and narrow features."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import quad

import irmm_jax as irmm
from tests import oracles
from tests.solvers.stepped.protocols import Protocol
from tests.solvers.stepped.typed_protocols import BOUNDS
from tests.solvers.stepped.typed_protocols import Protocol as TypedProtocol

GAS, STATE = irmm.Gas(0.8, 0.5), irmm.State()


def heated(rate, end=10.0, gas=GAS, **options):
    return irmm.relax(gas, STATE, jnp.array([end]), heating=irmm.Heating(rate), **options)


def last(*arguments, **options):
    return heated(*arguments, **options).temp_trans[..., 0]


def heat(rate, end=10.0, **options):
    """Elastic smooth grains keep all their heat, so this is the integral of the rate."""
    return last(rate, end, irmm.Gas(1, -1), **options) - 1


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.thorough) for n in range(3, 40))]
)
def test_random_protocols_against_scipy_with_break_points(seed):
    assert Protocol(seed, 3).errors().max() < 1e-6


@pytest.mark.slow
def test_a_random_protocol_through_xla():
    assert Protocol(1, 2).errors(backend="xla").max() < 1e-6


def test_all_outputs_of_a_square_wave_against_the_collision_rule():
    heating = irmm.Heating(lambda t: jnp.where(t % 2 < 0.5, 1.0, 0.0), 0.05)
    run = irmm.relax(GAS, irmm.State(1, 2, 0.3), [4.0], heating=heating, clock="physical")
    moments = oracles.maxwellian(0.4, 2, 0.3)
    for span, rate in [(0.5, 1), (1.5, 0)] * 2:
        rates = dict(heating=lambda _, rate=rate: (rate, 0.05), physical=True)
        moments = oracles.relax(0.8, 0.5, 0.4, moments, [span], **rates)[:, 0]
    assert oracles.error(run, oracles.observe(0.4, moments)) < 1e-6


def test_no_member_misses_its_pulse():
    on = np.random.default_rng(0).uniform(20, 40, 200)
    pulses = last(lambda t: jnp.where((t > on) & (t < on + 1e-6), 1e6, 0.0), 45.0)
    np.testing.assert_allclose(
        pulses, last(irmm.Schedule([on, on + 1e-6], [0, 1e6, 0]), 45.0), 1e-7
    )


@pytest.mark.parametrize(
    "time",
    [
        lambda t: 60 * (t / 60),
        lambda t: t % 50,
        lambda t: jnp.clip(t, 0, 50),
        lambda t: (t**2) ** 0.5,
    ],
    ids=["unit", "remainder", "clip", "not affine"],
)
def test_no_point_of_a_table_is_skipped(time):
    knots, values = np.array([0, 40, 40.05, 40.1, 50]), np.array([0.1, 0.1, 20, 0.1, 0.1])
    area = heat(lambda t: jnp.interp(time(t), knots, values), 42.0)
    assert area == pytest.approx(4.2 + 19.9 * 0.05, 1e-8)


# Each is 1 before the time x and 0 afterwards.
STEPS = {
    "heaviside": lambda t, x: jnp.heaviside(x - t, 0.5),
    "sign": lambda t, x: (1 - jnp.sign(t - x)) / 2,
    "cond": lambda t, x: lax.cond(t < x, lambda: 1.0, lambda: 0.0),
    "piecewise": lambda t, x: jnp.piecewise(t, [t < x], [1.0, 0.0]),
    "searchsorted": lambda t, x: 1.0 - jnp.searchsorted(jnp.array([x, 99]), t),
    "index": lambda t, x: jnp.array([1.0, 0, 0, 0])[(t / x).astype(int)],
    "floor division": lambda t, x: 1.0 * (t // x == 0),
    "round": lambda t, x: 1.0 * (jnp.round(t / (2 * x)) < 1),
    "exponential": lambda t, x: 1.0 * (jnp.exp(-t / x) > np.exp(-1)),
    "pole": lambda t, x: 1.0 * (1 / (x - t) > 0),
    "relu": lambda t, x: 1.0 * (jax.nn.relu(t - x) == 0),
    "root": lambda t, x: 1.0 * jnp.isnan(jnp.where(t > x, 0.0, jnp.nan)),
}


@pytest.mark.parametrize("name", STEPS)
def test_every_way_to_write_a_step_has_its_derivative(name):
    area, slope = jax.value_and_grad(lambda x: heat(lambda t: t * STEPS[name](t, x)))(3.7)
    np.testing.assert_allclose([area, slope], [3.7**2 / 2, 3.7], 1e-8)


def test_second_derivatives_in_switch_times_output_times_and_start_are_those_of_a_schedule():
    def by_function(x):
        def rate(t):
            return jnp.where(t < x[0], 0.5, 0.1) + 0.3 * (t**2 > x[1] ** 2)

        return last(rate, x[2], start=x[3])

    def by_schedule(x):
        return last(irmm.Schedule([x[0], x[1]], [0.5, 0.1, 0.4]), x[2], start=x[3])

    point = np.array([3.0, 5.0, 7.0, 1.0])
    np.testing.assert_allclose(
        *(jax.hessian(f)(point) for f in (by_function, by_schedule)), 1e-6, 1e-9
    )


def test_the_start_of_a_run_under_a_ramp():
    slope = jax.grad(lambda x: heat(lambda t: jnp.clip(t / 4, 0, 1), start=x))(1.0)
    assert slope == pytest.approx(-1 / 4, 1e-9)


def test_a_kink_has_a_second_derivative():
    curvature = jax.hessian(lambda x: heat(lambda t: 0.1 * jnp.maximum(t - x, 0)))(5.0)
    assert curvature == pytest.approx(0.1, 1e-8)


def test_switches_that_coincide_keep_their_own_derivatives():
    slopes = jax.grad(
        lambda x: heat(lambda t: 1.0 * (t < x[0]) + 2.0 * (t > x[1]) + (t % x[2] < 0.5))
    )
    np.testing.assert_allclose(slopes(np.array([4.5, 4.5, 4.5])), [1, -2, 0], atol=1e-9)


def test_the_period_of_a_sawtooth():
    slope = jax.grad(lambda period: heat(lambda t: t % period))(3.0)
    assert slope == pytest.approx(3 * 3 - 3 * 1, 1e-9)  # of 3P²/2 + (10 - 3P)²/2


@pytest.mark.parametrize(("x64", "on"), [(True, 110), (True, 400), (False, 50)])
def test_heating_may_begin_when_the_gas_is_cold(x64, on):
    with jax.enable_x64(x64):
        step, ramp = lambda t: 0.2 * (t > on), lambda t: 0.2 * jnp.maximum(t - on, 0)
        expected = last(irmm.Schedule([on], [0, 0.2]), on + 5.0)
        assert last(step, on + 5.0) == pytest.approx(float(expected), 1e-7 if x64 else 1e-3)
        assert heated(ramp, on + 5.0).status == 0


@pytest.mark.parametrize("shape", [lambda t: t, jnp.sqrt, lambda t: jnp.sqrt(t * (5 - t))])
def test_a_function_is_never_read_outside_the_run(shape):
    assert heat(lambda t: shape(t - 5), start=5.0) == pytest.approx(quad(shape, 0, 5)[0], 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_protocols_with_round_numbers_against_quadrature(seed):
    for is_double, errors in TypedProtocol(seed, members=8).errors().items():
        assert (errors < BOUNDS[is_double]).all()


@pytest.mark.parametrize(
    ("rate", "times", "expected"),
    [
        (lambda t: jnp.where(jnp.cos(10 * jnp.pi * t) > 0, 1.0, 0.0), [100], 50),
        (lambda t: 0.1 * jnp.floor(t), [10], 4.5),
        (lambda t: jnp.abs(jnp.sin(jnp.pi * t)), [1, 2, 3], 2 / np.pi),
        (lambda t: 1 / (1 + jnp.floor(jnp.log2(1 + t))), [7], 1 + 2 / 2 + 4 / 3),
        (lambda t: jnp.where(t % jnp.inf < 1, 1.0, 0.0), [3], 1),
        (lambda t: 1e9 * (jnp.abs(jnp.sin(t / 1000) - 0.5) < 1e-12), [1000], 2 / 0.75**0.5),
    ],
    ids=["crests", "from zero", "times on zeros", "edge at the start", "one period", "brief"],
)
def test_switches_that_samples_would_miss(rate, times, expected):
    run = irmm.relax(irmm.Gas(1, -1), STATE, times, heating=irmm.Heating(rate))
    assert run.temp_trans[0] - 1 == pytest.approx(expected, 1e-3 if times == [1000] else 1e-8)


def test_a_later_output_time_changes_nothing():
    heating = irmm.Heating(lambda t: 0.05 + jnp.minimum(2 * jnp.exp(-(((t - 9) / 0.5) ** 2)), 1))
    short, long = (irmm.relax(GAS, STATE, x, heating=heating) for x in ([11], [11, 1e3]))
    assert long.temp_trans[0] == pytest.approx(float(short.temp_trans[0]), 1e-10)


@pytest.mark.parametrize("width", [1e-3, 1e-6])
def test_a_bump_of_any_width_is_seen(width):
    gaussian = heat(lambda t: jnp.exp(-(((t - 700) / width) ** 2)) / width, 1000.0)
    lorentzian = heat(lambda t: width / ((t - 700) ** 2 + width**2), 1000.0)
    assert gaussian == pytest.approx(np.pi**0.5, 1e-6)
    assert lorentzian == pytest.approx(np.arctan(300 / width) + np.arctan(700 / width), 1e-6)


def test_a_smooth_bump_is_seen_wherever_it_lies():
    middle = np.random.default_rng(0).uniform(5, 95, 100)
    areas = heat(lambda t: jnp.exp(-(((t - middle) / 0.02) ** 2)), 100.0)
    np.testing.assert_allclose(areas, 0.02 * np.pi**0.5, 1e-6)


@pytest.mark.parametrize(
    ("rate", "slope"),
    [
        (lambda t, x: jnp.sqrt(t / x), -(10**1.5) / 3 / 5**1.5),
        (lambda t, x: x + 1 / (1 + jnp.exp(-200 * (t - x))), 9),
        (lambda t, x: jnp.where(t > x, jnp.sqrt(t - x), 0.0), -(5**0.5)),
        (lambda t, x: t + lax.stop_gradient(x * t) * (t < x), 25),
    ],
    ids=["root at zero", "overflow", "root at a switch", "stop_gradient"],
)
def test_derivatives_where_the_chain_rule_is_singular(rate, slope):
    assert jax.grad(lambda x: heat(lambda t: rate(t, x)))(5.0) == pytest.approx(slope, 1e-6)


def test_the_value_stays_where_a_derivative_does_not_exist():
    value, slope = jax.value_and_grad(lambda x: heat(lambda t: 1 + jnp.sqrt(x * t)))(0.0)
    assert value == pytest.approx(10, 1e-8) and not np.isfinite(slope)


@pytest.mark.parametrize(
    "rate", [lambda t: 1.0 * (t % 1e-9 < 5e-10), lambda t: 1.0 * (jnp.sin(1 / (5 - t)) > 0)]
)
def test_endless_switching_reaches_the_step_limit(rate):
    assert heated(rate).status == irmm.Status.STEP_LIMIT


def test_a_cosine_reaches_its_extremes_and_no_more():
    assert last(lambda t: 0.2 * (1 - jnp.cos(t))) == pytest.approx(1.1463972, 1e-6)
    assert heat(lambda t: 1.0 * (jnp.cos(0 * jnp.sin(t)) == 1) + (jnp.cos(t) > 1)) == pytest.approx(
        10
    )


STAIRS = {
    "power of 2": (lambda t: (2.0 ** jnp.floor(t / 2)).astype(int), "llvm"),
    "parity of a square": (lambda t: jnp.floor(t) ** 2.0 % 2, "llvm"),
    "log2": (lambda t: jnp.floor(jnp.log2(1 + jnp.floor(t))), "xla"),
    "hash": (lambda t: (t.astype(jnp.int32) * 1103515245 + 12345) % 1000 / 1000, "xla"),
}


@pytest.mark.parametrize(
    "name",
    [*list(STAIRS)[:2], *(pytest.param(x, marks=pytest.mark.slow) for x in list(STAIRS)[2:])],
)
def test_a_staircase_has_the_values_that_jax_gives_it(name):
    rate, backend = STAIRS[name]
    run = heated(rate, gas=irmm.Gas(1, -1))
    assert run.backend == backend
    assert run.temp_trans[0] - 1 == pytest.approx(sum(rate(jnp.array(k + 0.5)) for k in range(10)))


def test_an_integer_that_outgrows_its_type_is_not_passed_over():
    assert heated(lambda t: (1000 * t).astype(jnp.int32) ** 3 % 2).status == irmm.Status.NOT_FINITE


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_switch_outside_what_only_jax_can_run_is_located():
    slope = jax.grad(lambda x: heat(lambda t: jnp.where(t < x, lax.erf(t), 0.0)))(0.5)
    assert slope == pytest.approx(float(lax.erf(0.5)), 1e-7)


def test_a_derivative_that_could_ignore_a_hidden_switch_warns():
    def jump(x):
        return heat(lambda t: 1.0 * (lax.erf(t - x) > 0))

    def kink(x):
        return heat(lambda t: jnp.abs(lax.erf(t - x)))

    with pytest.warns(UserWarning, match="may have a jump"):
        jax.eval_shape(jax.grad(jump), 5.0)
    with pytest.warns(UserWarning, match="may have a kink"):
        jax.eval_shape(jax.hessian(kink), 5.0)
