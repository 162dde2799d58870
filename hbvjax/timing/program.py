"""A function of the time and the state, as a flat list of JAX's operations.

Files and classes are traced alike, so `where(t < T, ...)` and `jnp.where(t < self.T, ...)` are the
same operations here.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Primitive, Var
from jaxtyping import Array, PyTree

from hbvjax.expressions.arithmetic import Number
from hbvjax.structure.jaxprs import OWN_DERIVATIVE, JaxprInterpreter

SEARCH = "searchsorted"
RULE = "own_derivative"  # its inputs are the results of a call, and then that call's arguments

_STAIRS = {"floor", "ceil", "round", "sign"}
_LINEAR = {"add", "sub", "neg", "convert_element_type", "broadcast_in_dim", "copy", "select_n"}


class Dependence(NamedTuple):
    """What a value depends on. Between its jumps, a comparison's result depends on nothing."""

    time: bool = False
    state: bool = False
    jumps: bool = False
    curved: bool = False  # it is not a straight line in the time

    @property
    def moves(self) -> bool:
        return self.time or self.state

    @property
    def is_straight(self) -> bool:
        return not (self.state or self.jumps or self.curved)


@dataclass(frozen=True, eq=False)
class Operation:
    """One JAX operation. `inputs` and `outputs` index the program's values."""

    name: str
    settings: dict[str, Any]  # each primitive has its own
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    apply: Callable[..., Sequence[Array]]
    reads: Dependence  # of the inputs together
    written: JaxprEqn  # the user's own call, of which this may be a part


def _bound(primitive: Primitive, settings: dict[str, Any]) -> Callable[..., Sequence[Array]]:
    def apply(*inputs: Number) -> Sequence[Array]:
        outputs = primitive.bind(*inputs, **settings)
        return outputs if primitive.multiple_results else [outputs]

    return apply


def _whole(equation: JaxprEqn) -> Callable[..., Sequence[Array]]:
    """Wrap an operation with a custom derivative, which cannot be bound from its settings alone."""
    names = [Var(one.aval) for one in equation.invars]
    body = equation.params["call_jaxpr"].jaxpr
    alone = body.replace(
        constvars=[],
        invars=names,
        outvars=equation.outvars,
        eqns=[equation.replace(invars=[*names])],
        debug_info=body.debug_info.with_unknown_names(),
    )
    return lambda *inputs: jax.core.eval_jaxpr(alone, [], *inputs)


@jax.custom_jvp
def with_derivatives_of(value: PyTree, guide: PyTree) -> PyTree:
    """Return `value` with the derivatives of `guide`, which is otherwise not computed."""
    return value


@with_derivatives_of.defjvp
def _(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
    return with_derivatives_of(*primals), tangents[1]


def _with_rule(equation: JaxprEqn) -> Callable[..., Sequence[Array]]:
    count, call = len(equation.outvars), _whole(equation)
    return lambda *inputs: with_derivatives_of(
        list(map(jnp.asarray, inputs[:count])), call(*inputs[count:])
    )


def _is_search(equation: JaxprEqn) -> bool:
    return equation.params.get("name") == SEARCH and len(equation.invars) == 2


def is_float(kind: jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.floating)


class FlatProgram(JaxprInterpreter[int]):
    """A traced function as a list of operations. Value 0 is the time, and value 1 the state."""

    def __init__(self, function: Callable[[Array, Array], PyTree], rows: int):
        shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (rows,))]
        traced, shaped = jax.make_jaxpr(function, return_shape=True)(*shapes)
        self.origins = [Dependence(time=True), Dependence(state=True)]
        self.kinds = list(traced.in_avals)
        self.constants: dict[int, Number] = {}
        self._all: list[Operation] = []
        results = self.walk(traced, [0, 1])
        self.results = jax.tree.unflatten(jax.tree.structure(shaped), results)

    def leading_to(self, places: Iterable[int]) -> list[Operation]:
        """List the operations that these values need, in order."""
        needed, found = set(places), []
        for operation in reversed(self._all):
            if not needed.isdisjoint(operation.outputs):
                needed.update(operation.inputs)
                found.append(operation)
        return found[::-1]

    def _value(self, kind: jax.core.AbstractValue, origin: Dependence) -> int:
        self.kinds.append(kind)
        self.origins.append(origin)
        return len(self.origins) - 1

    def constant(self, value: Number, variable: Var | Literal) -> int:
        place = self._value(variable.aval, Dependence())
        self.constants[place] = value
        return place

    def enters(self, equation: JaxprEqn, inputs: list[int]) -> bool:
        return bool(inputs) and self._together(inputs).moves and not _is_search(equation)

    def outputs(self, equation: JaxprEqn, inputs: list[int], written: JaxprEqn) -> Sequence[int]:
        """Record an equation. One with a custom derivative is entered, and its rule kept."""
        before = len(self._all)
        found, name = super().outputs(equation, inputs, written), equation.primitive.name
        reads = self._together(inputs)
        # Jumps are located by forward mode in the time, which a custom_vjp would refuse.
        if name not in OWN_DERIVATIVE or not (reads.moves if "jvp" in name else reads.state):
            return found
        parts = {"parts": self._all[before:]}
        ruled = [self._value(self.kinds[place], self.origins[place]) for place in found]
        self._all.append(
            Operation(
                RULE, parts, (*found, *inputs), (*ruled,), _with_rule(equation), reads, written
            )
        )
        return ruled

    def apply(self, equation: JaxprEqn, inputs: list[int], written: JaxprEqn) -> list[int]:
        name, settings = equation.primitive.name, equation.params
        kinds = [variable.aval for variable in equation.outvars]
        if name == "cond" and self._together(inputs).moves:
            # Members of a tile may differ, so every branch is taken in any case.
            branches = [self.walk(one, inputs[1:], written) for one in settings["branches"]]
            choose = _bound(jax.lax.select_n_p, {})
            return [
                self._add("select_n", {}, [inputs[0], *cases], [kind], choose, written)[0]
                for kind, *cases in zip(kinds, *branches, strict=True)
            ]
        apply = _whole(equation) if name in OWN_DERIVATIVE else _bound(equation.primitive, settings)
        name = SEARCH if _is_search(equation) else name
        return self._add(name, settings, inputs, kinds, apply, written)

    def _together(self, places: Sequence[int]) -> Dependence:
        return Dependence(*map(any, zip(*(self.origins[place] for place in places), strict=True)))

    def _add(
        self,
        name: str,
        settings: dict[str, Any],
        inputs: list[int],
        kinds: Sequence[jax.core.AbstractValue],
        apply: Callable[..., Sequence[Array]],
        written: JaxprEqn,
    ) -> list[int]:
        reads = self._together(inputs)
        timed = [self.origins[place].time for place in inputs]
        is_linear = name in _LINEAR or (name == "mul" and sum(timed) < 2)
        is_linear |= name == "div" and not timed[1]
        smooth = reads._replace(
            curved=reads.curved or (reads.time and not is_linear),
            jumps=reads.jumps or (name == "rem" and reads.moves),
        )
        stepped = Dependence(jumps=reads.moves or reads.jumps)
        outputs = [
            self._value(kind, smooth if is_float(kind) and name not in _STAIRS else stepped)  # type: ignore[arg-type]
            for kind in kinds
        ]
        self._all.append(
            Operation(name, settings, tuple(inputs), tuple(outputs), apply, reads, written)
        )
        return outputs
