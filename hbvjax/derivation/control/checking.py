"""Pontryagin's conditions as they are printed, against autodiff at random points."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.arrays import AnyArray
from hbvjax.control.delays import delays_in_control
from hbvjax.control.discretisation.grid import Grid
from hbvjax.control.problem import ControlProblem, integrals_of, limits_along
from hbvjax.derivation.algebra.notation import NoFormula, Numbers
from hbvjax.derivation.context import Expected, require_agreement
from hbvjax.derivation.trials import any_value, moved, values_of
from hbvjax.expressions.tree import Tree
from hbvjax.model.values import constant_parameters, initial_numbers
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

_POINTS = 8


class OptimalityConditions(NamedTuple):
    """Pontryagin's conditions. `costates` has each d(lambda)/dt; `gradients`, dH/du."""

    hamiltonian: Tree
    costates: dict[str, Tree]
    transversality: dict[str, Tree]
    gradients: dict[str, Tree]


class _SamplePoint(NamedTuple):
    grid: Grid
    t: np.float64
    y: np.ndarray  # the compartments, and then the integrals that constraints read
    u: np.ndarray
    costates: np.ndarray
    along: np.ndarray  # the multipliers
    at_end: np.ndarray


class _Derivatives(NamedTuple):
    """H and its derivatives term by term, so that the terms' sizes can set the precision."""

    terms: AnyArray
    in_state: AnyArray
    in_controls: AnyArray
    final: AnyArray


@program(Effort.LOW)
def _derivatives(point: _SamplePoint) -> _Derivatives:
    grid, count = point.grid, len(point.costates)
    t, state, controls = map(jnp.asarray, (point.t, point.y, point.u))

    def final(y: Array) -> Array:
        left, right = grid.sides_at_end(y)
        return grid.terminal(y) + point.at_end @ (left - right)

    at_horizon = jax.grad(final)(state)

    def terms(y: Array, u: Array) -> Array:
        change, cost = grid.rates(t, y, u)
        left, right = grid.sides_along(t, y, u)
        costates = jnp.concatenate([point.costates, at_horizon[count : len(grid.initial)]])
        return jnp.concatenate([cost[None], costates * change, point.along * (left - right)])

    in_state, in_controls = jax.jacfwd(terms, (0, 1))(state, controls)
    return _Derivatives(terms(state, controls), in_state, in_controls, at_horizon[:count])


def _moved(point: _SamplePoint, by: float) -> _SamplePoint:
    """Follow made-up smooth paths of the state, the controls and the costates through a point."""
    if abs(by) < 1e-12:
        return point
    y, u, costates = (
        values * (1 - 0.2 * np.sin(by * (1 + np.arange(len(values))) + np.sin(by)) ** 3)
        for values in (point.y, point.u, point.costates)
    )
    return point._replace(t=point.t + by, y=y, u=u, costates=costates)


def _with_advanced_terms(point: _SamplePoint, u: np.ndarray | None = None) -> _Derivatives:
    """Differentiate H, and H at each delay later. `u` replaces the controls at this instant."""
    grid, count, size = point.grid, len(point.costates), len(point.y)
    lags = np.asarray(grid.delays.lengths(grid.problem.model))

    def at(by: float) -> _SamplePoint:
        return point._replace(u=u) if u is not None and abs(by) < 1e-12 else _moved(point, by)

    def derivatives(by: float) -> _Derivatives:
        past = [at(by - lag) for lag in lags]
        y = np.concatenate([at(by).y, *(one.y[:count] for one in past), *(one.u for one in past)])
        return jax.device_get(_derivatives(at(by)._replace(y=y)))

    now = derivatives(0.0)
    in_state, in_controls = [now.in_state[:, :count]], [now.in_controls]
    for place, lag in enumerate(lags):
        later = derivatives(lag).in_state[:, size:] * (point.t + lag < grid.times[-1])
        states, controls = np.split(later, [len(lags) * count], axis=1)
        in_state.append(np.split(states, len(lags), axis=1)[place])
        in_controls.append(np.split(controls, len(lags), axis=1)[place])
    return now._replace(in_state=np.vstack(in_state), in_controls=np.vstack(in_controls))


