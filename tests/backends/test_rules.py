"""The rules for kernels and forces are enforced."""

import numpy as np
import pytest

from irmm_jax.backends.ensemble import Ensemble
from irmm_jax.backends.kernel import Kernel
from irmm_jax.backends.tracing.loops import fold, repeat
from irmm_jax.model.driving.forces import FORCES, Force


def solved(formula, kernel=None):
    kernel = (
        kernel
        or type("Own", (Kernel,), {"__call__": lambda _, __, x: {"y": formula(x), "status": 0}})()
    )
    return Ensemble(kernel, np.array([1.0, 3.0])).solve()["y"]


def doubled(count):
    return fold(count, lambda _, y: 2 * y, 1.0)


@pytest.mark.parametrize(
    "formula",
    [
        doubled,
        lambda x: repeat(lambda c: c[0] < x, lambda c: (c[0] + 1, doubled(c[0])), (0.0, 0.0))[1],
    ],
    ids=["directly", "through a loop"],
)
def test_a_count_that_differs_between_members_is_refused(formula):
    with pytest.raises(ValueError, match="count of `fold`"):
        solved(formula)


def test_a_kernel_that_changes_after_its_first_call_is_refused():
    class Scaling(Kernel):
        def __init__(self):
            self.factors = [2.0]

        def __call__(self, shared, member):
            return {"y": self.factors[0] * member, "status": 0}

    kernel = Scaling()
    assert solved(None, kernel).tolist() == solved(None, kernel).tolist() == [2, 6]
    kernel.factors[0] = 3.0
    with pytest.raises(ValueError, match="has changed since its first call"):
        solved(None, kernel)


@pytest.mark.parametrize(
    ("velocity", "message"),
    [(lambda x, y, z: (-z, 0, 0), "half turn"), (lambda x, y, z: (y, -x, 0), "commute with shear")],
)
def test_a_force_that_breaks_the_rules_is_refused(velocity, message):
    with pytest.raises(ValueError, match=message):
        FORCES["new"] = Force("A new force", velocity)


def test_a_switch_prints_each_program_that_is_traced(monkeypatch, capsys):
    class Doubling(Kernel):
        def __call__(self, shared, member):
            return {"twice": member + member, "status": 0}

    monkeypatch.setenv("IRMM_PRINT_PROGRAMS", "1")
    Ensemble(Doubling(), np.ones(2)).solve()
    assert "# Doubling\nmember v0\nv1 = add v0, v0" in capsys.readouterr().err
