"""Starting a tile of runs, taking it on to a time, and reading its outputs."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from hbvjax.common.arrays import AnyArray, select
from hbvjax.common.errors import InputError, listing
from hbvjax.expressions.evaluation import incidence_key
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import diffusion_matrix, scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, over_time, value_at
from hbvjax.model.values import infected_mask, initial_vector
from hbvjax.solve.engine.layout import over_members
from hbvjax.solve.peaks.stepwise import RunTotals, first_totals, next_stops, with_state, with_step
from hbvjax.timing.timing import Timing

from .events import conditions, fire, next_times, pending
from .exact import exact_step, is_out_of_reach
from .jumps import jumps_of
from .leaps import leap
from .process import Failure, Process, RunState, Simulator
from .rates import instant, product
from .sampling import Key, Stream, rounded

Result = TypeVar("Result")

_MOST_AT_ONCE = 1024  # events at one time
_MOST_DIFFERENTIATED = 16**4  # steps between two outputs
_FOR_THE_START = 2**32 - 1


class Runs(NamedTuple):
    """A tile of runs: their model, the values in which they differ, and a key for each.

    `model_of_run` makes one run's model from the shared one and its own values.
    """

    model: Model
    process: Process
    values: PyTree
    keys: Key
    model_of_run: Callable[[Model, PyTree], Model] = with_values

    def map(self, function: Callable[..., Result], held: dict, *arrays: PyTree) -> Result:
        """Call `function(model, *arrays)` for each run, with what events have set in its model."""

        def one(values: PyTree, held: dict[str, Array], *own: PyTree) -> Result:
            return function(with_values(self.model_of_run(self.model, values), held), *own)

        return over_members(one, self.keys.shape[1], self.values, held, *arrays)


def _timing(model: Model) -> Timing:
    """Read the switches of the rates and of the noise."""
    timing = Timing(model, [lambda t, x: diffusion_matrix(x).sum()])
    timing.require_solvable()
    if timing.unknown:
        raise InputError(
            f"The time passes through {listing(timing.unknown)}, over which a stochastic step "
            "cannot bound the rates. Write it with jnp.where and plain arithmetic."
        )
    return timing


def _noting_elimination(model: Model, run: RunState) -> RunState:
    has_infected = product(infected_mask(model)[None], run.y > 0)[0] > 0
    since = jnp.where(has_infected, jnp.inf, jnp.minimum(run.eliminated, run.t))
    negative = run.negative | (run.y < 0) if len(run.negative) else run.negative
    return run._replace(eliminated=jax.lax.stop_gradient(since), negative=negative)


def started(runs: Runs, origin: Float[AnyArray, ""] | None = None) -> RunState:
    """Put each run in its initial state, at the model's start or at `origin`."""
    process, running = runs.process, over_time(runs.process.tracked)

    def start(model: Model, key: Key) -> RunState:
        t, events = jnp.asarray(model.span[0] if origin is None else origin, float), Events(model)
        y = initial_vector(model)
        is_valid = (jnp.isfinite(y) & (y >= 0)).all()
        if process.simulator.has_whole_counts:
            y = rounded(y, Stream(key, np.uint32(_FOR_THE_START)).uniform(1)[0])
        run = RunState(
            t=t,
            y=y,
            counts=jnp.zeros(len(process.counted)),
            totals=first_totals(model, running, t, y) if process.tracked else None,
            steps=jnp.zeros((), jnp.uint32),
            step=jnp.array(1e300),
            shortest=jnp.array(jnp.inf),
            failure=jnp.where(is_valid, int(Failure.NONE), int(Failure.BAD_START)),
            eliminated=jnp.array(jnp.inf),
            blocked=jnp.array(False),
            negative=jnp.zeros(0 if process.simulator.has_whole_counts else len(y), bool),
            held={name: jnp.asarray(model.parameters[name], float) for name in events.parameters},
            fired=jnp.full(len(events.timed), -jnp.inf),
            were_true=(events.conditions(scope(model, t, y)) != 0) & ~events.from_start,
        )
        return _noting_elimination(model, run)

    return runs.map(start, {}, runs.keys)


def _stepper(model: Model, process: Process) -> Callable[..., RunState]:
    """Return the simulator's step, as a function of (model, run=, stop=, stream=)."""
    if process.simulator is Simulator.NOISE:
        from .sde import noisy_step  # diffrax is slow to import

        return functools.partial(noisy_step, process=process)
    jumps = jumps_of(model)
    effects = np.vstack([jumps.changes, *(jumps.counted(model, n) for n in process.counted)])
    if process.simulator is Simulator.EXACT:
        return functools.partial(exact_step, jumps=jumps, effects=effects)
    return functools.partial(leap, process=process, jumps=jumps, effects=effects)


