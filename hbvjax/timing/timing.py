"""The switches, pulses and events of one member of a tile."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.errors import InputError
from hbvjax.expressions.named_scopes import is_guard
from hbvjax.model.dynamics import net_rates, scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.quantities import Peaked, Quantity, value_at
from hbvjax.model.state import State, flows_at

from .enclosures import BOUNDED, enclosure
from .equalities import refuse_equalities
from .program import RULE, SEARCH, FlatProgram, Operation
from .pulses import StepBounds, roughness, watched_value
from .switches import BENDS, SwitchValues, has_one_edge, is_switch, switch_label, switched

_NOT_LOOKED_INTO = ("scan", "while", "argmax", "argmin")


class StepCheck(NamedTuple):
    """Whether a step could miss something that depends on the time alone."""

    roughness: Float[Array, ""]  # above 1, a smooth pulse could hide in the step
    may_return: Array  # a switch could leave its cell and come back, unseen at the ends


def rates_of(model: Model, integrands: Sequence[Quantity], x: State) -> Float[Array, " rows"]:
    """Return the rates of the compartments, followed by the integrands."""
    net = net_rates(model.compartments, flows_at(x))
    return jnp.concatenate([net, *(value_at(x, each)[None] for each in integrands)])


def _is_scheduled(switch: Operation) -> bool:
    """Whether a switch's times follow from the parameters alone."""
    return switch.reads.is_straight and (has_one_edge(switch) or switch.name == SEARCH)


