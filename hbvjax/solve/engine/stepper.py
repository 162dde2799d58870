"""What the engine needs of a method of integration."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias, cast

import diffrax
from jaxtyping import Array, Float, ScalarLike

from .field import Start, Tile, vector_field
from .layout import Rows

SUCCESSFUL = cast(diffrax.RESULTS, diffrax.RESULTS.successful)  # mypy takes it for its message

# The leaves of a Start that are being differentiated, with None in place of the others.
Varied: TypeAlias = Start
StartOf: TypeAlias = Callable[[Varied], Start]


class Estimate(NamedTuple):
    """What a step tells the controller."""

    error: Rows
    # 1 for a member whose step was held back by stability. None if the method does not look.
    looks_stiff: Float[Array, " members"] | None = None


class TileSolver(diffrax.AbstractAdaptiveSolver):
    """A method of order 5 without dense output. Its `args` is a Tile."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return 5

    def func(self, terms: diffrax.ODETerm, t0: ScalarLike, y0: Rows, args: Tile) -> Rows:
        return vector_field(t0, y0, args)


class Cotangents(NamedTuple):
    """The derivatives of whatever is being differentiated, part of the way back through a solve."""

    state: Rows  # in the state at the point reached
    varied: Varied  # in the varied inputs, through the steps after that point


@dataclass(frozen=True)
class Stepper(abc.ABC):
    max_steps: int
    # How many states the reverse pass keeps. More saves replaying steps, but costs time to set up.
    ring_length: ClassVar[int] = 64

    @abc.abstractmethod
    def solver(self, start: Start) -> TileSolver:
        """The method, for `diffeqsolve`."""

    @abc.abstractmethod
    def advance(self, t0: Array, t1: Array, y0: Rows, start: Start) -> Rows:
        """One step on its own, exactly as the solver takes it."""

    @abc.abstractmethod
    def pull_back(
        self, t0: Array, t1: Array, y0: Rows, start_of: StartOf, varied: Varied, after: Cotangents
    ) -> Cotangents:
        """The cotangents before a step, from those after it."""
