"""Whether a step is short enough to see every smooth pulse within it.

A smooth term can be flat at every stage of a step and large in between only by way of a steep
function: an exponential, a sigmoid, a high power or a small divisor. Their arguments have no unit,
so each gets a fixed allowance for one step. Once a step sees a pulse, its error does the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import is_traced

from .program import FlatProgram, Operation

_EXPONENTIALS = ("exp", "exp2", "expm1")
_SIGMOIDS = ("tanh", "logistic", "erf", "erfc", "cosh")
_NEGLIGIBLE = -40.0  # the logarithm of a factor that is lost in rounding
_OVERFLOW = 700.0
_E_FOLDS = 6.0  # by which a factor may grow or shrink
_SIGMOID_REACH, _SIGMOID_STEP = 20.0, 3.0


class StepBounds(NamedTuple):
    """A value over one step: its bounds, and what it is at the two ends."""

    low: Array
    high: Array
    first: Array
    last: Array


def watched_value(program: FlatProgram, operation: Operation) -> int | None:
    """Find the value that shows how steep an operation is, or None if it cannot be steep."""
    name = operation.name
    if not operation.reads.time:
        return None
    if name in (*_EXPONENTIALS, *_SIGMOIDS, "atan"):
        return operation.inputs[0]
    if operation.reads.state and name != "div":
        return None
    if name in ("pow", "integer_pow"):
        exponent = operation.settings.get("y", program.constants.get(operation.inputs[-1]))
        is_known = exponent is not None and not is_traced(exponent)
        return (
            None
            if is_known and np.all(np.abs(np.asarray(exponent) - 2) <= 2)
            else operation.outputs[0]
        )
    is_divided = name == "div" and program.origins[operation.inputs[1]].time
    return operation.inputs[1] if is_divided else None


def _log_size(bounds: StepBounds) -> StepBounds:
    least = jnp.abs(jnp.clip(0.0, bounds.low, bounds.high))
    most = jnp.maximum(jnp.abs(bounds.low), jnp.abs(bounds.high))
    return StepBounds(*map(jnp.log, (least, most, jnp.abs(bounds.first), jnp.abs(bounds.last))))


def _hidden_peak(logs: StepBounds) -> Array:
    rise = logs.high - jnp.maximum(logs.first, logs.last)
    return jnp.where(logs.high > _NEGLIGIBLE, rise, 0.0)


def _clipped_range(bounds: StepBounds, least: float, most: float) -> Array:
    return jnp.clip(bounds.high, least, most) - jnp.clip(bounds.low, least, most)


def _share_used(name: str, bounds: StepBounds) -> Array:
    if name in _SIGMOIDS:
        return _clipped_range(bounds, -_SIGMOID_REACH, _SIGMOID_REACH) / _SIGMOID_STEP
    if name == "atan":
        return (jnp.arcsinh(bounds.high) - jnp.arcsinh(bounds.low)) / _SIGMOID_STEP
    if name == "div":
        logs = _log_size(bounds)
        return jnp.minimum(logs.first, logs.last) - logs.low
    logs, most = (bounds, -_NEGLIGIBLE) if name in _EXPONENTIALS else (_log_size(bounds), _OVERFLOW)
    return jnp.maximum(_clipped_range(logs, _NEGLIGIBLE, most) / _E_FOLDS, _hidden_peak(logs))


def roughness(operations: Sequence[Operation], values: Sequence[StepBounds]) -> Float[Array, ""]:
    """Return the largest share of its allowance that an operation uses. Over 1 is too long."""
    pairs = zip(operations, values, strict=True)
    # What is undefined stands in a branch that is not taken, or else fails the step anyway.
    shares = [
        jnp.where(bounds.low <= bounds.high, _share_used(operation.name, bounds), 0.0).ravel()
        for operation, bounds in pairs
    ]
    return jnp.minimum(jnp.nan_to_num(jnp.concatenate([jnp.zeros(1), *shares])).max(), 10.0)
