"""The model from the collision rule alone, in NumPy. It shares no code with the package."""

import json
from functools import cache, partial
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

OUTPUTS = ("temp_trans", "temp_rot", "theta", "spin", "a20", "a02", "a11", "a00")


def error(actual, expected):
    """The benchmark's measure, over all outputs that `expected` has."""
    get = actual.get if isinstance(actual, dict) else partial(getattr, actual)
    pairs = ((np.asarray(get(name)), np.asarray(x)) for name, x in expected.items())
    return np.max([np.max(abs(x - ref) / (abs(ref) + 1e-3)) for x, ref in pairs])


def outputs(run, index=...):
    return {name: np.asarray(getattr(run, name))[index] for name in OUTPUTS}


def sphere():
    """Directions and weights that average polynomials up to degree 9 exactly."""
    z, weight = np.polynomial.legendre.leggauss(5)
    z, angle = np.meshgrid(z, 2 * np.pi * np.arange(10) / 10, indexing="ij")
    sine = np.sqrt(1 - z**2)
    n = np.stack([sine * np.cos(angle), sine * np.sin(angle), z], -1).reshape(-1, 3)
    return n, np.repeat(weight, 10) / 20


def first_grain_after(alpha, beta, kappa, v1, w1, v2, w2, n):
    """The paper's rule, with unit mass and diameter."""
    g = v1 - v2
    normal = (1 + alpha) / 2 * np.sum(n * g, -1, keepdims=True) * n
    tangential = np.cross(n, np.cross(n, g) + (w1 + w2) / 2)
    impulse = normal - (1 + beta) / 2 * kappa / (1 + kappa) * tangential
    return v1 - impulse, w1 - np.cross(n, impulse) / 2 / (kappa / 4)


def tensors(v, w):
    """The fields of `Moments` for single grains."""
    v2, w2, vw = (np.sum(x * y, -1, keepdims=True) for x, y in ((v, v), (w, w), (v, w)))
    pairs = dict(vv=(v, v), ww=(w, w), vw=(v, w))
    scalars = dict(v4=v2**2, w4=w2**2, v2w2=v2 * w2, vw2=vw**2)
    return (
        dict(w=w, v2v=v2 * v, w2v=w2 * v, vw_w=vw * w, v2w=v2 * w, vw_v=vw * v, w2w=w2 * w)
        | {name: x[..., None] * y[..., None, :] for name, (x, y) in pairs.items()}
        | {name: x[..., 0] for name, x in scalars.items()}
    )


def collisional_moments(alpha, beta, kappa, v, w):
    """J/ν for a gas made of these grains in equal parts."""
    n, weight = sphere()
    first, second = np.s_[:, None, None], np.s_[None, :, None]
    after = first_grain_after(alpha, beta, kappa, v[first], w[first], v[second], w[second], n)
    before = tensors(v, w)
    return {
        name: np.tensordot(weight, x.mean((0, 1)), 1) - before[name].mean(0)
        for name, x in tensors(*after).items()
    }


# Every moment up to degree four is the mean of four factors from (1, V, ω).
MONOMIALS = list(combinations_with_replacement(range(7), 4))
_PLACE = {monomial: k for k, monomial in enumerate(MONOMIALS)}


def place(*factors):
    return _PLACE[tuple(sorted((0,) * (4 - len(factors)) + factors))]


@cache
def _pairs():
    """For four factors from (1, V₁, ω₁, V₂, ω₂), the two moments that their mean splits into."""
    return np.array([
        place(*(i for i in four if 0 < i < 7)) * 210 + place(*(i - 6 for i in four if i > 6))
        for four in product(range(13), repeat=4)
    ])  # fmt: skip


def gain_of(alpha, beta, kappa):
    n, weight = sphere()
    basis = np.eye(12)[:, None].reshape(12, 1, 4, 3)
    after = first_grain_after(alpha, beta, kappa, *np.moveaxis(basis, 2, 0), n)
    linear = np.zeros((7, 13, len(n)))
    linear[0, 0], linear[1:, 1:] = 1, np.concatenate(after, -1).transpose(2, 0, 1)
    two = (linear[:, None, :, None] * linear[None, :, None, :]).reshape(7, 7, 169, -1)
    rows = [(two[i, j] * weight) @ two[k, m].T for i, j, k, m in MONOMIALS]
    used, column = np.unique(_pairs(), return_inverse=True)
    return np.array([np.bincount(column, row.ravel()) for row in rows]), *np.divmod(used, 210)


