"""Many parameter sets at once."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, ScalarLike
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, is_traced, is_tracing, library_for
from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import info_of
from hbvjax.model.closures import with_quantities
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import arrays_in, is_part, located, shape_of
from hbvjax.model.quantities import Quantity
from hbvjax.model.values import constant_arrays
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .failures import accuracy_warnings, failure_causes
from .options import RTOL_FOR_MANY, Scheme, Solver, SolverOptions, solve_as_needed, solver_options
from .simulate import Outputs, checked_outputs, checked_times
from .tile import Solved, StaticWarnings, solve_tile
from .tiling import spread, tile_size

CHUNK = 2**14
_GPU_CHUNK = 2**18


class Batch(eqx.Module, Tabular):
    """The solutions for many sets of values.

    Each set has its `status`, a `Status`. One that failed has `ok` False and NaN values. `solver`
    is the one that ran. It stays "auto" under `jit`, and where only some sets proved stiff.
    `implicit` marks the sets that the implicit solver took.
    """

    t: Float[AnyArray, " times"]
    values: dict[str, Float[Array, "sets times"]]
    ok: Bool[Array, " sets"]
    negative: Bool[Array, " sets"]
    solver: Scheme = eqx.field(static=True)
    implicit: Bool[AnyArray, " sets"]
    status: Int[Array, " sets"]
    warnings: tuple[Notice, ...] = eqx.field(static=True)

    @eager()
    def to_frame(self) -> Frame:
        sets, times = len(self.ok), len(self.t)
        columns = {"set": np.repeat(np.arange(sets), times), "t": np.tile(self.t, sets)}
        columns |= {name: np.ravel(value) for name, value in self.values.items()}
        return frame(columns | {"ok": np.repeat(self.ok, times)})


Sets: TypeAlias = Mapping[str, Float[AnyArray, "sets ..."]]


class SolvedSets(NamedTuple):
    outputs: list[Float[Array, "sets times"]]
    ok: Bool[Array, " sets"]
    negative: Bool[Array, " sets"]
    stiff: Bool[Array, " sets"]
    status: Int[Array, " sets"]
    static_warnings: StaticWarnings | None


class _Shared(NamedTuple):
    """What is the same for every set."""

    model: Model
    times: AnyArray
    solver: SolverOptions


def checked_sets(model: Model, sets: Mapping[str, ArrayLike]) -> dict[str, AnyArray]:
    """Validate a batch, as arrays with the sets first. A module is split into its arrays."""
    known, given = constant_arrays(model), dict[str, ArrayLike]()
    for name, values in sets.items():
        is_module = name not in known and any(is_part(one, name) for one in known)
        given |= arrays_in({name: values}) if is_module else {name: values}
    info_of(model, (name for name in given if name not in known))
    library = library_for(given)
    try:
        arrays = {name: library.asarray(values, float) for name, values in given.items()}
    except (TypeError, ValueError):
        raise InputError("Each name in a batch needs a list of numbers.") from None
    for name, array in arrays.items():
        if (shape := shape_of(known.get(name))) and array.shape[1:] != shape:
            raise InputError(f"Give '{name}' one array of shape {shape} for each set.")
        if (found := located(known, name)) and found[0] in arrays:
            raise InputError(f"Give either '{found[0]}' or its entry '{name}', and not both.")
    shapes = {one.shape[: one.ndim - len(shape_of(known.get(n)))] for n, one in arrays.items()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape == (0,):
        lengths = {name: array.shape for name, array in arrays.items()}
        raise InputError(
            f"Give each name one list of values, all of the same length; got {lengths}."
        )
    return arrays


def _in_chunks(shared: _Shared, outputs: tuple[Quantity, ...], sets: Sets) -> SolvedSets:
    """Solve a long batch chunk by chunk, so that only its results are ever held whole."""
    count = len(next(iter(sets.values())))
    longest = CHUNK if jax.default_backend() == "cpu" else _GPU_CHUNK
    if count <= longest:
        return _packed_and_solved(shared, outputs, sets)
    size = math.ceil(count / math.ceil(count / longest))
    for first in range(0, count, size):
        # The last chunk overlaps the one before, so that every chunk has one shape.
        where = slice(min(first, count - size), first + size)
        chunk = {name: np.asarray(array)[where] for name, array in sets.items()}
        part = _packed_and_solved(shared, outputs, chunk)
        if first == 0:
            results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), part)
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[where] = piece
    return results


def as_sets(solved: Solved) -> SolvedSets:
    rows = jnp.unstack(jnp.where(solved.ok[:, None, None], solved.outputs, jnp.nan), axis=1)
    negative = solved.ok & solved.negative
    return SolvedSets(
        list(rows), solved.ok, negative, solved.stiff, solved.status, solved.static_warnings
    )


@program(Effort.FULL, static=(4, 5))
def solve_sets(
    model: Model,
    sets: dict[str, Array],
    times: Array,
    solver: SolverOptions,
    outputs: tuple[Quantity, ...],
    forward_only: bool,
    *,
    origin: ScalarLike | None = None,
    earlier: dict[str, Array] = {},
    since: Int[AnyArray, " times"] | None = None,
) -> SolvedSets:
    size = len(model.compartments)

    def one_tile(own: tuple[dict[str, Array], dict[str, Array]]) -> SolvedSets:
        values, before = own
        solved = solve_tile(
            model,
            values,
            times,
            solver,
            outputs,
            origin=origin,
            earlier=before,
            since=since,
            forward_only=forward_only,
        )
        return as_sets(solved)

    members = len(next(iter(sets.values())))
    return spread(one_tile, (sets, earlier), tile_size(members, size * len(times)))


class _Packing(NamedTuple):
    """How to take two arrays apart again into what is shared, and the sets."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    shapes_in_sets: tuple[tuple[int, ...], ...]


