"""Refusing tests for equality that hold only for an instant, which no solver can land on."""

from collections.abc import Sequence

from hbvjax.common.errors import InputError
from hbvjax.expressions.named_scopes import is_guard, is_interpolation

from .program import Operation
from .switches import switch_label

_PASSED_ON = {"select_n", "mul", "convert_element_type", "square", "integer_pow"}


def _avoids_a_pole(test: Operation, operations: Sequence[Operation]) -> bool:
    """Whether a tested value is also divided by, as in where(t == 0, 1, sin(t)/t)."""
    followed = set(test.inputs)
    for operation in operations:
        if operation.name in ("div", "log") and operation.inputs[-1] in followed:
            return True
        if operation.name in _PASSED_ON and not followed.isdisjoint(operation.inputs):
            followed.update(operation.outputs)
    return False


def refuse_equalities(in_rates: Sequence[Operation], in_conditions: Sequence[Operation]) -> None:
    for operations, are_rates in ((in_rates, True), (in_conditions, False)):
        for test in operations:
            if test.name != "eq" or not test.reads.moves:
                continue
            if is_guard(test.written) or is_interpolation(test.written):
                continue
            # In a rate, a test of the state for equality guards against an empty compartment.
            if (are_rates and test.reads.state) or _avoids_a_pole(test, operations):
                continue
            advice = (
                "It would change nothing, because a rate acts only over a stretch of time. For a "
                "change at one time, use [[events]] (`Event` in Python) with `at`."
                if are_rates
                else "Use > or <, or for a time, `at` in place of `when`."
            )
            raise InputError(f"The test {switch_label(test)} holds only for an instant. {advice}")
