import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.solvers import backend
from tests.oracles import REFERENCE, error, outputs


def relaxed(method):
    return lambda a: irmm.relax(irmm.Gas(a, 0.5), irmm.State(spin=0.2), [0, 1, 5], method).a20


FUNCTIONS = {
    "propagator": relaxed("propagator"),
    "diffrax": relaxed("diffrax"),
    "propagator gradient": jax.grad(lambda a: relaxed("propagator")(a).sum()),
    "diffrax gradient": jax.grad(lambda a: relaxed("diffrax")(a).sum()),
    "hcs": lambda a: irmm.hcs(irmm.Gas(a, 0.5), matrices=True),
    "beta0": irmm.beta0,
}


@pytest.fixture
def as_if_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(backend, "platform", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("as_if_on_an_accelerator")
def test_lowering_for_accelerators():
    for name, function in FUNCTIONS.items():
        with jax.enable_x64(False):
            leaves = jax.jit(lambda a, function=function: jax.tree.leaves(function(a)))
            exported = jax.export.export(leaves, platforms=["cuda", "tpu"])
            text = exported(jax.ShapeDtypeStruct((1000,), np.float32)).mlir_module()
        assert "custom_call" not in text, name  # so no callback and no eig
        products = [line for line in text.splitlines() if "stablehlo.dot" in line]
        assert all("HIGHEST" in line for line in products), name


@pytest.mark.usefixtures("as_if_on_an_accelerator")
def test_the_layout_of_an_accelerator_gives_the_same_results():
    case = REFERENCE["relax"][0]
    gas = irmm.Gas(**case["gas"] | {"alpha": np.linspace(0.1, case["gas"]["alpha"], 300)})
    run = irmm.relax(gas, irmm.State(**case["state"]), case["times"])
    assert error(outputs(run, -1), case["expected"]) < 1e-9


@pytest.mark.slow
@pytest.mark.usefixtures("as_if_on_an_accelerator")
def test_particles_in_the_layout_of_an_accelerator():
    run = irmm.simulate(irmm.Gas(0.5, -1), irmm.State(), [0, 2], particles=4096)
    assert abs(run.temp_trans[1] - np.exp(-0.25)) < 4 * run.stderr.temp_trans[1]


def test_all_local_devices_share_the_work():
    code = """
import jax, numpy as np, irmm_jax as irmm
from irmm_jax.solvers import threads
task, used = threads._task, set()
def spy(*args):
    stacks = task(*args)
    used.update(stacks[0].devices())
    return stacks
threads._task = spy
alpha = np.linspace(0, 1, 400_000)
zeta = irmm.hcs(irmm.Gas(alpha, -1)).zeta
assert len(used) == 4, used
np.testing.assert_allclose(zeta, (1 - alpha**2) / 6, atol=1e-6)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | flags,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
