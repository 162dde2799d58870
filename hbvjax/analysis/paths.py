"""Families of trajectories: for several values of one parameter, and from several starts."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hbvjax.common.errors import ComputationError, InputError, listing, require_known
from hbvjax.common.notices import Code, ModelWarning, Notice, having, warn
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.flows import Infection
from hbvjax.model.groups import groups_of
from hbvjax.model.memory.fractional import derivative_of, known_orders, with_order
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series
from hbvjax.solve.options import Solver
from hbvjax.solve.simulate import Trajectory, simulate
from hbvjax.structure.derived import ModelStructure, structure_of
from hbvjax.structure.terms import vanishing_names, without_brackets

from .equilibria.states import Equilibrium

_FACTORS = (0.5, 0.75, 1.0, 1.25, 1.5)
# The two compartments at each start, as shares of their peaks on the model's own path.
_STARTS = ((1.0, 0.5), (0.9, 1.2), (0.6, 1.2), (0.25, 1.2), (0.1, 0.3), (0.6, 0.05))
_POINTS = 201  # as many as `simulate` has by default, so that it is compiled once
_BLOCKS = 5
_LONGEST = 20  # times the model's own span


class Orbits(NamedTuple):
    """The paths and equilibria of a phase portrait, in the two compartments in `names`."""

    names: tuple[str, str]
    paths: list[np.ndarray]
    equilibria: list[tuple[np.ndarray, Equilibrium]]
    proportions: bool


def _solved(model: Model, times: ArrayLike | None, solver: Solver) -> Trajectory:
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return simulate(model, times, solver=solver)


def _values_around(model: Model, name: str) -> list[float]:
    if isinstance(model.parameters[name], Series):
        raise InputError(f"{name} varies in time. Give the values at which to hold it.")
    value, (low, high) = float(model.parameters[name]), model.parameter_info[name].range
    around = value * np.array(_FACTORS) if value else np.linspace(0, min(high, 1), len(_FACTORS))
    rounded = [one if one == value else float(f"{one:.3g}") for one in around]
    return np.unique(np.clip(rounded, low, high)).tolist()


def sweep(
    model: Model, name: str, values: Sequence[float] | None = None, solver: Solver = "auto"
) -> dict[float, Trajectory]:
    """Simulate at several values of a parameter: by default, from 0.5 to 1.5 times its own."""
    require_known(name, model.parameters, "parameter")
    values = _values_around(model, name) if values is None else values
    if not len(values):
        raise InputError(f"Give at least one value of {name}.")
    paths = {float(one): _solved(model.replace(**{name: one}), None, solver) for one in values}
    for code, what in (
        (Code.NEGATIVE_COMPARTMENT, "turns negative"),
        (Code.LOST_IN_NOISE, "falls too near zero to be followed"),
    ):
        if found := [f"{value:g}" for value, path in paths.items() if having(code, path.warnings)]:
            warn([Notice(code, f"A compartment {what} at {name} = {listing(found)}.")])
    return paths


def at_orders(
    model: Model, orders: Sequence[float] | None, times: ArrayLike | None, solver: Solver = "auto"
) -> dict[float, Trajectory]:
    """Simulate a fractional model at several orders: by default five, from 1 down past its own."""
    if derivative_of(model) is None:
        raise InputError("The model has no fractional order. Give it a [fractional] table.")
    if orders is None:
        own = known_orders(model).min()
        spacing = np.clip(np.ceil((1 - own) / 4 / 0.05 - 1e-9) * 0.05, 0.05, 0.2)
        orders = (1 - spacing * np.arange(5)).round(2).tolist()
    if not len(orders):
        raise InputError("Give at least one order.")
    return {float(one): _solved(with_order(model, one), times, solver) for one in orders}


def infectious(model: Model) -> Sequence[str]:
    """List the infected classes that infect others. Failing any, all the infected, or everyone."""
    flows = (flow for flow in structure_of(model).flows if isinstance(flow, Infection))
    read = {
        name
        for f in flows
        for one, _ in without_brackets(f.rate).items()
        for name in vanishing_names(one)
    }
    found = [name for name in model.infected if name in read]
    return groups_of(model).collapsed(found or model.infected or model.compartments)


def _peaks(path: Trajectory, names: Sequence[str]) -> dict[str, float]:
    return {name: float(np.max(path.values[name])) for name in names}


def _main_pair(model: Model, path: Trajectory) -> tuple[str, str]:
    """The largest class that can be infected, and the largest infected one of its population."""
    structure, sources = structure_of(model), groups_of(model).expanded(infectious(model))
    coupled = structure.names(structure.is_coupled)
    if len(coupled) < 2:
        raise InputError("A phase portrait needs two compartments that the rates depend on.")
    peaks = _peaks(path, coupled)
    at_risk = [t.source for t in structure.transfers if t.infection and t.source in peaks]
    first = max(at_risk, key=lambda name: peaks[str(name)], default=None) or coupled[0]
    together = _population_of(structure, first)
    return first, max(
        (name for name in coupled if name != first),
        key=lambda name: (
            name in structure.infected,
            name in together,
            name in sources,
            peaks[name],
        ),
    )


def _population_of(structure: ModelStructure, name: str) -> list[str]:
    own = (one.compartments for one in structure.populations if name in one.compartments)
    return [member for member in next(own, [name]) if member not in structure.counters] or [name]


def _start_with(model: Model, moved: Mapping[str, float]) -> Model:
    """Change some initial values but keep each population's size, and so the conserved totals."""
    structure = structure_of(model)
    stated = {name: float(value) for name, value in model.initial_state.items()}
    start = {**stated, **moved}
    for members in (_population_of(structure, name) for name in moved):
        size, now = (sum(state[name] for name in members) for state in (stated, start))
        spare = [name for name in members if name not in moved and name not in structure.infected]
        if spare and now < size:
            start[spare[-1]] += size - now
        elif len(members) > 1 and now:
            start |= {name: start[name] * size / now for name in members}
    return model.replace(**start)


