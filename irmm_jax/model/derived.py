"""Outputs that are functions of the eight basic ones.

An entry of `DERIVED` is an attribute of every result that has the eight, an output that scans and
sensitivities of `relax` compute on request, and a quantity that events can watch. The command's
help imports this module, so it must not import JAX.
"""

from collections.abc import Callable, Mapping
from inspect import signature
from typing import TYPE_CHECKING, NamedTuple

from .names import CUMULANTS, TEMPERATURES

if TYPE_CHECKING:
    from ..core.arithmetic import Real


class Derived(NamedTuple):
    """The definition of a derived output.

    Attributes:
        meaning: Its long name in stored results.
        symbol: Its symbol in plots, in LaTeX.
        formula: A function in plain arithmetic. Each parameter is named after one of the eight
            outputs, or is `dimensions`, which is 2 for disks and otherwise 3.
    """

    meaning: str
    symbol: str
    formula: Callable[..., "Real"]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the formula's parameters."""
        return tuple(signature(self.formula).parameters)


def _mean_temperature(temp_trans: "Real", temp_rot: "Real", dimensions: int) -> "Real":
    """T = (T_t + T_r)/2, or (2T_t + T_r)/3 for disks."""
    return (temp_trans + temp_rot) / 2 if dimensions == 3 else (2 * temp_trans + temp_rot) / 3


DERIVED = {"temperature": Derived("mean temperature", "T", _mean_temperature)}


def output_named(name: str, outputs: Mapping[str, "Real"], dimensions: int) -> "Real":
    """Return one of the basic `outputs`, or compute a derived one from them."""
    if name not in DERIVED:
        return outputs[name]
    known = {**outputs, "dimensions": dimensions} | (
        {"a00": float("nan")} if dimensions == 2 else {}
    )
    return DERIVED[name].formula(*(known[x] for x in DERIVED[name].inputs))


def depends_on_cumulants(name: str) -> bool:
    """Return whether an output involves moments beyond the second."""
    inputs = DERIVED[name].inputs if name in DERIVED else (name,)
    return not set(CUMULANTS).isdisjoint(inputs)


def depends_on_temperature(name: str) -> bool:
    """Return whether an output involves T_t or T_r, and so changes even in the cooling state."""
    inputs = DERIVED[name].inputs if name in DERIVED else (name,)
    return not set(TEMPERATURES).isdisjoint(inputs)
