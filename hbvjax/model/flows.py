"""Flows: the movements of people into, out of and between compartments."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hbvjax.expressions.arithmetic import Number

Names: TypeAlias = str | tuple[str, ...]


@dataclass(frozen=True)
class Flow:
    """A movement of people.

    Args:
        source: The compartment that they leave, or None for births. A tuple of compartments, with
            a vector as the rate, is one flow for every group.
        target: The compartment that they enter, or None for deaths. It may be a tuple too.
        rate: People per unit of time: the whole flux, not a rate per head.
        name: For `incidence(name)`. Flows that share a name are counted together.
    """

    source: Names | None
    target: Names | None
    rate: Number
    name: str | None = None

    @property
    def label(self) -> str:
        """The flow's name, or else its two ends."""

        def short(names: Names | None, outside: str) -> str:
            return f"{names[0]}..{names[-1]}" if isinstance(names, tuple) else names or outside

        return self.name or f"{short(self.source, 'outside')} to {short(self.target, 'outside')}"


class Infection(Flow):
    """A flow that R0 counts as new infections.

    Args:
        source: As for `Flow`.
        target: An infected compartment, or a tuple of them.
        rate: As for `Flow`.
        name: As for `Flow`.
    """


class Balance(Flow):
    """The signed remainder of one equation, in a model that was typed as equations."""


def members(names: Names | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


def each_group(flow: Flow, rates: Number) -> Iterator[Flow]:
    """Split a stratified flow into one flow for each group, with these rates."""
    parts = (np.array(part, object) for part in (flow.source, flow.target, rates))
    for source, target, rate in np.broadcast(*parts):
        yield type(flow)(source, target, rate, flow.name)


def stratify(compartment: str, groups: Iterable[object]) -> tuple[str, ...]:
    """Return one compartment for each group: `stratify("S", range(2))` is `("S_0", "S_1")`.

    Args:
        compartment: The stem of the names.
        groups: Their endings.
    """
    return tuple(f"{compartment}_{group}" for group in groups)


ALL_INFECTIONS = "infections"