def _summed(terms: AnyArray) -> Expected:
    return Expected(np.sum(terms, axis=0), 1e-10 * np.abs(terms).sum(0))


class HamiltonianCheck:
    def __init__(
        self,
        problem: ControlProblem,
        definitions: Mapping[str, Tree],
        multipliers: Sequence[str],
        seed: int,
    ):
        self._problem, self._definitions, self._multipliers = problem, definitions, multipliers
        random, self._delays = np.random.default_rng(seed), delays_in_control(problem)
        self._points = [self._any_point(random) for _ in range(_POINTS)]

    def _any_point(self, random: np.random.Generator) -> _SamplePoint:
        problem, model = self._problem, self._problem.model
        numbers = constant_parameters(model)
        model = moved(model, {name: any_value(model, name, 0.3, random) for name in numbers})
        initial = initial_numbers(model)
        y = initial + (initial.mean() or 1.0) * random.uniform(0.05, 0.5, len(initial))
        y = np.append(y, np.ones(len(integrals_of(problem))))
        lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
        low = np.where(np.isfinite(lower), lower, np.minimum(upper, 1) - 1)
        high = np.where(np.isfinite(upper), upper, low + 1)
        times = problem.start + np.array([0, problem.horizon])
        # Only the rates and costs of this grid are used, so it needs no multipliers.
        grid = Grid(problem.replace(model=model), times, y, None, delays=self._delays)  # type: ignore[arg-type]
        multipliers = np.split(
            random.uniform(0.5, 2, len(self._multipliers)), [len(limits_along(problem))]
        )
        return _SamplePoint(
            grid,
            np.float64(random.uniform(*times)),
            y,
            random.uniform(low, high),
            random.normal(size=len(initial)),
            *multipliers,
        )

    def _numbers(self, origin: _SamplePoint, t: float | None = None, by: float = 0.0) -> Numbers:
        """Make an evaluator at a point. With `t`, at the horizon, with the controls' own values."""
        point = _moved(origin, by)
        model = point.grid.problem.model
        values = values_of(model, point.t if t is None else t)
        values |= zip(model.compartments, point.y.tolist(), strict=False)
        values |= zip(
            (f"lambda_{name}" for name in model.compartments), point.costates.tolist(), strict=True
        )
        values |= zip(
            self._multipliers, [*point.along.tolist(), *point.at_end.tolist()], strict=True
        )
        if t is None:
            values |= zip(self._problem.controls, point.u.tolist(), strict=True)
        return Numbers(self._definitions, values, lambda lag: self._numbers(origin, t, by - lag))

    def require(self, conditions: OptimalityConditions) -> None:
        checked = 0
        for point in self._points:
            derivatives = _with_advanced_terms(point)
            if not all(np.isfinite(np.asarray(one)).all() for one in derivatives):
                continue
            now, final = self._numbers(point), self._numbers(point, float(point.grid.times[-1]))
            require_agreement(now(conditions.hamiltonian), _summed(derivatives.terms))
            require_agreement(
                [-now(one) for one in conditions.costates.values()], _summed(derivatives.in_state)
            )
            require_agreement(
                list(map(now, conditions.gradients.values())), _summed(derivatives.in_controls)
            )
            require_agreement(
                list(map(final, conditions.transversality.values())), Expected(derivatives.final)
            )
            checked += 1
        if not checked:
            raise NoFormula(
                "The rates were not numbers at any point tried, so nothing was checked."
            )

    def is_law(self, name: str, law: Tree) -> bool:
        """Whether dH/du is zero there, and rises through it, wherever the law has a value."""
        place, verdicts = self._problem.controls.index(name), []
        for point in self._points:
            value = self._numbers(point)(law)
            around = value + 1e-3 * (abs(value) or 1.0) * np.array([-1, 0, 1])
            controls = np.where(np.arange(len(point.u)) == place, around[:, None], point.u)
            terms = np.array(
                [_with_advanced_terms(point, u).in_controls[:, place] for u in controls]
            )
            if np.isfinite(terms).all():
                below, there, above = terms.sum(1)
                verdicts.append(below < 0 < above and abs(there) <= 1e-5 * (above - below))
        return bool(verdicts) and all(verdicts)
