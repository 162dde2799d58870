"""F, V and the next-generation matrix (van den Driessche and Watmough, 2002)."""

import functools

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from hbvjax.analysis.threshold.infections import links
from hbvjax.common.graphs import reachable, strong_components
from hbvjax.derivation.context import DerivationContext, Expected, in_units
from hbvjax.derivation.trials import Trial

from .disease_free import DiseaseFreeDeriver
from .rates import Rates

_MOST_PATHS = 60


class NextGeneration:
    """F and V as formulae, over the infected. New infections begin in those `entered`."""

    def __init__(self, context: DerivationContext, rates: Rates, dfe: DiseaseFreeDeriver):
        self._context, self._rates, self._dfe, notation = context, rates, dfe, context.notation
        self.infected = infected = rates.infected
        self.new = dfe.jacobian([rates.sum_of(rates.new[x]) for x in infected], infected)
        leaving = [rates.exits[x] * x - rates.sum_of(rates.others[x]) for x in infected]
        self.transitions = dfe.jacobian(leaving, infected)
        for i, entry in enumerate(self.transitions.diagonal()):
            if entry.is_Add:
                self.transitions[i, i] = notation.numbered("kKmc", entry)
        self.entered = [i for i in range(len(infected)) if any(self.new.row(i))]
        self._reduced: dict[tuple[int, int], sympy.Expr] = {}

    def numbers_in(self, trial: Trial) -> tuple[Expected, Expected]:
        """F and V, in the units of the formulae."""
        infected = self._rates.structure.is_infected
        units = self._dfe.units_in(trial)[infected]
        new, transitions = (
            np.asarray(matrix) * np.outer(1 / units, units)
            for matrix in (trial.threshold.new, trial.threshold.transitions)
        )
        floor = in_units(np.abs(new) + np.abs(transitions), trial.scales[infected] / units).floor
        return Expected(new, floor), Expected(transitions, floor)

    def sojourn_in(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """F and the inverse of V, with exact zeros where no path leads."""
        new, transitions = (np.asarray(one.values) for one in self.numbers_in(trial))
        return new, np.linalg.inv(transitions) * reachable(links(new, transitions) & self._moves)

    @functools.cached_property
    def _moves(self) -> np.ndarray:
        return np.array([entry != 0 for entry in self.transitions]).reshape(self.transitions.shape)

    @functools.cached_property
    def _stages(self) -> list[tuple[list[int], sympy.Matrix]]:
        """The sets within which the infected go round, in the order of the disease, inverted."""
        notation, stages = self._context.notation, []
        transitions, earlier = self.transitions.applyfunc(notation.hidden), reachable(self._moves)
        for members in sorted(
            strong_components(self._moves), key=lambda one: earlier[one].any(0).sum()
        ):
            places = np.flatnonzero(members).tolist()
            block = transitions[places, places]
            if len(places) == 1:
                stages.append((places, block.applyfunc(lambda entry: 1 / entry)))
            else:
                adjugate, determinant = DomainMatrix.from_Matrix(block).adj_det()
                below = notation.simplest(adjugate.domain.to_sympy(determinant))
                stages.append((places, adjugate.to_Matrix() / notation.numbered("DQ", below)))
        return stages

    @functools.cached_property
    def has_many_paths(self) -> bool:
        """Whether the paths are too many to write, as where a case can age at every stage."""
        paths = np.eye(len(self.infected))[:, self.entered]
        for places, _ in self._stages:
            others = np.setdiff1d(range(len(paths)), places)
            arriving = self._moves[places][:, others] @ paths[others]
            paths[places] = (paths[places] + arriving).sum(0)
        infectious = [m for m in range(len(paths)) if any(self.new.col(m))]
        return bool(paths[infectious].sum() > _MOST_PATHS)

    def _named_time(self, time: sympy.Expr, place: int, start: int) -> sympy.Expr:
        if time == 0:
            return time
        row, column = place + 1, start + 1
        names = [(f"{stem}{row}_{column}", f"{stem}_{{{row},{column}}}") for stem in "TUW"]
        return self._context.notation.define(
            self._context.notation.symbol(*names), sympy.factor_terms(time)
        )

    @functools.cached_property
    def sojourn(self) -> dict[int, sympy.Matrix]:
        """Return the mean time in each class after entering each: the columns of V^-1."""
        notation, size, columns = self._context.notation, len(self.infected), {}
        transitions = self.transitions.applyfunc(notation.hidden)
        for start in self.entered:
            times = sympy.zeros(size, 1)
            for places, inverse in self._stages:
                arrivals = (sympy.eye(size)[:, start] - transitions * times)[places, :]
                for place, time in zip(places, inverse * arrivals, strict=True):
                    if self.has_many_paths:
                        times[place] = self._named_time(time, place, start)
                    else:
                        times[place] = notation.factored(time)
            columns[start] = times
        return columns

    def passed_on(self, target: int, through: int, start: int) -> sympy.Expr:
        """New cases in `target` that a case who began in `start` makes while in `through`."""
        rate, time = self.new[target, through], self.sojourn[start][through]
        return (
            sympy.S.Zero if rate == 0 or time == 0 else self._context.notation.hidden(rate) * time
        )

    def entry(self, target: int, start: int) -> sympy.Expr:
        """Return an entry of the reduced matrix: zero, or its name."""
        if (target, start) not in self._reduced:
            notation = self._context.notation
            routes = (self.passed_on(target, m, start) for m in range(len(self.infected)))
            value = sympy.Add(*routes)
            if not self.has_many_paths:
                value = notation.with_named_brackets(notation.simplest(value))
            if value != 0:
                mark = "," if len(self.entered) > 9 else ""
                place = mark.join(str(self.entered.index(one) + 1) for one in (target, start))
                names = [(f"{s}{place.replace(',', '_')}", f"{s}_{{{place}}}") for s in "KGM"]
                value = notation.define(notation.symbol(*names), value)
            self._reduced[target, start] = value
        return self._reduced[target, start]

    def reduced(self, places: list[int]) -> sympy.Matrix:
        return sympy.Matrix([[self.entry(i, j) for j in places] for i in places])

    def reduced_in(self, trial: Trial, places: list[int]) -> Expected:
        new, sojourn = self.sojourn_in(trial)
        floor = np.asarray(self.numbers_in(trial)[0].floor) @ np.abs(sojourn)
        return Expected(*(matrix[np.ix_(places, places)] for matrix in (new @ sojourn, floor)))
