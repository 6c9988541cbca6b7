"""In float32, every calculation gives the same result in any unit of temperature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irmm_jax as irmm
from tests.oracles import OUTPUTS

UNITS = [1e-24, 4e-21, 1e-12, 1e7, 1e20]
TIMES = np.array([0, 0.5, 2, 20])
RNG = np.random.default_rng(0)
GAS = irmm.Gas(*RNG.choice([[0.5, 0.8, 0.9], [-0.5, 0, 0.5], [0.25, 0.4, 0.5]], 6, axis=1))


class Scaled:
    """One problem in a unit of temperature. On the physical clock, that fixes the unit of time."""

    def __init__(self, unit, clock):
        self.unit, self.clock = unit, clock
        self.rate = unit**0.5 if clock == "physical" else 1.0
        self.power, self.times = unit * self.rate, TIMES / self.rate
        self.state, self.other = (irmm.State(unit * x, theta) for x, theta in ((1, 0.1), (0.3, 30)))
        self.heating = irmm.Heating(0.2 * self.power, 0.05 * self.power)
        self.drag = irmm.Drag(0.1 * self.rate, 0.05 * self.rate)

    def relax(self, state=None, **options):
        return self.curves(
            irmm.relax(GAS, state or self.state, self.times, clock=self.clock, **options)
        )

    def curves(self, run):
        assert not np.any(getattr(run, "status", 0))
        units = {name: self.unit if "temp" in name else 1 for name in OUTPUTS}
        return [np.asarray(getattr(run, name), float) / unit for name, unit in units.items()]

    def steady(self, **options):
        return self.curves(irmm.steady_state(GAS, self.heating, self.clock, **options))

    def event(self, search, *arguments):
        options = dict(heating=self.heating, clock=self.clock, horizon=400 / self.rate)
        found = search(GAS, *arguments, **options)
        assert (found.status == 0).any()
        return found.time * self.rate, found.height / self.unit, found.status

    def simulate(self, **options):
        given = irmm.Gas(0.8, 0.5), self.state, self.times[:2]
        run = irmm.simulate(
            *given, particles=512, heating=self.heating, clock=self.clock, **options
        )
        return *self.curves(run), run.stderr.temp_rot / self.unit, *run.final.anisotropy.values()

    def slopes(self):
        system = irmm.MomentEquations(GAS, clock=self.clock)
        y = system.initial(self.state)
        return system(0.0, y, heating=self.heating) / self.rate, *self.curves(system.outputs(y))

    def gated(self):
        power, rate = self.power, self.rate
        return irmm.Heating(lambda t: power * jnp.maximum(jnp.sin(rate * t), 0))

    def scheduled(self):
        return irmm.Heating(irmm.Schedule([1 / self.rate], [0, self.power]))

    def sensitivity(self):
        def warmed(factor):
            heating = irmm.Heating(factor * self.power, 0.05 * self.power)
            run = irmm.relax(GAS, self.state, self.times, heating=heating, clock=self.clock)
            return run.theta, run.a20

        return jax.jacfwd(warmed)(0.2)


CALCULATIONS = {
    "cooling": lambda x: x.relax(),
    "heating": lambda x: x.relax(heating=x.heating),
    "from rest": lambda x: [y[:, 1:] for y in x.relax(irmm.State(x.unit, 0), heating=x.heating)],
    "drag": lambda x: x.relax(heating=x.heating, drag=x.drag),
    "a function": lambda x: x.relax(heating=x.gated()),
    "a schedule": lambda x: x.relax(heating=x.scheduled()),
    "hard spheres": lambda x: x.relax(irmm.State(x.unit), heating=x.heating, model="hard_spheres"),
    "derivatives": Scaled.sensitivity,
    "steady": lambda x: x.steady(),
    "steady with drag": lambda x: x.steady(drag=x.drag),
    "settling": lambda x: x.event(irmm.settling_time, x.state, "temp_trans", 0.05 * x.unit),
    "crossing": lambda x: x.event(irmm.crossing_time, x.state, x.other, "temp_trans"),
    "production": lambda x: irmm.production_rates(GAS, x.state),
}
SLOW_CALCULATIONS = {
    "shear": lambda x: x.relax(shear=0.3 * x.rate),
    "steady hard spheres": lambda x: x.steady(drag=x.drag, model="hard_spheres"),
    "overshoot": lambda x: x.event(irmm.overshoot, x.other, "temp_trans"),
    "vector field": Scaled.slopes,
    "particles": Scaled.simulate,
    "xla": lambda x: x.relax(heating=x.gated(), backend="xla"),
}


@pytest.mark.parametrize("clock", ["collisions", "physical"])
@pytest.mark.parametrize(
    "name", [*CALCULATIONS, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW_CALCULATIONS)]
)
def test_a_result_does_not_depend_on_the_unit(name, clock):
    calculate = (CALCULATIONS | SLOW_CALCULATIONS)[name]
    with jax.enable_x64(False):
        expected = calculate(Scaled(1.0, clock))
        for unit in UNITS:
            for found, wanted in zip(calculate(Scaled(unit, clock)), expected, strict=True):
                assert np.isfinite(wanted).any()
                np.testing.assert_allclose(found, wanted, 1e-3, 1e-4, err_msg=f"in units of {unit}")


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_stiff_drag_on_the_velocities_leaves_the_spins_of_smooth_grains_alone(unit):
    heat, drag = np.array([[1e-4], [0]]), np.array([[0], [1e-4]])
    rates = dict(heating=irmm.Heating(unit, heat * unit), drag=irmm.Drag([1, 100, 1000], drag))
    with jax.enable_x64(False):
        run = irmm.relax(irmm.Gas(0.8, -1), irmm.State(unit), [100, 200, 300], **rates)
    expected = np.broadcast_to([[1.03], [np.exp(-0.06)]], (2, 3))
    np.testing.assert_allclose(run.temp_rot[..., -1] / unit, expected, 1e-5)
