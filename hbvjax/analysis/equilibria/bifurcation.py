"""The bifurcation diagram along one parameter."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np

from hbvjax.analysis.system import require_steady
from hbvjax.analysis.threshold.crossings import GRID_POINTS, default_bounds, r0_crossings
from hbvjax.analysis.threshold.faults import Fault
from hbvjax.analysis.threshold.reproduction import require_r0, threshold
from hbvjax.common.errors import InputError, require_known
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import with_values
from hbvjax.model.memory.fractional import order_parameters
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import checked_bounds
from hbvjax.runtime.eager import eager
from hbvjax.structure.kind import Kind, kind_of, require_valid

from .branches import endemic_branches
from .centre_manifold import Direction, direction_at
from .changes import Hopf, changes_between, hopf_at
from .problem import equilibrium_problem
from .states import Equilibrium, counts_of, describe_equilibrium

_LEAST_ORDER = 0.05  # in place of 0, which is no order


@dataclass(frozen=True)
class Crossing:
    """A value at which R0 = 1."""

    value: float
    direction: Direction
    r0_rises: bool


@dataclass(frozen=True)
class Branch:
    """Equilibria along the parameter. `infected` sums the infected hosts, and no virions."""

    values: np.ndarray
    states: dict[str, np.ndarray]
    infected: np.ndarray
    stable: np.ndarray


@dataclass(frozen=True)
class Bifurcation(Tabular):
    """A bifurcation diagram. It has no `crossings` if no value within `bounds` gives R0 = 1.

    At each of the `invasions`, a strain or an immune response can first enter an endemic state.
    """

    parameter: str
    bounds: tuple[float, float]
    crossings: tuple[Crossing, ...]
    folds: tuple[float, ...]
    disease_free: Branch
    endemic: tuple[Branch, ...]
    r0: np.ndarray
    proportions: bool
    warnings: tuple[Notice, ...]
    hopf: tuple[Hopf, ...]
    invasions: tuple[float, ...]

    def to_frame(self) -> Frame:
        named = [("disease-free", self.disease_free)]
        named += [(f"endemic {i}", branch) for i, branch in enumerate(self.endemic, start=1)]
        rows = [
            (name, *row)
            for name, b in named
            for row in zip(b.values, b.stable, *b.states.values(), strict=True)
        ]
        return frame(rows, columns=["branch", self.parameter, "stable", *self.disease_free.states])


def _hopf_without_infection(
    state_at: Callable[[float], Equilibrium | None],
    states: dict[float, Equilibrium],
    searches: bool,
) -> Iterator[Hopf]:
    """Find where the disease-free state loses or regains its stability by oscillating."""
    for low, high in itertools.pairwise(states):
        if not (states[low].stable or states[high].stable):
            continue

        def between(share: float, low: float = low, high: float = high) -> Equilibrium | None:
            return state_at(low + share * (high - low))

        for share, state in changes_between(between, states[low], states[high], searches):
            if hopf := hopf_at(low + share * (high - low), state):
                yield hopf


@eager()
def bifurcation(
    model: Model, parameter: str, bounds: tuple[float, float] | None = None
) -> Bifurcation:
    """Continue the equilibria in one parameter, and find where and how their stability changes.

    Args:
        model: A model that does not change in time.
        parameter: The name of the parameter.
        bounds: Its range. By default, from zero to twice its value, or to twice the nearest value
            at which R0 = 1.

    Returns:
        The `crossings` of R0 = 1, the `folds`, the `hopf` points, and the `disease_free` and
        `endemic` branches.
    """
    require_known(parameter, model.parameters, "parameter")
    require_steady(model)
    own = threshold(model)
    if Fault(int(own.fault)).is_a_mistake:
        require_r0(model, own)
    bounds = bounds or default_bounds(model, parameter)
    low, high = bounds = checked_bounds(parameter, bounds, model.parameter_info[parameter])

    def at(value: float) -> Model:
        return with_values(model, {parameter: np.float64(value)})

    kind = kind_of(model)
    if parameter in order_parameters(model):
        low, high = bounds = (low or _LEAST_ORDER, high)
    for end in bounds:
        require_valid(at(end))
    problem = equilibrium_problem(
        at(low + 0.37 * (high - low)), None, at(low + 0.81 * (high - low))
    )
    grid = np.linspace(low, high, GRID_POINTS)
    roots = r0_crossings(
        model, parameter, np.union1d(grid, low + (high - low) * np.logspace(-9, -2, 15))
    )
    crossings = tuple(
        Crossing(
            value, direction_at(problem.moved({parameter: value}, threshold(at(value)))), rises
        )
        for value, rises in roots
    )
    followed, notes = endemic_branches(problem, parameter, bounds, [value for value, _ in roots])

    grid = np.union1d(grid, [value for value, _ in roots])
    thresholds = {float(value): jax.device_get(threshold(at(value))) for value in grid}
    defined = {value: found for value, found in thresholds.items() if not found.fault}
    if not defined:
        cause = Fault(int(thresholds[grid[len(grid) // 2]].fault)).explanation
        text = f"R0 is undefined for every {parameter} from {low:g} to {high:g}. {cause}"
        if not followed:
            raise InputError(text)
        notes.append(Notice(Code.NO_R0, text))

    def without_infection(value: float) -> Equilibrium | None:
        found = defined.get(value) or jax.device_get(threshold(at(value)))
        there = problem.moved({parameter: value}, found)
        return None if found.fault else describe_equilibrium(there, np.asarray(found.state))

    disease_free = list(filter(None, map(without_infection, defined)))
    hopf = [point for one in followed for point in one.hopf]
    if kind is not Kind.ODE:  # a delay or an order can set the uninfected oscillating too
        states = dict(zip(defined, disease_free, strict=True))
        hopf += _hopf_without_infection(without_infection, states, kind is Kind.DELAY)
    everywhere = [*disease_free, *(state for one in followed for state in one.states)]
    proportions = any(state.proportions for state in everywhere)

    def branch(values: np.ndarray, states: list[Equilibrium]) -> Branch:
        structure, system = problem.structure, problem.system
        y = np.reshape([counts_of(state) for state in states], (-1, len(model.compartments)))
        shown = np.reshape([list(state.state.values()) for state in states], y.shape)
        sizes = np.where(system.scaled & proportions, y @ system.measures.T, 1.0)
        y = np.where(np.isfinite(shown), y / (1 + (sizes - 1) @ structure.scalings.members), shown)
        hosts = structure.is_infected & structure.membership[structure.hosts].any(0)
        infected = y[:, hosts if hosts.any() else structure.is_infected].sum(1)
        stable = np.array([bool(state.stable) for state in states], bool)
        return Branch(values, dict(zip(model.compartments, y.T, strict=True)), infected, stable)

    if not all(one.complete for one in followed):
        notes.append(Notice(Code.BRANCH_UNFINISHED, "A branch could not be followed to its end."))
    warn(notes)
    return Bifurcation(
        parameter=parameter,
        bounds=bounds,
        crossings=crossings,
        folds=tuple(sorted(fold for one in followed for fold in one.folds)),
        disease_free=branch(np.array(list(defined)), disease_free),
        endemic=tuple(branch(one.values, one.states) for one in followed),
        r0=np.array([found.r0 for found in defined.values()]),
        proportions=proportions,
        warnings=tuple(notes),
        hopf=tuple(sorted(hopf, key=lambda point: point.value)),
        invasions=tuple(sorted(value for one in followed for value in one.invasions)),
    )


def describe_crossings(result: Bifurcation) -> str:
    name, (low, high) = result.parameter, result.bounds
    sentences = [
        f"R0 = 1 at {name} = {one.value:.6g}; {'lower' if one.r0_rises else 'higher'} values bring "
        f"it below 1. The bifurcation there is {one.direction}."
        for one in result.crossings
    ]
    if not sentences and len(result.r0) and np.ptp(result.r0) < 1e-12 * result.r0.max():
        sentences = [f"R0 is {result.r0[0]:.4g} for every {name} from {low:g} to {high:g}."]
    elif not sentences and len(result.r0):
        sentences = [
            f"No value of {name} from {low:g} to {high:g} brings R0 to 1: it stays between "
            f"{result.r0.min():.4g} and {result.r0.max():.4g}."
        ]
    sentences += [f"There is a fold at {name} = {value:.6g}." for value in result.folds]
    sentences += [
        f"There is a Hopf point at {name} = {one.value:.6g}, where cycles of period "
        f"{one.period:.6g} begin."
        for one in result.hopf
    ]
    sentences += [
        f"An absent class can first invade an endemic state at {name} = {value:.6g}."
        for value in result.invasions
    ]
    return " ".join(sentences) or f"No bifurcation was found for {name} from {low:g} to {high:g}."
