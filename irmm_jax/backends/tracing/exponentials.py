"""Evaluation of exp(rate·t) at every output time, in the form that suits the back end."""

from collections.abc import Callable, Sequence

from ...core.arithmetic import Real, epsilon, exp, minimum, where
from ...core.pytrees import PyTree
from .columns import Column, at
from .duals import change_of, detached, is_zero
from .loops import along_times, at_each_time, when
from .symbols import takes_times_sequentially


def with_exponentials(
    rates: Sequence[Real], times: Column, body: Callable[[Real, list[Real]], PyTree]
) -> PyTree:
    """Collect the columns of `body(t, [exp(rate * t) for rate in rates])` over the times.

    A back end that takes the times sequentially gets from one to the next by a multiplication,
    where they are evenly spaced. The others do best with times that do not depend on each other.
    """
    if not takes_times_sequentially():
        return at_each_time(lambda k: body(at(times, k), [exp(x * at(times, k)) for x in rates]))

    fixed, column = detached((list(rates), times))
    spacing = column.apply("spacing", (column,))
    ratios = [exp(rate * spacing) for rate in fixed]
    # Each multiplication adds a rounding error. This many add no more than rounding the exponent.
    longest = minimum(16 * spacing, 32.0)

    def step(k: Real, carry: tuple[Real, Real, list[Real]]) -> tuple[tuple, PyTree]:
        (anchor, links, factors), now = carry, at(column, k)
        even = abs(anchor + (links + 1) * spacing - now) <= 2 * epsilon() * now
        restarts = ~(even & (links + 1 < longest))
        chained = now, [x * ratio for x, ratio in zip(factors, ratios, strict=True)]
        _, factors = when(
            restarts, lambda pair: (pair[0], [exp(x * pair[0]) for x in fixed]), chained
        )
        factors = [1.0 if is_zero(rate) else x for rate, x in zip(fixed, factors, strict=True)]
        time = at(times, k)
        varied = [x * exp(change_of(rate * time)) for x, rate in zip(factors, rates, strict=True)]
        return (where(restarts, now, anchor), where(restarts, 0.0, links + 1), factors), body(
            time, varied
        )

    return along_times(step, (float("nan"), 0.0, [1.0] * len(fixed)))[1]
