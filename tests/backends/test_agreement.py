"""The back ends are held to each other, and say which of them ran."""

import gc
import weakref

import equinox as eqx
import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.llvm.cpu.plan import Plan, plan_for
from tests.backends.llvm.test_cpu import members, relax
from tests.comparing import assert_agree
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
    assert_agree(llvm, xla, 1e-8, 1e-11)


def test_nan_on_both_sides_is_no_agreement():
    state = irmm.hcs(GAS)
    broken = eqx.tree_at(lambda x: x.zeta, state, state.zeta.at[0].set(np.nan))
    for both in broken, np.full(3, np.nan):
        with pytest.raises(AssertionError, match="on both sides"):
            assert_agree(both, both, 1e-8)


def test_the_name_of_the_back_end_survives_copies_and_a_jit_that_was_used_before():
    llvm, xla = (irmm.hcs(GAS, backend=x) for x in ("llvm", "xla"))
    identity = jax.jit(lambda x: x)
    assert [identity(x).backend for x in (llvm, xla, llvm)] == ["llvm", "xla", "llvm"]
    assert jax.tree.structure(llvm) == jax.tree.structure(xla)
    assert jax.lax.cond(True, lambda: llvm, lambda: xla).zeta[0] == llvm.zeta[0]
    event = irmm.overshoot(irmm.Gas(1, 1), irmm.State(theta=0.1), "a02")._replace(height=0)
    assert (event.backend, event.height) == ("llvm", 0)


def test_xla_takes_a_plain_jacobian():
    def zeta(alpha, backend):
        return irmm.hcs(irmm.Gas(alpha, 0.5), backend=backend).zeta

    assert_agree(*(jax.jacfwd(zeta)(0.8, x) for x in ("xla", "llvm")), 1e-10)


def test_machine_code_is_freed_and_comes_back_if_a_program_still_needs_it():
    function = jax.jit(lambda alpha: irmm.beta0(alpha))
    first = function(np.full(37, 0.5))
    plans = [weakref.ref(x) for x in gc.get_objects() if type(x) is Plan and x.layout.size == 37]
    plan_for.cache_clear()
    gc.collect()
    assert plans and not any(x() for x in plans)
    np.testing.assert_array_equal(function(np.full(37, 0.5)), first)


def test_a_new_number_of_times_compiles_nothing(caplog):
    irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), [0, 1])
    with jax.log_compiles():
        for count in range(3, 9):
            irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(), np.arange(count))
    assert "Compiling" not in caplog.text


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
