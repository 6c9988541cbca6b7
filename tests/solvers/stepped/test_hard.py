"""Transients of hard grains, against known values, closed forms and particles."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import irmm_jax as irmm
from irmm_jax import Status
from irmm_jax.model.hard.sliding import Sliding
from tests.analysis.stationary.test_hard import GLASS, VALUES, assert_matches

SPHERES, DISKS = {"model": "hard_spheres"}, {"model": "hard_disks"}


def arguments(case):
    options = {name: case[name] for name in ("model", "clock", "times") if name in case}
    options |= {
        x: kind(*case[x])
        for x, kind in (("heating", irmm.Heating), ("drag", irmm.Drag))
        if x in case
    }
    return options | {"gas": irmm.Gas(**case["gas"]), "state": irmm.State(**case["state"])}


@pytest.mark.parametrize("case", VALUES["relax"])
def test_values(case):
    assert_matches(case, irmm.relax(**arguments(case)))


@pytest.mark.slow
@pytest.mark.parametrize("case", VALUES["simulate"])
def test_particles_with_friction(case):
    run = irmm.simulate(**arguments(case), particles=50_000)
    for name, expected in case["expected"].items():
        errors = np.hypot(getattr(run.stderr, name), case["stderr"][name])
        assert np.all(abs(getattr(run, name) - np.array(expected)) < 4.5 * errors), name


@pytest.mark.slow
def test_heated_disks_from_rest_against_particles():
    given = irmm.Gas(0.9, 0.3, 0.5, friction=0.2), irmm.State(theta=0), [1, 4, 8]
    driven = dict(
        heating=irmm.Heating(irmm.Schedule([3], [0.3, 0.1]), 0.02), drag=irmm.Drag(0.05, 0.02)
    )
    closure = irmm.relax(*given, clock="physical", **driven, **DISKS)
    grains = irmm.simulate(*given, 50_000, clock="physical", **driven, **DISKS)
    for name in ("temp_trans", "temp_rot", "temperature", "tau", "pxx", "pzz"):
        np.testing.assert_allclose(
            getattr(closure, name), getattr(grains, name), 0.03, err_msg=name
        )
    np.testing.assert_allclose(closure.a20, grains.a20, atol=0.03)
    assert not grains.particles.velocity[:, 2].any() and not grains.particles.spin[:, :2].any()


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_means_under_friction_against_quadrature(dimensions):
    for mu, theta in 10 ** np.random.default_rng(0).uniform(-3, 3, (5, 2)):
        gas = irmm.Gas(0.8, 0.5, friction=mu)
        k = mu * 0.9 / (gas.roughness * np.sqrt(0.4 * (0.4 + theta)))
        for m, n, order in ((0, 2, 1), (4, 2, 2), (2, 4, 3), (0, 8, 4)):

            def weight(x, power, m=m, n=n, k=k):
                return (
                    np.cos(x) ** (m + 1)
                    * np.sin(x) ** (n + dimensions - 2)
                    * min(1, k / np.tan(x)) ** power
                )

            top, whole = (
                quad(weight, 0, np.pi / 2, (x,), points=[np.arctan(k)], epsabs=0)[0]
                for x in (order, 0)
            )
            assert Sliding(gas, 0.4 + theta, dimensions).relative_mean(
                m, n, order
            ) == pytest.approx(top / whole, 1e-7)


def test_the_two_limits_of_friction_and_their_derivatives():
    def end(mu, beta=0.5):
        return irmm.relax(irmm.Gas(0.8, beta, friction=mu), irmm.State(), [3], **DISKS).theta[0]

    for mu, beta in ((0.0, -1), (1e200, 0.5)):
        value, slope = jax.value_and_grad(end)(mu)
        assert value == pytest.approx(float(end(None, beta)), 1e-8)
        assert slope == pytest.approx(float(end(mu + 1e-6) - value) / 1e-6, 1e-4, 1e-9)


def test_beyond_its_range_a_member_keeps_its_values_and_is_uncertain():
    run = irmm.relax(
        irmm.Gas([0.6, 0.8], [0, 0.5]), irmm.State(theta=[1, 0]), [0.01, 30], **SPHERES
    )
    assert run.status.tolist() == [Status.UNCERTAIN, Status.SUCCESS]
    assert run.a02[0, 1] == pytest.approx(1.28, abs=0.01) and run.a02[1, 0] > 10


def test_a_run_goes_on_from_its_end():
    whole = irmm.relax(GLASS, irmm.State(), [2, 5], **DISKS)
    first = irmm.relax(GLASS, irmm.State(), [2], **DISKS)
    rest = irmm.relax(GLASS, first.final, [5], start=2, **DISKS)
    assert rest.a11[0] == pytest.approx(float(whole.a11[1]), 1e-7) and np.isnan(rest.a00).all()
    mean = (2 * whole.temp_trans + whole.temp_rot) / 3
    np.testing.assert_allclose(whole.temperature, mean, 1e-14)


def test_events_lie_on_the_run():
    gas, start = irmm.Gas(0.9, 0.6), irmm.State(theta=0.3)
    event = irmm.settling_time(gas, start, "theta", 0.01, **DISKS)
    gap = irmm.relax(gas, start, [event.time], **DISKS).theta[0] - irmm.hcs(gas, **DISKS).theta
    assert event.status == 0 and abs(gap) == pytest.approx(0.01, 1e-5)


def test_a_collision_with_friction():
    v1, w1, v2, w2, n = np.random.default_rng(0).normal(size=(5, 50, 3))
    n /= np.linalg.norm(n, axis=1, keepdims=True)
    free, held = (
        v1 - irmm.collide(irmm.Gas(0.8, 0.5, friction=x), v1, w1, v2, w2, n)[0] for x in (None, 0.3)
    )
    normal = (free * n).sum(1, keepdims=True)
    sizes = np.linalg.norm(free - normal * n, axis=1, keepdims=True)
    share = np.minimum(1, 0.3 * abs(normal) / sizes)
    np.testing.assert_allclose(held, normal * n + share * (free - normal * n), atol=1e-14)
    spun = irmm.collide(irmm.Gas(0.8, 0.5, friction=0.3), v1, w1, v2, w2, n)[1]
    np.testing.assert_allclose(0.1 * (w1 - spun), np.cross(n / 2, held), atol=1e-14)
    assert 0 < (share < 1).sum() < 50


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: irmm.relax(GLASS, irmm.State(), [1]), "pass model='hard_spheres'"),
        (lambda: irmm.simulate(GLASS, irmm.State(), [1]), "pass model='hard_spheres'"),
        (lambda: irmm.tail_exponent(GLASS), "not part of the Maxwell model"),
        (lambda: irmm.temperature_ratio(GLASS, "hard_spheres"), "to relax, hcs"),
        (
            lambda: irmm.relax(GLASS, irmm.State(spin=0.2), [1], **SPHERES),
            "spin = 0.2.*use simulate",
        ),
        (lambda: irmm.relax(GLASS, irmm.State(), [1], shear=0.1, **SPHERES), "shear; use simulate"),
        (lambda: irmm.relax(GLASS, irmm.Moments.gaussian(np.eye(6)), [1], **SPHERES), "Moments"),
        (lambda: irmm.relax(GLASS, irmm.State(a00=0.1), [1], **DISKS), "disks have none"),
        (lambda: irmm.hcs(irmm.Gas(0.8, 0.5, augmented=True), **DISKS), "leave out either"),
        (lambda: irmm.Gas(0.8, 0.5, friction=-1), "friction = -1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_mean_spin_is_invalid():
    run = jax.jit(lambda x: irmm.relax(irmm.Gas(0.8, 0.5), irmm.State(spin=x), [1], **DISKS))(
        np.r_[0, 0.2]
    )
    assert run.status.tolist() == [0, Status.INVALID] and np.isnan(run.theta[1, 0])


def test_derivatives_with_friction_from_grains_that_do_not_spin():
    """The first spins have a huge a02, whose derivative with respect to α cancels exactly."""

    def spins(alpha):
        gas, state = irmm.Gas(alpha, 0.45, friction=0.12), irmm.State(theta=0)
        return irmm.relax(gas, state, [4.0], model="hard_spheres", max_steps=1000).temp_rot[0]

    slope = jax.jvp(spins, (0.85,), (1.0,))[1]
    assert slope == pytest.approx(float(spins(0.8501) - spins(0.8499)) / 2e-4, 1e-5)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_share_of_contacts_that_slide(dimensions):
    from irmm_jax.model.hard.sliding import Sliding

    gas, random = irmm.Gas(0.85, 0.45, friction=0.2), np.random.default_rng(0)
    approach = random.rayleigh(size=10**5)
    slip = (
        np.linalg.norm(random.normal(size=(10**5, dimensions - 1)), axis=1) * (1 + 1 / 0.4) ** 0.5
    )
    slides = gas.beta_tilde * slip > 0.2 * gas.alpha_tilde * approach
    assert Sliding(gas, 1.4, dimensions).contacts == pytest.approx(slides.mean(), abs=0.005)
