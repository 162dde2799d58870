"""What the engine needs of a method of integration."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias, cast

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from hbvjax.solve.status import Status, StepDiagnostics, Switching

from .clock import interval
from .field import SolverInputs, Tile, vector_field, width
from .layout import Rows
from .memory import Polynomial

ORDER = 5
ONE_STEP = cast(tuple[Array, Array], (np.zeros(()), np.ones(())))  # a tile's whole first interval
SUCCESSFUL = cast(diffrax.RESULTS, diffrax.RESULTS.successful)  # mypy takes it for its message

# The leaves of the `SolverInputs` that are being differentiated, with None in place of the others.
Varied: TypeAlias = SolverInputs
StartOf: TypeAlias = Callable[[Varied], SolverInputs]


class Estimate(NamedTuple):
    """What a step tells the controller."""

    error: Rows
    tangent: Rows  # the change that the slope at its start would give, damped if that is stiff


class Step(NamedTuple):
    """A step that has been tried between two readings of the tile's clock, without derivatives."""

    tile: Tile
    clocks: tuple[Array, Array]
    y0: Rows
    y1: Rows
    estimate: Estimate

    @property
    def length(self) -> Float[Array, " #members"]:
        """The step's length in real time."""
        start, end = self.clocks
        return (end - start) * width(self.tile, interval(start))


def with_dips(error: Array, y0: Array, y1: Array, tangent: Array, ends_rising: Array) -> Array:
    """Inflate the error of a step that could hide a dip below zero between its ends.

    A parabola is solved exactly, so nothing else would shorten a step over one. A plain decay is
    spared, since it never `ends_rising`.
    """
    may_dip = (y0 > 0) & (y1 > 0) & (y0 + tangent < 0) & ends_rising
    return jnp.where(may_dip, jnp.abs(error) + y0, error)


class TileSolver(diffrax.AbstractAdaptiveSolver):
    """A method of order 5 without dense output. Its `args` is a Tile."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return ORDER

    def func(self, terms: diffrax.ODETerm, t0: ScalarLike, y0: Rows, args: Tile) -> Rows:
        return vector_field(t0, y0, args)


class Cotangents(NamedTuple):
    """The derivatives of whatever is being differentiated, part of the way back through a solve."""

    state: Rows  # in the state at the point reached
    varied: Varied  # in the varied inputs, through the steps after that point


@dataclass(frozen=True)
class Stepper(abc.ABC):
    max_steps: int
    recorded_steps: int  # for the reverse pass
    # How many states the reverse pass keeps. More saves replaying steps, but costs time to set up.
    ring_length: ClassVar[int] = 64
    is_explicit: ClassVar[bool] = False

    def affordable_steps(self, rows: int) -> int | None:
        """Return the number of steps beyond which a stiff solve is given up, or None for never."""
        return None

    @abc.abstractmethod
    def solver(self) -> TileSolver:
        """Return the method as a diffrax solver."""

    @abc.abstractmethod
    def advance(self, t0: Array, t1: Array, y0: Rows, start: SolverInputs) -> Rows:
        """Take one step on its own, exactly as the solver takes it."""

    @abc.abstractmethod
    def dense_step(self, y0: Rows, tile: Tile) -> tuple[Rows, Estimate, Polynomial]:
        """Step over the tile's first interval. The estimate holds for the dense output too."""

    @abc.abstractmethod
    def pull_back(
        self, t0: Array, t1: Array, y0: Rows, start_of: StartOf, varied: Varied, after: Cotangents
    ) -> Cotangents:
        """Compute the cotangents before a step from those after it."""


class Integration(NamedTuple):
    """The result of integrating a tile. It is all floats, as a custom derivative needs."""

    states: Float[Array, "stops rows members"]
    status: Float[Array, " members"]
    reached: Float[Array, " members"]  # the time up to which each member was solved
    diagnostics: StepDiagnostics
    switching: Switching | None = None
    peak: Float[Array, "state members"] | None = None  # of each compartment

    @property
    def alive(self) -> Bool[Array, " members"]:
        return self.status == Status.SOLVED
