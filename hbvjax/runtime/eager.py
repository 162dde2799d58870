"""Functions that need the numbers in Python, to choose by or to show, and so cannot be traced."""

import functools
from collections.abc import Callable
from typing import NoReturn, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import InputError, listing

from .closures import all_converted

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_FROM_A_TRACER = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def is_in_transformation() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or the like."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def holds_tracers(tree: PyTree) -> bool:
    """Whether JAX is tracing any leaf, or anything that the user's code in the tree closes over."""
    return is_traced(tree) or (is_in_transformation() and is_traced(all_converted(tree)))


def eager(
    instead: str = "",
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Make a function run on numbers even inside a transformation, and refuse tracers."""

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        refusal = (
            f"{function.__name__} needs the numbers themselves, so it cannot take "
            f"values that jit, vmap or grad is tracing. {instead or 'Call it outside them'}."
        )

        @functools.wraps(function)
        def on_numbers(*arguments: Parameters.args, **named: Parameters.kwargs) -> Result:
            if not is_in_transformation():
                return function(*arguments, **named)
            if holds_tracers((arguments, list(named.values()))):
                raise InputError(refusal)
            try:
                with jax.core.eval_context():
                    return function(*arguments, **named)
            except _FROM_A_TRACER as error:  # one that a function among the arguments closed over
                raise InputError(refusal) from error

        return on_numbers

    return decorate


class TracedResult(eqx.Module):
    """The traceable parts of a result. Reading another raises, as its gradient would be 0."""

    _parts: dict[str, PyTree]
    _function: str = eqx.field(static=True)

    def __getattr__(self, name: str) -> PyTree:
        if name[0] == "_":
            raise AttributeError(name)
        return self._parts[name] if name in self._parts else self._refuse(name)

    def _refuse(self, name: str) -> NoReturn:
        raise InputError(
            f"While JAX traces it, {self._function} gives only {listing(self._parts)}. "
            f"For {name}, call it outside jit, vmap and grad."
        )
