"""Pontryagin's conditions as they are printed, against autodiff at random points."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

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

    terms: Array
    in_state: Array
    in_controls: Array
    final: Array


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
        costates = jnp.concatenate([point.costates, at_horizon[count:]])
        return jnp.concatenate([cost[None], costates * change, point.along * (left - right)])

    in_state, in_controls = jax.jacfwd(terms, (0, 1))(state, controls)
    return _Derivatives(
        terms(state, controls), in_state[:, :count], in_controls, at_horizon[:count]
    )


def _summed(terms: Array) -> Expected:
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
        random = np.random.default_rng(seed)
        self._points = [self._any_point(random) for _ in range(_POINTS)]

    def _any_point(self, random: np.random.Generator) -> _SamplePoint:
        problem, model = self._problem, self._problem.model
        numbers = constant_parameters(model)
        model = moved(model, {name: any_value(model, name, 0.3, random) for name in numbers})
        initial = initial_numbers(model)
        y = initial + (initial.mean() or 1.0) * random.uniform(0.05, 0.5, len(initial))
        y = np.append(y, np.ones(len(integrals_of(problem))))
        low = np.where(np.isfinite(problem.lower), problem.lower, np.minimum(problem.upper, 1) - 1)
        high = np.where(np.isfinite(problem.upper), problem.upper, low + 1)
        times = problem.start + np.array([0, problem.horizon])
        # Only the rates and costs of this grid are used, so it needs no multipliers.
        grid = Grid(problem.replace(model=model), times, y, None)  # type: ignore[arg-type]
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

    def _numbers(self, point: _SamplePoint, t: float | None = None) -> Numbers:
        """Make an evaluator at a point. With `t`, at the horizon, with the controls' own values."""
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
        return Numbers(self._definitions, values)

    def require(self, conditions: OptimalityConditions) -> None:
        checked = 0
        for point in self._points:
            derivatives = jax.device_get(_derivatives(point))
            if not all(np.isfinite(one).all() for one in derivatives):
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
                [_derivatives(point._replace(u=u)).in_controls[:, place] for u in controls]
            )
            if np.isfinite(terms).all():
                below, there, above = terms.sum(1)
                verdicts.append(below < 0 < above and abs(there) <= 1e-5 * (above - below))
        return bool(verdicts) and all(verdicts)
