"""The machine code for macOS, Windows and ARM, as far as it can be checked on this system."""

import platform
import re

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.llvm import machine
from irmm_jax.backends.llvm.cpu import compiled, driver, entry, handler, plan
from irmm_jax.backends.llvm.cpu.vectors import vector_code
from tests.backends.llvm.test_cpu import forget_code, members, relax
from tests.oracles import outputs

SYSTEMS = {
    "macOS": machine.Processor("arm64-apple-darwin23", "apple-m1", ""),
    "Windows": machine.Processor("x86_64-pc-windows-msvc-elf", "haswell", "+avx"),
    "Linux on ARM": machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", ""),
}


@pytest.mark.filterwarnings("ignore:invalid value")  # nothing runs, so no result is written
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_code_needs_no_symbol_from_outside(system, monkeypatch):
    """Not even Windows' `__chkstk` or `_fltused`, which a linker would have to find."""
    layouts, processor = [], SYSTEMS[system]
    monkeypatch.setattr(plan.Plan, "run", lambda own, _: layouts.append(own.layout))
    relax(members(1))
    relax(members(1), heating=irmm.Heating(lambda t: jax.numpy.sin(t) ** 2))
    lanes = processor.vector_bytes // 8
    texts = [vector_code(x.program, lanes).text for x in (*layouts, layouts[0].fallback)]
    texts += (
        driver.driver(np.dtype(float), lanes, processor.triple.partition("-")[0]),
        entry.entry_module(handler._server, handler._callers),
    )
    for text in texts:
        (module := machine._llvm().parse_assembly(text)).triple = processor.triple
        assembly = machine._target_machine(processor, False).emit_assembly(module)
        named = re.findall(r"^\s+(?:callq?|bl|\.globl)\s+([\w.]+)", assembly, re.MULTILINE)
        assert named and set(named) <= set(re.findall(r"^([\w.]+):", assembly, re.MULTILINE))
        assert "_fltused" not in assembly and "chkstk" not in assembly


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the code is for an x86")
def test_the_code_for_windows_runs_when_it_is_called_in_the_way_of_windows(monkeypatch):
    host, points, make = machine.host(), members(11), compiled._driver.__wrapped__
    expected = outputs(relax(points))

    def adapted(*arguments):
        _, code = make(*arguments)
        given = "ptr %job, ptr %chosen, i64 %start, i64 %stop"
        call = f"call win64cc i64 inttoptr (i64 {code.address} to ptr)({given})"
        text = f"define i64 @entry({given}) {{ %reached = {call} ret i64 %reached }}"
        adapter = machine.load(text, host, optimised=False, keep=False)
        return driver.SIGNATURE(adapter.address), (code, adapter)

    monkeypatch.setattr(compiled, "_driver", adapted)
    monkeypatch.setattr(machine, "host", lambda: host._replace(triple=SYSTEMS["Windows"].triple))
    np.testing.assert_equal(*jax.tree.map(np.asarray, (outputs(relax(points)), expected)))


def test_it_needs_no_part_of_orc(monkeypatch):
    """llvmlite calls that interface experimental, and has no JITLink for it on Windows."""
    for name in ("create_lljit_compiler", "JITLibraryBuilder"):
        monkeypatch.delattr(machine._llvm(), name, raising=False)
    forget_code()
    assert machine.obstacle.__wrapped__() is None
    assert irmm.hcs(irmm.Gas(0.5, -1), backend="llvm").zeta == pytest.approx(0.125)
