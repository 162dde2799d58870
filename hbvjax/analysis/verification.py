"""Each answer checked by other means than found it: SciPy integrates the model's own rates."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from hbvjax.common.errors import listing
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.search.marks import Landmarks

from .checks import Check, Finding
from .cycles import cycle_start, period_of
from .equilibria.setting import Setting
from .equilibria.states import Equilibrium, counts_of, linearised, reduction_at
from .system import System, uneven
from .threshold.disease_free import with_infected_put_back
from .threshold.pulses import HAIR, after_pulse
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


class _Integrator:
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
        self, offset: np.ndarray, marks: Landmarks, rtol: float, atol: np.ndarray
    ) -> _Path:
        """One period, afresh from each switch or pulse. Only the two ends are given."""
        period, first = float(period_of(self._system.model)), offset[self._moving]
        hair, now, offset = HAIR * period, 0.0, offset.copy()
        stops: list[tuple[float, Iterable[object]]] = [
            *zip(marks.times.tolist(), marks.fired, strict=True),
            *((t, ()) for t in marks.narrow.ravel().tolist()),
        ]
        for time, fired in sorted([*stops, (self._start + period, ())], key=lambda one: one[0]):
            if (end := time - self._start - hair) > now:
                path = self.follow(offset, end, rtol, atol, begin=now, longest=period / 100)
                if not path.complete:
                    return path
                offset[self._moving], now = path.offsets[-1], end + 2 * hair
            if any(fired):
                y = self._centre.copy()
                y[self._moving] += self._units * offset[self._moving]
                after = np.asarray(_after_pulse(self._system, np.float64(time), y, fired))
                offset[self._moving] = (after - self._centre)[self._moving] / self._units
        return _Path(np.array([0.0, period]), np.array([first, offset[self._moving]]), True)

    def _jacobian(self, t: float, offset: np.ndarray) -> np.ndarray:
        """By differences on the state's own scale. It only steers the solver's iterations."""
        steps = 1e-7 * np.maximum(np.abs(self._centre[self._moving] / self._units + offset), 1e-150)
        steps = np.where(
            self._centre[self._moving] == 0, np.maximum(steps, 1e-7 * np.abs(offset).max()), steps
        )
        moved = [self._slope(t, offset + step) for step in np.diag(steps)]
        return (np.array(moved) - self._slope(t, offset)).T / steps


def rate_at_start(system: System, y: np.ndarray) -> np.ndarray:
    return np.asarray(_rate(system, y, np.float64(system.model.span[0])))


def at_rest(setting: Setting, states: Mapping[str, Equilibrium]) -> Finding:
    structure, faults = setting.structure, []
    for name, state in states.items():
        y = counts_of(state)
        inside = y + 1e-60 * (y == 0) * setting.scales
        rate = rate_at_start(setting.system, inside)
        slopes = np.nan_to_num(np.abs(np.asarray(linearised(setting.system, y).jacobian)))
        gross, is_stated = setting.balance(y).gross, setting.system.model.disease_free() is not None
        precision = 1e-5 if is_stated and not y[structure.sick].any() else 1e-9
        # Terms that cancel on paper, such as mu*N - mu*S, leave their rounding in the rate.
        allowed = precision * gross + 1e-14 * slopes @ setting.scales + 1e-25 * setting.scales
        allowed += 1e-14 * np.abs(np.diag(slopes)).max() * y
        if moving := structure.names(structure.live & ~(np.abs(rate) <= allowed)):
            faults.append(f"The {name} state is not at rest in {listing(moving)}.")
        elif not (precision > 1e-9 or setting.keeps_totals(y, 1e-6)):
            faults.append(f"The {name} state lacks the conserved totals of the initial one.")
    fine = "Every state is at rest, to nine digits of each compartment's own flows."
    return Finding(Check.AT_REST, not faults, " ".join(faults) or fine)


def _slowest(values: np.ndarray) -> float:
    """The slowest rate of change that is not a zero, or 0 if there is none."""
    rates = np.abs(values.real)
    real = rates[rates > 1e-12 * np.abs(values).max(initial=0.0)]
    return float(real.min()) if real.size else 0.0


def disease_free_is_reached(setting: Setting) -> Finding:
    system, rest = setting.system, setting.reference
    healthy = setting.structure.live & ~setting.structure.sick
    start = np.asarray(with_infected_put_back(system, np))
    fine = "Without infection, the model goes from its initial state to the disease-free state."
    if np.allclose(start[healthy], rest[healthy], rtol=1e-12, atol=0):
        return Finding(Check.REACHED, True, fine)
    rates = [
        _slowest(
            np.linalg.eigvals(
                np.nan_to_num(linearised(system, y).jacobian)[np.ix_(healthy, healthy)]
            )
        )
        for y in (rest, start)
    ]
    horizon = 200 / (min(filter(None, rates), default=1.0))
    # A class that starts with one member may still take over, so it needs its own precision.
    units = np.where(start > 0, np.minimum(start, setting.scales), setting.scales)
    goal = (rest / units)[healthy]
    allowed = (1e-5 * rest / units + 1e-8)[healthy]
    path = _Integrator(system, np.zeros_like(rest), units, healthy).follow(
        start / units,
        horizon,
        1e-5,
        1e-10,
        until=lambda y: bool((np.abs(y - goal) <= allowed).all()),
    )
    if (np.abs(path.offsets[-1] - goal) <= 100 * allowed).all():
        return Finding(Check.REACHED, True, fine)
    jacobian = np.asarray(linearised(system, rest).jacobian)[np.ix_(healthy, healthy)]
    values = np.linalg.eigvals(np.nan_to_num(jacobian))
    if not path.complete and values.real.max() <= 1e-9 * np.abs(values).max():
        return Finding(
            Check.REACHED, None, "The way to the disease-free state was too long to follow."
        )
    message = (
        "Without infection, the model does not go from its initial state to the disease-free "
        "state that R0 was taken at: it cycles, or rests elsewhere. State `disease_free` to choose."
    )
    return Finding(Check.REACHED, False, message)


def _seed_grows(system: System, found: Threshold, size: float) -> bool | None:
    """The seed leans towards the infection's own mix of classes, so its growth shows at once."""
    y, sick, live = np.asarray(found.state), system.infected, system.structure.live
    scales = np.asarray(system.scales(y, np))
    if found.cycle is None:
        matrix = np.asarray(found.new - found.transitions)
        leading = np.linalg.eigvals(matrix).real.max()
    else:
        matrix = np.asarray(found.cycle.matrix)
        leading = np.abs(np.linalg.eigvals(matrix)).max()
        size = size**3
    shift = leading + (1e-2 if found.cycle is None else 1e-9) * abs(leading)
    mix = np.abs(np.linalg.solve(shift * np.eye(len(sick)) - matrix, scales[sick]))
    units = scales.copy()
    units[sick] = mix / (mix / scales[sick]).max() * size * min(1.0, abs(float(found.r0) - 1))
    is_sick = system.structure.sick[live]
    integrator, seed = _Integrator(system, y, units, live), 1.0 * system.structure.sick
    if found.marks is None:
        path = integrator.follow(seed, 4 / abs(leading), 1e-4, np.where(is_sick, 1e-6, 1e-4))
    else:
        path = integrator.follow_cycle(seed, found.marks, 1e-7, np.where(is_sick, 1e-60, 1e-7))
    sizes = path.offsets[:, is_sick].max(1)
    before = sizes[0] if found.marks else np.interp(path.times[-1] / 2, path.times, sizes)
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


