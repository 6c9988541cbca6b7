"""An ensemble: a kernel with the inputs of all its members, ready to be solved."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.arithmetic import float_type
from ..core.checks import Values, common_shape, is_traced
from ..core.polynomial import total
from ..core.pytrees import PyTree
from .host.forks import require_not_forked
from .jax_interface.derivatives import differentiable
from .jax_interface.directional import solve_forward
from .jax_interface.dispatch import choose, is_float, on_devices, run
from .kernel import Direction, Results, Shared, Work, require_unchanged


class Ensemble(NamedTuple):
    """A kernel and its inputs. The leaves of `members` broadcast together."""

    kernel: Any  # a `Kernel`; callers read attributes of the subclass that they built
    members: PyTree
    shared: Shared = Shared()
    backend: str = "auto"
    unwanted: tuple[str, ...] = ()  # results that need not be computed

    def on(self, backend: str) -> "Ensemble":
        """Return this ensemble with the named back end selected."""
        return self._replace(backend=backend)

    def solve(self) -> Results:
        """Compute the results. This supports `jit`, `vmap` and differentiation in either mode."""
        inputs = self._inputs()
        # The rule for derivatives would take a quarter of a small call's time. Inside `jit`, even
        # a constant is traced.
        solve = (
            differentiable
            if is_traced(inputs, jax.lax.stop_gradient(np.float32(0)))
            else on_devices
        )
        return solve(self._work(), self.backend, *inputs)[0]

    def solve_forward(self) -> Results:
        """Compute the results such that `jax.jvp` takes one pass. They have no reverse mode."""
        return solve_forward(self._work(), self.backend, *self._inputs())

    def values(self) -> Results:
        """Solve for concrete inputs, bypassing JAX's derivative rules. May return NumPy arrays."""
        return run(self._work(), self.backend, *self._inputs())[0]

    def jacobian(self, inputs: Sequence[Values]) -> tuple[Results, list[Results]]:
        """Solve for concrete inputs, and differentiate each member by these leaves."""
        leaves = [id(leaf) for leaf in jax.tree.leaves(self.members)]
        leaf_numbers = [[n for n, leaf in enumerate(leaves) if leaf == id(x)] for x in inputs]
        directions = tuple(Direction(n) for positions in leaf_numbers for n in positions)
        results, *tangents = run(self._work(directions), self.backend, *self._inputs())
        columns = iter(tangents)  # an input may be more than one leaf
        sums = (
            jax.tree.map(lambda *x: total(x), *islice(columns, len(positions)))
            for positions in leaf_numbers
        )
        return results, list(sums)

    def chosen_backend(self, size: int) -> str:
        """Return the name of the back end that would run `size` members like these."""
        return choose(self._work(), self.backend, *self._inputs(), size)

    def _work(self, *orders: tuple[Direction, ...]) -> Work:
        require_unchanged(self.kernel)
        return Work(self.kernel, orders, self.unwanted)

    def _inputs(self) -> tuple[PyTree, Shared]:
        """Cast the inputs to the working precision, so that equal shapes share one program."""
        require_not_forked()
        common_shape(inputs=self.members)
        dtype = float_type()

        def cast(x: Values) -> Values:
            x = x if isinstance(x, jax.Array) else np.asarray(x)
            return x.astype(dtype, copy=False) if is_float(x) else x

        with np.errstate(over="ignore"):  # what float32 cannot hold is refused as infinite
            return jax.tree.map(cast, (self.members, self.shared))
