"""The model at the measured points, as a function of the parameters being fitted."""

from dataclasses import dataclass, replace

import numpy as np

from ....backends.ensemble import Ensemble
from ....backends.kernel import Results, Shared
from ....core.arithmetic import Flag, Real
from ....core.checks import Range, Values, as_times, elapsed, frozen, require
from ....model.driving.forces import FORCES
from ....model.grains.gas import require_gas
from ....model.names import DEFAULTS, OUTPUTS, RATES, STATE, Named
from ....model.states.state import State
from ....ode.problem import Inputs
from ....ode.problem import State as ProblemState
from ....ode.sampling import Sampling
from ....solvers.members import Members
from ....solvers.relax import relaxation
from ....solvers.stepped.equations import Equations
from ....solvers.stepped.problem import GasProblem
from ...parameters import gas_of, rates_in
from .bounds import Bounds
from .data import ENERGIES, Measurements

_ANY_STATE = State()
_MOST_STEPS = 2000  # between two times; a guess that needs more is no good one


class _EnergyProblem(GasProblem):
    """The moment equations, of which only the outputs of the second moments are observed."""

    def observe(self, state: ProblemState) -> dict[str, Real]:
        now = self.snapshot(state)
        return dict(zip(ENERGIES, (*now[:3], now.scaled["spin"]), strict=True))

    def is_suspect(self, state: ProblemState, inputs: Inputs) -> Flag:
        return np.False_


@dataclass(frozen=True)
class _Energies(Sampling):
    """A relaxation of only the second moments, which takes a tenth of the time."""

    equations: Equations

    def pose(self, shared: Shared, member: Members) -> GasProblem:
        return _EnergyProblem.of(self.equations, member, shared.values)


@dataclass(frozen=True)
class Model:
    """The model's values at the measured points, for many guesses at once."""

    bounds: Bounds
    fixed: Named
    augmented: bool
    clock: str
    start: float
    backend: str
    model: str
    stepped: bool = False  # even where the propagator would serve
    is_rough: bool = False  # whether hard grains are taken to be two Maxwellians

    def __post_init__(self) -> None:
        for ends in (self.bounds.low, self.bounds.high):
            given = self._given(ends)
            require_gas(gas_of(given, vars(self)), self.model)
            rates_in(given, {})
            require([Range("time_unit", given["time_unit"], 0, open_below=True)])

    def _given(self, values: np.ndarray) -> dict[str, Values]:
        return (
            DEFAULTS
            | {"time_unit": 1.0, **self.fixed}
            | dict(zip(self.bounds.names, values.T, strict=True))
        )

    def parameters(self, point: np.ndarray) -> dict[str, float]:
        """Return all the parameters of one guess, free and fixed."""
        return {name: float(x) for name, x in self._given(self.bounds.values(point)).items()}

    def _pose(self, unit: np.ndarray, times: np.ndarray, energies: bool) -> tuple[Ensemble, Named]:
        """Build the ensemble of these guesses, with each parameter's leaf and chain-rule factor."""
        given, times = self._given(self.bounds.values(unit)), elapsed(as_times(times), self.start)
        is_exact = (
            self.model == "maxwell" and self.clock != "physical" and not given.keys() & FORCES
        )
        stepped = self.stepped or not is_exact
        # The run has its own unit of time; for the propagator, the least that a guess may have.
        run_unit = times[-1] or 1.0 if stepped else self._given(self.bounds.low)["time_unit"]
        time_scale = run_unit / given["time_unit"]
        slopes = dict.fromkeys(RATES, run_unit) | {"time_unit": -time_scale / given["time_unit"]}
        given |= {name: run_unit * given[name] for name in RATES if name in given} | {
            "time_unit": time_scale
        }
        given = {name: frozen(x) for name, x in given.items()}

        rates = rates_in(given, {})
        options: Named = {"max_steps": _MOST_STEPS} if stepped else {}
        ensemble = relaxation(
            gas_of(given, vars(self)),
            _ANY_STATE,
            times / run_unit,
            rates=rates,
            clock=self.clock,
            model=self.model,
            **options,
        )
        # A guess may be a state that no gas has. It then gets NaN rather than an error.
        state = State.reached(*map(given.get, STATE), None).compact()
        kernel = ensemble.kernel
        if stepped and energies and self.model == "maxwell":
            equations = kernel.equations.for_energies()
            kernel = _Energies(kernel.stepper, kernel.interpolates, equations)
        elif self.is_rough:
            closure = replace(kernel.equations.closure, is_gaussian=True)
            equations = replace(kernel.equations, closure=closure)
            kernel = _Energies(kernel.stepper, kernel.interpolates, equations)
        members = ensemble.members._replace(state=state, time_scale=given["time_unit"])
        inputs = {name: (given[name], slopes.get(name, 1.0)) for name in self.bounds.names}
        posed = Ensemble(kernel, members, ensemble.shared, self.backend, unwanted=("final",))
        return posed, inputs

    def curves(
        self, point: np.ndarray, times: np.ndarray
    ) -> tuple[dict[str, np.ndarray], str, int]:
        """Return the eight outputs of one guess, the back end that gave them, and its status."""
        ensemble, inputs = self._pose(point[None], times, energies=False)
        if self.model == "maxwell":
            solved = ensemble.values()
        else:  # the search has compiled this program, and another would take longer
            solved = ensemble.jacobian([leaf for leaf, _ in inputs.values()])[0]
        curves = {x: np.asarray(solved["series"][x][0]) for x in OUTPUTS}
        return curves, solved["_backend"].name, int(solved["status"][0])

    def __call__(self, unit: np.ndarray, data: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, of shape (guesses, points), and their derivatives in the unit cube."""
        times, time_index, names, output_index = data.grid
        ensemble, inputs = self._pose(unit, times, energies=set(names) <= set(ENERGIES))
        leaves, factors = zip(*inputs.values(), strict=True)
        solved, columns = ensemble.jacobian(leaves)

        def at_points(results: Results) -> np.ndarray:
            return np.stack([results["series"][name] for name in names], 1)[
                :, output_index, time_index
            ]

        slopes = self.bounds.slopes(unit) * np.stack(np.broadcast_arrays(*factors), -1)
        return at_points(solved), np.stack(list(map(at_points, columns)), -1) * slopes[:, None]
