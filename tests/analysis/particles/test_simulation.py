import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.analysis.particles.replicas import Replica
from tests.oracles import OUTPUTS

GAS, STATE, TIMES, COUNT = irmm.Gas(0.8, 0.5), irmm.State(spin=0.5), [0, 1, 3], 200_000


def deviations(simulated, exact):
    """In standard errors."""
    gaps = [
        (getattr(simulated, x) - getattr(exact, x)) / getattr(simulated.stderr, x) for x in OUTPUTS
    ]
    return abs(np.array(gaps))


def test_particles_agree_with_the_exact_equations_and_reject_the_printed_ones():
    run = irmm.simulate(GAS, STATE, TIMES, COUNT)
    assert deviations(run, irmm.relax(GAS, STATE, TIMES)).max() < 4
    assert deviations(run, irmm.relax(GAS, STATE, TIMES, equations="printed")).max() > 8
    assert run.particles.velocity.shape == (COUNT, 3)
    assert np.mean(run.particles.spin**2) == pytest.approx(float(run.temp_rot[-1]))
    for name, value in irmm.relax(GAS, STATE, TIMES).final.anisotropy.items():
        assert run.final.anisotropy[name] == pytest.approx(float(value), abs=0.015), name


@pytest.mark.slow
def test_seeds_repeat_and_the_errors_match_the_scatter_between_them():
    run = irmm.simulate(GAS, STATE, TIMES, 4096, seed=np.r_[0, :60])
    np.testing.assert_array_equal(run.a20[0], run.a20[1])
    for name in ("temp_trans", "theta", "a20", "a00"):
        ratio = np.std(getattr(run, name)[1:, -1]) / np.mean(getattr(run.stderr, name)[1:, -1])
        assert 0.7 < ratio < 1.4, name


@pytest.mark.slow
def test_heating_drag_and_the_physical_clock():
    gas = irmm.Gas(0.6, 0, augmented=True)
    options = dict(heating=irmm.Heating(irmm.Schedule([0.7], [1, 0.1]), 0.3), clock="physical")
    run = irmm.simulate(gas, STATE, TIMES, COUNT, **options)
    exact = irmm.relax(gas, STATE, TIMES, **options)
    assert deviations(run, exact).max() < 4
    np.testing.assert_allclose(run.tau, exact.tau, 5e-3)


@pytest.mark.slow
def test_a_users_particles_keep_their_order_and_relax_as_their_moments_do():
    rng = np.random.default_rng(0)
    velocity = np.sort(rng.uniform(-1, 1, (50_003, 3)) * [2, 1, 1], axis=0)[:, ::-1]
    spin = rng.uniform(0, 1, (50_003, 3))
    run = irmm.simulate(irmm.Gas(0.8, [0.5, -1]), irmm.Particles(velocity, spin), TIMES)
    np.testing.assert_array_equal(run.particles.spin[1], spin)  # smooth grains keep their spins
    start = irmm.Moments.from_samples(velocity, 2 * spin / np.sqrt(0.4))
    exact = irmm.relax(GAS, start, TIMES, heating=irmm.Heating())
    assert deviations(run, exact)[:, 0].max() < 4


@pytest.mark.thorough
def test_a_float32_clock_too_coarse_for_the_steps_gives_a_status():
    """Once the gas is heated its steps shrink, to below the spacing of the floats at t = 10⁶."""
    heating = irmm.Heating(irmm.Schedule([1e6], [0, 1]))
    with jax.enable_x64(False):
        run = irmm.simulate(GAS, STATE, [1, 2e6], 256, heating=heating, clock="physical")
    assert run.status == irmm.Status.NOT_FINITE
    assert np.isnan(run.temp_trans).tolist() == [False, True]


def test_the_bias_of_the_step_is_below_the_error_at_a_million_particles():
    """On average a step is one of Euler's method. The spin, which decays fastest, suffers most."""
    kernel = Replica(10**6, physical=False, keep=False, hard=False, sheared=False, dimensions=3)
    step, rate = 2 * kernel.pairs / kernel.counts[0], 4 / 3  # that of Ω at β = 1, κ = 0
    tau = np.linspace(0.1, 5, 50)
    bias = abs((1 - step * rate) ** (tau / step) - np.exp(-rate * tau))
    error = np.sqrt((1 - np.exp(-2 * rate * tau)) / 3 / 10**6)  # of Ω, from X = 1
    assert np.all(bias < error)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(state=irmm.State(a20=0.1)), "a20 = 0.1 .* only a spinning Maxwellian"),
        (dict(state=irmm.State(spin=0.5, a02=0)), "a02 = 0.0 .* only a spinning Maxwellian"),
        (dict(particles=10), "at least 256"),
        (dict(seed=-1), "seed = -1"),
        (dict(state=irmm.Particles(np.ones((300, 3)), np.ones((299, 3)))), "one shape"),
    ],
)
def test_what_cannot_be_sampled_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        irmm.simulate(**dict(gas=GAS, state=STATE, times=TIMES) | arguments)


@pytest.mark.slow
def test_a_derivative_is_that_of_relax_unless_it_changes_which_grains_collide():
    def slopes(solve, **options):
        def final_temperature(x):
            gas, heating = irmm.Gas(x["alpha"], 0.5), irmm.Heating(x["heat"])
            state = irmm.State(theta=x["theta"])
            return solve(gas, state, [x["time"]], heating=heating, **options).temp_trans[0]

        return jax.grad(final_temperature)(dict(alpha=0.8, heat=0.2, theta=2.0, time=4.0))

    exact, simulated = slopes(irmm.relax), slopes(irmm.simulate, particles=32_768)
    for name in "alpha", "heat", "theta":
        assert simulated[name] == pytest.approx(float(exact[name]), 0.05)
    assert np.isnan(simulated["time"])


@pytest.mark.thorough
@pytest.mark.parametrize("options", [dict(clock="physical"), dict(model="hard_spheres")])
def test_a_derivative_is_nan_if_the_speeds_decide_the_collisions(options):
    def temperatures(alpha):
        return irmm.simulate(irmm.Gas(alpha, 0.5), irmm.State(), [0, 2], 1024, **options).temp_trans

    at_start, later = jax.jacfwd(temperatures)(0.8)
    assert at_start == 0 and np.isnan(later)
