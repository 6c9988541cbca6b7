"""Rates that become infinite. Elastic grains keep all their heat, which gives the integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import irmm_jax as irmm

NOT_FINITE, SUCCESS = irmm.Status.NOT_FINITE, irmm.Status.SUCCESS
SLOW = pytest.mark.slow
BOTH_PRECISIONS = pytest.mark.parametrize("x64", [True, pytest.param(False, marks=SLOW)])


def heat(rate, times, **options):
    run = irmm.relax(irmm.Gas(1, 1), irmm.State(), times, heating=irmm.Heating(rate), **options)
    return run.temp_trans + run.temp_rot - 2, run.status


@BOTH_PRECISIONS
def test_a_pole_gives_its_integral_or_ends_the_run(x64):
    # At the start, at a switch, at an output time, and beyond the run.
    place, power = np.array([0, 0.7, 1.5, 3])[:, None], np.array([0.25, 0.5, 0.9, 1, 1.5])
    times = np.array([0, 0.5, 1.5, 2])
    with jax.enable_x64(x64):
        gained, status = map(np.asarray, heat(lambda t: 0.1 / abs(t - place) ** power, times))
    for i, j in np.ndindex(status.shape):
        is_lost = (times >= place[i]) & (times > 0) & (power[j] > 0.5)
        assert status[i, j] == (NOT_FINITE if is_lost.any() else SUCCESS), (i, j)
        assert np.isnan(gained[i, j]).tolist() == is_lost.tolist(), (i, j)
        if power[j] <= 0.5:
            primitive = np.sign(times - place[i]) * abs(times - place[i]) ** (1 - power[j])
            integral = 0.1 * (primitive - primitive[0]) / (1 - power[j])
            np.testing.assert_allclose(gained[i, j], integral, 1e-6 if x64 else 2e-3)


@SLOW
@pytest.mark.parametrize(
    "rate",
    [
        lambda t: jnp.where(t > 1, 1e-3 / (t - 1), 0.0),
        lambda t: 0.2 + abs(jnp.tan(t)),
        lambda t: abs(1 - t) ** -1,
        lambda t: jnp.exp(-jnp.log(abs(1 - t))),
        lambda t: 1e-3 * lax.rsqrt((1.1 - t) ** 2),
        pytest.param(lambda t: lax.erf(t + 1) / abs(1 - t), marks=pytest.mark.thorough),
    ],
)
def test_a_pole_is_found_however_it_is_written(rate):
    gained, status = heat(rate, [0.5, 2])
    assert status == NOT_FINITE and np.isnan(gained).tolist() == [False, True]


@SLOW
def test_a_pole_spoils_no_earlier_output_or_event():
    def rate(t):
        return 1 / abs(1.5 - t)

    times = np.linspace(0, 2, 200)  # so many that steps pass them
    gained, status = heat(rate, times)
    assert status == NOT_FINITE and np.isnan(gained[times > 1.5]).all()
    np.testing.assert_allclose(gained[times < 1.5], -np.log(1 - times[times < 1.5] / 1.5), 1e-5)
    slope = jax.grad(lambda x: heat(lambda t: x * rate(t), [1, 2])[0][0])(1.0)
    assert slope == pytest.approx(np.log(3), 1e-6)

    states = irmm.State(temp_trans=2, theta=0.1), irmm.State(temp_trans=0.2, theta=9)
    heating = irmm.Heating(lambda t: 0.01 * rate(t / 2))
    event = irmm.crossing_time(irmm.Gas(0.5, 0.9), *states, heating=heating, horizon=[2.9, 4])
    assert event.time[0] == pytest.approx(float(event.time[1]), 1e-6) and event.time[0] < 2


@BOTH_PRECISIONS
def test_the_steep_flank_of_a_pulse_is_no_pole(x64):
    widths = np.array([1e-3, 1e-2, 0.1])
    times = np.sort(np.r_[50 + np.outer(widths, [-8, -5, -2, 0, 3, 6]).ravel(), 60])

    def rate(t):
        return jnp.exp(-(((t - 50) / widths) ** 2)) / (widths * np.pi**0.5) * (60 / (10 + t))

    with jax.enable_x64(x64):
        gained, status = heat(rate, np.unique(times))
        assert not status.any()
        np.testing.assert_allclose(gained[:, -1], 1, 5e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("backend", ["xla", "pallas"])
def test_every_back_end_finds_a_pole(backend):
    power = np.array([0.5, 1])
    gained, status = heat(lambda t: abs(1 - t) ** -power, [2], backend=backend)
    assert status.tolist() == [SUCCESS, NOT_FINITE] and gained[0] == pytest.approx(4, 1e-6)
