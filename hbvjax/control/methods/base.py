"""What the two methods of optimal control have in common."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from hbvjax.common.errors import InputError, require_count
from hbvjax.control.discretisation.grid import Controls, Grid


class MethodResult(NamedTuple):
    controls: Controls
    iterations: Int[Array, ""]


class ControlMethod(eqx.Module):
    """The base of the methods of optimal control.

    `tolerance` bounds the residual: the integral of H - min H, relative to the objective. A method
    goes on to well below it while it has iterations left, which sharpens the controls.
    """

    name: eqx.AbstractClassVar[str]
    iterations: eqx.AbstractVar[int]
    tolerance: eqx.AbstractVar[float]

    def __check_init__(self) -> None:
        require_count("iterations", self.iterations, is_a_cap=True)
        if not self.tolerance > 0:
            raise InputError(f"The tolerance must be positive, not {self.tolerance}.")

    @abc.abstractmethod
    def optimise(
        self, grid: Grid, box: Float[Array, "2 controls"], guess: Controls
    ) -> MethodResult:
        """Optimise from a guess, as a pure function. `box` holds each control's two bounds."""
