"""A program that JAX has traced, run on arrays of terms.

Arithmetic is multiplied out, operations that only move numbers about are followed, and any other
becomes a factor.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array

from hbvjax.common.arrays import as_type, is_key, without_key
from hbvjax.expressions.arithmetic import Number, power
from hbvjax.expressions.named_scopes import is_interpolation

from .jaxprs import JaxprInterpreter
from .terms import Elementwise, Terms, applied, constant, product_of, symbol, total

_ARITHMETIC: dict[str, Callable[..., Terms]] = {
    **dict.fromkeys(("add", "add_any"), operator.add),
    **{"sub": operator.sub, "neg": operator.neg, "mul": operator.mul},
    **{"div": lambda a, b: a * b**-1, "square": lambda a: a * a, "sqrt": lambda a: a**0.5},
}
_IN_NUMPY = {name: name for name in ("exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "abs")}
_IN_NUMPY |= {"floor": "floor", "ceil": "ceil", "sign": "sign", "rem": "fmod"}
_IN_NUMPY |= {"min": "minimum", "max": "maximum", "eq": "equal", "ne": "not_equal"}
_IN_NUMPY |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_IN_NUMPY |= {"and": "logical_and", "or": "logical_or", "not": "logical_not"}
_MOVING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "copy"}
_MOVING |= {"concatenate", "stack", "unstack", "pad", "tile"}


@dataclass(frozen=True)
class _Power(Elementwise):
    name: str = "power"

    def __call__(self, library: ModuleType, arguments: Sequence[Number]) -> Number:
        return np.power(*arguments) if library is np else power(*arguments)


@dataclass(frozen=True, eq=False)
class _Opaque:
    """One output of an operation that is not expanded. JAX runs it when a value is needed."""

    equation: JaxprEqn
    output: int
    place: int

    @property
    def name(self) -> str:
        return f"{self.equation.primitive} {self.equation.params} {self.output} {self.place}"

    def _one(self, flat: Array) -> Array:
        shapes = list(map(_shape, self.equation.invars))
        pieces = jnp.split(flat, np.cumsum(list(map(math.prod, shapes)))[:-1])
        outputs = _run_on_floats(self.equation, list(map(jnp.reshape, pieces, shapes)))
        return jnp.ravel(outputs[self.output])[self.place].astype(float)

    def __call__(self, library: ModuleType, arguments: Sequence[Number]) -> Number:
        flat = library.stack(library.broadcast_arrays(*arguments), axis=-1)
        if library is not np:
            return self._one(flat)
        with jax.ensure_compile_time_eval():
            return np.asarray(jnp.vectorize(self._one, signature="(n)->()")(flat))


def _run(equation: JaxprEqn, inputs: Sequence[Number]) -> list[Array]:
    outputs = equation.primitive.bind(*inputs, **equation.params)
    return outputs if equation.primitive.multiple_results else [outputs]


def _run_on_floats(equation: JaxprEqn, inputs: Sequence[Number]) -> list[Array]:
    pairs = zip(inputs, equation.invars, strict=True)
    typed = [as_type(one, _kind(variable).dtype) for one, variable in pairs]
    return [without_key(output) for output in _run(equation, typed)]


def array_of(items: Sequence[Terms], shape: Sequence[int]) -> np.ndarray:
    array = np.empty(len(items), object)
    array[:] = items
    return array.reshape(shape)


def _constants(values: Number) -> np.ndarray:
    return array_of([constant(value) for value in np.ravel(values)], np.shape(values))


def _each(function: Callable[..., Terms], *arrays: np.ndarray) -> np.ndarray:
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def _moved(equation: JaxprEqn, inputs: list[np.ndarray], moving: int) -> list[np.ndarray]:
    """Apply a rearranging operation, by running it on indices. The first `moving` inputs move."""
    pool = np.concatenate([array.ravel() for array in inputs[:moving]])
    serials = np.split(np.arange(len(pool)), np.cumsum([a.size for a in inputs[:moving]])[:-1])
    numbers = [serial.reshape(a.shape) for serial, a in zip(serials, inputs, strict=False)]
    name, settings = equation.primitive.name, equation.params
    # The commonest are done in NumPy, where they need no compiling.
    if name == "unstack":
        ends = list(np.moveaxis(numbers[0], settings["axis"], 0))
    elif name in ("squeeze", "copy"):
        ends = [numbers[0].reshape(_shape(equation.outvars[0]))]
    elif name == "broadcast_in_dim":
        new = [
            i for i in range(len(settings["shape"])) if i not in settings["broadcast_dimensions"]
        ]
        ends = [np.broadcast_to(np.expand_dims(numbers[0], tuple(new)), settings["shape"])]
    else:
        indices = [_numbers(array).astype(int) for array in inputs[moving:]]
        with jax.ensure_compile_time_eval():
            ends = jax.device_get(_run(equation, [*(1.0 * n for n in numbers), *indices]))
    return [pool[np.asarray(end, int)] for end in ends]


def _kind(variable: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, variable.aval)


def _shape(variable: Var | Literal) -> tuple[int, ...]:
    kind = _kind(variable)
    return jax.eval_shape(without_key, kind).shape if is_key(kind) else kind.shape


def _takes_a_key(equation: JaxprEqn) -> bool:
    return any(is_key(variable.aval) for variable in equation.invars)


def _numbers(array: np.ndarray) -> np.ndarray:
    """Return the constants in an array of terms, with NaN for the other elements."""
    return np.array([one.number for one in array.flat], float).reshape(array.shape)


def _contracted(equation: JaxprEqn, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    (summed, summed_right), (shared, shared_right) = equation.params["dimension_numbers"]

    def as_stack(array: np.ndarray, first: Sequence[int], last: Sequence[int]) -> np.ndarray:
        middle = [axis for axis in range(array.ndim) if axis not in (*first, *last)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (first, middle, last)]
        return array.transpose([*first, *middle, *last]).reshape(sizes)

    stacks = zip(
        as_stack(left, shared, summed), as_stack(right, shared_right, summed_right), strict=True
    )
    sums = [total(row * column) for rows, columns in stacks for row in rows for column in columns]
    return array_of(sums, _shape(equation.outvars[0]))


def _summed(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    shape = [array.shape[axis] for axis in kept]
    rows = array.transpose([*kept, *axes]).reshape(math.prod(shape), -1)
    return array_of([total(row) for row in rows], shape)


def _raised(base: Terms, exponent: Terms) -> Terms:
    number = exponent.number
    return applied(_Power(), [base, exponent]) if number is None else base**number


def _chosen(test: Terms, if_false: Terms, if_true: Terms) -> Terms:
    if test.number is not None:
        return if_true if test.number else if_false
    # Not test*a + (1 - test)*b, whose terms would cancel only to rounding.
    return test * if_true + applied(Elementwise("logical_not"), [test]) * if_false


class TermInterpreter(JaxprInterpreter[np.ndarray]):
    def __init__(self, compartments: Sequence[str], literals: dict[str, float] | None):
        self._compartments = frozenset(compartments)
        self._literals = literals
        self._guards: set[str] = set()

    def constant(self, value: Number, variable: Var | Literal) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return _constants(without_key(value))

    def enters(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> bool:
        # The 64 bits of a random draw would not survive as terms, which hold floats.
        return not (is_interpolation(equation) or _takes_a_key(equation))

    def apply(
        self, equation: JaxprEqn, inputs: list[np.ndarray], written: JaxprEqn
    ) -> list[np.ndarray]:
        pairs = zip(equation.outvars, self._terms(equation, inputs), strict=True)
        return [np.broadcast_to(np.asarray(terms, object), _shape(one)) for one, terms in pairs]

    def _terms(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> Sequence[np.ndarray]:
        name = "" if _takes_a_key(equation) else equation.primitive.name
        if name in _MOVING:
            return _moved(equation, inputs, len(inputs))
        is_fixed = [not np.isnan(_numbers(array)).any() for array in inputs]
        if all(is_fixed) and (name not in _ARITHMETIC or not _gives_floats(equation)):
            return self._folded(equation, inputs)
        if name in ("gather", "dynamic_slice") and all(is_fixed[1:]):
            return _moved(equation, inputs, 1)
        followed = self._followed(equation, inputs)
        if followed is not None:
            return [followed]
        flat = [one for array in inputs for one in array.flat]
        return [
            array_of(
                [applied(_Opaque(equation, i, k), flat) for k in range(math.prod(shape))], shape
            )
            for i, shape in enumerate(map(_shape, equation.outvars))
        ]

    def _folded(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        followed = self._followed(equation, inputs)
        if followed is not None:
            return [followed]
        with jax.ensure_compile_time_eval():
            return list(map(_constants, _run_on_floats(equation, list(map(_numbers, inputs)))))

    def _followed(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray | None:
        name, settings = equation.primitive.name, equation.params
        if name in ("mul", "div") and self._literals is not None and _gives_floats(equation):
            inputs = [_each(self._named, *pair) for pair in (inputs, inputs[::-1])]
        if name in ("mul", "div") and _gives_floats(equation):
            second = inputs[1] if name == "mul" else _each(lambda b: b**-1, inputs[1])
            return _each(functools.partial(product_of, state=self._compartments), inputs[0], second)
        if name in _ARITHMETIC and _gives_floats(equation):
            return _each(_ARITHMETIC[name], *inputs)
        is_bitwise = name in ("and", "or", "not") and _kind(equation.outvars[0]).dtype != bool
        if name in _IN_NUMPY and not is_bitwise:
            return _each(functools.partial(self._called, _IN_NUMPY[name]), *inputs)
        match name:
            case "convert_element_type" if _gives_floats(equation):
                return inputs[0]
            case "integer_pow":
                return _each(lambda base: base ** settings["y"], inputs[0])
            case "pow":
                return _each(_raised, *inputs)
            case "select_n" if len(inputs) == 3:
                return _each(_chosen, *inputs)
            case "reduce_sum":
                return _summed(inputs[0], settings["axes"])
            case "dot_general":
                return _contracted(equation, *inputs)
        return None

    def _named(self, factor: Terms, other: Terms) -> Terms:
        size = abs(factor.number or 1.0)
        if self._literals is None or size == 1 or other.number is not None:
            return factor
        self._literals[f" {size!r}"] = size
        return symbol(f" {size!r}") * constant(np.sign(factor.coefficients[()]))

    def _called(self, name: str, *arguments: Terms) -> Terms:
        """Apply a NumPy function to terms, dropping the zero guards of `ratio` and `power`."""
        if name in ("equal", "not_equal"):
            difference = arguments[0] - arguments[1]
            is_test = any(f.function for product, _ in difference.items() for f, _ in product)
            if difference.reads & self._compartments and not is_test:
                return constant(name == "not_equal")
        if name == "logical_and" and any(one.key in self._guards for one in arguments):
            return Terms()
        result = applied(Elementwise(name), arguments)
        if name == "equal" and not arguments[1] and result.number is None:
            self._guards.add(result.key)
        return result


def _gives_floats(equation: JaxprEqn) -> bool:
    return jnp.issubdtype(_kind(equation.outvars[0]).dtype, jnp.floating)
