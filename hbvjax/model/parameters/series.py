"""Parameters that change in time."""

import abc
import functools
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, library_for
from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number


class Varying(eqx.Module):
    """A parameter that is a function of time."""

    @abc.abstractmethod
    def __call__(self, t: ScalarLike) -> Float[Array, ""]: ...


@functools.singledispatch
def with_inputs(varying: Varying, values: Mapping[str, Number]) -> Varying:
    """Set the values of the model from which a parameter is worked out, if it has one."""
    return varying


class Switched(Varying):
    """A parameter that is `before` up to the time `at`, and then `after`. Either may vary."""

    before: ScalarLike | Varying
    after: ScalarLike | Varying
    at: ScalarLike

    def __call__(self, t: ScalarLike) -> Float[Array, ""]:
        before, after = (
            one(t) if isinstance(one, Varying) else one for one in (self.before, self.after)
        )
        return jnp.where(jnp.greater_equal(t, self.at), after, before)


class Series(Varying):
    """Values at increasing times. The first and the last hold beyond the ends."""

    times: Float[AnyArray, " points"]
    values: Float[AnyArray, " points"]

    def __init__(self, times: ArrayLike, values: ArrayLike):
        library = library_for((times, values))
        try:
            self.times = library.asarray(times, float)
            self.values = library.asarray(values, float)
        except (TypeError, ValueError):
            raise InputError("The times and values of a series must be lists of numbers.") from None
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not self.times.size:
            raise InputError(
                f"A series needs one value for each time, but has {self.times.size} times "
                f"and {self.values.size} values."
            )
        if library is np and not np.isfinite([self.times, self.values]).all():
            raise InputError("The times and values of a series must be finite numbers.")
        if library is np and (np.diff(self.times) <= 0).any():
            raise InputError("The times of a series must increase. Sort them and remove repeats.")


class Steps(Series):
    """A parameter that takes `values[i]` from `times[i]` on.

    Args:
        times: Increasing times.
        values: One for each time. The first also holds before the first time.
    """

    def __call__(self, t: ScalarLike) -> Float[Array, ""]:
        passed = jnp.searchsorted(self.times, t, side="right", method="scan_unrolled")
        return jnp.asarray(self.values)[jnp.maximum(passed - 1, 0)]


class Interpolated(Series):
    """A parameter that runs in straight lines between its values.

    Args:
        times: Increasing times.
        values: One for each time. The first and the last hold beyond the ends.
    """

    def __call__(self, t: ScalarLike) -> Float[Array, ""]:
        # Not jnp.interp, whose newer versions hold switches that would have to be searched for.
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        passed = jnp.searchsorted(times, t, side="right")
        before, after = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(times) - 1)
        length = jnp.where(after > before, times[after] - times[before], 1.0)
        return values[before] + (t - times[before]) / length * (values[after] - values[before])