def from_grains(v, w):
    factors = np.column_stack([np.ones(len(v)), v - v.mean(0), w])
    return np.array([factors[:, list(monomial)].prod(1).mean() for monomial in MONOMIALS])


def maxwellian(kappa, theta=1.0, spin=0.0):
    """A product rule with three nodes has a Gaussian's moments up to degree five."""
    nodes = np.array(list(product([-(3**0.5), 0, 0, 0, 0, 3**0.5], repeat=6)))
    w = nodes[:, 3:] * np.sqrt(theta * (1 - spin)) + [0, 0, np.sqrt(3 * theta * spin)]
    return from_grains(nodes[:, :3], w * 2 / np.sqrt(kappa))


@cache
def _flow(i, j):
    """The change of each moment as component i grows at the rate of component j."""
    matrix = np.zeros((210, 210))
    for k, monomial in enumerate(MONOMIALS):
        if i in monomial:
            rest = list(monomial)
            rest[rest.index(i)] = j
            matrix[k, place(*rest)] = monomial.count(i)
    return matrix


def relax(
    alpha,
    beta,
    kappa,
    start,
    times,
    augmented=False,
    heating=None,
    physical=False,
    forces=None,
    feedback=None,
    restitution=None,
):
    """All 210 moments along time. At a time, `heating` gives two rates, and `forces` three:
    those of shear and of the two drags. `feedback` gives the rates of heating from T_t instead,
    and `restitution` gives α from it."""
    drags = [sum(_flow(i, i) for i in vector) for vector in ((1, 2, 3), (4, 5, 6))]
    gain, first, second = gain_of(alpha, beta, kappa)
    if restitution:  # the gain is a quartic in α
        nodes = np.linspace(0, 1, 5)
        gains = [csr_array(gain_of(x, beta, kappa)[0].round(15)) for x in nodes]
    degree = np.array([sum(0 < i < 4 for i in monomial) for monomial in MONOMIALS])
    laplacians = np.zeros((2, 210, 210))
    for k, monomial in enumerate(MONOMIALS):
        for i in range(1, 7):
            if (power := monomial.count(i)) > 1:
                rest = [j for j in monomial if j != i] + [i] * (power - 2)
                laplacians[int(i > 3), k, place(*rest)] += power * (power - 1)

    def rates(time, m):
        m = np.r_[1, m[1:]]
        drag = augmented * (1 - alpha**2) / 12 * degree * m
        if restitution:
            now = restitution(sum(m[place(i, i)] for i in (1, 2, 3)) / 3)
            weights = np.linalg.solve(np.vander(nodes, increasing=True).T, now ** np.arange(5))
            gained = weights @ [x @ (m[first] * m[second]) for x in gains]
        else:
            gained = gain @ (m[first] * m[second])
        collisions = gained - m - drag
        frequency = np.sqrt(sum(m[place(i, i)] for i in (1, 2, 3)) / 3) if physical else 1
        trans, rot = heating(time) if heating else (0, 0)
        if feedback:
            trans, rot = feedback(sum(m[place(i, i)] for i in (1, 2, 3)) / 3)
        noise = (trans * laplacians[0] + 4 * rot / kappa * laplacians[1]) @ m / 2
        pairs = zip(forces(time), (_flow(1, 2), *drags), strict=True) if forces else ()
        return frequency * collisions + noise - sum(rate * matrix @ m for rate, matrix in pairs)

    span = 0, times[-1]
    return solve_ivp(rates, span, start, "DOP853", t_eval=times, rtol=1e-13, atol=1e-14).y


def observe(kappa, m):
    """The eight outputs of those moments."""
    v, w = (1, 2, 3), (4, 5, 6)
    v2, w2 = (sum(m[place(i, i)] for i in x) for x in (v, w))
    v4, w4, v2w2 = (
        sum(m[place(i, i, j, j)] for i in x for j in y) for x, y in ((v, v), (w, w), (v, w))
    )
    vw2 = sum(m[place(i, i + 3, j, j + 3)] for i in v for j in v)
    return dict(
        temp_trans=v2 / 3,
        temp_rot=kappa * w2 / 12,
        theta=kappa * w2 / (4 * v2),
        spin=sum(m[place(i)] ** 2 for i in w) / w2,
        a20=3 / 5 * v4 / v2**2 - 1,
        a02=3 / 5 * w4 / w2**2 - 1,
        a11=v2w2 / (v2 * w2) - 1,
        a00=6 / 5 * (vw2 - v2w2 / 3) / (v2 * w2),
    )


