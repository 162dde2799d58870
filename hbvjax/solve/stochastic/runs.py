"""Many runs of one model: the compiled program, and its calls in blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from hbvjax.common.arrays import AnyArray, item, library_for
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.runtime.closures import with_fields
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.runtime.parallel.threads import joined
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.tiling import spread

from .loop import Runs, advanced, outputs_of, started
from .process import Process, RunState, Simulator
from .sampling import keys_from

_FEWEST_STEPS = 128  # over the times asked for
_PILOT_RUNS = 64
_VALUES_IN_A_BLOCK = 2**26


class Paths(NamedTuple):
    """Runs, on the first axis: their outputs, whether they had no infected, and their ends."""

    outputs: Float[AnyArray, "runs outputs times"]
    are_extinct: Bool[AnyArray, "runs times"]
    ends: RunState


@program(Effort.FULL, static=(5,))
def paths_of(
    model: Model,
    process: Process,
    key: UInt32[Array, " 2"],
    numbers: UInt32[Array, " runs"],
    times: Float[Array, " times"],
    outputs: tuple[Quantity, ...],
) -> Paths:
    """Simulate the runs that have these numbers."""

    def one_tile(numbers: Array) -> Paths:
        runs = Runs(model, process, {}, keys_from(key, numbers))

        def to_next(before: RunState, t: Array) -> tuple[RunState, tuple[Array, Array]]:
            state = advanced(runs, before, t)
            values = outputs_of(runs, outputs, state, state.counts - before.counts)
            return state, (values, state.eliminated < np.inf)

        ends, seen = jax.lax.scan(to_next, started(runs), times)
        return jax.tree.map(jnp.transpose, Paths(*seen, ends))

    return spread(one_tile, numbers, hardware().run_tile(len(numbers)))


def _block_size(runs: int, values_each: int) -> int:
    most = max(1, _VALUES_IN_A_BLOCK // values_each // hardware().devices)
    return hardware().block_size(runs, min(hardware().run_tile(hardware().longest_chunk), most))


def with_step_chosen(
    model: Model, process: Process, runs: int, times: AnyArray, outputs: tuple[Quantity, ...]
) -> Process:
    """Fix the step of a model with noise, at what nine in ten of some trial runs needed.

    It is a power of two, and the trial has its own seed. So a small change in a parameter keeps
    the steps and the Brownian path, and a gradient agrees with a finite difference.
    """
    if process.simulator is not Simulator.NOISE:
        return process
    xp = library_for((model, process, times))
    model, process, times = (
        (model, process, times) if xp is np else jax.lax.stop_gradient((model, process, times))
    )
    longest = xp.maximum((times[-1] - model.span[0]) / _FEWEST_STEPS, 1e-100)
    trial = with_fields(process, max_step=xp.minimum(process.max_step, longest))
    count = _block_size(runs, len(times) * len(outputs)) if xp is np else _PILOT_RUNS
    numbers = np.arange(count, dtype=np.uint32) % _PILOT_RUNS
    ends = paths_of(model, trial, np.full(2, 2**32 - 1, np.uint32), numbers, times, outputs).ends
    xp = library_for(ends)
    needed = xp.sort(xp.asarray(ends.shortest)[:_PILOT_RUNS])[min(count, _PILOT_RUNS) // 10]
    step = 2 ** xp.floor(xp.log2(xp.minimum(needed, longest)))
    return with_fields(process, max_step=xp.minimum(process.max_step, step), adapts=np.False_)


def in_blocks(
    model: Model,
    process: Process,
    key: np.ndarray,
    runs: int,
    times: np.ndarray,
    outputs: tuple[Quantity, ...],
) -> Iterator[Paths]:
    """Yield all the runs in order, a block at a time, from every core."""
    size = _block_size(runs, len(times) * len(outputs))
    firsts = range(0, runs, size)
    numbers = (np.arange(one, one + size).clip(max=runs - 1).astype(np.uint32) for one in firsts)
    blocks = paths_of.each((model, process, key, own, times, outputs) for own in numbers)
    for first, block in zip(firsts, blocks, strict=True):
        yield item(block, slice(runs - first))


def in_chunks(blocks: Iterator[Paths], size: int) -> Iterator[Paths]:
    """Regroup the runs, so that their summaries do not depend on the number of devices."""
    held, count = list[Paths](), 0
    for block in blocks:
        held, count = [*held, block], count + len(block.outputs)
        if count >= size:
            whole, full = joined(held, count), count - count % size
            yield from (item(whole, slice(one, one + size)) for one in range(0, full, size))
            held, count = [item(whole, slice(full, None))], count - full
    if count:
        yield joined(held, count)
