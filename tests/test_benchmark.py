"""The benchmark's NumPy peers must solve the problems that they are timed on."""

import numpy as np
import pytest

import irmm_jax as irmm
from experiments.benchmark import numpy_peers


@pytest.mark.parametrize("name", ["hcs", "transport", "steady_shear"])
def test_a_peer_agrees_with_the_package(name):
    gas = irmm.Gas(*np.random.default_rng(0).uniform([0.5, 0, 0.1], [1, 1, 2 / 3], (8, 3)).T)
    own = getattr(irmm, name)(gas)
    for output, values in getattr(numpy_peers, name)(gas).items():
        np.testing.assert_allclose(values, getattr(own, output), 1e-7)
