from itertools import product

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles
from tests.oracles import REFERENCE, error, outputs

ACCURACY = {"propagator": 1e-9, "diffrax": 1e-6}
TIMES = np.array([0.5, 2, 10])
GAS = irmm.Gas(0.8, 0.5)
both_engines = pytest.mark.parametrize("method", ACCURACY)


@both_engines
@pytest.mark.parametrize("case", REFERENCE["relax"])
def test_reference_values(case, method):
    gas = irmm.Gas(**case["gas"], augmented=case.get("augmented", False))
    run = irmm.relax(gas, irmm.State(**case["state"]), case["times"], method)
    assert (run.method, run.status) == (method, 0)
    assert error(run, case["expected"]) < ACCURACY[method]


@both_engines
@pytest.mark.parametrize("times", [[0, 3.3, 6.6], [1e-4, 0.37, 7.9]], ids=["even", "uneven"])
def test_random_members_against_the_collision_rule(method, times):
    points = np.random.default_rng(1).uniform([0, -1, 0.05, 0.1, 0], [1, 1, 2 / 3, 5, 1], (3, 5))
    run = irmm.relax(irmm.Gas(*points.T[:3]), irmm.State(1, *points.T[3:]), times, method)
    for k, (alpha, beta, kappa, theta, spin) in enumerate(points):
        moments = oracles.relax(alpha, beta, kappa, oracles.maxwellian(kappa, theta, spin), times)
        expected = oracles.observe(kappa, moments)
        assert error(outputs(run, k), expected) < ACCURACY[method]


@pytest.mark.parametrize("times", [[1e-6, 0.3, 50], [0, 20, 40]], ids=["uneven", "even"])
def test_the_engines_agree_on_the_edges_of_the_domain(times):
    betas = [-1, -1 + 1e-9, -1 + 1e-4, -0.48608894182, 0, 0.9, 1]
    edges = product(
        [0, 0.4, 0.9, 1], betas, [0, 1e-9, 0.4, 2 / 3], np.geomspace(1e-6, 1e6, 13), [0, 0.5, 1]
    )
    points = np.array(list(edges)).T
    problem = irmm.Gas(*points[:3]), irmm.State(1, *points[3:]), times
    exact, stepped = irmm.relax(*problem), irmm.relax(*problem, "diffrax")
    assert not np.any(exact.status) and not np.any(stepped.status)
    assert error(stepped, outputs(exact)) < 1e-6
    few = irmm.relax(irmm.Gas(*points[:3, ::99]), irmm.State(1, *points[3:, ::99]), times)
    assert error(few, outputs(exact, np.s_[::99])) < 1e-9


@both_engines
def test_long_after_the_temperatures_underflow(method):
    gas = irmm.Gas([0.8, 0.4, 1, 0.5, 0.5], [0.5, 0, 1, -1, 0], [0.4, 0.4, 0.4, 0.4, 0])
    run = irmm.relax(gas, irmm.State(theta=3, spin=0.5), [0, 5e3, 1e4], method)
    for k in range(2):
        for name, expected in REFERENCE["hcs"][k]["expected"].items():
            if name != "mu_min":
                assert getattr(run, name)[k, -1] == pytest.approx(expected, ACCURACY[method])
    assert run.temp_trans[0, -1] == 0
    conserved = dict(temp_trans=2, theta=1, spin=0, a20=0, a02=0, a11=0, a00=0)
    assert error(outputs(run, np.s_[2, -1]), conserved) < ACCURACY[method]
    # Where the modes decouple, θ leaves the floats but the velocities are those of smooth grains.
    np.testing.assert_allclose(run.a20[3:, -1], 6 * 0.25 / (5 + 3 - 0.75), ACCURACY[method])
    np.testing.assert_allclose(
        [run.temp_rot[3, -1], run.spin[3, -1], run.a02[3, -1]], [3, 0.5, -0.1], ACCURACY[method]
    )
    assert run.status.tolist() == [0, 0, 0, irmm.Status.OVERFLOW, 0]


@both_engines
def test_divergent_cumulants_overflow_with_a_status_and_harm_nothing_else(method):
    gas = irmm.Gas([0, 0.8], [-0.5, 0.5], [0, 0.4])
    run = irmm.relax(gas, irmm.State(), [1, 100, 4e4], method)
    assert run.status.tolist() == [irmm.Status.OVERFLOW, 0]
    assert np.isfinite(run.a02[0]).tolist() == [True, True, False]
    assert run.a20[1, -1] == pytest.approx(REFERENCE["hcs"][0]["expected"]["a20"])


