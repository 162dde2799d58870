"""A scenario's changes: reading them, and evaluating them for each draw."""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hbvjax.common.errors import InputError, require_known
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression
from hbvjax.model.base import with_values
from hbvjax.model.closures import traced_model, traced_quantity
from hbvjax.model.dynamics import scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series, Varying, with_inputs
from hbvjax.model.quantities import Quantity, quantity, value_at
from hbvjax.model.values import initial_vector
from hbvjax.runtime.closures import with_fields
from hbvjax.runtime.parallel.threads import count_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.batches.sets import Sets

Scenario: TypeAlias = Mapping[str, float | str]

_SAMPLES = 64  # of a change, to see whether it varies and whether it keeps to its range
_SCALE_UP = re.compile(r"(.*[\w)}.])\s+(over|by)\s+([-+.\d]\S*)\s*", re.DOTALL)


class StatedChange(NamedTuple):
    """A parameter's new value, and perhaps how it is reached: "over" a time, or "by" one."""

    to: float | Quantity
    scale_up: str = ""

    def reached(self, start: float) -> float:
        """Return the time at which the change is complete."""
        if not self.scale_up:
            return start
        word, number = self.scale_up.split()
        if (end := float(number) + (start if word == "over" else 0.0)) < start:
            raise InputError(
                f"A scale-up '{self.scale_up}' would end before the scenarios start, at {start:g}."
            )
        return end


def stated_change(model: Model, name: str, given: float | str | Quantity) -> StatedChange:
    require_known(name, model.parameters, "parameter")
    if callable(given):
        return StatedChange(quantity(model, given))
    text, scale_up = str(given), ""
    if found := _SCALE_UP.fullmatch(text):
        text, scale_up = found[1], f"{found[2]} {found[3]}"
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", found[3]):
            raise InputError(f"A scale-up needs a number, as in '0.9 over 5', not '{found[3]}'.")
    to = quantity(model, text)
    is_a_number = isinstance(to, Expression) and not to.names
    return StatedChange(float(to(0.0, {})) if is_a_number else to, scale_up)  # type: ignore[arg-type]


class Change(Varying):
    """A parameter under a scenario, worked out at each time from the model as it was.

    It goes to `formula`, or else to `number`: at once, or in a straight line between two times.
    In a formula, compartments keep the values that they had when the scenario began.
    """

    unchanged: Model
    name: str = eqx.field(static=True)
    formula: Quantity | None = eqx.field(static=True)
    number: ScalarLike = 0.0
    begins: ScalarLike | None = None  # None if the solve itself begins there
    ends: ScalarLike | None = None

    def __call__(self, t: ScalarLike) -> Float[Array, ""]:
        x = scope(self.unchanged, t, initial_vector(self.unchanged))
        before, after = x[self.name], value_at(x, self.formula) if self.formula else self.number
        if self.begins is None:
            return jnp.asarray(after, float)
        if self.ends is None:
            return jnp.where(jnp.greater_equal(t, self.begins), after, before)
        begins, ends = jnp.asarray(self.begins), jnp.asarray(self.ends)
        elapsed = jnp.maximum(t - begins, 0.0) - jnp.maximum(t - ends, 0.0)
        return before + elapsed / (ends - begins) * (after - before)


@with_inputs.register
def _(change: Change, values: Mapping[str, Number]) -> Change:
    return with_fields(change, unchanged=with_values(change.unchanged, values))


class Changes(NamedTuple):
    """A scenario as each draw's `fixed` numbers, and what is `varying` in time."""

    fixed: dict[str, np.ndarray]
    varying: dict[str, Change]


@program(Effort.LOW)
def _extremes(change: Change, sets: dict[str, Array], times: Array) -> tuple[Array, Array]:
    def both(extremes: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], None]:
        values = jax.vmap(lambda own: with_inputs(change, own)(t))(sets)
        return (jnp.minimum(extremes[0], values), jnp.maximum(extremes[1], values)), None

    far = jnp.full(count_of(sets), np.inf)
    return jax.lax.scan(both, (far, -far), times)[0]


def changes_of(
    model: Model, sets: Sets, times: np.ndarray, scenario: Scenario, from_the_start: bool = False
) -> Changes:
    """Evaluate a scenario for each draw. In a solve `from_the_start`, every change varies."""
    breakpoints = [one.times for one in model.parameters.values() if isinstance(one, Series)]
    samples = np.concatenate([np.linspace(times[0], times[-1], _SAMPLES), *breakpoints])
    samples, found = np.unique(samples.clip(times[0], times[-1])), Changes({}, {})
    traced = traced_model(model)
    for name, given in scenario.items():
        stated = stated_change(model, name, given)
        if isinstance(stated.to, float):
            change = Change(traced, name, None, stated.to)
            least = most = np.full(count_of(sets), stated.to)
        else:
            change = Change(traced, name, traced_quantity(model, stated.to))
            least, most = map(np.asarray, _extremes(change, sets, samples))
        low, high = model.parameter_info[name].range
        if ((least < low) | (most > high)).any():
            raise InputError(f"A scenario takes '{name}' outside its range of {low:g} to {high:g}.")
        reads_time = isinstance(stated.to, Expression) and "t" in stated.to.names
        if (end := stated.reached(times[0])) > times[0]:
            found.varying[name] = with_fields(change, begins=times[0], ends=np.float64(end))
        elif from_the_start:
            found.varying[name] = with_fields(change, begins=times[0])
        elif reads_time or (most > least).any():
            found.varying[name] = change
        else:
            found.fixed[name] = least
    for name in found.varying.keys() & set(Events(model).parameters):
        raise InputError(f"An event sets '{name}', so a scenario can only change it at once.")
    return found
