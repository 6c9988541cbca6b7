"""The moments of a general anisotropic gas, and their collisional rates."""

from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.arithmetic import float_type
from ...core.checks import (
    Range,
    Values,
    as_real,
    common_shape,
    namespace,
    require,
    require_type,
    within,
)
from ...core.polynomial import product, total
from ..grains.gas import Gas, require_gas
from ..maxwell.coefficients import paper_table
from ..maxwell.components import TENSORS, to_components, to_tensors
from ..maxwell.hierarchy import general


class Moments(eqx.Module):
    """The 46 moments that close without any symmetry, in the paper's units (m = σ = 1).

    V is the peculiar velocity, and `w` stands for ω. Tensor indices are the last axes; any axes
    before them are those of an ensemble.

    Args:
        w: ⟨ω_i⟩.
        vv: ⟨V_i V_j⟩.
        ww: ⟨ω_i ω_j⟩.
        vw: ⟨V_i ω_j⟩.
        v2v: ⟨V² V_i⟩.
        w2v: ⟨ω² V_i⟩.
        vw_w: ⟨(V·ω) ω_i⟩.
        v2w: ⟨V² ω_i⟩.
        vw_v: ⟨(V·ω) V_i⟩.
        w2w: ⟨ω² ω_i⟩.
        v4: ⟨V⁴⟩.
        w4: ⟨ω⁴⟩.
        v2w2: ⟨V² ω²⟩.
        vw2: ⟨(V·ω)²⟩.

    Examples:
        >>> gas = irmm.Moments.gaussian(np.diag([2.0, 0.5, 0.5, 10, 10, 10]))
        >>> print(gas.v2, gas.stress[0, 0])
        3.0 1.0
    """

    w: Values
    vv: Values
    ww: Values
    vw: Values
    v2v: Values
    w2v: Values
    vw_w: Values
    v2w: Values
    vw_v: Values
    w2w: Values
    v4: Values
    w4: Values
    v2w2: Values
    vw2: Values

    @classmethod
    def from_samples(cls, velocity: Values, omega: Values, diameter: Values = 1.0) -> "Moments":
        """Compute the moments of a sample of grains, after subtracting its mean velocity.

        The moments are those of V and σω. Temperatures are for a unit mass: in SI, m²/s².

        Args:
            velocity: The velocities, of shape `(..., grains, 3)`.
            omega: The angular velocities in radians per unit time, of the same shape.
            diameter: The diameter σ in the velocity's unit of length; a number, or one per gas.

        Returns:
            `Moments` whose ensemble has the leading axes of `velocity`.

        Raises:
            ValueError: If the shapes differ, or a concrete value is not finite.
        """
        v, w = as_real("velocity", velocity), as_real("omega", omega)
        if v.shape != w.shape or v.ndim < 2 or v.shape[-1] != 3 or v.shape[-2] == 0:
            raise ValueError(
                f"velocity and omega need one shape (..., grains, 3), not {v.shape} and {w.shape}"
            )
        require([Range("velocity", v), Range("omega", w)])
        diameter = as_real("diameter", diameter)
        require([Range("diameter", diameter, 0, open_below=True)])
        if diameter.shape not in ((), v.shape[:-2]):
            raise ValueError(f"diameter needs one value for each gas, not shape {diameter.shape}")
        w = w * diameter.astype(w.dtype).reshape(diameter.shape + (1,) * (w.ndim - diameter.ndim))
        v = v - v.mean(-2, keepdims=True)
        v2, w2, vw = ((x * y).sum(-1, keepdims=True) for x, y in ((v, v), (w, w), (v, w)))
        pairs = {"vv": (v, v), "ww": (w, w), "vw": (v, w)}
        vectors = dict(
            w=w, v2v=v2 * v, w2v=w2 * v, vw_w=vw * w, v2w=v2 * w, vw_v=vw * v, w2w=w2 * w
        )
        scalars = dict(v4=v2 * v2, w4=w2 * w2, v2w2=v2 * w2, vw2=vw * vw)
        return cls(
            **{name: (x[..., None] * y[..., None, :]).mean(-3) for name, (x, y) in pairs.items()},
            **{name: x.mean(-2) for name, x in vectors.items()},
            **{name: x[..., 0].mean(-1) for name, x in scalars.items()},
        )

    @classmethod
    def gaussian(cls, covariance: Values, mean_spin: Values = (0.0, 0.0, 0.0)) -> "Moments":
        """Compute the moments of a Gaussian distribution of V and ω.

        Args:
            covariance: The covariance of (V, ω), of shape `(6, 6)`.
            mean_spin: ⟨ω⟩, of shape `(3,)`.

        Returns:
            The `Moments` of one gas.

        Raises:
            ValueError: If a shape is wrong, or a concrete covariance is not symmetric and positive
                semidefinite.
        """
        covariance, mean = as_real("covariance", covariance), as_real("mean_spin", mean_spin)
        if covariance.shape != (6, 6) or mean.shape != (3,):
            raise ValueError(
                "covariance and mean_spin need shapes (6, 6) and (3,), "
                f"not {covariance.shape} and {mean.shape}"
            )
        xp = namespace(covariance, mean)
        require([Range("covariance", covariance), Range("mean_spin", mean)])
        slack = 1e-6 * abs(covariance).max()
        require([
            Range("the asymmetry of covariance", covariance - covariance.T, 0, 0, slack=slack),
            Range("an eigenvalue of covariance", xp.linalg.eigvalsh(covariance), 0, slack=slack),
        ])  # fmt: skip

        with jax.default_matmul_precision("highest"):
            vv, vw, spread = covariance[:3, :3], covariance[:3, 3:], covariance[3:, 3:]
            ww = spread + xp.outer(mean, mean)
            v2, w2, helicity = vv.trace(), ww.trace(), vw.trace()
            # Isserlis' theorem.
            return cls(
                w=mean,
                vv=vv,
                ww=ww,
                vw=vw,
                v2v=0 * mean,
                w2v=2 * vw @ mean,
                vw_w=helicity * mean + mean @ vw,
                v2w=v2 * mean,
                vw_v=vv @ mean,
                w2w=w2 * mean + 2 * spread @ mean,
                v4=v2**2 + 2 * (vv * vv).sum(),
                w4=w2**2 + 2 * (spread * spread).sum() + 4 * mean @ spread @ mean,
                v2w2=v2 * w2 + 2 * (vw * vw).sum(),
                vw2=helicity**2 + (vw * vw.T).sum() + (vv * ww).sum(),
            )

    @property
    def v2(self) -> Values:
        """⟨V²⟩."""
        return self.vv.trace(axis1=-2, axis2=-1)

    @property
    def w2(self) -> Values:
        """⟨ω²⟩."""
        return self.ww.trace(axis1=-2, axis2=-1)

    @property
    def stress(self) -> Values:
        """The traceless part of ⟨VV⟩."""
        return _traceless(self.vv, self.v2)

    @property
    def spin_stress(self) -> Values:
        """The traceless part of ⟨ωω⟩."""
        return _traceless(self.ww, self.w2)


