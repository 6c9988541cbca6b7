"""Vectorised exp, log, sin and cos. LLVM would call the C library for each lane."""

import math
from collections.abc import Sequence

import numpy as np

from .writer import Value, Writer

# ln 2 in two parts, the first so short that its product with any exponent is exact.
_LN2 = 0.693359375, -2.1219444005469058277e-4
_EXP_TERMS, _LOG_TERMS = {64: 14, 32: 8}, {64: 10, 32: 5}
# π in such parts too.
_PI = {
    64: (3.141592651605606, 1.984187147918703e-09, 1.1442377452219664e-17),
    32: (3.140625, 0.0009675025939941406, 1.509957990978376e-07),
}
_SINE_TERMS = {64: 11, 32: 7}


def exp(w: Writer, x: Value) -> Value:
    """Emit eˣ = 2ⁿeʳ, where n is the integer nearest to x/ln 2."""
    floats = np.finfo(w.dtype)
    # At these limits the exponent of 2ⁿ⁻¹ has all its bits clear or set: it is zero or infinite.
    low, high = ((n + 0.25) * math.log(2) for n in (floats.minexp, floats.maxexp + 1))
    for op, limit in (("olt", w.number(low)), ("ogt", w.number(high))):
        x = w.select(w.binary(f"fcmp {op}", x, limit), limit, x)
    # Adding this rounds to an integer, and leaves the exponent of 2ⁿ⁻¹ in the lowest bits.
    shift = w.number(1.5 * 2**floats.nmant + floats.maxexp - 2)
    shifted = w.function("fmuladd", x, w.number(1 / math.log(2)), shift)
    n, r = w.binary("fsub", shifted, shift), x
    for part in _LN2:
        r = w.function("fmuladd", n, w.number(-part), r)
    bits = w.let(f"shl {w.integer} {_bits(w, shifted)}, {w.whole(floats.nmant)}")
    twice = _polynomial(w, [2 / math.factorial(k) for k in range(_EXP_TERMS[w.bits])], r)
    return w.binary("fmul", twice, _real(w, bits))


def log(w: Writer, x: Value) -> Value:
    """Emit log x = n ln 2 + 2 artanh((m - 1)/(m + 1)), where x = 2ⁿm with 1/√2 ≤ m < √2."""
    floats = np.finfo(w.dtype)
    root = int(np.array(0.5**0.5, w.dtype).view(f"i{w.dtype.itemsize}"))
    above = w.let(f"sub {w.integer} {_bits(w, x)}, {w.whole(root)}")
    exponent = w.let(f"ashr {w.integer} {above}, {w.whole(floats.nmant)}")
    fraction = w.let(f"and {w.integer} {above}, {w.whole(2**floats.nmant - 1)}")
    m = _real(w, w.let(f"add {w.integer} {fraction}, {w.whole(root)}"))
    n = w.let(f"sitofp {w.integer} {exponent} to {w.real}")

    s = w.binary("fdiv", w.binary("fsub", m, w.number(1.0)), w.binary("fadd", m, w.number(1.0)))
    series = [2 / (2 * k + 1) for k in range(_LOG_TERMS[w.bits])]
    logarithm = w.binary("fmul", s, _polynomial(w, series, w.binary("fmul", s, s)))
    for part in reversed(_LN2):
        logarithm = w.function("fmuladd", n, w.number(part), logarithm)
    for op, limit, value in (
        ("olt", float(floats.tiny), -math.inf),
        ("oeq", math.inf, math.inf),
        ("ult", 0.0, math.nan),
    ):
        logarithm = w.select(w.binary(f"fcmp {op}", x, w.number(limit)), w.number(value), logarithm)
    return logarithm


def sin(w: Writer, x: Value) -> Value:
    """Emit sin x = (-1)ⁿ sin(x - nπ), where n is the integer nearest to x/π."""
    return _sine(w, x, 0.0)


def cos(w: Writer, x: Value) -> Value:
    """Emit cos x = sin(x + π/2)."""
    return _sine(w, x, 0.5)


def _sine(w: Writer, x: Value, phase: float) -> Value:
    """Emit sin(x + phase·π), with an absolute error of one rounding of 1, or of x if x is huge."""
    # Adding this rounds to an integer, and leaves its parity in the lowest bit.
    shift = w.number(1.5 * 2 ** np.finfo(w.dtype).nmant)
    half_turns = w.function("fmuladd", x, w.number(1 / math.pi), w.number(phase))
    shifted = w.binary("fadd", half_turns, shift)
    n, r = w.binary("fsub", w.binary("fsub", shifted, shift), w.number(phase)), x
    for part in _PI[w.bits]:
        r = w.function("fmuladd", n, w.number(-part), r)
    series = [(-1) ** k / math.factorial(2 * k + 1) for k in range(_SINE_TERMS[w.bits])]
    sine = w.binary("fmul", r, _polynomial(w, series, w.binary("fmul", r, r)))
    # Rounding must neither miss the extremes nor pass them.
    peak = w.number(math.pi / 2 - np.finfo(w.dtype).eps ** 0.5 / 2)
    size = w.function("fabs", sine)
    tests = [
        w.binary("fcmp ogt", *x) for x in ((w.function("fabs", r), peak), (size, w.number(1.0)))
    ]
    is_extreme = w.let(f"or {w.flag} {', '.join(tests)}")
    sine = w.select(is_extreme, w.function("copysign", w.number(1.0), r), sine)
    odd = w.let(f"shl {w.integer} {_bits(w, shifted)}, {w.whole(w.bits - 1)}")
    sine = _real(w, w.let(f"xor {w.integer} {_bits(w, sine)}, {odd}"))
    lost = w.binary("fcmp ogt", w.function("fabs", r), w.number(2.0))  # x has no digits below π
    return w.select(lost, w.number(math.nan), sine)


def _polynomial(w: Writer, coefficients: Sequence[float], x: Value) -> Value:
    """Emit a polynomial, lowest power first, by Estrin's scheme for a short critical path."""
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
