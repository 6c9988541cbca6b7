"""The back ends are held to each other, and say which of them ran."""

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from tests.backends.llvm.test_cpu import members, relax
from tests.oracles import error, outputs

GAS = irmm.Gas([0.8, 0.4, 0.5, 1], [0.5, -0.9, -1, 1])
CALLS = {
    "hcs": lambda **on: irmm.hcs(GAS, matrices=True, **on),
    "beta0": lambda **on: irmm.beta0(GAS.alpha, **on),
    "steady_state": lambda **on: irmm.steady_state(GAS, irmm.Heating(0.2, 0.05), **on),
    "propagator": lambda **on: irmm.relax(GAS, irmm.State(spin=0.3), [0.01, 7, 90], **on),
    "diffrax": lambda **on: relax(members(7), method="diffrax", **on),
    "overshoot": lambda **on: irmm.overshoot(GAS, irmm.State(theta=0.1), "a02", **on),
}
CASES = [
    pytest.param(x, marks=[pytest.mark.slow] * (x in ("overshoot", "propagator"))) for x in CALLS
]


@pytest.mark.parametrize("name", CASES)
def test_both_give_the_same(name):
    llvm, xla = CALLS[name](), CALLS[name](backend="xla")
    if name != "beta0":
        assert (llvm.backend, xla.backend) == ("llvm", "xla")
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-8, 1e-11), llvm, xla)


@pytest.mark.thorough
def test_a_large_traced_ensemble_with_a_last_block_that_is_not_full():
    points = members(2500)
    traced = jax.jit(lambda x: relax(x, backend="xla"))(points)
    assert traced.backend == "xla"
    assert error(traced, outputs(relax(points))) < 1e-9


def test_a_back_end_that_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="cannot serve in an exported program"):
        jax.export.export(jax.jit(lambda a: irmm.beta0(a, backend="llvm")))(0.5)
    with pytest.raises(ValueError, match="`erf` in a function of time"):
        relax(members(1), heating=irmm.Heating(jax.lax.erf), backend="llvm")
    with pytest.raises(ValueError, match="backend = 'numpy' is not one of"):
        irmm.hcs(GAS, backend="numpy")


def test_a_scan_records_its_back_end(command):
    assert irmm.scan("beta0", alpha=0.5).backend == "llvm"
    assert command("beta0 --alpha 0.5 --backend xla -o beta0.zarr")[0] == 0
    assert irmm.load("beta0.zarr").backend == "xla"


def test_an_event_is_still_a_tuple_of_three():
    event = irmm.overshoot(irmm.Gas(1, 1), irmm.State(theta=0.1), "a02")
    time, height, status = jax.tree.map(lambda x: x, event)
    assert (time, height, status, event.backend) == (*event, "llvm")
