"""heyoka's batch mode on all cores. It starts quickly, without JAX or the package."""

import copy
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

Outputs = dict[str, Any]
Terms = dict[str, list[list[str]]]  # for each moment, the factors of each term of its rate
# For some members: their parameters, their initial moments, and the rate of their cooling frame.
Inputs = Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]]

_HEATERS = ("heat_trans", "heat_rot")
_TASK = 2048


def outputs(y: Mapping[str, Any], unit: Any = 1.0) -> Outputs:
    """The eight outputs, from the twelve moments in this unit of temperature."""
    v2, w2 = y["v2"], y["w2"]
    mixed = v2 * w2
    return {
        "temp_trans": unit * v2,
        "temp_rot": unit * w2,
        "theta": w2 / v2,
        "spin": y["spin"] / w2,
        "a20": 3 / 5 * y["v4"] / (v2 * v2) - 1,
        "a02": 3 / 5 * y["w4"] / (w2 * w2) - 1,
        "a11": y["v2w2"] / mixed - 1,
        "a00": (6 / 5 * y["vw2"] - 2 / 5 * y["v2w2"]) / mixed,
    }


def rates(terms: Terms, y: Mapping[str, Any], weights: list[Any], frequency: Any = None) -> list:
    """The right-hand sides. Given a frequency, they are heated and on the physical clock."""
    remaining, sides = iter(weights), []
    for row in terms.values():
        collisions, noise = [], []
        for factors in row:
            term = reduce(mul, (y[name] for name in factors), next(remaining))
            (noise if set(_HEATERS) & set(factors) else collisions).append(term)
        side = reduce(add, collisions)
        sides.append(side if frequency is None else reduce(add, noise, frequency * side))
    return sides


class Integrator:
    """heyoka on moment equations. Building it compiles it; `compact` code compiles sooner."""

    outputs = staticmethod(outputs)

    def __init__(self, terms: Terms, tolerance: float, threads: int, compact: bool = False) -> None:
        import heyoka

        self.names, self.lanes = list(terms), 2 * heyoka.recommended_simd_size()
        y = dict(zip(terms, heyoka.make_vars(*terms), strict=True))
        integrator = heyoka.taylor_adaptive_batch(
            list(zip(y.values(), self.sides(terms, y), strict=True)),
            np.ones((len(terms), self.lanes)),
            tol=tolerance,
            fast_math=True,
            compact_mode=compact,
        )
        self.copies = [integrator, *(copy.deepcopy(integrator) for _ in range(threads - 1))]

    def sides(self, terms: Terms, y: dict[str, Any]) -> list[Any]:
        """The right-hand sides, with a parameter for the weight of each term."""
        import heyoka

        count = sum(map(len, terms.values()))
        known = y | {name: heyoka.par[count + i] for i, name in enumerate(_HEATERS)}
        frequency = heyoka.sqrt(y["v2"]) if [_HEATERS[0]] in terms["v2"] else None
        return rates(terms, known, [heyoka.par[i] for i in range(count)], frequency)

    def __call__(self, size: int, inputs: Inputs, times: np.ndarray) -> Outputs:
        lanes, skip = self.lanes, int(times[0] > 0)  # heyoka's grid starts at the initial time
        grid = np.repeat(np.r_[[0.0] * skip, times][:, None], lanes, axis=1)
        names = self.outputs(dict.fromkeys(self.names, 1.0))
        results = {name: np.empty((size, times.size)) for name in names}
        starts = iter(range(0, size, _TASK))

        def work(integrator: Any) -> None:
            for start in starts:
                parameters, initial, cooling = inputs(part := slice(start, start + _TASK))
                parameters = parameters[: len(integrator.pars)]  # the last ones may be unused
                ys = np.empty((*initial.shape, times.size))
                for i in range(0, initial.shape[1], lanes):
                    integrator.set_time(0.0)
                    integrator.state[:] = initial[:, i : i + lanes]
                    integrator.pars[:] = parameters[:, i : i + lanes]
                    _, solved = integrator.propagate_grid(grid)
                    ys[:, i : i + lanes] = solved[skip:].transpose(1, 2, 0)
                unit = np.exp(-np.outer(cooling, times))
                for name, x in self.outputs(dict(zip(self.names, ys, strict=True)), unit).items():
                    results[name][part] = x

        with ThreadPoolExecutor(len(self.copies)) as pool:
            list(pool.map(work, self.copies))
        return results
