"""A comparison of two back ends that NaN on both sides cannot pass."""

import jax
import numpy as np


def assert_agree(computed, expected, rtol, atol=0.0):
    """Check that two pytrees agree, and that they hold the numbers which they should."""
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol, atol), computed, expected)
    status = getattr(computed, "status", None)
    for path, leaf in jax.tree.leaves_with_path(computed):
        is_number, name = ~np.isnan(leaf), jax.tree_util.keystr(path)
        assert is_number.mean() >= 0.25, f"{name} is mostly NaN on both sides"
        if status is not None and np.shape(leaf)[: status.ndim] == status.shape:
            if is_number.ndim == status.ndim + 1:  # at the start, no grain may be spinning yet
                is_number = is_number[..., 1:]
            assert is_number[status == 0].all(), f"{name} is NaN with SUCCESS on both sides"
