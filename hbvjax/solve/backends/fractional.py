"""The back end for fractional orders. With its kernel as exponentials, the model is a stiff ODE."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.errors import InputError
from hbvjax.model.dynamics import scope
from hbvjax.model.flows import members
from hbvjax.model.groups import flows_named
from hbvjax.model.memory.fractional import derivative_of, orders_of, stated_orders
from hbvjax.model.model import Model
from hbvjax.model.state import flows_at
from hbvjax.solve.engine.integrate import integrate, integrate_forward
from hbvjax.solve.engine.memory import Kernel
from hbvjax.solve.fractional.kernels import exponentials
from hbvjax.solve.options import Scheme, SolverOptions
from hbvjax.solve.outputs import Flux
from hbvjax.solve.status import Status, uneventful
from hbvjax.structure.kind import Kind

from .base import Problem, Solution, require_known_jumps
from .ode import solver_inputs, stepper_for
from .stop_times import stop_times_of


class FractionalOrders:
    """The implicit method's shared steps, on the compartments and the terms of their memory."""

    def handles(self, problem: Problem, options: SolverOptions) -> bool:
        return problem.kind is Kind.FRACTIONAL

    def solve(self, problem: Problem, options: SolverOptions, forward_only: bool) -> Solution:
        require_known_jumps(problem)
        if options.method in (Scheme.EXPLICIT, Scheme.DIFFRAX):
            raise InputError('Fractional orders need the implicit solver. Use solver="auto".')
        if options.method is Scheme.TRIAL:
            return _given_up(problem)
        has_jumps, count = problem.timing.has_jumps, len(problem.initial)
        stops = stop_times_of(problem.members, problem.times, problem.integrands, has_jumps)
        start, kernel = solver_inputs(problem, options, stops, has_jumps), _kernel(problem)
        start = start._replace(
            tile=dataclasses.replace(start.tile, kernel=kernel),
            y0=kernel.joined(start.y0, jnp.zeros(kernel.rates.shape), count),
        )
        found = (integrate_forward if forward_only else integrate)(stepper_for(options), start)
        states = jax.vmap(lambda y: kernel.split(y, count)[0])(found.states)
        return Solution(
            stops.at_outputs(states), found.status, found.reached, diagnostics=found.diagnostics
        )


def _given_up(problem: Problem) -> Solution:
    """Report every member as stiff, without a trial."""
    size = problem.members.size
    return Solution(
        jnp.full((len(problem.times) - 1, problem.timing.rows, size), np.nan),
        jnp.full(size, float(Status.STIFF)),
        jnp.broadcast_to(jax.lax.stop_gradient(problem.times[0]), size),
        diagnostics=uneventful(jax.lax.stop_gradient(problem.initial)),
    )


def _counted_in(model: Model, flux: Flux) -> int:
    """Find a compartment with the order of a counted flow, so that the count matches its change."""
    x = scope(model, model.span[0], jnp.ones(len(model.compartments)))
    ends = [
        n
        for one in flows_named(model, flux.name, flows_at(x))
        for n in members(one.target or one.source)
    ]
    if len({stated_orders(model)[name] for name in ends}) > 1:
        raise InputError(
            f"incidence({flux.name}) counts flows into compartments of different orders. Give "
            "each flow a name of its own."
        )
    return model.compartments.index(ends[0])


def _kernel(problem: Problem) -> Kernel:
    def of_rows(model: Model) -> Float[Array, " rows"]:
        own = orders_of(model)
        integrals = [
            own[_counted_in(model, one)] if isinstance(one, Flux) else 1.0
            for one in problem.integrands
        ]
        return jnp.concatenate([own, jnp.array(integrals, float)])

    orders, kind = problem.members.map(of_rows), derivative_of(problem.members.model)
    assert kind is not None
    orders = jnp.where((orders > 0) & (orders <= 1), orders, 1.0)  # such a member is not solved
    elapsed = problem.times - problem.times[0]
    earliest = jnp.where(elapsed > 0, elapsed, np.inf).min(0)
    least = jax.lax.stop_gradient(orders.min(0))
    return Kernel(*exponentials(kind, orders, elapsed[-1], earliest), least)
