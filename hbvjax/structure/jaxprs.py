"""The base of the interpreters of jaxprs, the programs that JAX traces.

It enters calls, and rewrites a few operations as simpler ones. A subclass says what a value is, and
what each remaining operation does to values.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.named_scopes import is_interpolation

Value = TypeVar("Value")

OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call")
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat", "remat2", *OWN_DERIVATIVE)


def _clamp(low: Array, value: Array, high: Array) -> Array:
    return jnp.minimum(jnp.maximum(value, low), high)


def _in_pairs(choose: Callable[[Array, Array], Array], axes: Sequence[int], array: Array) -> Array:
    """Reduce by max or min, as a tree of elementwise operations."""
    for axis in sorted(axes, reverse=True):
        array = jnp.moveaxis(array, axis, 0)
        while (half := len(array) // 2) > 0:
            array = jnp.concatenate(
                [choose(array[:half], array[half : 2 * half]), array[2 * half :]]
            )
        array = array[0]
    return array


def _body(equation: JaxprEqn) -> ClosedJaxpr | Jaxpr | None:
    """Return the operations that an equation stands for, unless it is elementary."""
    name, settings = equation.primitive.name, equation.params
    if name in _CALLS:
        return settings.get("jaxpr") or settings["call_jaxpr"]
    inputs = [one.aval for one in equation.invars]
    if name == "clamp":
        return jax.make_jaxpr(_clamp)(*inputs)
    if name in ("reduce_max", "reduce_min") and inputs[0].size:  # type: ignore[attr-defined]
        choose = jnp.maximum if name == "reduce_max" else jnp.minimum
        return jax.make_jaxpr(lambda array: _in_pairs(choose, settings["axes"], array))(*inputs)
    return None


class JaxprInterpreter(abc.ABC, Generic[Value]):
    """Runs a jaxpr on values of any kind. `written` is the user's call around an equation."""

    @abc.abstractmethod
    def constant(self, value: Number, variable: Var | Literal) -> Value:
        """Return the value that stands for a constant."""

    @abc.abstractmethod
    def apply(self, equation: JaxprEqn, inputs: list[Value], written: JaxprEqn) -> Sequence[Value]:
        """Return the outputs of an equation that is not entered."""

    @abc.abstractmethod
    def enters(self, equation: JaxprEqn, inputs: list[Value]) -> bool:
        """Whether to look inside an equation, if it has a body."""

    def outputs(
        self, equation: JaxprEqn, inputs: list[Value], written: JaxprEqn
    ) -> Sequence[Value]:
        if self.enters(equation, inputs) and (body := _body(equation)):
            return self.walk(body, inputs, written)
        return self.apply(equation, inputs, written)

    def walk(
        self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Value], within: JaxprEqn | None = None
    ) -> list[Value]:
        jaxpr: Jaxpr = getattr(program, "jaxpr", program)  # type: ignore[arg-type]
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, number in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            known[variable] = self.constant(number, variable)

        def value(one: Var | Literal) -> Value:
            return self.constant(one.val, one) if isinstance(one, Literal) else known[one]

        for equation in jaxpr.eqns:
            written = equation if is_interpolation(equation) else within or equation
            found = self.outputs(equation, [value(one) for one in equation.invars], written)
            known.update(zip(equation.outvars, found, strict=True))
        return [value(one) for one in jaxpr.outvars]
