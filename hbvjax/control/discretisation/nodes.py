"""Laying out the grid: enough nodes for the fastest rate, and one at every jump."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from hbvjax.common.arrays import item
from hbvjax.common.errors import InputError, require_count
from hbvjax.control.constraints import integrand_of
from hbvjax.control.delays import delays_in_control, first_time, has_memory
from hbvjax.control.problem import ControlProblem, integrals_of, limits_along, limits_at_end
from hbvjax.model.events import Events
from hbvjax.model.quantities import Quantity
from hbvjax.model.values import initial_numbers
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.delays.breakpoints import generations, jumps_with_history
from hbvjax.solve.failures import solve_error
from hbvjax.solve.grid import Breakpoints
from hbvjax.solve.options import Scheme, SolverOptions, solve_as_needed, with_method
from hbvjax.solve.simulate import simulate
from hbvjax.solve.tile import Solved, solve_tile
from hbvjax.structure.kind import Kind, kind_of, require_valid

from .grid import Grid
from .lagrangian import zero_multipliers

_FEWEST, MOST_INTERVALS = 200, 20_000
_STEPS_PER_RATE = 10
_STIFF_INTERVALS = 400
_GRADING = 1.4  # by which steps lengthen through a stiff model's first transient
_MOST_BREAKPOINTS = 5000
_SHORTEST = 1e-7  # of the horizon, for the steps of a model with memory
_MOST_GRADED = 6  # jumps
_PIECES = 8  # into which a narrow stretch is cut


class _TrialPaths(NamedTuple):
    solved: Solved
    jacobians: Float[Array, "paths nodes corners state state"]
    costs: Float[Array, "paths nodes corners"]
    terminal_costs: Float[Array, " paths"]

    @property
    def stiff(self) -> Bool[Array, " paths"]:
        return self.solved.stiff


@program(Effort.LOW)
def _trial_paths(grid: Grid, corners: Array, options: SolverOptions) -> _TrialPaths:
    """Solve with each corner's controls held, and linearise there under every corner's."""
    problem, count = grid.problem, len(corners)
    values = dict(zip(problem.controls, corners.T, strict=True))
    starts = zip(problem.model.compartments, grid.initial, strict=False)
    values |= {name: jnp.full(count, y) for name, y in starts}
    solved = solve_tile(
        problem.model,
        values,
        grid.times,
        options,
        integrands=grid.integrands,
        origin=problem.start,
        forward_only=True,
    )

    def at(t: Array, y: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda u: jax.jacfwd(lambda y: grid.rates(t, y, u), has_aux=True)(y))(
            corners
        )

    states = solved.states.transpose(0, 2, 1)
    jacobians, costs = jax.vmap(jax.vmap(at), (None, 0))(jnp.asarray(grid.times), states)
    final = jax.vmap(grid.terminal)(states[:, -1])
    return _TrialPaths(solved, jacobians, costs, final)


def _fastest_rate(grid: Grid) -> tuple[float, Scheme]:
    """The fastest rate along the paths under constant controls, and the method that they need."""
    problem = grid.problem
    corners = np.array([problem.lower, (problem.lower + problem.upper) / 2, problem.upper])
    (solved, jacobians, costs, final), method = solve_as_needed(
        lambda options: jax.device_get(_trial_paths(grid, corners, options)), problem.solver
    )
    method, ok = Scheme.IMPLICIT if method is Scheme.AUTO else method, solved.ok
    if not ok.any():
        raise solve_error(problem.model, item(solved, 0), method, grid.integrands)
    if not np.isfinite(costs[ok]).all():
        _, when, corner = np.argwhere(~np.isfinite(costs[ok]))[0]
        held = ", ".join(
            f"{n} = {u:g}" for n, u in zip(problem.controls, corners[corner], strict=True)
        )
        raise InputError(
            f"The cost is not finite at t = {grid.times[when]:g} with {held}. Look for a division "
            "by zero or a logarithm of zero, or narrow the bounds."
        )
    if not np.isfinite(final[ok]).all():
        raise InputError("The terminal cost is not finite. Look for a division by zero in it.")
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians[ok]))).max()), method


@program(Effort.LOW)
def _breakpoints(problem: ControlProblem, narrowest: ScalarLike) -> Breakpoints:
    from hbvjax.solve.events.breakpoints import find_breakpoints  # diffrax is slow to import

    model, end = problem.model, problem.start + problem.horizon
    integrands = [integrand_of(model, one) for one in integrals_of(problem)]
    sides = [side for one in limits_along(problem) for side in (one.left, one.right)]
    looked_at: tuple[Quantity, ...] = (problem.cost, *integrands, *sides)
    delays, first = delays_in_control(problem), first_time(problem)
    found = find_breakpoints(model, first, end, narrowest, _MOST_BREAKPOINTS, looked_at)
    if not has_memory(problem):
        return found
    times = [found.times, jnp.atleast_1d(problem.start)]
    if delays:
        sources = jnp.concatenate(
            [jnp.array([first, problem.start]), jumps_with_history(model, looked_at)]
        )
        later = generations(len(delays), 4 * len(sources)) @ delays.lengths(model)
        times.append(jnp.ravel(sources[:, None] + later))
    return found._replace(times=jnp.concatenate(times))


def jump_times(problem: ControlProblem) -> Float[Array, " breakpoints"]:
    """Find the times of the jumps, with their derivatives. Unused places hold the start."""
    return _breakpoints(problem, 0.0).times


def _with_breakpoints(times: np.ndarray, breakpoints: Breakpoints, pieces: int) -> np.ndarray:
    """Move a node onto each jump, so that no step straddles one, and refine at pulses."""
    if not breakpoints.are_all:
        raise InputError(
            f"The model switches more than {_MOST_BREAKPOINTS:,} times within the horizon, which "
            "is too many for a grid. Put a steady rate in place of what repeats so often."
        )
    start, end, spacing = times[0], times[-1], times[1] - times[0]
    margin = 1e-11 * (abs(start) + abs(end))
    jumps = np.unique(
        breakpoints.times[(breakpoints.times > start + margin) & (breakpoints.times < end - margin)]
    )
    jumps = jumps[np.diff(jumps, prepend=start) > margin]
    stretches = [tuple(pair) for pair in breakpoints.narrow if pair[1] > pair[0]]
    if len(jumps) < len(times) / 4:  # more than this are the points of a series
        stretches += [(a, b) for a, b in itertools.pairwise(jumps) if b - a < pieces * spacing / 2]
    nearest = np.rint((jumps - start) / spacing).astype(int)
    kept = np.union1d(np.delete(times, nearest[(nearest > 0) & (nearest < len(times) - 1)]), jumps)
    cuts = np.unique([np.linspace(first, last, pieces + 1) for first, last in stretches])
    after = np.searchsorted(kept, cuts).clip(1, len(kept) - 1)
    is_new = np.minimum(kept[after] - cuts, cuts - kept[after - 1]) > margin
    return np.union1d(kept, cuts[is_new & (np.diff(cuts, prepend=start) > margin)])


def _early_times(times: np.ndarray, rate: float, fineness: int) -> np.ndarray:
    """Short steps at first, while the fast compartments equilibrate."""
    growth = _GRADING ** (1 / fineness)
    reach = (times[1] - times[0]) / (growth - 1)
    count = math.ceil(math.log(max(reach * rate * _STEPS_PER_RATE, 1), growth))
    early = times[0] + reach / growth ** (np.arange(count) + 0.5)
    return early[(early < times[-1]) & (early > times[0] + 1e-10 * abs(times[0]))]


def _grid_at(
    problem: ControlProblem,
    times: np.ndarray,
    initial: np.ndarray,
    is_stiff: bool,
    lead_in: np.ndarray | None = None,
) -> Grid:
    multipliers = zero_multipliers(
        len(times), len(limits_along(problem)), len(limits_at_end(problem))
    )
    delays, overlaps = delays_in_control(problem), 1
    if lead_in is not None and delays:
        ends = np.append(lead_in, times)
        places = np.searchsorted(ends, ends[:, None] - np.asarray(delays.lengths(problem.model)))
        overlaps = int(np.diff(places, axis=0).max()) + 2
    return Grid(problem, times, initial, multipliers, is_stiff, lead_in, delays, overlaps)


def _graded(times: np.ndarray, origins: Iterable[float], sign: int, fineness: int) -> np.ndarray:
    """Add ever shorter steps on one side of each origin, where the solution is a power of time."""
    length, growth = times[-1] - times[0], _GRADING ** (1 / fineness)
    reach = np.median(np.diff(times)) / (growth - 1)
    offsets = reach / growth ** (np.arange(math.log(reach / length / _SHORTEST, growth)) + 0.5)
    added = np.unique(np.add.outer(list(origins), sign * offsets))
    added = added[(added > times[0]) & (added < times[-1])]
    is_new = np.abs(added[:, None] - times).min(1) > _SHORTEST * length / 10
    return np.union1d(
        times, added[is_new & (np.diff(added, prepend=-np.inf) > _SHORTEST * length / 10)]
    )


def _times_with_memory(
    problem: ControlProblem, intervals: int, is_stiff: bool, fineness: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lay out the times before the control begins, and those of the control itself."""
    first, start, end = first_time(problem), problem.start, problem.start + problem.horizon
    spacing, delays = problem.horizon / intervals, delays_in_control(problem)
    found = jax.device_get(_breakpoints(problem, _PIECES * spacing))
    is_fractional = kind_of(problem.model) is Kind.FRACTIONAL
    jumps = np.unique(found.times) if is_stiff or is_fractional else np.zeros(0)
    # The advanced terms of the costates stop one delay before the horizon.
    found = found._replace(
        times=np.append(found.times, end - np.asarray(delays.lengths(problem.model)))
    )

    def laid_out(low: float, high: float, count: int) -> np.ndarray:
        times = _with_breakpoints(np.linspace(low, high, count + 1), found, _PIECES * fineness)
        origins = jumps[(jumps >= low) & (jumps < high)][:_MOST_GRADED]
        return _graded(times[(times >= low) & (times <= high)], origins, 1, fineness)

    times = _graded(laid_out(start, end, intervals), [end] * is_fractional, -1, fineness)
    earlier = min(math.ceil((start - first) / spacing), 2 * intervals)
    return laid_out(first, start, max(earlier, 8))[:-1] if earlier else np.zeros(0), times


