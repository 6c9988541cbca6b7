"""The state of a gas that is symmetric about its mean spin."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from ...core.arithmetic import Flag, epsilon, maximum, sqrt, where
from ...core.checks import Range, Values, as_real, common_shape, concrete_part, require
from ...core.pytrees import PyTree
from ..maxwell.cumulants import moments_of
from ..maxwell.hierarchy import THIRD
from ..names import STATE

ANISOTROPIC = ("stress", "spin_stress", *THIRD)


# As a pytree every state has all twelve leaves, so that a loop can carry one from a run to the
# next. An omitted moment holds this sentinel value. It adds nothing to a norm, and clipping,
# scaling and a step along a gradient all leave it recognisable.
_OMITTED, _OMITTED_RANGE = 1e-26, (1e-37, 1e-19)
_FIELDS = (*STATE, "anisotropy")


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, init=False, eq=False)
class State:
    """The twelve moments of the closed hierarchy. Every field may be an array.

    Moments that are not given are those of the two-temperature Maxwellian with this mean spin.

    As a pytree, a state has a leaf for each of the twelve. Those that were left out hold 10⁻²⁶,
    stay left out under clipping, projection and scaling, and have the derivative zero. Give `a02`
    explicitly to optimise it, or before adding a constant to every leaf.

    Args:
        temp_trans: The translational temperature T_t = m⟨V²⟩/3, in any unit of energy.
        theta: The ratio T_r/T_t. At 0 no grain spins, and the cumulants of the spin are NaN.
        spin: X = ⟨ω⟩²/⟨ω²⟩, the fraction of the rotational energy that is in the mean spin.
        a20: The cumulant (3/5)⟨V⁴⟩/⟨V²⟩² - 1.
        a02: The cumulant (3/5)⟨ω⁴⟩/⟨ω²⟩² - 1; by default the Maxwellian's -2X²/5.
        a11: The cumulant ⟨V²ω²⟩/(⟨V²⟩⟨ω²⟩) - 1.
        a00: The cumulant (6/5)(⟨(V·ω)²⟩ - ⟨V²ω²⟩/3)/(⟨V²⟩⟨ω²⟩).
        anisotropy: The five other moments, which `Run.final` fills in; after shear, fifty.

    Raises:
        ValueError: If no distribution has these concrete moments.

    Examples:
        >>> irmm.State(theta=2, spin=1.5)
        Traceback (most recent call last):
        ValueError: spin = 1.5 is outside [0, 1]
    """

    temp_trans: Values
    theta: Values
    spin: Values
    a20: Values
    a02: Values | None
    a11: Values
    a00: Values
    anisotropy: dict[str, Values] | None

    def __init__(
        self,
        temp_trans: Values = 1.0,
        theta: Values = 1.0,
        spin: Values = 0.0,
        a20: Values = 0.0,
        a02: Values | None = None,
        a11: Values = 0.0,
        a00: Values = 0.0,
        *,
        anisotropy: dict[str, Values] | None = None,
    ) -> None:
        given = temp_trans, theta, spin, a20, a02, a11, a00
        values = [
            x if x is None and k == "a02" else as_real(k, x)
            for k, x in zip(STATE, given, strict=True)
        ]
        if isinstance(a02 := values[STATE.index("a02")], np.ndarray) and _is_omitted(a02).any():
            values[STATE.index("a02")] = np.where(_is_omitted(a02), 0 * a02, a02)
        self._fill([*values, anisotropy])
        shape = common_shape(state=self.compact())
        # If all fields are arrays the state may be vmapped, which needs an axis on every leaf.
        mappable = all(x is None or x.ndim for x in values)
        blank = np.broadcast_to(_OMITTED, shape if mappable else ())
        vars(self)["_blanks"] = {"a02": blank, "anisotropy": dict.fromkeys(ANISOTROPIC, blank)}
        require(concrete_part(self.compact()).domain())

    def _fill(self, values: Sequence[Values]) -> None:
        vars(self).update(zip(_FIELDS, values, strict=True), _blanks={})

    @classmethod
    def reached(cls, *values: Values) -> Self:
        """Build a state from all its fields in order, without validation, as kernels return it."""
        (state := object.__new__(cls))._fill(values)
        return state

    def compact(self) -> "State":
        """Return this state without leaves for omitted moments, which is the form kernels take."""
        return _Compact.reached(*(getattr(self, name) for name in _FIELDS))

    def tree_flatten(self) -> tuple[list[PyTree], None]:
        stored = vars(self)
        return [stored["_blanks"].get(x) if stored[x] is None else stored[x] for x in _FIELDS], None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, PyTree]], None]:
        keys = map(jax.tree_util.GetAttrKey, _FIELDS)
        return list(zip(keys, self.tree_flatten()[0], strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[PyTree]) -> "State":
        stored = vars(state := cls.reached(*children))
        stress = state.anisotropy.get("stress") if isinstance(state.anisotropy, dict) else None
        for name, x in (("a02", state.a02), ("anisotropy", stress)):
            if (
                isinstance(x, np.ndarray)
                and x.size
                and x.dtype.kind == "f"
                and np.all(x == x.dtype.type(_OMITTED))
            ):
                stored["_blanks"][name], stored[name] = stored[name], None
        return state

    def __eq__(self, other: object) -> Any:
        return eqx.tree_equal(self, other)

    @property
    def is_sheared(self) -> bool:
        """Whether this state is the end of a sheared run, with all the moments of one."""
        return self.anisotropy is not None and "stress" not in self.anisotropy

    def _is_continued(self) -> Flag:
        """Return whether the anisotropic moments come from an earlier run, and are not omitted."""
        if self.anisotropy is None or self.is_sheared:
            return np.bool_(self.is_sheared)
        # No gas has five equal moments, unless they vanish with its spin. Omitted moments are
        # therefore recognised after any operation that treats all leaves alike.
        first, *others = (self.anisotropy[name] for name in ANISOTROPIC)
        differ = reduce(or_, (x != first for x in others))
        return differ | ((first == 0) & (self.spin == 0))

    def domain(self) -> Iterator[Range]:
        """Yield the conditions under which some distribution has these moments."""
        continued = self._is_continued()
        # A gas that has cooled until T_t underflows still has a θ and cumulants to continue from.
        warm = where(continued & (self.temp_trans == 0), 1.0, self.temp_trans)
        yield Range("temp_trans", warm, 0, open_below=True)
        yield Range("theta", self.theta, 0)
        yield Range("spin", self.spin, 0, 1)
        if self.anisotropy is not None:
            yield from (Range(name, value) for name, value in self.scaled().items())
        yield from self._cumulant_bounds(continued)

    def shear_domain(self) -> Iterator[Range]:
        """Yield the conditions under which a sheared run can start from this state."""
        reason = (
            "shear needs anisotropic fourth moments, which this end of a run with a mean spin "
            "lacks; make it one run, with a shear schedule that begins at 0"
        )
        for name, x in () if self.is_sheared else self._maxwellian().items():
            yield Range(name, self.scaled()[name], x, x, reason, slack=epsilon() ** 0.6)

    def _cumulant_bounds(self, continued: Flag) -> Iterator[Range]:
        x = self.spin
        a20, a02, a11, a00 = self.cumulants()
        slack = 8 * max(float(np.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(self))
        slack = where(continued, np.inf, slack)  # rounding may leave a run's end just outside
        # The variance of ω² is at least what its covariance with ω along the axis explains.
        least = -2 / 5 + 4 / 5 * x * (1 - x)
        most = where(x < 1, np.inf, least)  # at X = 1 all grains spin alike
        yield Range("a20", a20, -2 / 5, reason="Jensen's inequality", slack=slack)
        yield Range("a02", a02, least, most, "no gas with this spin has it", slack=slack)
        bound = 5 / 3 * sqrt(maximum((a20 + 2 / 5) * (a02 - least), 0.0))
        reason = "the Cauchy-Schwarz inequality, for this a20, a02 and spin"
        yield Range("a11", a11, maximum(-bound, -1.0), bound, reason, slack=slack)
        reason = "(V.w)^2 lies between 0 and V^2 w^2"
        yield Range("a00", a00, -2 / 5 * (1 + a11), 4 / 5 * (1 + a11), reason, slack=slack)

    def cumulants(self) -> list[Values]:
        """Return the four cumulants, with an omitted `a02` replaced by its default."""
        a02 = -2 / 5 * self.spin**2
        if self.a02 is not None:
            a02 = where(_is_omitted(self.a02), a02, self.a02)
        return [self.a20, a02, self.a11, self.a00]

    def scaled(self) -> dict[str, Values]:
        """Return the moments other than ⟨V²⟩ and ⟨ω²⟩, in units where those two are 1."""
        others = self._maxwellian()
        if self.anisotropy is not None and self.is_sheared:
            others = self.anisotropy
        elif self.anisotropy is not None:
            continued = self._is_continued()
            others = {x: where(continued, self.anisotropy[x], others[x]) for x in ANISOTROPIC}
        return {"spin": self.spin, **others} | moments_of(self.cumulants())

    def _maxwellian(self) -> dict[str, Values]:
        """Return the five anisotropic moments of a Maxwellian with this mean spin."""
        x = self.spin
        return dict(zip(ANISOTROPIC, (0 * x, x, x, x / 3, x * (5 - 2 * x) / 3), strict=True))


@jax.tree_util.register_pytree_with_keys_class
class _Compact(State):
    """A state that keeps None for its omitted moments when it is flattened."""

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[PyTree]) -> State:
        return cls.reached(*children)


def _is_omitted(x: Values) -> Flag:
    return (abs(x) > _OMITTED_RANGE[0]) & (abs(x) < _OMITTED_RANGE[1])
