"""Pontryagin's adjoints against `jax.grad`, and an author's own derivation against both."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError, require_known
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.closures import traced_quantity
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .bounds import with_finite_bounds
from .discretisation.forward import Forward, run_forward
from .discretisation.grid import Controls, Grid
from .discretisation.nodes import make_grid
from .methods.multipliers import with_any_multipliers
from .methods.pontryagin import Backward, CostateRate, derived_rate, lowest_on, run_backward
from .problem import ControlProblem, as_problem, unconstrained

ADJOINT_TOLERANCE = 1e-4
_EQUATION_TOLERANCE = 1e-8
_LAW_TOLERANCE = 1e-5
_PROBES = 512

# An equation or a law, by the place of its compartment or control.
Written: TypeAlias = tuple[tuple[int, Quantity], ...]


class _Probes(NamedTuple):
    """Random points at which to compare an author's formulae with the derived ones."""

    nodes: Int[np.ndarray, " probes"]
    costate_factors: Float[np.ndarray, "probes state"]
    control_shares: Float[np.ndarray, "probes controls"]  # of the way between the bounds


class _Errors(NamedTuple):
    gradient: Array
    costate: Array
    equations: list[Float[Array, " probes"]]
    laws: list[Float[Array, " probes"]]
    points: Float[Array, "probes values"]  # the time, the state, the controls and the costates


def compare_with_autodiff(
    grid: Grid, controls: Controls, rate: CostateRate | None = None
) -> tuple[Forward, Backward, Array, Array]:
    """Run both passes, and return the relative errors in dH/du and the initial costate.

    One side is reverse mode through the discretised objective, which knows no Hamiltonian. The
    other integrates an ODE whose right-hand side is forward mode on H.
    """

    def objective(controls: Controls, initial: Array) -> tuple[Array, Forward]:
        forward = run_forward(grid, controls, initial)
        return forward.objective, forward

    (in_u, in_y), forward = jax.grad(objective, (0, 1), has_aux=True)(controls, grid.initial)
    rate = rate or derived_rate(grid, jax.jacfwd)
    backward = run_backward(grid, controls, forward, rate, jax.jacfwd)
    # dH/du vanishes at an optimum, but the terms that cancel in it do not.
    flows, costs = jax.vmap(jax.jacfwd(grid.rates, 2))(grid.node_times, forward.states, controls)
    terms = jnp.abs(costs) + jnp.abs(backward.costates[..., None] * flows).sum(1)
    terms = jnp.maximum(terms, jnp.abs(backward.gradient)) if grid.delays else terms
    scale = terms.max(0) + 1e-9 * terms.max() + 1e-300
    gradient_error = (jnp.abs(backward.gradient - in_u / grid.weights) / scale).max()
    largest = jnp.maximum(jnp.abs(in_y).max(), 1e-3 * jnp.abs(backward.costates).max()) + 1e-300
    return forward, backward, gradient_error, jnp.abs(backward.in_initial - in_y).max() / largest


@dataclass(frozen=True)
class AdjointCheck(Tabular):
    """The result of `check_adjoint`.

    `equations` and `laws` hold the relative error of each; `wrong` names the faulty.
    `counterexamples` has a point at which each of those fails.
    """

    adjoint_error: float
    gradient_error: float
    costate_error: float
    equations: dict[str, float]
    laws: dict[str, float]
    wrong: tuple[str, ...]
    passed: bool
    counterexamples: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def summary(self) -> str:
        faults = [
            f"The {'costate equation of' if name in self.equations else 'control law for'} "
            f"{name} is wrong."
            for name in self.wrong
        ]
        verdict = "agree" if self.adjoint_error <= ADJOINT_TOLERANCE else "disagree"
        return " ".join(
            [*faults, f"The costates and jax.grad {verdict}: error {self.adjoint_error:.1e}."]
        )

    def to_frame(self) -> Frame:
        rows = [
            (label, error, error <= ADJOINT_TOLERANCE)
            for label, error in (
                ("dH/du", self.gradient_error),
                ("initial costate", self.costate_error),
            )
        ]
        rows += [(f"costate of {n}", e, n not in self.wrong) for n, e in self.equations.items()]
        rows += [(f"law for {n}", e, n not in self.wrong) for n, e in self.laws.items()]
        return frame(rows, columns=["check", "relative_error", "passed"])


def _costate_names(model: Model) -> list[str]:
    return [f"lambda_{name}" for name in model.compartments]


def _written(grid: Grid, written: Quantity, t: Array, y: Array, u: Array, costate: Array) -> Array:
    named = dict(zip(_costate_names(grid.problem.model), costate, strict=True))
    return jnp.asarray(written(t, scope(grid.controlled(u), t, y, named)), float)


