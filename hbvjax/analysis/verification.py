"""Each answer checked by other means than found it: SciPy integrates the model's own rates."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from hbvjax.common.errors import listing
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.grid import Breakpoints

from .checks import Check, Finding
from .equilibria.problem import EquilibriumProblem
from .equilibria.states import Equilibrium, counts_of, linearised, reduction_at
from .period import cycle_start, period_of
from .system import System, generic_factors
from .threshold.disease_free import infection_free_start
from .threshold.periodic.pulses import TIME_OFFSET, after_pulse
from .threshold.reproduction import Threshold

_MOST_STEPS = 1500
_NUDGE = 1e-5
# The first is below any saturation. The second is for a rate that rounds to zero at the first.
_SEEDS = (1e-20, 1e-9)

_rate = program(Effort.LOW)(System.rate)
_after_pulse = program(Effort.LOW)(after_pulse)


class _Path(NamedTuple):
    times: np.ndarray
    offsets: np.ndarray  # from the centre, in the units given, of the compartments that may move
    complete: bool


class _OffsetIntegrator:
    """Solves for the offset from a centre, so that a small one is followed to its own precision."""

    def __init__(self, system: System, centre: np.ndarray, units: np.ndarray, moving: np.ndarray):
        self._system, self._start = jax.device_put(system), float(cycle_start(system.model))
        self._centre, self._units, self._moving = centre, units[moving], moving

    def _slope(self, t: float, offset: np.ndarray) -> np.ndarray:
        y = self._centre.copy()
        y[self._moving] += self._units * offset
        rate = _rate(self._system, y, np.float64(self._start + t))
        return np.asarray(rate)[self._moving] / self._units

    def follow(
        self,
        offset: np.ndarray,
        horizon: float,
        rtol: float,
        atol: float | np.ndarray,
        *,
        begin: float = 0.0,
        longest: float = np.inf,
        until: Callable[[np.ndarray], bool] = lambda offset: False,
    ) -> _Path:
        from scipy.integrate import Radau  # slow to import

        times, offsets = [begin], [offset[self._moving]]
        with np.errstate(all="ignore"):
            try:
                solver = Radau(
                    self._slope, begin, offsets[0], horizon, longest, rtol, atol, self._jacobian
                )
                while solver.status == "running" and len(times) < _MOST_STEPS + horizon / longest:
                    solver.step()
                    times.append(solver.t)
                    offsets.append(solver.y)
                    if until(solver.y):
                        return _Path(np.array(times), np.array(offsets), True)
            except ValueError:  # a rate that is not a number
                return _Path(np.array(times), np.array(offsets), False)
        return _Path(np.array(times), np.array(offsets), solver.status == "finished")

    def follow_cycle(
        self, offset: np.ndarray, breakpoints: Breakpoints, rtol: float, atol: np.ndarray
    ) -> _Path:
        """Integrate one period, restarting at each switch or pulse. Only the ends are returned."""
        period, first = float(period_of(self._system.model)), offset[self._moving]
        offset_in_time, now, offset = TIME_OFFSET * period, 0.0, offset.copy()
        stops: list[tuple[float, Iterable[object]]] = [
            *zip(breakpoints.times.tolist(), breakpoints.fired, strict=True),
            *((t, ()) for t in breakpoints.narrow.ravel().tolist()),
        ]
        for time, fired in sorted([*stops, (self._start + period, ())], key=lambda one: one[0]):
            if (end := time - self._start - offset_in_time) > now:
                path = self.follow(offset, end, rtol, atol, begin=now, longest=period / 100)
                if not path.complete:
                    return path
                offset[self._moving], now = path.offsets[-1], end + 2 * offset_in_time
            if any(fired):
                y = self._centre.copy()
                y[self._moving] += self._units * offset[self._moving]
                after = np.asarray(_after_pulse(self._system, np.float64(time), y, fired))
                offset[self._moving] = (after - self._centre)[self._moving] / self._units
        return _Path(np.array([0.0, period]), np.array([first, offset[self._moving]]), True)

    def _jacobian(self, t: float, offset: np.ndarray) -> np.ndarray:
        """Estimate the Jacobian by differences. It only steers the solver's iterations."""
        steps = 1e-7 * np.maximum(np.abs(self._centre[self._moving] / self._units + offset), 1e-150)
        steps = np.where(
            self._centre[self._moving] == 0, np.maximum(steps, 1e-7 * np.abs(offset).max()), steps
        )
        moved = [self._slope(t, offset + step) for step in np.diag(steps)]
        return (np.array(moved) - self._slope(t, offset)).T / steps


