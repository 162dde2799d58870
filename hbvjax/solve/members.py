"""The members of a tile: one model, and the values in which they differ."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxtyping import Array, Float, PyTree

from hbvjax.model.base import with_values
from hbvjax.model.model import Model

from .engine.layout import over_members

Result = TypeVar("Result")


class Members(NamedTuple):
    """A model, and the values in which members differ. With none, it is the only member."""

    model: Model
    values: dict[str, Float[Array, "... members"]]

    @property
    def size(self) -> int:
        return next(iter(self.values.values())).shape[-1] if self.values else 1

    @property
    def first(self) -> Model:
        """The first member's model, which has the structure that all share."""
        return with_values(self.model, {name: value[..., 0] for name, value in self.values.items()})

    def map(self, function: Callable[..., Result], *arrays: PyTree) -> Result:
        """Call `function(model, *arrays)` for each member, which is on the last axis."""

        def one(values: dict[str, Array], *own: PyTree) -> Result:
            return function(with_values(self.model, values), *own)

        return over_members(one, self.size, self.values, *arrays)
