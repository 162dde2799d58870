"""R0 over two parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from hbvjax.common.errors import InputError, require_known
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import checked_bounds
from hbvjax.runtime.eager import eager

from .batch import r0_batch
from .crossings import default_bounds
from .reproduction import checked_threshold


@dataclass(frozen=True)
class R0Grid(Tabular):
    """R0 on a grid of two parameters. `r0[j, i]` belongs to `x[i]` and `y[j]`."""

    parameters: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    r0: np.ndarray

    def to_frame(self) -> Frame:
        columns = [array.ravel() for array in (*np.meshgrid(self.x, self.y), self.r0)]
        return frame(np.column_stack(columns), columns=[*self.parameters, "r0"])


@eager("Use r0_batch there")
def r0_grid(
    model: Model, ranges: Mapping[str, tuple[float, float] | None], points: int = 61
) -> R0Grid:
    """Return R0 over the ranges of two parameters, for a contour plot.

    Args:
        model: A model that has an R0.
        ranges: The two parameters' ranges. One of None is chosen as in `bifurcation`.
        points: How many values each parameter takes.
    """
    if len(ranges) != 2:
        raise InputError(f"R0 contours need two different parameters, not {len(ranges)}.")
    checked_threshold(model)
    axes = []
    for name, bounds in ranges.items():
        require_known(name, model.parameters, "parameter")
        bounds = bounds or default_bounds(model, name)
        axes.append(np.linspace(*checked_bounds(name, bounds, model.parameter_info[name]), points))
    sets = {name: jnp.ravel(axis) for name, axis in zip(ranges, np.meshgrid(*axes), strict=True)}
    first, second = ranges
    values = np.reshape(r0_batch(model, sets).r0, (points, points))
    return R0Grid((first, second), axes[0], axes[1], values)