def _time_blocks(model: Model, equilibria: Sequence[Equilibrium]) -> list[np.ndarray]:
    """Times that are dense at first, and go on until the slowest stable state is approached."""
    start, end = model.span
    decays = [-max(one.eigenvalues.real, default=-np.inf) for one in equilibria if one.stable]
    length = np.clip(6 / min(decays, default=np.inf), end - start, _LONGEST * (end - start))
    return np.split(start + length * np.linspace(0, 1, _BLOCKS * _POINTS) ** 3, _BLOCKS)


def orbits(
    model: Model,
    equilibria: Sequence[Equilibrium],
    names: Sequence[str] | None = None,
    solver: Solver = "auto",
) -> Orbits:
    """Solve from several starts for a phase portrait. The first is the model's own."""
    structure, own = structure_of(model), _solved(model, None, solver)
    if names is not None and (
        isinstance(names, str) or len(set(names)) != len(names) or len(names) != 2
    ):
        raise InputError('A phase portrait needs two compartments, as in ["S", "I"].')
    first, second = names or _main_pair(model, own)
    for name in (first, second):
        require_known(name, model.compartments, "compartment")
    proportions = any(one.proportions for one in equilibria)

    def projected(values: Mapping[str, Number]) -> np.ndarray:
        pair = np.array([values[first], values[second]])
        sizes = [
            np.sum([values[m] for m in _population_of(structure, n)], 0) for n in (first, second)
        ]
        return pair / sizes if proportions else pair

    peaks = np.array([*_peaks(own, [first, second]).values()])
    moved = (dict(zip((first, second), peaks * shares, strict=True)) for shares in _STARTS)
    starts, paths = [model, *(_start_with(model, one) for one in moved)], []
    for start in starts:
        try:
            parts = [_solved(start, times, solver) for times in _time_blocks(model, equilibria)]
        except ComputationError:
            continue
        if all(part.ok and not having(Code.NEGATIVE_COMPARTMENT, part.warnings) for part in parts):
            paths.append(np.hstack([projected(part.values) for part in parts]))
    if not paths:
        raise ComputationError("Every path failed, or turned negative, before it settled.")
    if len(paths) < len(starts):
        lost = len(starts) - len(paths)
        text = f"The phase portrait leaves out {lost} paths, which failed or turned negative."
        warn([Notice(Code.SAMPLES_FAILED, text)])
    marked = [(projected(one.state), one) for one in equilibria if one.proportions == proportions]
    return Orbits((first, second), paths, marked, proportions)
