"""Helpers that make the same call of the package and of Diffrax."""

import diffrax
import jax
import numpy as np

import irmm_jax as irmm

TIGHT = diffrax.PIDController(rtol=1e-10, atol=1e-10)


def solve(field, y0, t1=1.0, args=None, *, by=None, t0=0.0, dt0=None, solver=None, **options):
    """Solve by the kernel, or `by` Diffrax. A kernel that cannot serve raises."""
    options = {"stepsize_controller": TIGHT} | ({} if by else {"backend": "llvm"}) | options
    given = diffrax.ODETerm(field), solver or diffrax.Tsit5(), t0, t1, dt0, y0, args
    return (by or irmm).diffeqsolve(*given, **options)


def assert_close(found, expected, tolerance):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (np.shape(x), np.asarray(x).dtype) == (np.shape(y), np.asarray(y).dtype)
        np.testing.assert_allclose(x, y, tolerance, tolerance, equal_nan=False)
