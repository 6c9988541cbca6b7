"""The parameters of the gas."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np

from ...core.checks import (
    Range,
    Values,
    as_real,
    common_shape,
    require,
    require_choice,
    require_type,
)
from ..names import MODELS


class Gas(eqx.Module):
    """A gas of inelastic rough grains, or an ensemble of such gases.

    The fields may be arrays, which broadcast against each other.

    Args:
        alpha: Normal restitution coefficient in [0, 1].
        beta: Tangential restitution coefficient, from -1 (smooth) to 1 (perfectly rough).
        kappa: Reduced moment of inertia 4I/(mσ²) in [0, 2/3]; 2/5 for uniform spheres.
        augmented: Whether to add the drag that gives the gas the cooling rate of hard spheres.
        friction: Coulomb's coefficient μ, for the hard models. `beta` then holds for contacts that
            do not slide. By default no contact slides.

    Raises:
        ValueError: If a concrete field is outside its range, or the shapes do not broadcast.

    Examples:
        >>> irmm.Gas(alpha=[0.6, 0.8], beta=0.5).alpha_tilde
        array([0.8, 0.9])
    """

    alpha: Values
    beta: Values
    kappa: Values
    augmented: bool = eqx.field(static=True)
    friction: Values | None

    def __init__(
        self,
        alpha: Values,
        beta: Values,
        kappa: Values = 0.4,
        augmented: bool = False,
        *,
        friction: Values | None = None,
    ) -> None:
        require_choice("augmented", augmented, (False, True))
        self.alpha = as_real("alpha", alpha)
        self.beta = as_real("beta", beta)
        self.kappa = as_real("kappa", kappa)
        self.augmented = bool(augmented)
        self.friction = None if friction is None else as_real("friction", friction)
        common_shape(gas=self)
        require(self.domain())

    def domain(self) -> Iterator[Range]:
        """Yield the valid range of each parameter."""
        yield Range("alpha", self.alpha, 0, 1)
        yield Range("beta", self.beta, -1, 1)
        # 2/3 rounds upwards in float32, and that value must pass too.
        yield Range("kappa", self.kappa, 0, float(np.float32(2 / 3)), "for a thin shell, type 2/3")
        if self.friction is not None:
            yield Range("friction", self.friction, 0)

    @property
    def alpha_tilde(self) -> Values:
        """α̃, the fraction of the normal relative velocity that a collision transfers."""
        return (1 + self.alpha) / 2

    @property
    def beta_tilde(self) -> Values:
        """β̃, the fraction of the tangential relative velocity that a collision transfers."""
        return self.roughness * self.kappa

    @property
    def roughness(self) -> Values:
        """r = β̃/κ, which stays finite at κ = 0."""
        return (1 + self.beta) / (2 * (1 + self.kappa))

    @property
    def augmenting_drag(self) -> Values:
        """γ, the drag of the augmented model in units of ν_M; zero otherwise."""
        return (1 - self.alpha) * (1 + self.alpha) / 12 if self.augmented else 0.0


def require_gas(gas: Gas, model: str = "maxwell") -> None:
    """Raise `TypeError` unless `gas` is a `Gas`, and `ValueError` if the model cannot take it."""
    require_type("gas", gas, Gas)
    require_choice("model", model, MODELS)
    if model == "maxwell" and gas.friction is not None:
        raise ValueError(
            "friction is not part of the Maxwell model; pass model='hard_spheres' or 'hard_disks' "
            "(--model) to relax, hcs, steady_state, transport, stability, the events or simulate"
        )
    if model != "maxwell" and gas.augmented:
        raise ValueError(
            "the augmented model stands in for hard spheres, which need no such drag; leave out "
            "either augmented or model"
        )
