"""Following the endemic states along a parameter, and finding where their stability changes."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.system import System, value_and_jacobian
from hbvjax.analysis.threshold.reproduction import threshold
from hbvjax.common.notices import Notice
from hbvjax.model.base import with_values
from hbvjax.model.values import initial_vector
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.structure.kind import Kind, kind_of

from .changes import Hopf, changes_between, hopf_at
from .continuation import LONGEST_STEP, Curve, coordinates_of, correct, sizes_at, trace
from .imbalance import imbalance
from .problem import EquilibriumProblem
from .search import Root, find_roots
from .states import Equilibrium, describe_equilibrium, linearised

_SEARCHES = 8


@dataclass(frozen=True)
class ContinuedBranch:
    values: np.ndarray
    states: list[Equilibrium]
    folds: list[float]
    hopf: list[Hopf]
    invasions: list[float]  # where a branch of a larger face meets this one
    complete: bool


@program(Effort.LOW, static=(1,))
def _linearised(
    system: System, name: str, conserved: Array, free: Array, y: Array, value: Array
) -> tuple[Array, Array]:
    """Evaluate the residual, and its Jacobian in the log compartments and the parameter."""

    def residual(change: Array) -> Array:
        model = with_values(system.model, {name: value + change[-1]})
        there = replace(system, model=model, initial=initial_vector(model))
        return imbalance(there, conserved, free, y * jnp.where(free, jnp.exp(change[:-1]), 1.0))

    return value_and_jacobian(residual, jnp.zeros(len(y) + 1))


class _FaceContinuation:
    """Follows the branches on one face, in the coordinates of the continuation."""

    def __init__(
        self, problem: EquilibriumProblem, name: str, bounds: tuple[float, float], seeds: list[Root]
    ):
        self._problem, self._name = problem, name
        self._low, self._width = bounds[0], bounds[1] - bounds[0]
        self._free, self._template = seeds[0].free, seeds[0].state
        self._scales = np.max([seed.state for seed in seeds], axis=0)[self._free]
        self._constants = jax.device_put((problem.system, problem.conserved, self._free))
        self._program = _linearised.at(Effort.FULL) if problem.is_large else _linearised
        self._last = np.zeros(0), (np.zeros(0), np.zeros(0))
        self.curves: list[Curve] = []

    def _value(self, point: np.ndarray) -> float:
        return float(self._low + self._width * point[-1])

    def _state(self, point: np.ndarray) -> np.ndarray:
        y = self._template.copy()
        y[self._free] = self._scales * sizes_at(point[:-1])[0]
        return y

    def _equations(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(point, self._last[0]):  # a tangent is wanted where Newton has ended
            self._last = point, self._evaluated(point)
        return self._last[1]

    def _evaluated(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (system, conserved, free), y = self._constants, self._state(point)
        found = self._program(
            system, self._name, conserved, free, y, np.float64(self._value(point))
        )
        residual, jacobian = (np.asarray(part)[self._free] for part in found)
        chain_rule = np.append(sizes_at(point[:-1])[1], self._width)
        return residual, jacobian[:, np.append(self._free, True)] * chain_rule

    def _described(self, point: np.ndarray) -> Equilibrium:
        there = self._problem.moved({self._name: self._value(point)})
        return describe_equilibrium(there, self._state(point), invaders=False)

    def follow(self, value: float, root: Root) -> ContinuedBranch | None:
        """Continue the branch through this state, unless it has been followed already."""
        share = (value - self._low) / self._width
        seed = np.append(coordinates_of(root.state[self._free] / self._scales), share)
        gaps = [np.linalg.norm(np.array(c.points) - seed, axis=1).min() for c in self.curves]
        if min(gaps, default=np.inf) <= LONGEST_STEP * max(1.0, np.abs(seed).max()):
            return None
        with np.errstate(all="ignore"):
            curve = trace(self._equations, seed)
        self.curves.append(curve)
        states = [self._described(point) for point in curve.points]
        changes = list(self._changes(curve, states))
        return ContinuedBranch(
            values=np.array([self._value(point) for point in curve.points]),
            states=states,
            folds=[self._value(point) for point in curve.folds],
            hopf=[change for change in changes if isinstance(change, Hopf)],
            invasions=[change for change in changes if not isinstance(change, Hopf)],
            complete=curve.complete,
        )

    def _changes(self, curve: Curve, states: list[Equilibrium]) -> Iterator[Hopf | float]:
        searches = kind_of(self._problem.system.model) is Kind.DELAY
        for ends, described in zip(
            itertools.pairwise(curve.points), itertools.pairwise(states), strict=True
        ):
            if not any(end is fold for end in ends for fold in curve.folds):
                yield from self._changes_within(*ends, described, searches)

    def _changes_within(
        self, first: np.ndarray, last: np.ndarray, states: Sequence[Equilibrium], searches: bool
    ) -> Iterator[Hopf | float]:
        points = {1.0: last}

        def state_at(share: float) -> Equilibrium | None:
            point = correct(self._equations, first + share * (last - first), last - first)
            return None if point is None else self._described(points.setdefault(share, point))

        for share, state in changes_between(state_at, states[0], states[1], searches):
            if hopf := hopf_at(self._value(points[share]), state):
                yield hopf
            elif self._invaders(first) != self._invaders(last):
                yield self._value(points[share])

    def _invaders(self, point: np.ndarray) -> int:
        """Return the number of directions in which the absent classes grow."""
        y, system = self._state(point), self._problem.moved({self._name: self._value(point)}).system
        absent = (y == 0) & system.structure.is_coupled
        jacobian = np.nan_to_num(linearised(system, y).jacobian)[np.ix_(absent, absent)]
        return int((np.linalg.eigvals(jacobian).real > 0).sum())


def endemic_branches(
    problem: EquilibriumProblem, name: str, bounds: tuple[float, float], crossings: Iterable[float]
) -> tuple[list[ContinuedBranch], list[Notice]]:
    """Follow every branch through the states found across the range, and at each invasion."""
    low, high = bounds
    continuations: dict[bytes, _FaceContinuation] = {}
    branches: list[ContinuedBranch] = []
    notes: list[Notice] = []

    def search(values: Iterable[float]) -> None:
        seeds: dict[bytes, list[tuple[float, Root]]] = {}
        for value in (value for value in values if low < value < high):
            found = threshold(problem.moved({name: value}).system.model)
            roots = find_roots(problem.moved({name: value}, found), endemic_only=True)
            notes.extend(roots.warnings)
            for root in (root for root in roots.endemic if root.isolated):
                seeds.setdefault(root.free.tobytes(), []).append((value, root))
        for face, own in seeds.items():
            if face not in continuations:
                continuations[face] = _FaceContinuation(
                    problem, name, bounds, [root for _, root in own]
                )
            branches.extend(filter(None, itertools.starmap(continuations[face].follow, own)))

    def beside(values: Iterable[float]) -> list[float]:
        factors = (0.98, 1.02) if problem.is_large else (0.98, 1.02, 0.9999, 1.0001)
        return [value * factor for value in values for factor in factors]

    # Not round numbers, at which two rates could happen to be equal. In a large model the branches
    # are sought only where they may begin, and continuation does the rest.
    shares = np.linspace(0.0037, 0.9971, 2 if problem.is_large else _SEARCHES)
    search([*(low + (high - low) * shares), *beside(crossings)])
    search(beside(value for branch in branches for value in branch.invasions))
    return branches, list(dict.fromkeys(notes))
