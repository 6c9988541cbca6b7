"""Seeded random protocols, solved by the package and by SciPy with explicit break points.

SciPy's equations for the two temperatures come from the collision rule in `tests/oracles.py`. As a
program, this counts the disagreements over a range of seeds, with twenty protocols for each:

    python -m tests.solvers.stepped.protocols 0 150
"""

import sys
from functools import cache
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import irmm_jax as irmm
from tests import oracles

GAS, END = (0.8, 0.5, 0.4), 12.0
KNOTS, LEVELS = np.array([0, 0.7, 1, 1, 1.2, 3]), np.array([0.2, 1, 0.1, 2, 0.5, 0.3])
TURNS = np.arange(-1, 30)


def _sine_at(level, frequency):
    angles = np.arcsin(level), np.pi - np.arcsin(level)
    return np.add.outer(angles, 2 * np.pi * TURNS) / frequency


# A shape is a function of (xp, t, a, b) with a and b in (0.2, 0.8), and a list of its break points.
SHAPES = {
    "pulse": (
        lambda xp, t, a, b: xp.where((t > 10 * a) & (t < 10 * a + b / 4), 3.0, 0.1),
        lambda a, b: [10 * a, 10 * a + b / 4],
    ),
    "ramp": (
        lambda xp, t, a, b: xp.clip((t - 8 * a) / b, 0, 1),
        lambda a, b: [8 * a, 8 * a + b],
    ),
    "table": (
        lambda xp, t, a, b: xp.interp((t - 6 * a) / (2 * b), KNOTS, LEVELS),
        lambda a, b: 6 * a + 2 * b * KNOTS,
    ),
    "periodic table": (
        lambda xp, t, a, b: b * xp.interp(t % (2 + 3 * a), KNOTS, LEVELS),
        lambda a, b: np.add.outer(KNOTS, (2 + 3 * a) * TURNS),
    ),
    "square wave": (
        lambda xp, t, a, b: xp.where(t % (4 * a) < 4 * a * b, 1.0, 0.0),
        lambda a, b: 4 * a * np.r_[TURNS, TURNS + b],
    ),
    "triangle": (
        lambda xp, t, a, b: xp.abs((t / (5 * a) + b) % 1 - 0.5),
        lambda a, b: 5 * a * (TURNS / 2 - b),
    ),
    "stairs": (
        lambda xp, t, a, b: b ** xp.floor(t / (5 * a)),
        lambda a, b: 5 * a * TURNS,
    ),
    "gated sine": (
        lambda xp, t, a, b: 1.0 * (xp.sin(3 * a * t) > 0.19 + b),
        lambda a, b: _sine_at(0.19 + b, 3 * a),
    ),
    "rectified sine": (
        lambda xp, t, a, b: xp.maximum(xp.sin(3 * a * t) - b, 0),
        lambda a, b: _sine_at(b, 3 * a),
    ),
    "wave": (lambda xp, t, a, b: b * (1 - xp.cos(4 * a * t)), lambda a, b: []),
    "narrow bump": (
        lambda xp, t, a, b: 5 * xp.exp(-(((t - 10 * a) / (0.03 * b)) ** 2)),
        lambda a, b: 10 * a + 0.03 * b * np.arange(-6, 7, 3),
    ),
}


