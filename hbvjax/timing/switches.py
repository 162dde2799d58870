"""The operations that jump or bend, each seen as an argument that passes from cell to cell.

A switch's *mode* numbers the cell that its argument is in: 0 or 1 for a comparison, n for a floor.
With every mode held, the rates are smooth, and go on smoothly past the edges of the cells.
"""

import linecache
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jaxtyping import Array, Float

from hbvjax.expressions.named_scopes import is_guard, written_text

from .program import SEARCH, FlatProgram, Operation, is_float

COMPARISON_PRIMITIVES = ("lt", "le", "gt", "ge")
BENDS = ("abs", "min", "max")
_ROUNDING = {"floor": (0.0, 1.0), "ceil": (-1.0, 0.0), "round": (-0.5, 0.5)}


class SwitchValues(NamedTuple):
    """Each switch's argument, the bounds of its held cell, and the mode that it is now in."""

    argument: Float[Array, " switches"]
    low: Float[Array, " switches"]
    high: Float[Array, " switches"]
    natural: Float[Array, " switches"]

    @property
    def is_nearer_low(self) -> Array:
        return self.argument - self.low <= self.high - self.argument

    @property
    def margin(self) -> Array:
        """How far the argument is inside its cell."""
        return jnp.where(self.is_nearer_low, self.argument - self.low, self.high - self.argument)


def is_switch(program: FlatProgram, operation: Operation) -> bool:
    """Whether the solver must stop at an operation's jumps or bends.

    A bend in the state needs no stop, since the rates and the gradient are continuous there. It
    does if its argument also curves in time, which could hide a pulse as in max(0, peak(t)*S).
    """
    name, reads = operation.name, operation.reads
    if not reads.moves:
        return False
    if name in BENDS:
        return not reads.state or (reads.curved and not is_guard(operation.written))
    if name == "convert_element_type":
        return jnp.issubdtype(program.kinds[operation.outputs[0]].dtype, jnp.integer)
    if name == SEARCH:
        points = operation.inputs[0]
        return not program.origins[points].moves and is_float(program.kinds[points])
    if name in COMPARISON_PRIMITIVES:
        return not is_guard(operation.written)
    return name in (*_ROUNDING, "sign", "rem")


def has_one_edge(operation: Operation) -> bool:
    return operation.name in (*COMPARISON_PRIMITIVES, *BENDS, "sign")


def argument_of(operation: Operation, inputs: Sequence[Array]) -> Array:
    match operation.name:
        case "gt" | "ge" | "min" | "max":
            return inputs[0] - inputs[1]
        case "lt" | "le":
            return inputs[1] - inputs[0]
        case "rem":
            return inputs[0] / inputs[1]
    return inputs[-1]


def _natural(operation: Operation, inputs: Sequence[Array]) -> Array:
    if operation.name in BENDS:
        return argument_of(operation, inputs) > 0
    (result,) = operation.apply(*inputs)
    return jnp.round((inputs[0] - result) / inputs[1]) if operation.name == "rem" else result


def _cell(operation: Operation, inputs: Sequence[Array], mode: Array) -> tuple[Array, Array]:
    name = operation.name
    if name in _ROUNDING:
        return mode + _ROUNDING[name][0], mode + _ROUNDING[name][1]
    if name == SEARCH:
        edges = jnp.pad(inputs[0], 1, constant_values=(-np.inf, np.inf))
        return edges[mode.astype(int)], edges[mode.astype(int) + 1]
    if name == "sign":
        return jnp.where(mode < 0, -np.inf, 0.0), jnp.where(mode > 0, np.inf, 0.0)
    if has_one_edge(operation):
        return jnp.where(mode > 0, 0.0, -np.inf), jnp.where(mode > 0, np.inf, 0.0)
    return mode - (mode <= 0), mode + (mode >= 0)  # it rounds towards zero


def _branch(bend: Operation, inputs: Sequence[Array], mode: Array) -> Array:
    above, below = (inputs[0], -inputs[0]) if bend.name == "abs" else inputs
    return jnp.where((mode > 0) != (bend.name == "min"), above, below)


def switched(
    operation: Operation,
    kind: jax.core.ShapedArray,
    inputs: Sequence[Array],
    held: Array | None,
    holds_a_bend: bool = False,
) -> tuple[Array, SwitchValues]:
    """Evaluate a switch in the mode that is held, or else in the one that it is in."""
    natural = jax.lax.stop_gradient(jnp.asarray(_natural(operation, inputs), float))
    mode = natural if held is None else held.reshape(kind.shape)
    if held is None or (operation.name in BENDS and not holds_a_bend):
        (result,) = operation.apply(*inputs)
    elif holds_a_bend:
        result = _branch(operation, inputs, mode)
    elif operation.name == "rem":
        result = inputs[0] - inputs[1] * mode
    else:
        result = mode.astype(kind.dtype)
    parts = (argument_of(operation, inputs), *_cell(operation, inputs, mode), natural)
    flat: Callable[[Array], Array] = lambda part: jnp.broadcast_to(part, kind.shape).ravel()  # noqa: E731
    return result, SwitchValues(*(flat(part).astype(float) for part in parts))


def switch_label(operation: Operation) -> str:
    """Quote a switch as the user wrote it: in an expression, or on a line of Python."""
    if text := written_text(operation.written):
        return f"'{text}'"
    where = source_info_util.summarize(operation.written.source_info)
    place = re.fullmatch(r"(.*?):(\d+)(?::\d+)? \((.*)\)", where)
    if not place:
        return f"'{operation.name}'"
    line = linecache.getline(place[1], int(place[2])).strip()[:100]
    return f"on line {place[2]} of {place[3]}" + (f" ({line})" if line else "")
