"""Whether a control problem depends on the past, through its model or its costs."""

from hbvjax.common.errors import InputError
from hbvjax.runtime.closures import closure_converted
from hbvjax.structure.delays import Delays, all_rates, find_delays
from hbvjax.structure.kind import Kind, kind_of

from .constraints import integrand_of
from .problem import ControlProblem, integrals_of, limits_along, limits_at_end


def delays_in_control(problem: ControlProblem) -> Delays:
    """Find the delays by which the rates, the integrands and the cost read states or controls."""
    problem = closure_converted(problem)
    model, limits = problem.model, (*limits_along(problem), *limits_at_end(problem))
    pointwise = [problem.terminal_cost, *(side for one in limits for side in (one.left, one.right))]
    if late := find_delays(model, pointwise, problem.controls):
        raise InputError(
            f"A terminal cost or a constraint cannot have the delay {late.labels[0]}. Only the "
            "running cost and an integral can."
        )
    integrands = (integrand_of(model, one) for one in integrals_of(problem))
    return find_delays(model, [all_rates, *integrands, problem.cost], problem.controls)


def has_memory(problem: ControlProblem) -> bool:
    return kind_of(problem.model) is not Kind.ODE or bool(delays_in_control(problem))


def first_time(problem: ControlProblem) -> float:
    """Return the time from which the problem must be solved."""
    return problem.model.span[0] if has_memory(problem) else problem.start