@program(Effort.LOW, static=(2, 3))
def _check(
    grid: Grid, controls: Controls, equations: Written, laws: Written, probes: _Probes
) -> _Errors:
    def rate(*point: Array) -> Array:
        rates = derived_rate(grid, jax.jacfwd)(*point)
        for place, equation in equations:
            rates = rates.at[place].set(_written(grid, equation, *point))
        return rates

    forward, backward, in_gradient, in_costate = compare_with_autodiff(grid, controls, rate)
    problem, nodes = grid.problem, probes.nodes
    # On a real path a costate may be too small to show its term, and a law may sit on a bound.
    typical = jnp.nan_to_num(jnp.abs(backward.costates).max(), nan=1.0, posinf=1.0)
    costates = probes.costate_factors * (typical + 1e-3)
    u = problem.lower + jnp.asarray(probes.control_shares) * (problem.upper - problem.lower)

    def at_probe(t: Array, y: Array, u: Array, costate: Array) -> tuple[list[Array], list[Array]]:
        flows, costs = jax.jacfwd(grid.rates, 1)(t, y, u)
        terms = (
            jnp.abs(costs)
            + jnp.abs(costate) @ jnp.abs(flows)
            + 1e-9 * jnp.abs(costate).max() * jnp.abs(flows).max()
        )
        gaps = jnp.abs(rate(t, y, u, costate) + costs + costate @ flows) / (terms + 1e-300)

        def law_error(place: int, law: Quantity) -> Array:
            low, high = problem.lower[place], problem.upper[place]
            best = lowest_on(
                lambda v: grid.hamiltonian(t, y, u.at[place].set(v), costate),
                u[place],
                low,
                high,
                40,
            )
            given = _written(grid, law, t, y, u.at[place].set(best), costate)
            return jnp.abs(jnp.clip(given, low, high) - best) / (high - low)

        return [gaps[place] for place, _ in equations], [law_error(*law) for law in laws]

    probed = jax.vmap(at_probe)(
        grid.node_times[nodes], forward.states[nodes], jnp.asarray(u), costates
    )
    count = len(problem.model.compartments)
    points = [grid.node_times[nodes], forward.states[nodes, :count], u, costates[:, :count]]
    return _Errors(in_gradient, in_costate, *probed, jnp.column_stack(points))


@eager()
def check_adjoint(
    problem: ControlProblem | Model,
    controls: Mapping[str, ArrayLike] | None = None,
    *,
    costates: Mapping[str, str | Quantity] | None = None,
    laws: Mapping[str, str | Quantity] | None = None,
    intervals: int | None = None,
    seed: int = 0,
) -> AdjointCheck:
    """Check the costate equations against `jax.grad` of the objective, and your own against both.

    In your formulae, `lambda_S` is the costate of S, and H = cost + sum(lambda * dx/dt).
    They are checked without the problem's constraints. If you give none, the check includes
    the constraints' terms, with random multipliers.

    Args:
        problem: As for `optimal_control`.
        controls: Those at which to check: each a number, or values evenly spaced over the
            horizon. One that is left out is random.
        costates: Your own d(lambda)/dt, by compartment. With fractional orders, it is minus the
            right-sided derivative.
        laws: Your own formula for each control, before it is clipped to its bounds.
        intervals: The size of the grid in time. By default it suits the model's fastest rate.
        seed: For the random controls, and the points at which your formulae are tried.

    Returns:
        Whether it `passed`, the `adjoint_error`, and the names of what is `wrong`.
    """
    problem = with_finite_bounds(as_problem(problem))
    problem, model = unconstrained(problem) if costates or laws else problem, problem.model
    grid = make_grid(problem, intervals)
    if grid.delays and (costates or laws):
        raise InputError(
            "With delays, your own formulae cannot be checked, since they read later times. "
            "Compare them with those from derive."
        )
    random = np.random.default_rng(seed)

    def compiled(
        given: Mapping[str, str | Quantity] | None, names: tuple[str, ...], what: str
    ) -> Written:
        for name in given or {}:
            require_known(name, names, what)
        extra = _costate_names(model)
        return tuple(
            (names.index(n), traced_quantity(model, quantity(model, q, extra=extra), extra))
            for n, q in (given or {}).items()
        )

    equations = compiled(costates, model.compartments, "compartment")
    formulae = compiled(laws, problem.controls, "control")
    paths = {name: random.uniform(*ends, size=21) for name, ends in problem.bounds.items()}
    for name, values in (controls or {}).items():
        require_known(name, problem.controls, "control")
        paths[name] = np.atleast_1d(np.asarray(values, float))
        if paths[name].ndim != 1 or not np.isfinite(paths[name]).all():
            raise InputError(f"The control '{name}' must be a number or a list of finite numbers.")
    along = (grid.times - problem.start) / problem.horizon
    u = np.column_stack([np.interp(along, np.linspace(0, 1, len(p)), p) for p in paths.values()])
    sizes = 10 ** random.uniform(-8, 1, (_PROBES, 1))
    probes = _Probes(
        random.integers(1, len(grid.times), size=_PROBES),
        sizes * random.normal(size=(_PROBES, len(grid.initial))),
        random.uniform(size=(_PROBES, len(problem.controls))),
    )
    if problem.constraints or problem.terminal_constraints:
        grid = with_any_multipliers(grid, u, random)
    errors = jax.device_get(_check(grid, u, equations, formulae, probes))
    probed = dict(
        zip([*(costates or {}), *(laws or {})], errors.equations + errors.laws, strict=True)
    )
    by_equation, by_law = (
        {n: float(probed[n].max()) for n in own or {}} for own in (costates, laws)
    )
    names = ["t", *model.compartments, *problem.controls, *_costate_names(model)]
    wrong = [name for name, error in by_equation.items() if not error <= _EQUATION_TOLERANCE]
    wrong += [name for name, error in by_law.items() if not error <= _LAW_TOLERANCE]
    error = float(np.max([errors.gradient, errors.costate]))
    passed = not wrong and error <= ADJOINT_TOLERANCE
    return AdjointCheck(
        error,
        float(errors.gradient),
        float(errors.costate),
        by_equation,
        by_law,
        tuple(wrong),
        passed,
        {
            n: dict(zip(names, errors.points[probed[n].argmax()].tolist(), strict=True))
            for n in wrong
        },
    )