def make_grid(problem: ControlProblem, intervals: int | None, fineness: int = 1) -> Grid:
    """Discretise a problem: by default, with `fineness` times what its fastest rate needs."""
    model, start, end = problem.model, problem.start, problem.start + problem.horizon
    if Events(model).all:
        raise InputError(
            "Optimal control does not take a model with events. Write a campaign as a rate over a "
            "short time, as in (abs(t - 45) < 0.5), or leave the events out."
        )
    require_valid(model)
    initial = initial_numbers(model)
    if start > model.span[0]:
        before = simulate(model, [start], outputs=model.compartments, solver=problem.solver)
        initial = np.ravel(list(before.values.values()))
    initial = np.append(initial, np.zeros(len(integrals_of(problem))))
    rough = _grid_at(problem, np.linspace(start, end, 17), initial, False)
    rate, method = _fastest_rate(rough)
    problem = eqx.tree_at(lambda one: one.solver, problem, with_method(problem.solver, method))
    needed = 100 * math.ceil(problem.horizon * rate * _STEPS_PER_RATE / 100)
    is_stiff = needed > MOST_INTERVALS
    if has_memory(problem):  # its steps are implicit, of higher order, and dearer
        needed, is_stiff = needed // 2, needed // 2 > _STIFF_INTERVALS
    if intervals is None:
        usual = _STIFF_INTERVALS if is_stiff else max(needed, _FEWEST)
        intervals = min(usual * fineness, MOST_INTERVALS)
    require_count("intervals", intervals, 2)
    if has_memory(problem):
        lead_in, times = _times_with_memory(rough.problem, intervals, is_stiff, fineness)
        initial[: len(model.compartments)] = initial_numbers(model)
        return _grid_at(problem, times, initial, is_stiff, lead_in)
    times = np.linspace(start, end, intervals + 1)
    breakpoints = jax.device_get(_breakpoints(rough.problem, _PIECES * (times[1] - times[0])))
    cut = _with_breakpoints(times, breakpoints, _PIECES * fineness)
    if is_stiff:
        cut = np.union1d(cut, _early_times(times, rate, fineness))
    return _grid_at(problem, cut, initial, is_stiff)