def _rate_at_start(system: System, y: np.ndarray) -> np.ndarray:
    return np.asarray(_rate(system, y, np.float64(system.model.span[0])))


def prepare_verification(problem: EquilibriumProblem) -> None:
    _rate.prepare(problem.system, problem.reference, np.float64(0))


def are_equilibria(problem: EquilibriumProblem, states: Mapping[str, Equilibrium]) -> Finding:
    structure, faults = problem.structure, []
    for name, state in states.items():
        y = counts_of(state)
        inside = y + 1e-60 * (y == 0) * problem.scales
        rate = _rate_at_start(problem.system, inside)
        jacobian = np.nan_to_num(np.abs(np.asarray(linearised(problem.system, y).jacobian)))
        gross, is_stated = problem.balance(y).gross, problem.system.model.disease_free() is not None
        precision = 1e-5 if is_stated and not y[structure.is_infected].any() else 1e-9
        # Terms that cancel on paper, such as mu*N - mu*S, leave their rounding in the rate.
        allowed = precision * gross + 1e-14 * jacobian @ problem.scales + 1e-25 * problem.scales
        allowed += 1e-14 * np.abs(np.diag(jacobian)).max() * y
        if moving := structure.names(structure.is_coupled & ~(np.abs(rate) <= allowed)):
            faults.append(f"The {name} state is no equilibrium in {listing(moving)}.")
        elif not (precision > 1e-9 or problem.keeps_totals(y, 1e-6)):
            faults.append(f"The {name} state lacks the conserved totals of the initial one.")
    fine = "Every state is an equilibrium, to nine digits of each compartment's own flows."
    return Finding(Check.AT_REST, not faults, " ".join(faults) or fine)


def _slowest(values: np.ndarray) -> float:
    """Return the slowest rate of change that is not a zero, or 0 if there is none."""
    rates = np.abs(values.real)
    real = rates[rates > 1e-12 * np.abs(values).max(initial=0.0)]
    return float(real.min()) if real.size else 0.0


def disease_free_is_reached(problem: EquilibriumProblem) -> Finding:
    system, steady = problem.system, problem.reference
    healthy = problem.structure.is_coupled & ~problem.structure.is_infected
    start = np.asarray(infection_free_start(system, np))
    fine = "Without infection, the model goes from its initial state to the disease-free state."
    if np.allclose(start[healthy], steady[healthy], rtol=1e-12, atol=0):
        return Finding(Check.REACHED, True, fine)
    rates = [
        _slowest(
            np.linalg.eigvals(
                np.nan_to_num(linearised(system, y).jacobian)[np.ix_(healthy, healthy)]
            )
        )
        for y in (steady, start)
    ]
    horizon = 200 / (min(filter(None, rates), default=1.0))
    # A class that starts with one member may still take over, so it needs its own precision.
    units = np.where(start > 0, np.minimum(start, problem.scales), problem.scales)
    goal = (steady / units)[healthy]
    allowed = (1e-5 * steady / units + 1e-8)[healthy]
    path = _OffsetIntegrator(system, np.zeros_like(steady), units, healthy).follow(
        start / units,
        horizon,
        1e-5,
        1e-10,
        until=lambda y: bool((np.abs(y - goal) <= allowed).all()),
    )
    if (np.abs(path.offsets[-1] - goal) <= 100 * allowed).all():
        return Finding(Check.REACHED, True, fine)
    jacobian = np.asarray(linearised(system, steady).jacobian)[np.ix_(healthy, healthy)]
    values = np.linalg.eigvals(np.nan_to_num(jacobian))
    if not path.complete and values.real.max() <= 1e-9 * np.abs(values).max():
        return Finding(
            Check.REACHED, None, "The way to the disease-free state was too long to follow."
        )
    message = (
        "Without infection, the model does not go from its initial state to the disease-free "
        "state that R0 was taken at: it cycles, or settles elsewhere. "
        "State `disease_free` to choose."
    )
    return Finding(Check.REACHED, False, message)


