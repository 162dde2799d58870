"""Local sensitivity indices, by autodiff."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.equilibria.refinement import refine_equilibrium
from hbvjax.analysis.equilibria.search import endemic
from hbvjax.analysis.equilibria.states import counts_of, totals_of
from hbvjax.analysis.threshold.reproduction import (
    in_order_of,
    require_r0,
    threshold,
    threshold_with_indices,
)
from hbvjax.common.arrays import AnyArray, is_traced, on_host
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice, having, warn
from hbvjax.expressions.arithmetic import Number, unstacked
from hbvjax.model.base import with_values
from hbvjax.model.closures import with_quantities
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity, value_at
from hbvjax.model.values import constant_arrays, initial_vector
from hbvjax.model.vocabulary import vocabulary
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.options import (
    Solver,
    SolverOptions,
    solver_options,
    with_method,
    with_tolerances_scaled,
)
from hbvjax.solve.simulate import checked_times, simulate
from hbvjax.structure.derived import structure_of

from .resolution import require_resolved

_INITIAL = " initial"  # no name of a user's has a space


def sensitivity(
    model: Model,
    of: str | Quantity | None = None,
    *,
    at: float | str | None = None,
    solver: Solver = "auto",
    initial: bool = False,
) -> dict[str, Float[Array, ""]]:
    """Return the index (p / Q) dQ/dp of every parameter p, and so of each entry of an array.

    Args:
        model: The model.
        of: Q, as an expression or a function of (t, x). By default it is R0, differentiated
            through the disease-free state too.
        at: The time at which to take `of`, or "endemic". By default, the end of the span.
        solver: As for `simulate`, if `of` is taken at a time.
        initial: Add the index of each initial value, under the name of its compartment.
    """
    if of is None or means_r0(model, of):
        found, indices = threshold_with_indices(model)
        require_r0(model, found)
        if initial:
            indices = indices | _by_compartment(model, _of_r0_in_initial_values(model))
        warn(undefined_indices(indices, "R0"))
        return indices
    if isinstance(at, str) and at != "endemic":
        raise InputError(f"`at` must be a time or 'endemic', not '{at}'.")
    traced, (output,) = with_quantities(model, [quantity(model, of, incidence=at != "endemic")])
    if isinstance(at, str):
        arrays = _at_endemic(traced, output, initial, *_stable_endemic(model))
    else:
        times = checked_times(model, [model.span[1] if at is None else at])
        options = _checked_options(model, of, times, solver_options(solver))
        arrays = _at_time(traced, output, initial, times, options)
    indices = in_order_of(model, arrays)
    indices |= _by_compartment(model, arrays[_INITIAL]) if initial else {}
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
    """Whether `of` asks for R0, and not for a name of the model's such as an initial value R0."""
    if of not in ("r0", "R0"):
        return of is None
    return of not in (*model.compartments, *model.parameter_info, *vocabulary(model).definitions)


def _by_compartment(model: Model, indices: Array) -> dict[str, Array]:
    return dict(zip(model.compartments, unstacked(on_host(indices)), strict=True))


def _indices(measure: Callable[[Model], Array], model: Model, initial: bool) -> dict[str, Array]:
    """Differentiate in each array of parameters, and perhaps in a factor on each initial value."""

    def measured(numbers: dict[str, Array]) -> Array:
        own = with_values(model, {name: p for name, p in numbers.items() if name != _INITIAL})
        if initial:
            start = jnp.unstack(numbers[_INITIAL] * initial_vector(own))
            own = with_values(own, dict(zip(model.compartments, start, strict=True)))
        return measure(own)

    factors = {_INITIAL: jnp.ones(len(model.compartments))} if initial else {}
    numbers = constant_arrays(model) | factors
    value, gradient = jax.value_and_grad(measured)(numbers)
    size = jnp.where(jnp.isfinite(value) & (value != 0), value, jnp.nan)
    return {name: p * gradient[name] / size + 0.0 for name, p in numbers.items()}


def _checked_options(
    model: Model, of: str | Quantity, times: AnyArray, options: SolverOptions
) -> SolverOptions:
    """Choose the method that the model needs, and raise if the output cannot be resolved."""
    solved = simulate(model, times, outputs={"value": of}, solver=options)
    options = with_method(options, solved.solver)
    if not is_traced(solved):
        if not solved.ok:
            raise ComputationError(having(Code.LOST_IN_NOISE, solved.warnings)[0])
        rough = simulate(
            model, times, outputs={"value": of}, solver=with_tolerances_scaled(options, 100)
        )
        roughly, finely = (np.asarray(one.values["value"]) for one in (rough, solved))
        require_resolved(roughly, finely, partial(np.allclose, rtol=1e-3, atol=0))
    return options


@program(Effort.LOW_IN_A_COMMAND)
def _of_r0_in_initial_values(model: Model) -> Float[Array, " state"]:
    return _indices(lambda own: threshold(own).r0, model, True)[_INITIAL]


@program(Effort.LOW_IN_A_COMMAND, static=(1, 2))
def _at_time(
    model: Model, output: Quantity, initial: bool, times: Array, options: SolverOptions
) -> dict[str, Array]:
    def measure(model: Model) -> Array:
        return simulate(model, times, outputs={"value": output}, solver=options).values["value"][0]

    return _indices(measure, model, initial)


def _stable_endemic(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Find an endemic state, stable if possible, and the totals conserved around it."""
    if not (states := endemic(model)):
        raise ComputationError("No endemic state was found, so there is none to take indices of.")
    chosen = max(states, key=lambda state: bool(state.stable))
    return counts_of(chosen), totals_of(chosen)


@program(Effort.LOW_IN_A_COMMAND, static=(1, 2))
def _at_endemic(
    model: Model, output: Quantity, initial: bool, near: Array, totals: Array
) -> dict[str, Array]:
    def measure(model: Model) -> Array:
        return value_at(
            scope(model, model.span[0], refine_equilibrium(model, near, totals)[0]), output
        )

    return _indices(measure, model, initial)


def without_unused(model: Model, indices: Mapping[str, Number]) -> dict[str, Number]:
    """Drop the zero indices of parameters that no equation reads, such as the weights of a cost."""
    read = frozenset().union(*(one.reads for one in structure_of(model).equations.values()))
    return {name: index for name, index in indices.items() if index != 0 or name in read}