def attracts(setting: Setting, name: str, state: Equilibrium) -> Finding:
    y, live = counts_of(state), setting.structure.live
    units = np.where(y > 0, y, 1e-6 * setting.scales)
    reduction = reduction_at(setting, y)
    signs = np.where(y > 0, np.sign(uneven(len(y)) - 1), 1.0)
    nudge = reduction.directions @ (_NUDGE * signs * units)[reduction.kept] / units
    horizon = 20 / np.abs(state.eigenvalues.real).min(initial=math.inf)
    path = _Integrator(setting.system, y, units, live).follow(nudge, horizon, 1e-3, 1e-4 * _NUDGE)
    distances = np.abs(path.offsets).max(1)
    late = distances[path.times >= 0.75 * path.times[-1]].max()
    early = distances[path.times <= 0.5 * path.times[-1]]
    middle = distances[(path.times >= 0.25 * path.times[-1]) & (path.times <= 0.5 * path.times[-1])]
    # A swing that dies slowly cannot be followed to its end, but its height can be seen to fall.
    fading = not path.complete and middle.size and late < 0.9 * middle.max()
    if (path.complete and distances[-1] < 0.01 * min(early.max(), 1.0)) or fading:
        return Finding(Check.ATTRACTS, True, f"A trajectory near the {name} state returns to it.")
    if not path.complete and late < 0.5:
        message = f"A trajectory near the {name} state swings too long to be followed."
        return Finding(Check.ATTRACTS, None, message)
    message = f"The {name} state has stable eigenvalues, yet a trajectory near it does not return."
    return Finding(Check.ATTRACTS, False, message)
