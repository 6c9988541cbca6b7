"""A run that starts later stays on the clock of its times and its heating."""

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from tests.oracles import error, outputs

GAS, ELASTIC = irmm.Gas(0.8, 0.5), irmm.Gas(1, -1)
STEPS = irmm.Heating(irmm.Schedule([5, 7], [0.5, 0.1, 0.3]))


@pytest.mark.parametrize("heating", [None, STEPS, irmm.Heating(lambda t: 0.1 * t)])
def test_a_continued_run_equals_an_unbroken_one(heating):
    first = irmm.relax(GAS, irmm.State(spin=0.3), [3, 6], heating=heating)
    continued = irmm.relax(GAS, first.final, [8, 10], heating=heating, start=6)
    unbroken = irmm.relax(GAS, irmm.State(spin=0.3), [8, 10], heating=heating)
    assert continued.times.tolist() == [8, 10] and error(continued, outputs(unbroken)) < 1e-7


def test_the_derivative_in_the_start():
    """Elastic smooth grains keep all their heat, and a later start misses some."""

    def last(start):
        return irmm.relax(ELASTIC, irmm.State(), [10], heating=STEPS, start=start).temp_trans[0]

    assert jax.value_and_grad(last)(6.0) == pytest.approx((1 + 0.1 + 0.9, -0.1))


@pytest.mark.slow
def test_events_and_particles():
    event = irmm.settling_time(ELASTIC, irmm.State(a20=0.5), "a20", start=6)
    assert event.time == pytest.approx(6 + 15 / 4 * np.log(50))
    run = irmm.simulate(ELASTIC, irmm.State(), [10], 4096, heating=STEPS, start=6)
    assert run.times[0] == 10 and abs(run.temp_trans[0] - 2) < 4 * run.stderr.temp_trans[0] < 0.2


def test_the_command_and_its_store(command):
    line = "relax --alpha 1 --beta -1 --heat-trans 0.5@0,0.1@5,0.3@7 --times 10 -o out.zarr"
    assert command(f"{line} --start 6")[0] == 0
    assert irmm.load("out.zarr").temp_trans.item() == pytest.approx(2)
    assert "start is 6.0 there and not set here" in command(line)[2]
