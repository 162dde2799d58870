"""Groups, such as ages, in which one stated compartment stands for one in each."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hbvjax.common.arrays import AnyArray
from hbvjax.expressions.tree import Tree

from .base import AbstractModel
from .flows import Names, stratify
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


def as_shown(model: AbstractModel) -> AbstractModel:
    """Return the model to show in equations and diagrams: its indexed form, if it has groups."""
    return found.model if (found := indexed(model)) else model