def _pieces(packed: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    """Split the first axis into arrays of these shapes. Any other axis comes before them."""
    pieces = jnp.split(packed, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    pairs = zip(pieces, shapes, strict=True)
    return [piece.T.reshape((*packed.shape[1:], *shape)) for piece, shape in pairs]


@program(Effort.FULL, static=(2, 3))
def _solve_packed(
    flat: Array, rows: Array, packing: _Packing, outputs: tuple[Quantity, ...]
) -> SolvedSets:
    model, times, solver = jax.tree.unflatten(packing.structure, _pieces(flat, packing.shapes))
    sets = dict(zip(packing.names, _pieces(rows, packing.shapes_in_sets), strict=True))
    return solve_sets(model, sets, times, solver, outputs, True)


def _packed_and_solved(shared: _Shared, outputs: tuple[Quantity, ...], sets: Sets) -> SolvedSets:
    """Solve a batch with its inputs packed into two arrays.

    Sending fifty small arrays to each device takes as long as a thousand solves.
    """
    leaves, structure = jax.tree.flatten(shared)
    packing = _Packing(
        structure,
        tuple(map(np.shape, leaves)),
        tuple(sets),
        tuple(one.shape[1:] for one in sets.values()),
    )
    rows = np.concatenate([np.reshape(one, (len(one), -1)).T for one in sets.values()])
    flat = np.concatenate(leaves, axis=None)
    return _solve_packed(flat, rows, packing, outputs)


def simulate_batch(
    model: Model,
    sets: Mapping[str, ArrayLike],
    times: ArrayLike | None = None,
    *,
    outputs: Outputs | None = None,
    solver: Solver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> Batch:
    """Solve the model for each of many sets of parameters or initial values.

    One set that fails does not affect the others. Works under `jit`, `grad`, `jacfwd` and
    `hessian`.

    Args:
        model: The model, which gives whatever `sets` does not.
        sets: Lists of equal length, by the name of a parameter or compartment. An array or a
            module takes one of its kind whose arrays have the sets as a further first axis.
        times: As for `simulate`.
        outputs: As for `simulate`. Memory grows with their number.
        solver: As for `simulate`.
        rtol: As for `simulate`, but 1e-6 unless `solver` is a `SolverOptions`.
        atol: As for `simulate`.
        max_steps: A set that forces more steps than this fails.
        max_step: As for `simulate`.

    Returns:
        `values` by name, of shape (sets, times), with `ok`, `status` and `negative` for each set.
    """
    options = solver_options(
        solver, RTOL_FOR_MANY, rtol=rtol, atol=atol, max_steps=max_steps, max_step=max_step
    )
    batch = solve_batch(model, sets, times, outputs, options)
    warn(batch.warnings)
    return batch


def solve_batch(
    model: Model,
    sets: Mapping[str, ArrayLike],
    times: ArrayLike | None,
    outputs: Outputs | None,
    options: SolverOptions,
) -> Batch:
    """Solve as `simulate_batch` does, but return the warnings without emitting them."""
    times = checked_times(model, times)
    wanted = checked_outputs(model, outputs)
    given = checked_sets(model, sets)
    model, quantities = with_quantities(model, tuple(wanted.values()))
    notes: list[Notice] = []
    if is_traced((model, times, options, given)) or is_tracing():
        solved, scheme = solve_sets(model, given, times, options, quantities, False), options.method
    else:
        solved, scheme = solve_as_needed(
            lambda one: _in_chunks(_Shared(model, times, one), quantities, given), options
        )
        notes = _notices(solved)
    everywhere = np.full(len(solved.ok), scheme is Scheme.IMPLICIT)
    implicit = solved.stiff if scheme is Scheme.AUTO else everywhere
    values = dict(zip(wanted, solved.outputs, strict=True))
    return Batch(
        times, values, solved.ok, solved.negative, scheme, implicit, solved.status, tuple(notes)
    )


def _notices(solved: SolvedSets) -> list[Notice]:
    notes = list(solved.static_warnings.notices if solved.static_warnings else ())
    if not (status := np.asarray(solved.status)).any():
        return notes
    ok, negative = np.asarray(solved.ok), np.count_nonzero(solved.negative)
    if not ok.all():
        text = f"{(~ok).sum()} of {len(ok)} sets failed, and are NaN. {failure_causes(status[~ok])}"
        notes.append(Notice(Code.SAMPLES_FAILED, text))
    if negative:
        text = f"A compartment turns negative in {negative} of {len(ok)} sets."
        notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    return notes + accuracy_warnings(status, "sets")