def _loop(
    process: Process, most: int, goes_on: Callable, iteration: Callable, first: Result
) -> Result:
    if process.is_differentiable:
        return eqxi.while_loop(goes_on, iteration, first, max_steps=most, kind="bounded")
    return jax.lax.while_loop(goes_on, iteration, first)


def _failed(state: RunState, where: Bool[Array, " runs"], failure: Failure) -> RunState:
    is_new = where & (state.failure == 0)
    return state._replace(failure=jnp.where(is_new, int(failure), state.failure))


def _after_events(runs: Runs, state: RunState) -> RunState:
    """Fire all that is due, and all that this sets off."""

    def look(model: Model, run: RunState) -> tuple[RunState, Array]:
        is_pending = jnp.concatenate(pending(model, run)).any() & (run.failure == 0)
        return run._replace(were_true=run.were_true & conditions(model, run.t, run.y)), is_pending

    def fired(model: Model, run: RunState, key: Key) -> RunState:
        run = fire(model, runs.process, run, Stream(key, run.steps))
        if run.totals:
            after, running = with_values(model, run.held), over_time(runs.process.tracked)
            run = run._replace(totals=with_state(after, running, run.totals, run.t, run.y))
        return _noting_elimination(model, run)._replace(steps=run.steps + 1)

    def iteration(carried: tuple[Array, RunState, Array]) -> tuple[Array, RunState, Array]:
        count, state, is_pending = carried
        state = select(is_pending, runs.map(fired, state.held, state, runs.keys), state)
        return count + 1, *runs.map(look, state.held, state)

    _, state, is_pending = _loop(
        runs.process,
        16 if runs.process.is_differentiable else _MOST_AT_ONCE,
        lambda carried: carried[2].any() & (carried[0] < _MOST_AT_ONCE),
        iteration,
        (jnp.array(0), *runs.map(look, state.held, state)),
    )
    return _failed(state, is_pending, Failure.ENDLESS_EVENT)


def advanced(runs: Runs, state: RunState, time: Float[AnyArray, ""]) -> RunState:
    """Take every run on to a time. An event at that time has then happened."""
    process, has_events = runs.process, bool(Events(runs.model).all)
    until = jnp.broadcast_to(time, state.t.shape)
    step, running = _stepper(runs.model, process), over_time(process.tracked)

    def stepped(model: Model, run: RunState, until: Array, key: Key) -> RunState:
        stops = jnp.concatenate([_timing(model).jumps(), next_times(model, run)])
        if run.totals:
            stops = jnp.concatenate([stops, next_stops(model, running, run.t, run.y)])
        is_ahead = stops > run.t + instant(model, run.t)
        stop = jnp.where(is_ahead, stops, jnp.inf).min(initial=jnp.inf)
        stop = jnp.where(stop < until, stop, until)
        old, run = run, step(model, run=run, stop=stop, stream=Stream(key, run.steps))
        if run.totals:
            ends, is_exact = ((old.t, old.y), (run.t, run.y)), process.simulator is Simulator.EXACT
            run = run._replace(totals=with_step(model, running, run.totals, ends, is_exact))
        return _noting_elimination(model, run)._replace(steps=run.steps + 1)

    def is_running(state: RunState) -> Bool[Array, " runs"]:
        return (state.t < until) & (state.failure == 0) & (state.steps < process.max_steps)

    def iteration(state: RunState) -> RunState:
        new = runs.map(stepped, state.held, state, until, runs.keys)
        state = select(is_running(state), new, state)
        return _after_events(runs, state) if has_events else state

    def is_hopeless(model: Model, run: RunState, until: Array) -> Array:
        return is_out_of_reach(model, jumps_of(runs.model), run, until, process.max_steps)

    state = _after_events(runs, state) if has_events else state
    if process.simulator is Simulator.EXACT:
        state = _failed(
            state, runs.map(is_hopeless, state.held, state, until), Failure.OUT_OF_STEPS
        )
    state = _loop(process, _MOST_DIFFERENTIATED, lambda s: is_running(s).any(), iteration, state)
    return _failed(state, state.t < until, Failure.OUT_OF_STEPS)


def outputs_of(
    runs: Runs, outputs: tuple[Quantity, ...], state: RunState, counts: Float[Array, "counted runs"]
) -> Float[Array, "outputs runs"]:
    """Evaluate the outputs, in which each incidence is its row of `counts`."""
    names = [incidence_key(name) for name in runs.process.counted]

    def of_run(model: Model, t: Array, y: Array, counts: Array, totals: RunTotals | None) -> Array:
        known = totals.by_key(over_time(runs.process.tracked)) if totals else {}
        x = scope(model, t, y, dict(zip(names, counts, strict=True)) | known)
        return jnp.array([value_at(x, one) for one in outputs], float)

    return runs.map(of_run, state.held, state.t, state.y, counts, state.totals)
