"""What happens when JAX changes, or when there is no card."""

import re
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.backends.llvm.cpu import handler
from irmm_jax.core import internals
from irmm_jax.core.messages import warn_once

INTERNAL = re.compile(
    r"jax\.(_src|extend|interpreters|core|custom_derivatives)\b|jaxlib\.|\._impl\b|jax\.\w+\.value\b"
)


def test_only_one_module_uses_the_internals_of_jax():
    sources = Path(irmm.__file__).parent.rglob("*.py")
    assert [x.name for x in sources if INTERNAL.search(x.read_text("utf-8"))] == ["internals.py"]


def test_a_changed_rule_for_dead_code_is_not_installed(monkeypatch, caplog):
    warn_once.cache_clear()
    monkeypatch.setattr(internals, "_eliminate", lambda prune, only_one: None)
    primitive = internals.Primitive("unused")
    internals.drop_unused_results(primitive, None)
    assert primitive not in internals.partial_eval.dce_rules
    assert caplog.text.count("rule for dead code") == 1


@pytest.mark.parametrize("structure", ["Frame", "Buffer", "Buffers", "Api"])
def test_a_structure_of_another_size_gives_xla_and_one_message(structure, monkeypatch, caplog):
    larger = {"_fields_": [("more", internals.ctypes.c_char * 4096)]}
    usual = getattr(internals.Ffi, structure)
    monkeypatch.setattr(internals.Ffi, structure, type(structure, (usual,), larger))
    monkeypatch.setattr(handler, "_TARGET", f"irmm_with_another_{structure}")
    monkeypatch.setattr(handler, "_server", internals.ctypes.c_void_p())
    registered = handler.cache(handler._register.__wrapped__)
    monkeypatch.setattr(handler, "_register", registered)
    monkeypatch.setattr(handler, "obstacle", handler.cache(handler.obstacle.__wrapped__))
    warn_once.cache_clear()
    for alpha in (0.5, 0.25):
        state = jax.jit(lambda x: irmm.hcs(irmm.Gas(x, -1)))(alpha)
        assert state.backend == "xla" and np.isclose(state.zeta, (1 - alpha**2) / 6)
    assert caplog.text.count("does not accept the package's FFI handler") == 1
    assert irmm.hcs(irmm.Gas(0.5, -1)).backend == "llvm"


def test_ptx_is_refused_without_a_card():
    with pytest.raises(ValueError, match="is not one of NVIDIA's GPUs"):
        irmm.beta0(0.5, backend="ptx")
    with pytest.raises(ValueError, match="cannot serve in a program for the platform 'cpu'"):
        jax.jit(partial(irmm.beta0, backend="ptx"))(np.zeros(17))
