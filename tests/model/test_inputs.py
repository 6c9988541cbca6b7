"""Inputs mean what they meant when the call was made."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm

ELASTIC = irmm.Gas(1, -1)  # which keeps all its heat, so T_t is the integral of the rate


def heated(rate, times=(2,)):
    return irmm.relax(ELASTIC, irmm.State(), times, heating=irmm.Heating(rate))


def test_a_heating_function_is_read_anew_for_each_call():
    setting = {}

    def rate(t):
        return setting["number"] * t + setting["array"].sum()

    for number, array in ((0.1, [0.0, 1]), (0.1, [2.0, 1]), (0.5, [2.0, 1])):
        setting |= {"number": number, "array": jnp.array(array)}
        assert heated(rate).temp_trans[0] == pytest.approx(1 + 2 * number + 2 * sum(array))


@pytest.mark.slow
def test_jitted_functions_that_differ_only_in_a_table_are_told_apart():
    for table in (np.array([0.0, 1]), np.array([0.0, 3])):
        rate = jax.jit(lambda t, table=table: (table * t).sum())
        assert heated(rate).temp_trans[0] == pytest.approx(1 + 2 * table[1])


@pytest.mark.slow
def test_new_values_in_a_heating_function_compile_nothing(caplog):
    slope = jax.grad(lambda size: heated(lambda t: size * t).temp_trans[0])
    slope(0.1)
    with jax.log_compiles():
        assert slope(0.2) == pytest.approx(2)
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_a_ramp_may_end_at_zero():
    for end in (3.0, 5.0, 7.0, 10.0):
        ramp = jax.tree_util.Partial(lambda end, t: 0.2 * (1 - t / end), end)
        run = heated(ramp, np.linspace(0, end, 11))
        assert run.status == 0 and run.temp_trans[-1] == pytest.approx(1 + 0.1 * end)


def test_a_result_keeps_its_labels_when_the_caller_reuses_an_array():
    alpha, times = np.array([0.6, 0.8]), np.array([0.5, 2, 10])
    run = irmm.relax(irmm.Gas(alpha, 0.5), irmm.State(), times)
    alpha -= 0.5
    times += 10
    assert run.gas.alpha.tolist() == [0.6, 0.8] and run.times.tolist() == [0.5, 2, 10]


def test_masked_parameters_are_refused():
    alpha = np.ma.array([0.6, 0.8], mask=[0, 1])
    with pytest.raises(ValueError, match="alpha has masked entries"):
        irmm.Gas(alpha, 0.5)
    with pytest.raises(ValueError, match="alpha has masked entries"):
        irmm.scan("beta0", points={"alpha": alpha})
    assert irmm.Gas(alpha[:1], 0.5).alpha == 0.6


def test_samples_in_si_units_give_the_temperatures_of_the_grains():
    v, omega = np.random.default_rng(0).normal(size=(2, 50, 3)) * [[[0.1]], [[300]]]
    run = irmm.relax(irmm.Gas(0.8, 0.5), irmm.Moments.from_samples(v, omega, 2e-3), [0])
    inertia = 2 / 5 * 1e-3**2  # of a uniform sphere of unit mass
    assert run.temp_rot[0] == pytest.approx(inertia * np.mean(omega**2))


def test_a_float32_state_that_is_impossible_in_float64_is_refused():
    with pytest.raises(ValueError, match=r"a20 = -0\.4000000\d* is outside"):
        irmm.relax(ELASTIC, irmm.State(a20=np.float32(-0.4)), [1])
    assert irmm.relax(ELASTIC, irmm.State(spin=np.float32(1)), [1]).status == 0