def pressures(m):
    """The pressure tensor over nT_t."""
    unit = sum(m[place(i, i)] for i in (1, 2, 3)) / 3
    return {
        f"p{'.xyz'[i]}{'.xyz'[j]}": m[place(i, j)] / unit
        for i, j in ((1, 1), (2, 2), (3, 3), (1, 2))
    }


def conductivities(alpha, beta, kappa, collisions):
    """λ and μ, from the heat flux that grows in a gas whose n and T vary slowly along x.

    Nothing here is Chapman and Enskog's: five homogeneous gases cool side by side in the frame of
    the laboratory, and the differences of their fluxes drive a perturbation of the middle one.
    """
    gain, first, second = gain_of(alpha, beta, kappa)
    gain = csr_array(np.where(abs(gain) > 1e-14, gain, 0))
    v, w, step = (1, 2, 3), (4, 5, 6), 1e-4
    low = [k for k, monomial in enumerate(MONOMIALS) if monomial[0] == 0]
    flux = np.zeros((210, 210))
    flux[low, [place(*MONOMIALS[k][1:], 1) for k in low]] = 1
    degree = np.array([sum(i > 0 for i in monomial) for monomial in MONOMIALS])
    start = maxwellian(kappa)
    gases = [start, *(start * (1 + x) ** (degree / 2) for x in (step, -step))]
    gases += [start * (1 + x) for x in (step, -step)]

    def energy(m, *more):
        return sum(m[place(i, i, *more)] * (1 if i in v else kappa / 4) for i in v + w) / 2

    def speed(m):
        return np.sqrt(sum(m[place(i, i)] for i in v) / m[0] / 3)

    def collide(m, other):
        change = gain @ (m[first] * other[second]) - m * other[0]
        return np.where((degree == 0) | (np.arange(210) == place(1)), 0, change)

    def rates(_, y):  # for each collision in the middle gas
        *gases, thermal, dense = y.reshape(7, 210)
        m, result = gases[0], [speed(x) * collide(x, x) for x in gases]
        for change, (above, below) in ((thermal, gases[1:3]), (dense, gases[3:])):
            relaxing = speed(m) * (collide(change, m) + collide(m, change))
            result.append(relaxing - flux @ (above - below) / (2 * step))
        return np.ravel(result) / speed(m)

    y = np.ravel([*gases, 0 * start, 0 * start])
    *gases, thermal, dense = (
        solve_ivp(rates, (0, collisions), y, "DOP853", rtol=1e-9, atol=1e-13)
        .y[:, -1]
        .reshape(7, 210)
    )
    m, temperature = gases[0], [energy(x) / x[0] / 3 for x in gases]
    enthalpy = energy(m) + m[place(1, 1)]
    heat = [energy(x, 1) - enthalpy * x[place(1)] for x in (thermal, dense)]
    slopes = [[(temperature[k] - temperature[k + 1]) / (2 * step), k == 3] for k in (1, 3)]
    return -np.linalg.solve(slopes, heat) * speed(m) / [temperature[0], temperature[0] ** 2]


def differences(function, point, inward, step):
    """The gradient by sixth-order differences, one-sided where `inward` is ±1 rather than 0.

    `function` takes points along the last axis and keeps that axis first.
    """
    point, size = np.asarray(point, float), len(point)
    offsets = [np.arange(7) * way if way else np.arange(-3, 4) for way in inward]
    moves = np.concatenate(
        [np.outer(unit, x) for unit, x in zip(np.eye(size), offsets, strict=True)], 1
    )
    values = np.asarray(function(point[:, None] + step * moves))
    weights = [np.linalg.inv(np.vander(x, increasing=True))[1] / step for x in offsets]
    values = values.reshape(size, 7, *values.shape[1:])
    return np.stack([np.tensordot(*pair, 1) for pair in zip(weights, values, strict=True)], -1)


REFERENCE = json.loads(Path(__file__).with_name("reference_values.json").read_text())
FLOWS = json.loads(Path(__file__).with_name("flow_values.json").read_text())
