"""What a projection needs of its draws, whether they are solved or run with chance."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.common.notices import Notice
from hbvjax.decisions.monte_carlo import MonteCarlo
from hbvjax.decisions.tornado import OneWay
from hbvjax.model.quantities import Quantity
from hbvjax.uncertainty.bands import Band

from .scenarios import Scenario


class Paths(NamedTuple):
    """One scenario's outputs. `failures` is whatever its source needs to explain them."""

    values: Float[np.ndarray, "outputs conditions sets times"]
    failures: object


class Source(Protocol):
    """Sets of values that run on from one time: first the `drawn`, and last any of a tornado.

    `accuracy` is the relative difference that may be the solver's error. The `inherited` warnings
    have been given before.
    """

    drawn: int
    accuracy: float
    errors: MonteCarlo
    one_way: OneWay | None
    assumption: str
    inherited: list[Notice]
    warnings: list[Notice]

    def run(self, scenario: Scenario) -> Paths: ...

    def earlier(
        self, outputs: tuple[Quantity, ...], opens: float, closes: float
    ) -> Float[np.ndarray, "outputs conditions sets"]:
        """Evaluate outputs before the scenarios start."""

    def checked(self, runs: Mapping[str, Paths]) -> tuple[Bool[np.ndarray, " sets"], list[Notice]]:
        """Mark the sets that were solved in every run, and warn of the others or raise."""

    def band(
        self, paths: Float[np.ndarray, "sets times"], solved: np.ndarray, level: float
    ) -> Band: ...
