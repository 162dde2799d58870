"""Local sensitivity indices, by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvjax.analysis.equilibria.refinement import equilibrium
from hbvjax.analysis.equilibria.search import endemic
from hbvjax.analysis.threshold.reproduction import raise_fault, threshold_with_indices
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity
from hbvjax.model.series import Series
from hbvjax.model.state import time_of
from hbvjax.model.vocabulary import vocabulary
from hbvjax.solve.simulate import simulate


def sensitivity(
    model: Model, of: str | Quantity | None = None, *, at: float | str | None = None
) -> dict[str, Float[Array, ""]]:
    """The index (p / Q) dQ/dp of every parameter p.

    Args:
        model: The model.
        of: Q, as an expression or a function of (t, x). By default it is R0, differentiated
            through the disease-free state too.
        at: The time at which to take `of`, or "endemic". By default, the end of the span.
    """
    if of is None or means_r0(model, of):
        found, indices = threshold_with_indices(model)
        raise_fault(found.fault)
        return {name: indices[name] for name in model.parameters}
    if isinstance(at, str) and at != "endemic":
        raise InputError(f"`at` must be a time or 'endemic', not '{at}'.")
    measure = _at_endemic(model, of) if isinstance(at, str) else _at_time(model, of, at)
    numbers = {n: p for n, p in model.parameters.items() if not isinstance(p, Series)}
    value, slopes = jax.jit(jax.value_and_grad(lambda p: measure(with_values(model, p))))(numbers)
    return {name: p * slopes[name] / value + 0.0 for name, p in numbers.items()}


def means_r0(model: Model, of: str | Quantity | None) -> bool:
    """The model's own names win, as with an initial value called R0."""
    if of not in ("r0", "R0"):
        return of is None
    return of not in (*model.compartments, *model.parameters, *vocabulary(model).definitions)


def _at_time(model: Model, of: str | Quantity, time: float | None) -> Callable[[Model], Array]:
    times = [model.span[1] if time is None else time]
    # A failure is explained here, not left as NaN, and only the solver that is needed is compiled.
    solver = simulate(model, times, outputs={"value": of}).solver
    return lambda model: simulate(model, times, outputs={"value": of}, solver=solver).values[
        "value"
    ][0]


def _at_endemic(model: Model, of: str | Quantity) -> Callable[[Model], Array]:
    states, output = endemic(model), quantity(model, of)
    if not states:
        raise ComputationError("No endemic state was found, so there is none to take indices of.")
    chosen = max(states, key=lambda state: state.stable)

    def measure(model: Model) -> Array:
        x = scope(model, model.span[0], jnp.stack(list(equilibrium(model, chosen).values())))
        return output(time_of(x), x)

    return measure
