"""A projection's sets of values: a fit's draws, the uncertain parameters, or both."""

from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.decisions.monte_carlo import MonteCarlo
from hbvjax.decisions.tornado import OneWay
from hbvjax.decisions.uncertain import Uncertain
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.observations.schedule import Schedule
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.search.single_solves import values_by_condition
from hbvjax.model.base import with_values
from hbvjax.model.closures import traced_model
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.model.values import constant_parameters, may_read
from hbvjax.runtime.parallel.threads import count_of
from hbvjax.solve.batches.eager import Shared, solve_eagerly
from hbvjax.solve.batches.sets import SolvedSets
from hbvjax.solve.failures import accuracy_warnings, failure_causes, failure_warnings
from hbvjax.solve.options import SolverOptions
from hbvjax.uncertainty.bands import Band, band_of, widened
from hbvjax.uncertainty.boundary import with_boundary_sets
from hbvjax.uncertainty.draws import Draws, band_over, undetermined_parameters

from .scenarios import Scenario
from .solving import lead_in, run_scenario
from .source import Paths

_SOLVER_ERROR = 30  # times the relative tolerance
_MOVES_THE_FIT = 1e-4  # of a compartment


def require_unfitted(fit: Fit, names: Collection[str]) -> None:
    """Refuse to draw what the fit has already set, directly or through its conditions."""
    objective = objective_of(fit.problem)
    conditions, own = objective.conditions, {*objective.free}
    if conditions:
        own |= {*conditions.assignment.names}
        own |= {name for _, formula in conditions.assignment.formulae for name in formula.names}
    for name in names:
        if name in own:
            raise InputError(
                f"The fit sets '{name}', so it cannot be uncertain too. Give it a prior."
            )
        if conditions and conditions.before and may_read(fit.model, name):
            raise InputError(f"The fit's steady state reads '{name}'. Free it, with a prior.")


def _widening_notice(fit: Fit) -> Notice:
    names = undetermined_parameters(fit)
    cause = "There are other optima"
    if names:
        cause = f"The data do not determine {listing(names, 30)}"
    text = (
        f"{cause}, so the bands were widened to hold all the sets of values that a search found to "
        "fit about as well. They depend on the bounds, and the median is only one such path."
    )
    return Notice(Code.BAND_WIDENED, text)


def _joined(*parts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([one[name] for one in parts if one]) for name in parts[0]}


