"""Many parameter sets at once."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import InputError
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import info_of
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity

from .simulate import checked_outputs, checked_times
from .tile import MAX_STEPS, Solver, solve_tile
from .tiling import spread, tile_size

CHUNK = 2**14
_GPU_CHUNK = 2**18


class Batch(eqx.Module, Tabular):
    """A failed member has `ok` False and NaN values. `negative` looks at the output times."""

    t: Float[Array, " times"]
    values: dict[str, Float[Array, "sets times"]]
    ok: Bool[Array, " sets"]
    negative: Bool[Array, " sets"]

    def to_frame(self) -> Frame:
        sets, times = len(self.ok), len(self.t)
        columns = {"set": np.repeat(np.arange(sets), times), "t": np.tile(self.t, sets)}
        columns |= {name: np.ravel(value) for name, value in self.values.items()}
        return frame(columns | {"ok": np.repeat(self.ok, times)})


def checked_sets(model: Model, sets: Mapping[str, ArrayLike]) -> dict[str, Any]:
    info_of(model, sets)
    library: Any = jnp if is_traced(sets) else np
    try:
        arrays = {name: library.asarray(values, float) for name, values in sets.items()}
    except (TypeError, ValueError):
        raise InputError("Each name in a batch needs a list of numbers.") from None
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape == (0,):
        found = {name: array.shape for name, array in arrays.items()}
        raise InputError(f"Give each name one list of values, all of the same length; got {found}.")
    return arrays


def in_chunks(function: Callable[[Any], Any], sets: dict[str, Any], shared: Any) -> Any:
    """Bound the working memory: only the results of a long batch are ever held whole."""
    count = len(next(iter(sets.values())))
    chunk = CHUNK if jax.default_backend() == "cpu" else _GPU_CHUNK
    if count <= chunk or is_traced((sets, shared)):
        return function(sets)
    results: Any = None
    size = -(-count // -(-count // chunk))
    for first in range(0, count, size):
        # The last chunk overlaps the one before, so that every chunk has one shape.
        where = slice(min(first, count - size), first + size)
        part = function({name: np.asarray(array)[where] for name, array in sets.items()})
        if results is None:
            results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), part)
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[where] = piece
    return results


@functools.partial(jax.jit, static_argnums=4)
def solve_sets(
    model: Model,
    sets: dict[str, Array],
    times: Array,
    solver: Solver,
    outputs: tuple[Quantity, ...],
    origin: Any = None,
) -> tuple[list[Array], Array, Array]:
    size = len(model.compartments)

    def one_tile(values: dict[str, Array]) -> tuple[list[Array], Array, Array]:
        solved = solve_tile(model, values, times, solver, outputs, origin=origin)
        rows = jnp.where(solved.ok[:, None, None], solved.outputs, jnp.nan)
        negative = solved.ok & (-solved.noise > solved.states[:, :size].T).any((0, 1))
        return list(jnp.unstack(rows, axis=1)), solved.ok, negative

    members = len(next(iter(sets.values())))
    return spread(one_tile, sets, tile_size(members, size * len(times)))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _solve_packed(flat: Array, rows: Array, layout: Any, names: Any, outputs: Any) -> Any:
    structure, shapes = layout
    pieces = jnp.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    leaves = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    model, times, solver = jax.tree.unflatten(structure, leaves)
    return solve_sets(model, dict(zip(names, rows, strict=True)), times, solver, outputs)


def _dispatch(shared: tuple[Any, ...], outputs: tuple[Quantity, ...], sets: dict[str, Any]) -> Any:
    if is_traced((shared, sets)):
        return solve_sets(shared[0], sets, shared[1], shared[2], outputs)
    # Sending fifty small arrays to each device takes as long as a thousand solves. Two do not.
    leaves, structure = jax.tree.flatten(shared)
    flat, rows = np.concatenate(leaves, axis=None), np.array(list(sets.values()))
    return _solve_packed(
        flat, rows, (structure, tuple(map(np.shape, leaves))), tuple(sets), outputs
    )


def simulate_batch(
    model: Model,
    sets: Mapping[str, ArrayLike],
    times: ArrayLike | None = None,
    *,
    outputs: Any = None,
    solver: str = "explicit",
    rtol: float = 1e-6,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Batch:
    """Solve the model for each of many sets of parameters or initial values.

    `sets` maps names to lists of equal length. One member that fails does not affect the others.
    The other arguments are those of `simulate`. Works under `jit`, `grad`, `jacfwd` and `hessian`.
    """
    times, wanted = checked_times(model, times), checked_outputs(model, outputs)
    method = Solver(solver, rtol, atol, max_steps)
    rows, ok, negative = in_chunks(
        functools.partial(_dispatch, (model, times, method), tuple(wanted.values())),
        checked_sets(model, sets),
        (model, times),
    )
    return Batch(times, dict(zip(wanted, rows, strict=True)), ok, negative)
