"""Sets of values, and their solution tile by tile, under any transformation."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, ScalarLike
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, library_for
from hbvjax.common.errors import InputError
from hbvjax.model.base import info_of
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import arrays_in, is_part, located, shape_of
from hbvjax.model.quantities import Quantity
from hbvjax.model.values import constant_arrays
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.runtime.parallel.threads import count_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.options import SolverOptions
from hbvjax.solve.tile import Solved, StaticWarnings, solve_tile
from hbvjax.solve.tiling import spread
from hbvjax.structure.kind import delays_of

_IN_THE_PAST = 5000  # numbers that a delay keeps of each compartment
_REPLAYED = 512  # the most states that a reverse pass keeps for each member

Sets: TypeAlias = Mapping[str, Float[AnyArray, "sets ..."]]


class SolvedSets(NamedTuple):
    outputs: list[Float[Array, "sets times"]]
    ok: Bool[Array, " sets"]
    negative: Bool[Array, " sets"]
    stiff: Bool[AnyArray, " sets"]
    status: Int[Array, " sets"]
    static_warnings: StaticWarnings | None
    unfinished: Bool[Array, " sets"] | None


def checked_sets(model: Model, sets: Mapping[str, ArrayLike]) -> dict[str, AnyArray]:
    """Validate a batch, as arrays with the sets first. A module is split into its arrays."""
    known, given = constant_arrays(model), dict[str, ArrayLike]()
    for name, values in sets.items():
        is_module = name not in known and any(is_part(one, name) for one in known)
        given |= arrays_in({name: values}) if is_module else {name: values}
    if others := [name for name in given if name not in known]:
        info_of(model, others)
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


def as_sets(solved: Solved) -> SolvedSets:
    rows = jnp.unstack(jnp.where(solved.ok[:, None, None], solved.outputs, jnp.nan), axis=1)
    negative = solved.ok & solved.negative
    return SolvedSets(
        list(rows),
        solved.ok,
        negative,
        solved.stiff,
        solved.status,
        solved.static_warnings,
        solved.unfinished,
    )


@program(Effort.FULL, static=(4, 5, 6))
def solve_sets(
    model: Model,
    sets: dict[str, Array],
    times: Array,
    solver: SolverOptions,
    outputs: tuple[Quantity, ...],
    forward_only: bool,
    may_give_up: bool,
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
            may_give_up=may_give_up,
        )
        return as_sets(solved)

    states = len(times) + (0 if forward_only else _REPLAYED)
    states += _IN_THE_PAST if delays_of(model) else 0
    return spread(one_tile, (sets, earlier), hardware().tile_size(count_of(sets), size * states))
