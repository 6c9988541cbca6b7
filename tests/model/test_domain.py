import subprocess
import sys

import jax
import numpy as np
import pytest

import irmm_jax as irmm
from tests import oracles


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: irmm.Gas(1.2, 0), r"alpha = 1.2 is outside \[0, 1\]"),
        (lambda: irmm.Gas(1, [0, -1.5]), r"beta = -1.5 is outside \[-1, 1\]"),
        (lambda: irmm.Gas(1, 0, 0.7), r"kappa = 0.7 is outside \[0, 0.666667\]"),
        (lambda: irmm.Gas(np.nan, 0), "alpha = nan"),
        (lambda: irmm.Gas("high", 0), "alpha must be a real number"),
        (lambda: irmm.Gas([1, 1], [0, 0, 0]), r"alpha \(2,\), beta \(3,\)"),
        (lambda: irmm.State(theta=-1), r"theta = -1.0 is outside \[0, inf\)"),
        (lambda: irmm.State(temp_trans=np.inf), "temp_trans = inf"),
        (lambda: irmm.State(a20=-0.5), "a20 = -0.5 .* Jensen"),
        (lambda: irmm.State(spin=1, a02=0), "a02 = 0.0 .* spin"),
        (lambda: irmm.State(a11=0.7), "a11 = 0.7 .* Cauchy-Schwarz"),
        (lambda: irmm.State(a00=0.9), "a00 = 0.9"),
        (lambda: jax.vmap(lambda x: irmm.State(spin=x, a00=[0, 0.9]))(np.zeros(3)), "a00 = 0.9"),
        (lambda: irmm.Heating(-1, 0), "trans = -1"),
        (lambda: irmm.Schedule([1], [1]), "needs 2 rates"),
        (lambda: irmm.Schedule([2, 1], [1, 1, 1]), "times must increase"),
        (lambda: irmm.Moments.from_samples(np.ones((4, 2)), np.ones((4, 2))), "grains, 3"),
        (lambda: irmm.Moments.gaussian(-np.eye(6)), "eigenvalue"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("seed", range(20))
def test_the_cumulants_of_any_grains_are_accepted(seed):
    rng = np.random.default_rng(seed)
    v, w = rng.normal(size=(2, 2, 3)) * rng.lognormal(size=(2, 2, 1))
    result = oracles.observe(0.4, oracles.from_grains(np.r_[v, -v], np.r_[w, -w]))
    # Two kinds of grain lie on the Cauchy-Schwarz bound, so rounding must not push them out.
    state = irmm.State(
        **{name: result[name] for name in ("a20", "a02", "a00")}, a11=result["a11"] * (1 - 1e-9)
    )
    assert state.a20 == result["a20"]


def test_importing_changes_no_setting_and_help_needs_no_jax():
    code = """
import os, sys
before = dict(os.environ)
from irmm_jax.cli.main import main
main(["relax", "--help"])
assert "jax" not in sys.modules
import jax, irmm_jax
before, settings = dict(os.environ), dict(jax.config.values)
[getattr(irmm_jax, name) for name in irmm_jax.__all__]
assert dict(os.environ) == before
assert all(jax.config.values[name] == value for name, value in settings.items())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