@both_engines
def test_elastic_smooth_grains_forget_their_kurtosis_exponentially(method):
    run = irmm.relax(irmm.Gas(1, -1), irmm.State(a20=0.7), TIMES, method)
    assert error(run, {"a20": 0.7 * np.exp(-4 * TIMES / 15)}) < ACCURACY[method]


@both_engines
def test_a_continued_run_equals_an_unbroken_one(method):
    state = irmm.State(2, 0.3, 0.6)
    first = irmm.relax(GAS, state, [0.1, 0.2, 0.4], method)
    continued = irmm.relax(GAS, first.final, TIMES - 0.4, method)
    assert error(continued, outputs(irmm.relax(GAS, state, TIMES))) < ACCURACY[method]


def test_the_printed_equations_are_the_papers():
    run = irmm.relax(GAS, irmm.State(spin=[0, 0.5]), TIMES, equations="printed")
    result = np.array([run.a20, run.a02, run.a11, run.a00])[..., 1].T
    table = [[0.0314, 0.0556, 0.0401, -0.0064], [0.0361, -0.0043, 0.0369, -0.0065]]
    np.testing.assert_allclose(result, table, atol=5e-5)
    np.testing.assert_allclose(run.theta[1], REFERENCE["relax"][1]["expected"]["theta"], 1e-8)


