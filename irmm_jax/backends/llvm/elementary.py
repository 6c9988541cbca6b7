"""exp and log for whole vectors, to about one rounding. LLVM would call the C library by lanes."""

import math
from collections.abc import Sequence

import numpy as np

from .writer import Value, Writer

# ln 2 in two parts, the first so short that its product with any exponent is exact.
_LN2 = 0.693359375, -2.1219444005469058277e-4
_EXP_TERMS, _LOG_TERMS = {64: 14, 32: 8}, {64: 10, 32: 5}


def exp(w: Writer, x: Value) -> Value:
    """2ⁿeʳ, where n is the whole number nearest to x/ln 2."""
    floats = np.finfo(w.dtype)
    # At these limits the exponent of 2ⁿ⁻¹ has all its bits clear or set: it is zero or infinite.
    low, high = ((n + 0.25) * math.log(2) for n in (floats.minexp, floats.maxexp + 1))
    for op, limit in (("olt", w.number(low)), ("ogt", w.number(high))):
        x = w.select(w.binary(f"fcmp {op}", x, limit), limit, x)
    # Adding this rounds to a whole number, and leaves the exponent of 2ⁿ⁻¹ in the lowest bits.
    shift = w.number(1.5 * 2**floats.nmant + floats.maxexp - 2)
    shifted = w.function("fmuladd", x, w.number(1 / math.log(2)), shift)
    n, r = w.binary("fsub", shifted, shift), x
    for part in _LN2:
        r = w.function("fmuladd", n, w.number(-part), r)
    bits = w.let(f"shl {w.integer} {_bits(w, shifted)}, {w.whole(floats.nmant)}")
    twice = _polynomial(w, [2 / math.factorial(k) for k in range(_EXP_TERMS[w.bits])], r)
    return w.binary("fmul", twice, _real(w, bits))


def log(w: Writer, x: Value) -> Value:
    """n ln 2 + 2 artanh((m - 1)/(m + 1)), where x = 2ⁿm and m is within a factor √2 of 1."""
    floats = np.finfo(w.dtype)
    root = int(np.array(0.5**0.5, w.dtype).view(f"i{w.dtype.itemsize}"))
    above = w.let(f"sub {w.integer} {_bits(w, x)}, {w.whole(root)}")
    exponent = w.let(f"ashr {w.integer} {above}, {w.whole(floats.nmant)}")
    fraction = w.let(f"and {w.integer} {above}, {w.whole(2**floats.nmant - 1)}")
    m = _real(w, w.let(f"add {w.integer} {fraction}, {w.whole(root)}"))
    n = w.let(f"sitofp {w.integer} {exponent} to {w.real}")

    s = w.binary("fdiv", w.binary("fsub", m, w.number(1.0)), w.binary("fadd", m, w.number(1.0)))
    series = [2 / (2 * k + 1) for k in range(_LOG_TERMS[w.bits])]
    found = w.binary("fmul", s, _polynomial(w, series, w.binary("fmul", s, s)))
    for part in reversed(_LN2):
        found = w.function("fmuladd", n, w.number(part), found)
    for op, limit, value in (
        ("olt", float(floats.tiny), -math.inf),
        ("oeq", math.inf, math.inf),
        ("ult", 0.0, math.nan),
    ):
        found = w.select(w.binary(f"fcmp {op}", x, w.number(limit)), w.number(value), found)
    return found


def _polynomial(w: Writer, coefficients: Sequence[float], x: Value) -> Value:
    """Lowest power first. Terms are paired, as by Estrin, so that few wait for another."""
    first, *terms = map(w.number, coefficients)
    power = x
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd = terms[-1:] * (len(terms) % 2)
        terms = [w.function("fmuladd", high, power, low) for low, high in pairs] + odd
        power = w.binary("fmul", power, power)
    return w.function("fmuladd", terms[0], x, first)


def _bits(w: Writer, x: Value) -> Value:
    return w.let(f"bitcast {w.real} {x} to {w.integer}")


def _real(w: Writer, bits: Value) -> Value:
    return w.let(f"bitcast {w.integer} {bits} to {w.real}")
