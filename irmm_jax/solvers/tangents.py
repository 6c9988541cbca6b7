"""Forward derivatives of functions whose arguments hold integers as well as floats."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


def float_tangents(args: Any, tangents: Any) -> Any:
    """`tangents`, with None in place of those of integers, which cannot pass through a loop."""
    return jax.tree.map(lambda x, dx: dx if eqx.is_inexact_array(x) else None, args, tangents)


def jvp_floats(function: Callable[[Any], Any], args: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in the floating-point leaves of `args` alone."""
    floats, others = eqx.partition(args, eqx.is_inexact_array)
    slopes = float_tangents(args, tangents)
    return jax.jvp(lambda floats: function(eqx.combine(floats, others)), (floats,), (slopes,))
