"""Closure conversion: a user's function as a fixed jaxpr, and the tracers that it closed over.

A compilation cache knows a Python function only by its identity, and a custom derivative sees only
its arguments. Both go wrong if the function reads anything else. So a user's code is traced once,
on the way in. Its jaxpr is compared by its contents, and those tracers become arguments.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array, PyTree

from hbvjax.common.arrays import as_type, without_key

Value = TypeVar("Value")

_MOST_KEPT = 256
_JAX_FOLDER = jax.__path__[0]


class JaxprFunction:
    """A traced function that compares by its jaxpr. Call it with its constants and arguments."""

    def __init__(self, jaxpr: ClosedJaxpr, results: PyTree):
        self._jaxpr = jaxpr.jaxpr
        self._consts = [None if _is_tracer(one) else _frozen(one) for one in jaxpr.consts]
        self._results, self._tree = jax.tree.flatten(results)
        consts = tuple(None if one is None else _number_key(one) for one in self._consts)
        self._key = (_jaxpr_key(self._jaxpr), consts, tuple(self._results), self._tree)
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JaxprFunction) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, constants: Sequence[Array], *arguments: PyTree) -> PyTree:
        given = iter(constants)
        consts = [
            as_type(next(given), cast(ShapedArray, variable.aval).dtype) if known is None else known
            for variable, known in zip(self._jaxpr.constvars, self._consts, strict=True)
        ]
        inputs = [jnp.asarray(one, float) for one in jax.tree.leaves(arguments)]
        outputs = iter(jax.core.eval_jaxpr(self._jaxpr, consts, *inputs))
        leaves = [next(outputs) if one is _ARRAY else one for one in self._results]
        return jax.tree.unflatten(self._tree, leaves)


class Traced(NamedTuple):
    code: JaxprFunction
    constants: list[Array]


_ARRAY = object()  # the place of an array among the results


def trace_function(function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """Trace a function of floats shaped like `arguments`. Non-array results stay fixed."""
    templates = []

    def arrays(*inputs: PyTree) -> list[Array]:
        results = function(*inputs)
        templates.append(jax.tree.map(lambda one: _ARRAY if eqx.is_array(one) else one, results))
        return [one for one in jax.tree.leaves(results) if eqx.is_array(one)]

    shapes = jax.tree.map(lambda one: jax.ShapeDtypeStruct(np.shape(one), float), arguments)
    jaxpr = jax.make_jaxpr(arrays)(*shapes)
    constants = [_as_floats(one) for one in jaxpr.consts if _is_tracer(one)]
    return Traced(JaxprFunction(jaxpr, templates[0]), constants)


@dataclass(frozen=True)
class StaticFunction:
    """A traced function without constants, which can be a static argument of `jit`."""

    code: JaxprFunction

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.code((), *arguments)


def static_function(function: Callable[..., PyTree], *arguments: PyTree) -> StaticFunction:
    """Trace a function that closes over no tracer."""
    return StaticFunction(trace_function(function, *arguments).code)


def _is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def _as_floats(constant: Array) -> Array:
    """Cast integers and random keys to floats, since every leaf of a model is a float."""
    return without_key(constant).astype(float)


def _frozen(constant: Any) -> Any:
    """Copy a NumPy array, which the user could later change in place."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _number_key(value: Any) -> Hashable:
    with jax.ensure_compile_time_eval():
        array = np.asarray(without_key(value))
    return array.dtype, array.shape, array.tobytes()


def _param_key(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _jaxpr_key(value.jaxpr), tuple(map(_number_key, value.consts))
    if isinstance(value, Jaxpr):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_param_key, value))
    # A custom derivative is a new object in every trace. Only JAX's own are known to be the same.
    source = getattr(getattr(value, "debug_info", None), "func_src_info", "")
    if _JAX_FOLDER in source:
        return source
    return value if isinstance(value, Hashable) else object()


def _jaxpr_key(jaxpr: Jaxpr) -> Hashable:
    places: dict[Var, int] = {}

    def keys(variables: Sequence[Var | Literal]) -> Hashable:
        return tuple(
            (
                _number_key(one.val)
                if isinstance(one, Literal)
                else places.setdefault(one, len(places)),
                one.aval,
            )
            for one in variables
        )

    inputs = keys([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (
            one.primitive,
            keys([*one.invars, *one.outvars]),
            _param_key(list(one.params.items())),
            str(one.source_info.name_stack),  # which holds our marks
        )
        for one in jaxpr.eqns
    )
    return inputs, equations, keys(jaxpr.outvars)


_traces: OrderedDict[Hashable, Any] = OrderedDict()


def traced_once(key: Hashable | None, trace: Callable[[], Value]) -> Value:
    """Call `trace`, or reuse its result while `key`, a snapshot of its code, is unchanged."""
    if key is None:
        return trace()
    if (found := _traces.get(key)) is None:
        found = trace()
        if not any(map(_is_tracer, jax.tree.leaves(found))):
            _traces[key] = found
        if len(_traces) > _MOST_KEPT:
            _traces.popitem(last=False)
    return found


@functools.singledispatch
def closure_converted(value: Any) -> Any:
    """Trace any user code in the value. Each class that can hold some registers here."""
    return value


@functools.lru_cache(maxsize=1024)  # a class registers before it has any instance
def _is_registered(kind: type) -> bool:
    return closure_converted.dispatch(kind) is not closure_converted.registry[object]


def _may_hold_code(value: object) -> bool:
    kind: type = type(value)
    return _is_registered(kind)


def all_converted(tree: Value) -> Value:
    """Apply `closure_converted` to every node of a tree that may hold user code."""
    leaves, structure = jax.tree.flatten(tree, _may_hold_code)
    converted = [closure_converted(one) if _may_hold_code(one) else one for one in leaves]
    return jax.tree.unflatten(structure, converted)


def with_fields(module: Value, **fields: object) -> Value:
    """Copy a frozen object with these fields changed, without running its constructor."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed
