"""The course of one solve, between its outputs too, and what is amiss in it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice
from hbvjax.model.base import initial_numbers, with_values
from hbvjax.model.dynamics import derivative
from hbvjax.model.model import Model
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .solver import Solver
from .tile import Solved

_PROBES = 128
_CLEAR = 1e5  # a compartment at this many absolute tolerances has five digits


class Course(NamedTuple):
    solved: Solved
    times: Float[AnyArray, " looks"]
    states: Float[np.ndarray, "state looks"]
    atol: float
    is_whole: bool  # no solve failed


def course_of(
    model: Model,
    solved: Solved,
    times: AnyArray,
    solve: Callable[[AnyArray, Solver], Solved],
    solver: Solver,
) -> Course:
    """Where the outputs are far apart, it takes another solve to look between them."""
    start, looked, is_whole = model.span[0], solved, bool(solved.ok)
    if is_whole and np.diff(times, prepend=start).max() > (times[-1] - start) / (_PROBES / 2):
        probes = np.linspace(start, times[-1], _PROBES)
        probed = solve(probes, solver)
        if is_whole := bool(probed.ok):
            looked, times = probed, probes
    states = np.asarray(looked.states)[: len(model.compartments)]
    if times[0] > start:
        times, states = np.append(start, times), np.column_stack([initial_numbers(model), states])
    return Course(solved, times, states, float(np.asarray(solver.atol)), is_whole)


def _sunk(course: Course, level: float) -> Bool[np.ndarray, "state looks"]:
    """From the time when each has fallen below the level. An exact zero is an event's doing."""
    sizes = np.abs(course.states)
    was_above = np.logical_or.accumulate(sizes > level, axis=1)
    return np.logical_or.accumulate(was_above & (sizes < level) & (sizes > 0), axis=1)


def has_sunk(course: Course) -> bool:
    return bool(_sunk(course, _CLEAR * course.atol).any())


@program(Effort.LOW)
def _jacobian(model: Model, t: Array, y: Array) -> Float[Array, "state state"]:
    return jax.jacfwd(lambda y: derivative(model, t, y))(y)


def _would_grow(model: Model, course: Course, which: Bool[np.ndarray, " state"]) -> bool:
    """At the end. Noise need not do so: it may be zero, or damped by long implicit steps."""
    y = np.where(which, 0.0, course.states[:, -1])
    there = with_values(model, {name: path[-1] for name, path in course.solved.held.items()})
    jacobian = np.asarray(_jacobian(there, np.float64(course.times[-1]), y))
    block = np.nan_to_num(jacobian[np.ix_(which, which)], posinf=0.0, neginf=0.0)
    return bool(np.linalg.eigvals(block).real.max() > 1e-9 * np.abs(block).max())


def lost_in_noise(model: Model, course: Course) -> list[Notice]:
    """Compartments that fell below the tolerance and then rose again, or should have."""
    sunk = _sunk(course, course.atol)
    is_clear = course.states > _CLEAR * course.atol
    lost = (sunk & is_clear).any(1)
    still_sunk = sunk[:, -1] & ~is_clear[:, -1]
    # A brief stage may never have been seen above the tolerance, but an absent strain is all zero.
    faint = ~is_clear[:, -1] & course.states.any(1)
    if not lost.any() and still_sunk.any() and _would_grow(model, course, faint):
        lost = still_sunk
    if not lost.any():
        return []
    names = [name for name, is_lost in zip(model.compartments, lost, strict=True) if is_lost]
    when = course.times[sunk[lost].any(0).argmax()]
    text = (
        f"{listing(names)} fell too near zero to be followed by t = {when:.6g}, and can grow "
        "again. Any later growth from what was left comes at the wrong time, or not at all. "
        "Raise max_steps (--max-steps), start every stage of a long chain above zero, or give the "
        "model a small inflow of cases."
    )
    return [Notice(Code.LOST_IN_NOISE, text)]


def negatives(model: Model, course: Course) -> list[Notice]:
    notes = []
    for name, path in zip(model.compartments, course.states, strict=True):
        below = np.flatnonzero(path < -course.solved.noise)
        if below.size:
            after, before = below[0], max(below[0] - 1, 0)
            when = np.interp(0.0, path[[after, before]], course.times[[after, before]])
            text = (
                f"{name} turns negative at t = {when:.6g} and falls to {path.min():.6g}: "
                "more flows out of it than it holds."
            )
            notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    return notes
