"""The registry of linear forces that act between collisions.

Each entry becomes a parameter of scans and of the command, a term of the moment equations, and a
motion of the simulated grains. The command's help imports this module, so it must not import JAX.
"""

from collections import UserDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

Linear = Callable[[Any, Any, Any], Sequence[Any]]  # from a vector's components to their rates


class Force(NamedTuple):
    """The effect of a force of unit rate on a grain's velocity and spin.

    A force must be symmetric under a half turn about z. Forces must commute with each other.
    """

    meaning: str
    velocity: Linear = lambda x, y, z: (0, 0, 0)
    spin: Linear = lambda x, y, z: (0, 0, 0)
    least: float = 0.0  # of its rate

    def matrices(self) -> list[list[Sequence[float]]]:
        """Return the two matrices that give dV/dt from V, and dω/dt from ω."""
        units = (1, 0, 0), (0, 1, 0), (0, 0, 1)
        return [list(zip(*(f(*x) for x in units), strict=True)) for f in (self.velocity, self.spin)]

    @property
    def is_isotropic(self) -> bool:
        """Whether the force only scales V and ω, and so singles out no direction."""
        pairs = [(i, j) for i in range(3) for j in range(3)]
        return all(m[i][j] == m[0][0] * (i == j) for m in self.matrices() for i, j in pairs)


class _Forces(UserDict[str, Force]):
    """The forces by name.

    Adding one that violates the conditions of `Force` raises `ValueError`.
    """

    def __setitem__(self, name: str, force: Force) -> None:
        matrices = force.matrices()
        if any(m[i][2] or m[2][i] for m in matrices for i in range(2)):
            raise ValueError(f"the force {name} is not symmetric under a half turn about z")
        for other in self.keys() - {name}:
            pairs = zip(matrices, self[other].matrices(), strict=True)
            if any(_product(a, b) != _product(b, a) for a, b in pairs):
                raise ValueError(f"the force {name} does not commute with {other}")
        super().__setitem__(name, force)


def _product(a: Sequence[Sequence[float]], b: Sequence[Sequence[float]]) -> list[float]:
    return [sum(a[i][k] * b[k][j] for k in range(3)) for i in range(3) for j in range(3)]


FORCES = _Forces(
    shear=Force("Shear rate du_x/dy", velocity=lambda x, y, z: (-y, 0, 0), least=-float("inf")),
    drag_trans=Force("Rate of drag on the velocity", velocity=lambda x, y, z: (-x, -y, -z)),
    drag_rot=Force("Rate of drag on the spin", spin=lambda x, y, z: (-x, -y, -z)),
)


def added(keywords: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return keyword arguments that name forces, or raise `TypeError` for one that does not.

    The drag is not among them, since it has an argument of its own.
    """
    for name in keywords.keys() - (FORCES.keys() - {"drag_trans", "drag_rot"}):
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    return keywords


def damping(rates: Mapping[str, Any]) -> list[Any]:
    """Return the total rates at which these isotropic forces damp V and ω."""
    forces = [(FORCES[name].matrices(), rate) for name, rate in rates.items() if name in FORCES]
    return [sum(-m[k][0][0] * rate for m, rate in forces if m[k][0][0]) for k in range(2)]


def breaks_symmetry(names: Iterable[str]) -> bool:
    """Return whether any of these names is that of an anisotropic force."""
    return any(name in FORCES and not FORCES[name].is_isotropic for name in names)
