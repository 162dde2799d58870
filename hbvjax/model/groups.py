"""Groups, such as ages, in which one stated compartment stands for one in each."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hbvjax.common.arrays import AnyArray
from hbvjax.expressions.tree import Tree

from .base import AbstractModel
from .flows import ALL_INFECTIONS, Flow, Infection, Names, members, stratify
from .parameters.info import ParameterInfo


@dataclass(frozen=True)
class Groups:
    """A model's groups. `stems` are the compartments and definitions that have one in each."""

    labels: tuple[str, ...] = ()
    stems: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.labels)

    def members(self, name: str) -> tuple[str, ...]:
        """Expand a stem into a name for each group. Any other name stays as it is."""
        return stratify(name, self.labels) if name in self.stems else (name,)

    def expanded(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(member for name in names for member in self.members(name))

    def end(self, name: str | None) -> Names | None:
        """Expand a stem for use as a flow's source or target."""
        return self.members(name) if name and name in self.stems else name

    def collapsed(self, names: Iterable[str]) -> list[str]:
        """Replace the members of a stem by the stem, where all of them are there."""
        listed = dict.fromkeys(names)
        whole = (stem for stem in self.stems if listed.keys() >= set(self.members(stem)))
        owners = {member: stem for stem in whole for member in self.members(stem)}
        return list(dict.fromkeys(owners.get(name, name) for name in listed))

    def total(self, name: str, values: Mapping[str, AnyArray]) -> np.ndarray:
        return np.sum([values[member] for member in self.members(name)], axis=0)


class GroupedParameter(NamedTuple):
    """A vector or a matrix. `places` has those of its values that are parameters of their own."""

    values: np.ndarray
    info: ParameterInfo
    places: dict[str, int]


class Indexed(NamedTuple):
    """A model of one group i, which is for showing and not for solving."""

    model: AbstractModel
    latex: Callable[[Tree], str]


@functools.singledispatch
def groups_of(model: AbstractModel) -> Groups:
    return Groups()


@functools.singledispatch
def grouped_parameters(model: AbstractModel) -> dict[str, GroupedParameter]:
    """Return the vectors and matrices at their present values, or as stated if series."""
    return {}


@functools.singledispatch
def indexed(model: AbstractModel) -> Indexed | None:
    return None


def _is_in_group(model: AbstractModel, compartment: str, group: str) -> bool:
    groups = groups_of(model)
    stem = compartment.removesuffix(f"_{group}")
    return stem != compartment and (stem in groups.stems or not groups)


def _common_stem(names: Sequence[str]) -> str:
    stems = (names[0][: place + 1] for place, letter in enumerate(names[0]) if letter == "_")
    return max((one for one in stems if all(n.startswith(one) for n in names)), default="")


def _labels(model: AbstractModel, flows: Sequence[Flow]) -> Iterable[str]:
    """List the groups. In a class, they are the endings in which stratified names differ."""
    if groups := groups_of(model):
        return groups.labels
    ends = (end for one in flows for end in (one.source, one.target) if isinstance(end, tuple))
    return dict.fromkeys(name.removeprefix(_common_stem(end)) for end in ends for name in end)


def _parts_in(model: AbstractModel, flow: Flow, group: str) -> list[Flow]:
    """Take the parts of a flow that leave a group, or that enter it from outside the groups."""
    sources, targets = members(flow.source), members(flow.target)
    count, labels = max(len(sources), len(targets)), groups_of(model).labels
    leaves_groups = len(sources) > 1 or any(
        _is_in_group(model, name, label) for name in sources for label in labels
    )
    parts = []
    for place in range(count):
        source, target = (one[place % len(one)] if one else "" for one in (sources, targets))
        ends = [source] if leaves_groups else [source, target]
        if any(_is_in_group(model, name, group) for name in ends):
            rate = flow.rate[place] if getattr(flow.rate, "ndim", 0) else flow.rate
            parts.append(type(flow)(source or None, target or None, rate, flow.name))
    return parts


def flow_selector(
    model: AbstractModel, name: str, every: Sequence[Flow]
) -> Callable[[Sequence[Flow]], list[Flow]]:
    """Return a function that picks out what `incidence(name)` counts, from some of the flows.

    The name is that of some flows, or `infections` for every Infection. Either may end in a group.
    """
    stated = {flow.name for flow in every if flow.name}
    stems = [one for one in (*stated, ALL_INFECTIONS) if f"{name}_".startswith(f"{one}_")]
    stem = max(stems, key=len, default=name)

    def selected(flows: Sequence[Flow]) -> list[Flow]:
        named = [flow for flow in flows if flow.name == stem]
        if stem == ALL_INFECTIONS and stem not in stated:
            named = [flow for flow in flows if isinstance(flow, Infection)]
        if stem == name:
            return named
        return [part for flow in named for part in _parts_in(model, flow, name[len(stem) + 1 :])]

    return selected


def flows_named(model: AbstractModel, name: str, flows: Sequence[Flow]) -> list[Flow]:
    """Select what `incidence(name)` counts, from all of a model's flows."""
    return flow_selector(model, name, flows)(flows)


def names_by_group(
    model: AbstractModel, names: Iterable[str], flows: Sequence[Flow]
) -> tuple[str, ...]:
    """Name each group's share of the named flows, as in infections_child."""
    labels = list(_labels(model, flows))
    moving = (n for n in names if labels and _has_groups(model, flows_named(model, n, flows)))
    return tuple(member for name in moving for member in stratify(name, labels))


def _has_groups(model: AbstractModel, flows: Sequence[Flow]) -> bool:
    groups, ends = groups_of(model), [end for one in flows for end in (one.source, one.target)]
    grouped = set(groups.expanded(groups.stems))
    return any(isinstance(end, tuple) or end in grouped for end in ends)


def as_shown(model: AbstractModel) -> AbstractModel:
    """Return the model to show in equations and diagrams: its indexed form, if it has groups."""
    return found.model if (found := indexed(model)) else model
