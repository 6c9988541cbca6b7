"""The result of a relaxation."""

from collections.abc import Sequence
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backends.kernel import Signature
from ..model.derived import DERIVED, output_named
from ..model.grains.gas import Gas
from ..model.labels import attributes
from ..model.names import DIMENSIONS, GRAINS, OUTPUTS, PRESSURES
from ..model.states.moments import Moments
from ..model.states.state import State
from .exact.pressure import axial_pressure, stress_from

if TYPE_CHECKING:
    import xarray


def isotropic_pressure(name: str, a20: jax.Array, model: str) -> jax.Array:
    """Return a component of the pressure tensor of a closure, which is isotropic."""
    return jnp.where(jnp.isnan(a20), jnp.nan, float(name in PRESSURES[: DIMENSIONS[model]]))


class Computed(eqx.Module):
    """Base class of results that record which back end computed them."""

    _backend: Signature = eqx.field(kw_only=True, default=Signature("xla"), repr=False)

    @property
    def backend(self) -> str:
        """The back end that ran: `"llvm"`, `"ptx"`, `"pallas"` or `"xla"`."""
        return self._backend.name


class Curves(eqx.Module):
    """The eight outputs, each with the shape of the ensemble and then an axis of time.

    Attributes:
        temp_trans, temp_rot: the translational and the rotational temperature, T_t and T_r.
        theta, spin, a20, a02, a11, a00: as in `State`.
        model: the model that they belong to.
    """

    temp_trans: jax.Array
    temp_rot: jax.Array
    theta: jax.Array
    spin: jax.Array
    a20: jax.Array
    a02: jax.Array
    a11: jax.Array
    a00: jax.Array

    model: str = eqx.field(static=True, default="maxwell", kw_only=True, repr=False)

    def _derived(self, name: str) -> jax.Array:
        return output_named(name, {x: getattr(self, x) for x in OUTPUTS}, DIMENSIONS[self.model])


for _name, _output in DERIVED.items():
    setattr(Curves, _name, property(methodcaller("_derived", _name), doc=_output.formula.__doc__))


class Run(Curves, Computed):
    """The result of `relax`: the eight outputs along time, and the settings that produced them.

    Attributes:
        temp_trans, temp_rot, theta, spin, a20, a02, a11, a00: of shape `(*ensemble, times)`.
        pxx, pyy, pzz, pxy: the pressure tensor over nT_t, of that shape too.
        status: one `Status` code for each member, 0 for success.
        final: every moment at the last time, from which a run can be continued.
        moments: all `Moments` along time, if the run began from `Moments`.
        gas, times, clock, model: as given.
        method: the engine that ran.
        backend: the back end that ran.

    Examples:
        >>> run = irmm.relax(irmm.Gas([0.6, 0.8], 0.5), irmm.State(), [0.5, 2, 10])
        >>> run.to_xarray().a20.dims
        ('alpha', 'time')
    """

    status: jax.Array
    final: State | Moments
    gas: Gas
    times: jax.Array
    method: str = eqx.field(static=True)
    clock: str = eqx.field(static=True)
    moments: Moments | None = None
    _tau: jax.Array | None = None
    _pressure: dict[str, Any] = eqx.field(default_factory=dict, repr=False)

    def _component(self, name: str) -> jax.Array:
        """Return a component of the pressure tensor, computing it on demand if necessary."""
        if self.moments is not None:
            i, j = map("xyz".index, name[1:])
            return self.moments.vv[..., i, j] / self.temp_trans
        if "origin" in self._pressure:
            given = self._pressure["origin"], self.gas, self.times, self.temp_trans
            return axial_pressure(name, stress_from(*given))
        if "stress" in self._pressure:
            return axial_pressure(name, self._pressure["stress"])
        return (
            self._pressure[name]
            if self._pressure
            else isotropic_pressure(name, self.a20, self.model)
        )

    pxx, pyy, pzz, pxy = (property(methodcaller("_component", x)) for x in PRESSURES)

    @property
    def tau(self) -> jax.Array:
        """τ = ∫ν_M dt at each time. On the clock of collisions it is the time itself."""
        return jnp.broadcast_to(self.times, self.theta.shape) if self._tau is None else self._tau

    def to_xarray(self, dims: Sequence[str] | None = None) -> "xarray.Dataset":
        """Convert the run to a labelled dataset.

        Args:
            dims: The names of the ensemble's axes. By default an axis along which just one of α, β,
                κ and μ varies has that name.

        Returns:
            An `xarray.Dataset` with the outputs along `time`, and the `status`.

        Raises:
            ValueError: If `dims` has the wrong length.
        """
        import xarray

        shape = self.status.shape
        gas = {
            name: np.asarray(getattr(self.gas, name))
            for name in GRAINS
            if getattr(self.gas, name) is not None
        }
        gas = {name: x.reshape((1,) * (len(shape) - x.ndim) + x.shape) for name, x in gas.items()}
        axes = {name: [i for i, n in enumerate(x.shape) if n != 1] for name, x in gas.items()}
        if dims is None:
            owners = [[name for name in gas if axes[name] == [i]] for i in range(len(shape))]
            dims = [names[0] if len(names) == 1 else f"dim_{i}" for i, names in enumerate(owners)]
        if len(dims) != len(shape):
            raise ValueError(f"dims must name the {len(shape)} axes of the ensemble, not {dims}")

        coords: dict[str, Any] = {
            name: ([dims[i] for i in axes[name]], x.squeeze(), attributes(name))
            for name, x in gas.items()
        }
        coords["time"] = ("time", np.asarray(self.times), attributes("time", self.clock))
        data = {
            name: ((*dims, "time"), np.asarray(x), attributes(name))
            for name, x in self._columns().items()
        }
        data["status"] = (tuple(dims), np.asarray(self.status), attributes("status"))
        attrs = {"method": self.method, "backend": self.backend, "clock": self.clock}
        attrs |= {} if self.model == "maxwell" else {"model": self.model}
        return xarray.Dataset(data, coords, attrs)

    def _columns(self) -> dict[str, jax.Array]:
        """Return the variables that `to_xarray` exports."""
        sheared = isinstance(self.final, State) and self.final.is_sheared
        names = (*OUTPUTS, *PRESSURES * sheared, *["tau"] * (self._tau is not None))
        return {name: getattr(self, name) for name in names}