def collisional_moments(gas: Gas, moments: Moments) -> Moments:
    """Compute the rate J[Ψ]/ν_M at which collisions change each moment ⟨Ψ⟩.

    The paper's table lists the negatives of these.

    Args:
        gas: The grains. Its fields may be arrays, which broadcast to the shape of the ensemble.
        moments: The present moments.

    Returns:
        `Moments` with each rate in the field that holds ⟨Ψ⟩, and the broadcast shape of the
        arguments.

    Raises:
        ValueError: If the gas has friction, or the shapes do not broadcast.
        TypeError: If `gas` is not a `Gas`, or `moments` are not `Moments`.

    Examples:
        >>> sheared = irmm.Moments.gaussian(np.diag([2.0, 0.5, 0.5, 10, 10, 10]))
        >>> print(f"{irmm.collisional_moments(irmm.Gas(1, -1), sheared).stress[0, 0]:.3f}")
        -0.400
    """
    require_gas(gas)
    require_type("moments", moments, Moments)
    return _collisional_moments(gas, components_of(moments))


@jax.jit
def _collisional_moments(gas: Gas, parts: dict[str, jax.Array]) -> Moments:
    shape = common_shape(gas=gas, moments=parts)
    gas, parts = jax.tree.map(
        lambda x: jnp.broadcast_to(x.astype(float_type()), shape), (gas, parts)
    )
    valid, table = within(gas.domain()), paper_table(gas)
    rates = {
        name: total(k(table) * product(parts[x] for x in monomial) for monomial, k in row.items())
        for name, row in general().rows.items()
    }
    return moments_from({name: jnp.where(valid, rate, jnp.nan) for name, rate in rates.items()})


def components_of(moments: Moments) -> dict[str, Values]:
    """Return the 46 independent components by name, each with the shape of the ensemble."""
    tensors = {}
    for name, (_, _, rank) in TENSORS.items():
        tensor = as_real(name, getattr(moments, name))
        if tensor.shape[tensor.ndim - rank :] != (3,) * rank:
            raise ValueError(f"{name} needs {rank} last axes of length 3, not shape {tensor.shape}")
        tensors[name] = namespace(tensor).moveaxis(tensor, range(-rank, 0), range(rank))
    return to_components(tensors)


def moments_from(parts: Mapping[str, jax.Array]) -> Moments:
    """Assemble `Moments` from their components. This is the inverse of `components_of`."""
    tensors = to_tensors(parts, jnp.stack)
    ranks = {name: rank for name, (_, _, rank) in TENSORS.items()}
    return Moments(
        **{name: jnp.moveaxis(tensors[name], range(k), range(-k, 0)) for name, k in ranks.items()}
    )


def component_domain(parts: Mapping[str, Values]) -> Iterator[Range]:
    """Yield the conditions that the components of an initial state must satisfy."""
    yield Range("v2", parts["v2"], 0, open_below=True)
    yield Range("w2", parts["w2"], 0)
    yield from (Range(name, value) for name, value in parts.items())
    loose = 1 + 1e-5  # samples may lie on a bound
    spin = total(parts[f"w.{axis}"] ** 2 for axis in "xyz")
    jensen, schwarz = "Jensen's inequality", "the Cauchy-Schwarz inequality"
    yield Range("w2", parts["w2"], spin / loose, reason=jensen)
    yield Range("v4", parts["v4"], parts["v2"] ** 2 / loose, reason=jensen)
    yield Range("w4", parts["w4"], parts["w2"] ** 2 / loose, reason=jensen)
    yield Range("v2w2", parts["v2w2"], 0, loose * (parts["v4"] * parts["w4"]) ** 0.5, schwarz)
    yield Range("vw2", parts["vw2"], 0, loose * parts["v2w2"], schwarz)


def _traceless(tensor: Values, trace: Values) -> Values:
    xp = namespace(tensor)
    delta = xp.broadcast_to(xp.eye(3, dtype=tensor.dtype), tensor.shape)
    return tensor - trace[..., None, None] / 3 * delta