class Timing:
    """A model's switches, pulses and events. Each element of a switch has a number, in order.

    After the switches in the rates come the turning points of each integrand that is `Peaked`.
    """

    def __init__(self, model: Model, integrands: Sequence[Quantity] = ()):
        self.events = Events(model)
        size = len(model.compartments)
        self.rows = size + len(integrands)

        peaked = [one for one in integrands if isinstance(one, Peaked)]
        self.peaked = size + np.flatnonzero([isinstance(one, Peaked) for one in integrands])

        def traced(t: Array, y: Array) -> tuple[Array, ...]:
            x = scope(model, t, y[:size])
            rates = rates_of(model, integrands, x)
            return rates, self.events.conditions(x), *(value_at(x, one) for one in peaked)

        self._program = program = FlatProgram(traced, self.rows)
        self._rates, self._conditions, *self._peaked = program.results
        self._live = program.leading_to(program.results)
        self._in_rates = program.leading_to([self._rates])
        # A peak may lie on any bend of its quantity, and then moves with that.
        bends = (one for one in program.leading_to(self._peaked) if one.name in BENDS)
        self._bends = {one for one in bends if one.reads.moves and not is_guard(one.written)}
        self._switches = [
            one for one in self._live if is_switch(program, one) or one in self._bends
        ]
        self._sizes = [math.prod(program.kinds[one.outputs[0]].shape) for one in self._switches]
        watched = {one: watched_value(program, one) for one in self._in_rates}
        self._steep = {one: place for one, place in watched.items() if place is not None}
        waves = (one for one in self._in_rates if one.name in ("sin", "cos") and one.reads.time)
        self._phases = [one.inputs[0] for one in waves]
        on_state = self._each([one.reads.state for one in self._switches])
        self.on_state = np.append(on_state, np.ones(len(peaked), bool))
        self.is_turning = np.arange(len(self.on_state)) >= len(on_state)
        self.on_time = self._each([one.reads.time for one in self._switches])

    def _each(self, flags: Sequence[bool]) -> np.ndarray:
        return np.repeat(np.array(flags, bool), self._sizes)

    def require_solvable(self) -> None:
        refuse_equalities(self._in_rates, self._program.leading_to([self._conditions]))
        if self._program.origins[self._conditions].moves:
            raise InputError("An event's `when` must be a comparison, such as I > 500.")

    @property
    def has_jumps(self) -> bool:
        """Whether any switch has a time that is known before the solve."""
        return any(map(_is_scheduled, self._switches))

    @property
    def has_pulses(self) -> bool:
        return bool(self._steep)

    @property
    def has_waves(self) -> bool:
        return bool(self._phases)

    @property
    def needs_event_location(self) -> bool:
        """Whether there are events, or switches whose times `jumps` cannot give."""
        is_scheduled = all(map(_is_scheduled, self._switches)) and not len(self.peaked)
        return bool(self.events.all) or not is_scheduled

    @property
    def has_unknown_jumps(self) -> bool:
        """Whether there are events, or switches at unknown times."""
        return bool(self.events.all) or self.has_unknown_switches

    @property
    def has_unknown_switches(self) -> bool:
        """Whether the rates jump (and not merely bend) at unknown times."""
        return not all(_is_scheduled(one) for one in self._switches if one.name not in BENDS)

    @property
    def may_slide(self) -> bool:
        jumps = (one for one in self._switches if one.name not in BENDS)
        return any(one.reads.state and one in self._in_rates for one in jumps)

    @property
    def has_hidden_switch(self) -> bool:
        """Whether a loop or an argmax, which are not looked into, may hold a switch."""
        return any(
            one.name in _NOT_LOOKED_INTO
            and one.reads.moves
            and (one.name.startswith("arg") or "select_n" in str(one.settings))
            for one in self._in_rates
        )

    @property
    def unknown(self) -> list[str]:
        """The operations on the time's path in which a pulse or a jump could hide."""
        timed = (one.name for one in self._live if one.reads.time)
        return sorted({name for name in timed if name not in BOUNDED})

    def label(self, switch: int) -> str:
        if self.is_turning[switch]:
            return "at a peak"
        return switch_label(
            self._switches[np.searchsorted(np.cumsum(self._sizes), switch, "right")]
        )

    def _run(
        self, wanted: Sequence[int], t: Array, y: Array, modes: Array | None, ruled: bool = False
    ) -> tuple[Mapping[int, Array], dict[Operation, SwitchValues]]:
        """Evaluate the `wanted` values with the modes held, and return the switches' values too.

        The user's custom derivatives apply only if `ruled`, since a switch needs the true ones. Nor
        do they apply around a jump, since they would not know which side of it is being held.
        """
        ends = np.cumsum(self._sizes)
        held = {
            one: None if modes is None else modes[end - size : end]
            for one, size, end in zip(self._switches, self._sizes, ends, strict=True)
        }
        jumps = {one for one in held if one.name not in BENDS}
        values, readings = {0: t, 1: y, **self._program.constants}, {}
        for operation in self._program.leading_to(wanted):
            inputs = [values[place] for place in operation.inputs]
            if operation in held:
                (place,) = operation.outputs
                kind = self._program.kinds[place]
                values[place], readings[operation] = switched(
                    operation, kind, inputs, held[operation], operation in self._bends
                )
            elif operation.name == RULE and not (
                ruled and jumps.isdisjoint(operation.settings["parts"])
            ):
                values.update(zip(operation.outputs, inputs, strict=False))
            else:
                values.update(zip(operation.outputs, operation.apply(*inputs), strict=True))
        return values, readings

    def rates(self, t: Array, y: Array, modes: Array) -> Float[Array, " rows"]:
        return self._run([self._rates], t, y, modes, ruled=True)[0][self._rates]

    def peaked_values(self, t: Array, y: Array, modes: Array | None) -> Float[Array, " peaks"]:
        values, _ = self._run(self._peaked, t, y, modes)
        return jnp.stack([values[place] for place in self._peaked])

    def conditions(self, t: Array, y: Array, modes: Array | None) -> Array:
        """Which events' conditions hold."""
        return self._run([self._conditions], t, y, modes)[0][self._conditions] != 0

    def read(self, t: Array, y: Array, modes: Array | None) -> SwitchValues:
        """Evaluate the switches in these modes, or else in those that they are in."""
        _, readings = self._run([one.outputs[0] for one in self._switches], t, y, modes)
        empty = SwitchValues(*jnp.zeros((4, 0)))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), empty, *readings.values())

    def jumps(self) -> Float[Array, " jumps"]:
        """Return the times of the switches whose arguments are straight lines in `t`."""

        def gaps(t: Array) -> Array:
            scheduled = filter(_is_scheduled, self._switches)
            wanted = [place for one in scheduled for place in (*one.inputs, *one.outputs)]
            values, readings = self._run(wanted, t, jnp.ones(self.rows), None)
            parts = [
                jnp.ravel(seen.argument[:, None] - values[one.inputs[0]])
                if one.name == SEARCH
                else seen.argument
                for one, seen in readings.items()
            ]
            return jnp.concatenate([jnp.zeros(0), *parts])

        at_zero, slope = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
        return -at_zero / jnp.where(slope == 0, 1.0, slope)

    def roughness(self, first: Array, last: Array, y: Array, modes: Array | None) -> Array:
        if not self._steep:
            return jnp.zeros(())

        def watched(t: Array) -> list[Array]:
            values, _ = self._run(list(self._steep.values()), t, y, modes)
            return [values[place] for place in self._steep.values()]

        views = (*enclosure(watched, first, last), watched(first), watched(last))
        found = roughness(list(self._steep), [StepBounds(*one) for one in zip(*views, strict=True)])
        # At a pole, no step would be short enough.
        return jnp.where(last - first > 1e-11 * jnp.maximum(jnp.abs(last), 1e-3), found, 0.0)

    def angular_frequency(self, t: Array, y: Array, modes: Array | None) -> Float[Array, ""]:
        """Return the angular frequency of the fastest sine or cosine of the time."""

        def phases(t: Array) -> Array:
            values, _ = self._run(self._phases, t, y, modes)
            return jnp.concatenate([jnp.ravel(values[place]) for place in self._phases])

        frequencies = jax.jvp(phases, (t,), (jnp.ones(()),))[1]
        return jnp.where(jnp.isfinite(frequencies), jnp.abs(frequencies), 0.0).max()

    def check_step(self, first: Array, last: Array, y: Array, modes: Array) -> StepCheck:
        rough = self.roughness(first, last, y, modes)
        if not self.on_time.any():
            return StepCheck(rough, jnp.array(False))

        def with_slope(t: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t: self.read(t, y, modes).argument, (t,), (jnp.ones(()),))

        (least, least_slope), (most, most_slope) = enclosure(with_slope, first, last)
        start, end = self.read(first, y, modes), self.read(last, y, modes)
        # The slopes give a second pair of bounds, which is the tighter one over a short step.
        least = jnp.fmax(least, start.argument + (last - first) * least_slope)
        most = jnp.fmin(most, start.argument + (last - first) * most_slope)
        deepest = jnp.minimum(least - start.low, start.high - most)
        at_ends = jnp.minimum(jnp.minimum(start.margin, end.margin), 0.0)
        may_turn = (least_slope < 0) & (most_slope > 0)
        return StepCheck(rough, (may_turn & self.on_time & (deepest < at_ends)).any())
