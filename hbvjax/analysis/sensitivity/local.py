"""Local sensitivity indices, by autodiff."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.equilibria.refinement import equilibrium
from hbvjax.analysis.equilibria.search import endemic
from hbvjax.analysis.threshold.faults import raise_fault
from hbvjax.analysis.threshold.reproduction import threshold_with_indices
from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice, having, warn
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.base import numbers_in, with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity
from hbvjax.model.state import time_of
from hbvjax.model.vocabulary import vocabulary
from hbvjax.solve.options import (
    Solver,
    SolverOptions,
    solver_options,
    with_error_times,
    with_method,
)
from hbvjax.solve.simulate import simulate

from .resolution import require_resolved


def sensitivity(
    model: Model,
    of: str | Quantity | None = None,
    *,
    at: float | str | None = None,
    solver: Solver = "auto",
) -> dict[str, Float[Array, ""]]:
    """The index (p / Q) dQ/dp of every parameter p.

    Args:
        model: The model.
        of: Q, as an expression or a function of (t, x). By default it is R0, differentiated
            through the disease-free state too.
        at: The time at which to take `of`, or "endemic". By default, the end of the span.
        solver: As for `simulate`, if `of` is taken at a time.
    """
    if of is None or means_r0(model, of):
        found, indices = threshold_with_indices(model)
        raise_fault(found.fault)
        warn(undefined_indices(indices, "R0"))
        return indices
    if isinstance(at, str) and at != "endemic":
        raise InputError(f"`at` must be a time or 'endemic', not '{at}'.")
    measure = (
        _at_endemic(model, of)
        if isinstance(at, str)
        else _at_time(model, of, at, solver_options(solver))
    )
    numbers = numbers_in(model)
    value, slopes = jax.jit(jax.value_and_grad(lambda p: measure(with_values(model, p))))(numbers)
    size = jnp.where(jnp.isfinite(value) & (value != 0), value, jnp.nan)
    indices = {name: p * slopes[name] / size + 0.0 for name, p in numbers.items()}
    warn(undefined_indices(indices, "The output"))
    return indices


def undefined_indices(indices: Mapping[str, Number], of: str) -> list[Notice]:
    names = [] if is_traced(indices) else [n for n, i in indices.items() if not np.isfinite(i)]
    text = (
        f"{of} is zero, unbounded or without a derivative here, so these have no index: "
        f"{listing(names)}."
    )
    return [Notice(Code.INDEX_UNDEFINED, text)] if names else []


def means_r0(model: Model, of: str | Quantity | None) -> bool:
    """The model's own names win, as with an initial value called R0."""
    if of not in ("r0", "R0"):
        return of is None
    return of not in (*model.compartments, *model.parameters, *vocabulary(model).definitions)


def _at_time(
    model: Model, of: str | Quantity, time: float | None, options: SolverOptions
) -> Callable[[Model], Array]:
    times, outputs = [model.span[1] if time is None else time], {"value": of}
    # A failure is explained here, not left as NaN, and only the solver that is needed is compiled.
    solved = simulate(model, times, outputs=outputs, solver=options)
    options = with_method(options, solved.solver)

    def value(model: Model, options: SolverOptions) -> Array:
        return simulate(model, times, outputs=outputs, solver=options).values["value"]

    if not is_traced(solved):
        if not solved.ok:
            raise ComputationError(having(Code.LOST_IN_NOISE, solved.warnings)[0])
        rough, fine = value(model, with_error_times(options, 100)), solved.values["value"]
        require_resolved(
            np.asarray(rough), np.asarray(fine), partial(np.allclose, rtol=1e-3, atol=0)
        )
    return lambda model: value(model, options)[0]


def _at_endemic(model: Model, of: str | Quantity) -> Callable[[Model], Array]:
    states, output = endemic(model), quantity(model, of)
    if not states:
        raise ComputationError("No endemic state was found, so there is none to take indices of.")
    chosen = max(states, key=lambda state: bool(state.stable))

    def measure(model: Model) -> Array:
        x = scope(model, model.span[0], jnp.stack(list(equilibrium(model, chosen).values())))
        return output(time_of(x), x)

    return measure
