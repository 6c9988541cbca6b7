import jax
import numpy as np
import pytest

import irmm_jax as irmm


def relaxed(method):
    return lambda a: irmm.relax(irmm.Gas(a, 0.5), irmm.State(spin=0.2), [0, 1, 5], method).a20


FUNCTIONS = {
    "propagator": relaxed("propagator"),
    "diffrax": relaxed("diffrax"),
    "hcs": lambda a: irmm.hcs(irmm.Gas(a, 0.5), matrices=True),
    "beta0": irmm.beta0,
    "beta0 gradient": jax.grad(lambda a: irmm.beta0(a).sum()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_lowering_for_accelerators(name):
    with jax.enable_x64(False):
        leaves = jax.jit(lambda a: jax.tree.leaves(FUNCTIONS[name](a)))
        exported = jax.export.export(leaves, platforms=["cuda", "tpu"])
        text = exported(jax.ShapeDtypeStruct((2000,), np.float32)).mlir_module()
    assert "custom_call" not in text  # so no callback and no eig
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert all("HIGHEST" in line for line in products)
