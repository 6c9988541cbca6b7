"""Seeded protocols with the numbers that people type, against quadrature between their breaks.

Periods are round, output times fall on switches, rates touch zero, and runs are short or long.
Smooth grains obey dT/dτ = H - ζT, so T is an integral of the rate. As a program, this counts the
members that are wrong or lost over a range of seeds, with forty protocols for each:

    python -m tests.solvers.stepped.typed_protocols 0 250
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy import pi

import irmm_jax as irmm

PERIODS, CENTRES, WIDTHS = [0.1, 0.25, 0.5, 1, 2, 3, 10], [0, 0.5, 1, 5, 7.3], [0.01, 0.1, 0.5, 2]
RUNS = [
    [1.0],
    [0, 0.5, 1, 2],
    np.arange(11.0),
    [10.0, 100],
    [5.0, 10, 500],
    np.linspace(0, 20, 201),
]
KNOTS, LEVELS = np.array([0, 0.2, 0.5, 0.75]), np.array([0, 1.0, 0.5, 0])
BOUNDS = {True: 1e-6, False: 1e-3}  # on the relative error, in float64 and in float32


class Numbers(NamedTuple):
    period: float
    centre: float
    width: float


def cycles(*phases):
    """Break points at these fractions of each period."""
    return lambda x, end: x.period * np.add.outer(np.arange(end / x.period + 1), phases)


def near(*offsets):
    """Break points this many widths from the centre."""
    return lambda x, end: x.centre + x.width * np.array(offsets)


def phase(t, x):
    return 2 * pi * t / x.period


def distance(t, x):
    return (t - x.centre) / x.width


BUMP = np.arange(-8.0, 9)
OCTAVES = np.r_[0, 2.0 ** np.arange(-1, 17), -(2.0 ** np.arange(-1, 17))]
# Each shape is a function of (xp, t, x), with the points that the quadrature must not cross.
SHAPES = {
    "gate": (lambda xp, t, x: xp.where(xp.cos(phase(t, x)) > 0, 1.0, 0.0), cycles(0.25, 0.75)),
    "sign": (lambda xp, t, x: 1 + xp.sign(xp.sin(phase(t, x))), cycles(0, 0.5)),
    "crests": (lambda xp, t, x: 1.0 * (xp.sin(phase(t, x)) >= 0.5), cycles(1 / 12, 5 / 12)),
    "rectified": (lambda xp, t, x: xp.abs(xp.sin(phase(t, x))), cycles(0, 0.5)),
    "half wave": (lambda xp, t, x: xp.maximum(0, xp.cos(phase(t, x))), cycles(0.25, 0.75)),
    "squared": (lambda xp, t, x: xp.sin(phase(t, x)) ** 2, cycles(0, 0.25, 0.5, 0.75)),
    "raised": (lambda xp, t, x: 0.5 * (1 + xp.cos(phase(t, x))), cycles(0, 0.5)),
    "duty": (lambda xp, t, x: xp.where(t % x.period < x.period / 4, 2.0, 0.0), cycles(0, 0.25)),
    "parity": (lambda xp, t, x: xp.floor(t / x.period) % 2, cycles(0)),
    "saw": (lambda xp, t, x: t % x.period / x.period, cycles(0)),
    "triangle": (lambda xp, t, x: xp.abs(t / x.period - xp.round(t / x.period)), cycles(0, 0.5)),
    "stairs": (lambda xp, t, x: 0.01 * xp.ceil(t / x.period), cycles(0)),
    "halvings": (lambda xp, t, x: 0.5 ** xp.floor(t / x.period), cycles(0)),
    "table": (lambda xp, t, x: xp.interp(t / x.period % 1, KNOTS, LEVELS), cycles(*KNOTS)),
    "kicks": (lambda xp, t, x: xp.exp(-10 * (t / x.period % 1)), cycles(0, 0.3)),
    "step": (lambda xp, t, x: xp.where(t >= x.centre, 0.5, 0.0), near(0)),
    "pulse": (lambda xp, t, x: 1.0 * (xp.abs(distance(t, x)) < 1), near(-1, 1)),
    "ramp": (lambda xp, t, x: xp.clip(distance(t, x), 0, 1), near(0, 1)),
    "tent": (lambda xp, t, x: xp.maximum(1 - xp.abs(distance(t, x)), 0), near(-1, 0, 1)),
    "root": (lambda xp, t, x: xp.sqrt(xp.maximum(t - x.centre, 0)), near(0, 1, 10, 100)),
    "Gaussian": (lambda xp, t, x: xp.exp(-(distance(t, x) ** 2) / 2) / x.width, near(*BUMP)),
    "Lorentzian": (lambda xp, t, x: 1 / (1 + distance(t, x) ** 2), near(*OCTAVES)),
    "edge": (lambda xp, t, x: 1 + xp.tanh(distance(t, x)), near(*OCTAVES)),
    "logistic": (lambda xp, t, x: 1 / (1 + xp.exp(distance(t, x))), near(*OCTAVES)),
    "decay": (
        lambda xp, t, x: xp.where(t < x.centre, 0.0, xp.exp(-distance(t, x))),
        near(*OCTAVES),
    ),
}
COMBINATIONS = {
    "alone": lambda first, second: first,
    "sum": lambda first, second: first + second,
    "product": lambda first, second: first * second,
}

_STEPS = np.arange(-32, 33) / 10  # of the tanh-sinh rule, which copes with a root at an end
_NODES = 1 / (1 + np.exp(-pi * np.sinh(_STEPS)))
_WEIGHTS = pi / 10 * np.cosh(_STEPS) * _NODES * _NODES[::-1]


class Protocol:
    """One or two shapes, with different numbers for each of the members."""

    def __init__(self, seed, members=40):
        rng = np.random.default_rng(seed)
        self.names = rng.choice(list(SHAPES), 2).tolist()
        self.combination = rng.choice(list(COMBINATIONS))
        self.start = rng.choice([0, 0, 0, 1.0])
        self.times = self.start + np.array(RUNS[rng.integers(len(RUNS))])
        self.alpha = rng.choice([1, 0.5])
        periods = [x for x in PERIODS if self.times[-1] / x < 1100]
        choices = periods, CENTRES, WIDTHS
        self.numbers = np.array([[rng.choice(x, members) for x in choices] for _ in self.names])

    def __str__(self):
        return f"{self.combination} {self.names} up to {self.times[-1]}"

    def rate(self, xp, t, numbers):
        shapes = zip(self.names, numbers, strict=True)
        return COMBINATIONS[self.combination](
            *(SHAPES[k][0](xp, t, Numbers(*x)) for k, x in shapes)
        )

    def by_package(self, **options):
        heating = irmm.Heating(lambda t: self.rate(jnp, t, self.numbers))
        given = irmm.Gas(self.alpha, -1), irmm.State(), self.times
        return irmm.relax(*given, heating=heating, start=self.start, **options)

    def by_quadrature(self, numbers):
        """T_t of one member."""
        end, cooling = self.times[-1], (1 - self.alpha**2) / 6
        shapes = zip(self.names, numbers, strict=True)
        breaks = [np.ravel(SHAPES[name][1](Numbers(*x), end)) for name, x in shapes]
        edges = np.concatenate([*breaks, self.times, np.arange(0, end, 2)])
        edges = np.unique(np.clip(edges, self.start, end))
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
        with np.errstate(all="ignore"):
            growing = self.rate(np, nodes, numbers) * np.exp(cooling * (nodes - self.start))
        totals = np.cumsum(np.r_[1, np.diff(edges) * (growing @ _WEIGHTS)])
        return (totals * np.exp(-cooling * (edges - self.start)))[edges.searchsorted(self.times)]

    def errors(self):
        """The error of each member in float64 and in float32. It is NaN for a lost member."""
        exact = np.array([self.by_quadrature(x) for x in np.moveaxis(self.numbers, -1, 0)])
        errors = {}
        for is_double in BOUNDS:
            with jax.enable_x64(is_double):
                run = self.by_package()
            error = (abs(np.asarray(run.temp_trans) - exact) / (exact + 1e-3)).max(1)
            errors[is_double] = np.where(run.status == 0, np.nan_to_num(error, nan=np.inf), np.nan)
        return errors


if __name__ == "__main__":
    found = {is_double: [] for is_double in BOUNDS}
    for seed in range(*map(int, sys.argv[1:])):
        protocol = Protocol(seed)
        for is_double, errors in protocol.errors().items():
            found[is_double].append(errors)
            if (is_bad := ~(errors < BOUNDS[is_double])).any():
                worst = np.argmax(errors)
                numbers = protocol.numbers[..., worst].tolist()
                print(seed, is_double, protocol, is_bad.sum(), f"{errors[worst]:.1e}", numbers)
    for is_double, errors in found.items():
        errors = np.concatenate(errors)
        wrong, lost = (errors >= BOUNDS[is_double]).sum(), np.isnan(errors).sum()
        print(f"float{64 if is_double else 32}: {wrong} wrong and {lost} lost of {errors.size}")
        print(f"the worst error is {np.nanmax(errors):.0e}")