class SolvedDraws:
    """The draws, then any sets that widen a fit's bands, and then those of a tornado."""

    def __init__(
        self,
        model: Model,
        draws: Draws | int,
        uncertain: Uncertain,
        changed: Collection[str],
        schedule: Schedule,
        outputs: tuple[Quantity, ...],
        solver: SolverOptions,
        level: float,
        seed: int,
        has_tornado: bool,
    ):
        self._draws = draws if isinstance(draws, Draws) else None
        self._schedule, self._outputs, self._solver = schedule, outputs, solver
        self.accuracy = _SOLVER_ERROR * float(np.asarray(solver.rtol))
        self.errors = MonteCarlo(self._draws is not None and self._draws.method == "nuts")
        self.inherited, self.warnings = list[Notice](), [*uncertain.warnings]
        sets = self._sets(draws, uncertain, level, seed, has_tornado)
        self._model, members = self._in_each_condition(model, sets, uncertain)
        # With the same names in every scenario, one compiled program serves them all.
        count, constants = count_of(members) if members else 1, constant_parameters(model)
        names = [name for name in changed if name in constants and name not in members]
        members |= {name: np.full(count, float(constants[name])) for name in names}
        if not members:  # a batch needs something to count its one set by
            name = model.compartments[0]
            members = {name: np.full(1, float(model.initial_state[name]))}
        self._before = lead_in(self._model, members, schedule.times[0], solver, outputs)
        self.assumption = self._assumption(uncertain)
        self.warnings += self._effects_on_the_fit(uncertain)

    def _sets(
        self, draws: Draws | int, uncertain: Uncertain, level: float, seed: int, has_tornado: bool
    ) -> dict[str, np.ndarray]:
        estimates: dict[str, float] = {}
        drawn, sets = dict[str, np.ndarray](), dict[str, np.ndarray]()
        if isinstance(draws, Draws):
            require_unfitted(draws.fit, uncertain.names)
            drawn, sets = draws.parameters, dict(with_boundary_sets(draws, level))
            estimates = {n: draws.fit.parameters.get(n, np.median(one)) for n, one in drawn.items()}
            self.drawn, self._banded = count_of(drawn), count_of(sets)
            self.inherited = list(draws.warnings)
            if self._banded > self.drawn:
                self.warnings.append(_widening_notice(draws.fit))
                self.inherited = [n for n in draws.warnings if n.code is not Code.UNDETERMINED]
        else:
            self.drawn = self._banded = draws if uncertain.names else 1
        sets |= uncertain.draws(self._banded, seed)
        is_needed = bool(sets) and (has_tornado or bool(drawn and uncertain.names))
        self.one_way: OneWay | None = None
        if is_needed:
            self.one_way = OneWay(uncertain, level, estimates, drawn if has_tornado else {})
        return _joined(sets, self.one_way.sets) if self.one_way else sets

    def _in_each_condition(
        self, model: Model, sets: dict[str, np.ndarray], uncertain: Uncertain
    ) -> tuple[Model, dict[str, np.ndarray]]:
        self._conditions = 1
        if self._draws is None:
            return model, sets
        objective = objective_of(self._draws.fit.problem)
        shared = {name: sets[name] for name in uncertain.names}
        fitted = {name: one for name, one in sets.items() if name not in shared}
        each = [own | shared for own in values_by_condition(objective, fitted).values()]
        self._conditions, doses = len(each), objective.doses
        members = _joined(*each) | {
            k: np.repeat(one, count_of(sets), 0) for k, one in doses.items()
        }
        return with_values(model, {key: table[0] for key, table in doses.items()}), members

    def _assumption(self, uncertain: Uncertain) -> str:
        fitted = self._draws.assumption if self._draws else "No fit is used."
        if not uncertain.names:
            return fitted if self._draws else f"{fitted} Nothing is uncertain."
        names = listing(uncertain.names, 30)
        return f"{fitted} Drawn independently from their stated distributions: {names}."

    def _effects_on_the_fit(self, uncertain: Uncertain) -> list[Notice]:
        """Warn of uncertain parameters that move the solution where the data have pinned it."""
        if not (self._draws and self.one_way):
            return []
        states = np.array([self._before.now[name] for name in self._model.compartments])
        states = states.reshape(len(states), self._conditions, -1)[..., self._banded :]
        scale = _MOVES_THE_FIT * (np.abs(states[..., :1]) + 1e-9 * np.abs(states).max())
        moved = np.abs(states - states[..., :1]) > scale
        names = [name for name in uncertain.names if moved[..., self.one_way.places(name)].any()]
        text = (
            f"The fit held {listing(names)} at one value, and other values change the solution "
            "before the scenarios start. So these draws may no longer fit the data. To have them "
            "do so, free it, with a prior."
        )
        return [Notice(Code.UNCERTAIN_MOVES_FIT, text)] if names else []

    def _arranged(self, solved: SolvedSets) -> Float[np.ndarray, "outputs conditions sets times"]:
        values = np.array(solved.outputs)
        return values.reshape(len(values), self._conditions, -1, values.shape[-1])

    def run(self, scenario: Scenario) -> Paths:
        solved = run_scenario(
            self._model, self._before, scenario, self._schedule, self._solver, self._outputs
        )
        return Paths(self._arranged(solved), solved._replace(outputs=[]))

    def earlier(self, outputs: tuple[Quantity, ...], opens: float, closes: float) -> np.ndarray:
        shared = Shared(traced_model(self._model), np.array([opens, closes]), self._solver)
        return self._arranged(solve_eagerly(shared, outputs, self._before.at_start)[0])[..., 1]

    def checked(self, runs: Mapping[str, Paths]) -> tuple[Bool[np.ndarray, " sets"], list[Notice]]:
        ends = {name: cast(SolvedSets, one.failures) for name, one in runs.items()}
        first = self._before.solved
        count = len(first.ok) // self._conditions
        solved: np.ndarray = np.reshape([one.ok for one in ends.values()], (-1, count)).min(0)
        # A run that starts from a failure says nothing new.
        later = (np.where(first.ok, one.status, 0) for one in ends.values())
        status = np.reshape([first.status, *later], (-1, count)).max(0)

        def why(part: slice) -> str:
            return "" if solved[part].all() else failure_causes(status[part][~solved[part]])

        notes = list(first.static_warnings.notices if first.static_warnings else ())
        notes += failure_warnings(solved[: self.drawn], "draws", why(slice(self.drawn)))
        for part, purpose in (
            (slice(self.drawn, self._banded), "that would widen the bands"),
            (slice(self._banded, None), "for the tornado"),
        ):
            if cause := why(part):
                text = f"Some sets of values {purpose} failed, and are left out. {cause}"
                notes.append(Notice(Code.SAMPLES_FAILED, text))
        notes += accuracy_warnings(status[: self._banded][solved[: self._banded]], "draws")
        parts = {f"Under '{name}'": one for name, one in ends.items()}
        for when, one in {"Before the scenarios start": first, **parts}.items():
            if (negative := np.reshape(one.negative, (-1, count)).max(0)[: self._banded]).any():
                share = f"{negative.sum()} of {self._banded} draws"
                text = f"{when}, a compartment turns negative in {share}."
                notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
        return solved, notes

    def band(self, paths: np.ndarray, solved: np.ndarray, level: float) -> Band:
        drawn, further = slice(self.drawn), slice(self.drawn, self._banded)
        if self._draws is None:
            return band_of(paths[drawn][solved[drawn]], level)
        of_draws = band_over(self._draws, paths[drawn], solved[drawn], level)
        return widened(of_draws, paths[further][solved[further]])