class Protocol:
    """Heats the velocities by a sum or a product of two shapes, and heats or drags by a third."""

    def __init__(self, seed, members):
        rng = np.random.default_rng(seed)
        self.names = rng.choice(list(SHAPES), 3).tolist()
        self.is_product, self.is_drag, self.is_physical, is_dense = rng.random(4) < 0.5
        # The rows are the shapes' numbers, then a shift of the start and one of the output times.
        self.point = rng.uniform(0.2, 0.8, (8, members))
        self.point[6:] = self.point[6:, :1]
        self.direction = rng.normal(size=(8, 1)) * np.r_[[1] * 6, rng.random(2) < 0.5][:, None]
        self.times = np.linspace(1, END, 130 if is_dense else 4)

    def rates(self, xp, t, x):
        shapes = (SHAPES[name][0] for name in self.names)
        first, second, third = (f(xp, t, x[2 * k], x[2 * k + 1]) for k, f in enumerate(shapes))
        return (0.2 + first) * second if self.is_product else first + second, 0.3 * third

    def by_package(self, x, **options):
        trans, other = (lambda t, k=k: self.rates(jnp, t, x)[k] for k in range(2))
        run = irmm.relax(
            irmm.Gas(*GAS),
            irmm.State(),
            self.times + x[7, 0],
            heating=irmm.Heating(trans, 0.0 if self.is_drag else other),
            drag=irmm.Drag(other) if self.is_drag else None,
            clock="physical" if self.is_physical else "collisions",
            start=x[6, 0],
            **options,
        )
        return jnp.stack([run.temp_trans, run.temp_rot], 1)

    def by_scipy(self, x):
        """The two temperatures of one member."""
        times = self.times + x[7]
        breaks = (SHAPES[name][1](*x[2 * k : 2 * k + 2]) for k, name in enumerate(self.names))
        stops = np.unique(np.concatenate([x[6:7], times[-1:], *map(np.ravel, breaks)]))
        stops = stops[(stops >= x[6]) & (stops <= times[-1])]
        y, columns = np.ones(2), []
        for low, high in pairwise(stops):

            def slopes(t, y, low=low, high=high):
                trans, other = self.rates(np, min(max(t, low + 1e-13), high - 1e-13), x)
                driven = [trans - 2 * other * y[0], 0] if self.is_drag else [trans, other]
                return (y[0] ** 0.5 if self.is_physical else 1) * _cooling() @ y + driven

            wanted = np.r_[times[(times > low) & (times < high)], high]
            ys = solve_ivp(slopes, (low, high), y, "DOP853", wanted, rtol=1e-13, atol=1e-15).y
            y = ys[:, -1]
            columns.append(ys if high == times[-1] else ys[:, :-1])
        return np.hstack(columns)

    def errors(self, **options):
        """For each member, the error of its values and that of their derivative."""
        direction = np.broadcast_to(self.direction, self.point.shape)
        values = self.by_package(self.point, **options)
        slopes = jax.jvp(lambda x: self.by_package(x, **options), [self.point], [direction])[1]
        errors = []
        for x, value, slope in zip(self.point.T, values, slopes, strict=True):
            exact, misses = self.by_scipy(x), np.inf
            # A long difference may straddle a switch, and a short one magnifies SciPy's own error.
            for step in (1e-5, 1e-6, 1e-7, 1e-8):
                ends = [self.by_scipy(x + k * step * direction[:, 0]) for k in (-1, 1)]
                difference = (ends[1] - ends[0]) / (2 * step)
                misses = np.minimum(
                    misses, abs(slope - difference) / (abs(difference) + exact.max())
                )
                if misses.max() < 1e-6:
                    break
            errors.append([np.max(abs(value - exact) / (exact + 1e-3)), misses.max()])
        return np.array(errors)


@cache
def _cooling():
    """The matrix by which collisions change T_t and T_r."""
    gain, first, second = oracles.gain_of(*GAS)

    def change(theta):
        m = oracles.maxwellian(GAS[2], theta)
        now, later = (oracles.observe(GAS[2], x) for x in (m, gain @ (m[first] * m[second])))
        return [later[name] - now[name] for name in ("temp_trans", "temp_rot")]

    return np.linalg.solve([[1, 1], [1, 2]], [change(1), change(2)]).T


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = []
    for seed in range(*map(int, sys.argv[1:])):
        tables.append((protocol := Protocol(seed, 20)).errors())
        if not (tables[-1] < 1e-6).all():
            print(seed, protocol.names, tables[-1].argmax(0), tables[-1].max(0), flush=True)
    errors = np.vstack(tables)
    print(f"Of {len(errors)} protocols, these miss 1e-6 in values and in derivatives:")
    print((~(errors < 1e-6)).sum(0), "; the largest errors are", errors.max(0))
