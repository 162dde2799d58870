"""Solving concrete sets of values: in chunks, on every core, and each by the cheapest means.

All are tried on the fast path. The tiles that it gives up go to the explicit solver, and the sets
that prove stiff there to the implicit one. Each stage is compiled only if some set reaches it.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, ScalarLike

from hbvjax.common.arrays import AnyArray
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.runtime.parallel.hardware import CPU_TILE, hardware, rounded_up
from hbvjax.runtime.parallel.threads import count_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.options import Scheme, SolverOptions, with_method

from .sets import Sets, SolvedSets, solve_sets

# Outside these, the fast path would seldom repay the compilation that it may waste.
_FEWEST_SETS, _MOST_COMPARTMENTS = 256, 32
_TILES_AGAIN = 8  # in each call that solves some sets again
_FEW = 8


class Shared(NamedTuple):
    """What is the same for every set. See `solve_tile`."""

    model: Model
    times: AnyArray
    solver: SolverOptions
    origin: ScalarLike | None = None
    since: Int[AnyArray, " times"] | None = None


class _Packing(NamedTuple):
    """How to take one array apart into a tree of them."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def unpacked(self, packed: Array) -> tuple:
        """Split the first axis into arrays of these shapes. Any other axis comes before them."""
        pieces = jnp.split(packed, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        pairs = zip(pieces, self.shapes, strict=True)
        leaves = [piece.T.reshape((*packed.shape[1:], *shape)) for piece, shape in pairs]
        return jax.tree.unflatten(self.structure, leaves)


class _Task(NamedTuple):
    shared: _Packing
    own: _Packing
    outputs: tuple[Quantity, ...]
    may_give_up: bool


@program(Effort.FULL, static=(0,))
def _solve_packed(task: _Task, flat: Array, rows: Array) -> SolvedSets:
    """Solve from two arrays, as sending fifty small ones takes as long as a thousand solves."""
    model, times, solver, origin, since = task.shared.unpacked(flat)
    sets, earlier = task.own.unpacked(rows)
    since = None if since is None else since.astype(int)
    return solve_sets(
        model,
        sets,
        times,
        solver,
        task.outputs,
        True,
        task.may_give_up,
        origin=origin,
        earlier=earlier,
        since=since,
    )


class _Sets:
    """A batch whose sets can be solved in any selection."""

    def __init__(self, shared: Shared, outputs: tuple[Quantity, ...], own: tuple[Sets, Sets]):
        leaves, structure = jax.tree.flatten(own)
        self._packing = _Packing(structure, tuple(one.shape[1:] for one in leaves))
        self._rows = [np.asarray(one).reshape(len(one), -1).T for one in leaves]
        self._shared, self._outputs, self.count = shared, outputs, count_of(own)

    def _packed(self, places: slice | np.ndarray, size: int) -> np.ndarray:
        """Gather some sets. Copies fill their last tile, as under `jit`, and NaN any further."""
        parts = [rows[:, places] for rows in self._rows]
        packed = np.empty((sum(map(len, parts)), size))
        count = parts[0].shape[1]
        np.concatenate(parts, out=packed[:, :count])
        packed[:, count:] = packed[:, count - 1, None]
        packed[:, rounded_up(count, CPU_TILE) :] = np.nan
        return packed

    def _solved(
        self, method: Scheme, chunks: Iterable[slice | np.ndarray], size: int, may_give_up: bool
    ) -> Iterable[SolvedSets]:
        shared = self._shared._replace(solver=with_method(self._shared.solver, method))
        leaves, structure = jax.tree.flatten(shared)
        packing = _Packing(structure, tuple(map(np.shape, leaves)))
        task = _Task(packing, self._packing, self._outputs, may_give_up)
        flat = np.concatenate(leaves, axis=None)
        return _solve_packed.each((task, flat, self._packed(one, size)) for one in chunks)

    def solve_all(self, method: Scheme) -> SolvedSets:
        """Solve chunk by chunk, so that only the results are ever held whole."""
        model, count, machine = self._shared.model, self.count, hardware()
        is_worth_trying = count >= _FEWEST_SETS and len(model.compartments) <= _MOST_COMPARTMENTS
        numbers_each = len(self._outputs) * len(self._shared.times) + sum(map(len, self._rows))
        longest = min(machine.longest_chunk, max(CPU_TILE, machine.memory // (8 * numbers_each)))
        calls = rounded_up(math.ceil(count / longest), machine.threads)
        size = min(count, rounded_up(math.ceil(count / calls), CPU_TILE))
        chunks = [slice(first, min(first + size, count)) for first in range(0, count, size)]
        parts = self._solved(method, chunks, size, is_worth_trying)
        for where, part in zip(chunks, parts, strict=True):
            if where.start == 0:
                results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), part)
            _copy(part, results, where)
        return results

    def solve_again(
        self, method: Scheme, chosen: Bool[np.ndarray, " sets"], results: SolvedSets
    ) -> None:
        """Replace the results of some sets. However many they are, two programs serve."""
        places, machine = np.flatnonzero(chosen), hardware()
        tile = machine.implicit_tile
        size = (
            _FEW if len(places) <= _FEW else min(self.count, tile * _TILES_AGAIN * machine.devices)
        )
        calls = rounded_up(math.ceil(len(places) / size), machine.threads)
        step = min(size, rounded_up(math.ceil(len(places) / calls), tile))
        chunks = np.split(places, range(step, len(places), step))
        for where, part in zip(chunks, self._solved(method, chunks, size, False), strict=True):
            _copy(part, results, where)


def _copy(part: SolvedSets, results: SolvedSets, where: slice | np.ndarray) -> None:
    count = where.stop - where.start if isinstance(where, slice) else len(where)
    for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
        whole[where] = piece[:count]


def solve_eagerly(
    shared: Shared, outputs: tuple[Quantity, ...], sets: Sets, earlier: Sets = {}
) -> tuple[SolvedSets, Scheme]:
    """Solve each set, and name the method that did. It is "auto" if only some proved stiff."""
    batch, method = _Sets(shared, outputs, (sets, earlier)), shared.solver.method
    first = Scheme.TRIAL if method is Scheme.AUTO else method
    solved = batch.solve_all(first)
    unfinished, solved = solved.unfinished, solved._replace(unfinished=None)
    if unfinished is not None and unfinished.any():
        batch.solve_again(first, np.asarray(unfinished), solved)
    if method is not Scheme.AUTO:
        return solved, method
    if not (stiff := np.array(solved.stiff)).any():
        return solved, Scheme.EXPLICIT
    batch.solve_again(Scheme.IMPLICIT, stiff, solved)
    return solved._replace(stiff=stiff), Scheme.IMPLICIT if stiff.all() else Scheme.AUTO
