"""The running peak of a quantity: its greatest value so far, and when it first had that."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvjax.expressions.expression import Expression
from hbvjax.model.quantities import OverTime, Quantity, over_time

_TIE = 1e-11  # of the value. Of two peaks that differ only by rounding, the first counts


class Peak(NamedTuple):
    value: Float[Array, "..."]
    time: Float[Array, "..."]


def higher(first: Peak, later: Peak) -> Peak:
    """Choose between two candidates. One that is not a number spoils the peak for good."""
    margin = _TIE * jnp.abs(later.value)
    wins = (later.value - margin > first.value) | jnp.isnan(later.value)
    value, time = (jnp.where(wins, *pair) for pair in zip(later, first, strict=True))
    return Peak(value, jnp.where(jnp.isnan(value), jnp.nan, time))


def peaks_by_key(running: OverTime, peaks: Mapping[Quantity, Peak]) -> dict[str, Array]:
    values = {key: peaks[one].value for key, one in running.peaks.items()}
    return values | {key: peaks[one].time for key, one in running.peak_times.items()}


def peak_keys(peaked: Quantity) -> tuple[str, str]:
    """Write the two outputs that give a quantity's peak and its time."""
    assert isinstance(peaked, Expression)
    return f"peak{peaked.text}", f"peak_time{peaked.text}"


def carried_keys(outputs: tuple[Quantity, ...]) -> list[str]:
    """Write out what a solve needs of an earlier one, to carry its integrals and peaks on."""
    running = over_time([one for one in outputs if isinstance(one, Expression)])
    return [*running.integrals, *(key for one in running.peaked for key in peak_keys(one))]