def test_general_moments_against_the_collision_rule():
    v, w = np.random.default_rng(2).normal(size=(2, 8, 3))
    w = 2 * w + [1, 0.5, 0]
    heating = irmm.Heating(0.2, 0.1)
    run = irmm.relax(
        irmm.Gas(0.7, 0.2, 0.3), irmm.Moments.from_samples(v, w), TIMES, heating=heating
    )
    m = oracles.relax(0.7, 0.2, 0.3, oracles.from_grains(v, w), TIMES, heating=lambda _: (0.2, 0.1))
    assert error(run, oracles.observe(0.3, m)) < 1e-6
    place = oracles.place
    expected = {
        "stress": m[place(1, 2)],
        "correlation": m[place(1, 6)],
        "heat flux": sum(m[place(i, i, 2)] for i in (1, 2, 3)),
        "spin flux": sum(m[place(i, i + 3, 5)] for i in (1, 2, 3)),
    }
    x = run.moments
    result = [x.stress[:, 0, 1], x.vw[:, 0, 2], x.v2v[:, 1], x.vw_w[:, 1]]
    np.testing.assert_allclose(result, list(expected.values()), atol=1e-8)
    np.testing.assert_array_equal(run.final.vw, x.vw[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [diffrax.HalfSolver(diffrax.Bosh3()), diffrax.Kvaerno5()], ids=["wrapped", "implicit"]
)
def test_a_users_solver_and_tolerance_are_used(solver):
    loose, tight = (
        irmm.relax(GAS, irmm.State(), TIMES, solver=solver, rtol=x) for x in (1e-4, 1e-9)
    )
    expected = REFERENCE["relax"][0]["expected"]
    assert loose.method == "diffrax"
    assert error(tight, expected) < 1e-6 < error(loose, expected)


def test_a_member_that_hits_the_step_limit_leaves_the_others_as_they_were():
    run = irmm.relax(GAS, irmm.State(), TIMES, max_steps=12, drag=irmm.Drag([0, 1e3]))
    assert run.status.tolist() == [0, irmm.Status.STEP_LIMIT]
    assert np.isnan(run.theta[1]).all()
    np.testing.assert_allclose(run.a20[0], REFERENCE["relax"][0]["expected"]["a20"], 1e-6)


@both_engines
def test_traced_bad_values_give_nan_and_a_status(method):
    @jax.jit
    def solve(alpha, a20, times):
        return irmm.relax(irmm.Gas(alpha, 0.5), irmm.State(a20=a20), times, method)

    inputs = np.array([0.8, 1.5, np.nan, 0.8]), np.array([0, 0, 0, -1.0])
    run = solve(*inputs, TIMES)
    assert run.status.tolist() == [0, 1, 1, 1]
    assert np.isnan([x[1:] for x in outputs(run).values()]).all()
    np.testing.assert_allclose(run.a20[0], REFERENCE["relax"][0]["expected"]["a20"], 1e-6)
    backwards = solve(*inputs, TIMES[::-1])
    assert backwards.status.tolist() == [1] * 4 and np.isnan(backwards.temp_trans).all()


def test_shapes_broadcast_and_vmap_agrees():
    alpha, beta = np.array([0.6, 0.8]), np.array([-0.2, 0.1, 0.5])
    run = irmm.relax(irmm.Gas(alpha[:, None], beta), irmm.State(), TIMES)
    mapped = jax.vmap(lambda a: irmm.relax(irmm.Gas(a, beta), irmm.State(), TIMES).a20)(alpha)
    assert run.a20.shape == (2, 3, 3) and run.status.shape == run.final.theta.shape == (2, 3)
    np.testing.assert_allclose(mapped, run.a20, 1e-12)
    assert run.to_xarray().a20.sel(alpha=0.8, beta=0.5, time=2) == run.a20[1, 2, 1]
    by_times = jax.vmap(lambda t: irmm.relax(GAS, irmm.State(), t).a20)(
        jnp.stack([TIMES / 2, TIMES])
    )
    np.testing.assert_allclose(by_times[1], run.a20[1, 2], 1e-12)


@both_engines
def test_new_values_compile_nothing(method, caplog):
    def call(x, times):
        return irmm.relax(irmm.Gas([x, 1], x), irmm.State(theta=x), times, method)

    call(0.5, [0, 1, 2])
    with jax.log_compiles():
        call(1, [0.1, 0.5, 90.0])
    assert not [record for record in caplog.records if "Compiling" in record.message]


@both_engines
def test_strict_promotion_rules_are_met(method):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        heating = irmm.Heating(0.1, 0.1)

        def last(alpha):
            return irmm.relax(
                irmm.Gas(alpha, [0.5, 1]), irmm.State(), TIMES, method, heating=heating
            ).a20.sum()

        assert jax.eval_shape(jax.grad(last), 0.8).dtype == np.float64


@both_engines
def test_float32_on_the_benchmark_ensemble(method):
    low, high = [0.1, -0.9, 0.1, -1, 0], [1, 1, 2 / 3, 1, 0.5]
    points = np.random.default_rng(0).uniform(low, high, (256, 5)).T
    problem = irmm.Gas(*points[:3]), irmm.State(1, 10 ** points[3], points[4]), [2, 17, 50]
    with jax.enable_x64(False):
        single = outputs(irmm.relax(*problem, method))
    for name, x in outputs(irmm.relax(*problem)).items():
        assert single[name].dtype == np.float32
        np.testing.assert_allclose(single[name], x, 1e-3, 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(times=[1, 1]), "times must increase"),
        (dict(times=[-1, 1]), "times = -1"),
        (dict(times=[]), "one or more"),
        (dict(method="rk4"), "method = 'rk4' is not one of"),
        (dict(method="propagator", equations="printed"), "cannot take the printed"),
        (dict(method="propagator", clock="physical"), "cannot take the physical"),
        (dict(method="propagator", rtol=1e-3), "cannot take the option rtol"),
        (dict(equations="printed", heating=irmm.Heating(1)), "only the free cooling"),
        (dict(solver=diffrax.Euler()), "error estimate"),
        (dict(solver=diffrax.KenCarp4()), "KenCarp4 is for equations that are split"),
        (dict(solver=diffrax.HalfSolver(diffrax.Sil3())), "Sil3 is for"),
        (dict(start=1), "the state holds at the time `start`"),
        (dict(start=[0, 0.1]), "one time for all"),
        (dict(rtol=0), "rtol = 0"),
        (dict(state=irmm.State(theta=[1, 2]), gas=irmm.Gas([1, 1, 1], 0)), "do not broadcast"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        irmm.relax(**dict(gas=GAS, state=irmm.State(), times=TIMES) | arguments)


def test_float32_says_so_when_it_has_lost_the_cumulants_of_nearly_smooth_grains():
    rng = np.random.default_rng(0)
    alpha, beta, kappa = (
        rng.random(200),
        -1 + 2.0 ** -rng.integers(17, 23, 200),
        1e-4 * rng.random(200),
    )
    problem = irmm.Gas(alpha, beta, kappa), irmm.State(theta=1e4), [1000]
    with jax.enable_x64(False):
        rough = irmm.relax(*problem)
    right = np.isclose(np.asarray(rough.a20), irmm.relax(*problem).a20, 1e-3, 1e-3)[:, 0]
    assert 0 < right.sum() < 200 and np.all(
        right | (np.asarray(rough.status) == irmm.Status.OVERFLOW)
    )


@pytest.mark.parametrize("beta", [0.5, -1], ids=["modes", "exponential"])
@pytest.mark.parametrize("times", [[1, 2, 2e4], [1e4, 2e4, 3e4]])
def test_only_the_times_beyond_reach_are_nan(beta, times):
    with jax.enable_x64(False):
        gas = irmm.Gas(0.8, beta)
        run, reached = irmm.relax(gas, irmm.State(), times), np.array(times) < 16384
        expected = irmm.relax(gas, irmm.State(), np.array(times)[reached]).a20
    np.testing.assert_allclose(run.a20[reached], expected, 1e-3)
    assert run.status == irmm.Status.STEP_LIMIT and np.isnan(run.temp_trans[~reached]).all()