def _seed_grows(system: System, found: Threshold, size: float) -> bool | None:
    """Whether a small seed of infection grows, or None if it cannot be followed.

    The seed leans towards the infection's own mix of classes, so its growth shows at once.
    """
    y, infected, coupled = np.asarray(found.state), system.infected, system.structure.is_coupled
    scales = np.asarray(system.scales(y, np))
    if found.cycle is None:
        matrix = np.asarray(found.new - found.transitions)
        leading = np.linalg.eigvals(matrix).real.max()
    else:
        matrix = np.asarray(found.cycle.matrix)
        leading = np.abs(np.linalg.eigvals(matrix)).max()
        size = size**3
    shift = leading + (1e-2 if found.cycle is None else 1e-9) * abs(leading)
    mix = np.abs(np.linalg.solve(shift * np.eye(len(infected)) - matrix, scales[infected]))
    units = scales.copy()
    units[infected] = (
        mix / (mix / scales[infected]).max() * size * min(1.0, abs(float(found.r0) - 1))
    )
    is_infected = system.structure.is_infected[coupled]
    integrator, seed = (
        _OffsetIntegrator(system, y, units, coupled),
        1.0 * system.structure.is_infected,
    )
    if found.breakpoints is None:
        path = integrator.follow(seed, 4 / abs(leading), 1e-4, np.where(is_infected, 1e-6, 1e-4))
    else:
        path = integrator.follow_cycle(
            seed, found.breakpoints, 1e-7, np.where(is_infected, 1e-60, 1e-7)
        )
    sizes = path.offsets[:, is_infected].max(1)
    before = sizes[0] if found.breakpoints else np.interp(path.times[-1] / 2, path.times, sizes)
    return bool(sizes[-1] > before) if path.complete else None


def seed_agrees(system: System, found: Threshold) -> Finding:
    r0 = float(found.r0)
    if abs(r0 - 1) < (1e-6 if found.cycle is None else 1e-4):
        return Finding(Check.SEED, None, "R0 is too near 1 for a seed of infection to test it.")
    outcomes = []
    for size in _SEEDS:
        outcomes.append(_seed_grows(system, found, size))
        if outcomes[-1] == (r0 > 1):
            said = "grows, as R0 > 1 says" if r0 > 1 else "dies out, as R0 < 1 says"
            return Finding(Check.SEED, True, f"A small seed of infection {said}.")
    if None in outcomes:
        return Finding(Check.SEED, None, "A small seed of infection could not be followed.")
    message = (
        f"A small seed of infection {'dies out' if r0 > 1 else 'grows'}, although R0 is {r0:.6g}. "
        "Do not use this R0: the model is not linear in the infected where it was taken."
    )
    return Finding(Check.SEED, False, message)


def attracts(problem: EquilibriumProblem, name: str, state: Equilibrium) -> Finding:
    y, coupled = counts_of(state), problem.structure.is_coupled
    units = np.where(y > 0, y, 1e-6 * problem.scales)
    reduction = reduction_at(problem, y)
    signs = np.where(y > 0, np.sign(generic_factors(len(y)) - 1), 1.0)
    nudge = reduction.directions @ (_NUDGE * signs * units)[reduction.kept] / units
    horizon = 20 / np.abs(state.eigenvalues.real).min(initial=math.inf)
    path = _OffsetIntegrator(problem.system, y, units, coupled).follow(
        nudge, horizon, 1e-3, 1e-4 * _NUDGE
    )
    distances = np.abs(path.offsets).max(1)
    late = distances[path.times >= 0.75 * path.times[-1]].max()
    early = distances[path.times <= 0.5 * path.times[-1]]
    middle = distances[(path.times >= 0.25 * path.times[-1]) & (path.times <= 0.5 * path.times[-1])]
    # An oscillation that dies slowly cannot be followed to its end, but its height falls.
    fading = not path.complete and middle.size and late < 0.9 * middle.max()
    if (path.complete and distances[-1] < 0.01 * min(early.max(), 1.0)) or fading:
        return Finding(Check.ATTRACTS, True, f"A trajectory near the {name} state returns to it.")
    if not path.complete and late < 0.5:
        message = f"A trajectory near the {name} state oscillates too long to be followed."
        return Finding(Check.ATTRACTS, None, message)
    message = f"The {name} state has stable eigenvalues, yet a trajectory near it does not return."
    return Finding(Check.ATTRACTS, False, message)
