"""Trajectories from many starts, followed for long enough to see where they end."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.analysis.equilibria.states import Equilibrium, counts_of
from hbvjax.solve.batches.batch import solve_batch
from hbvjax.solve.options import SolverOptions
from hbvjax.solve.status import Status

from .region import Region

ARRIVED = 1e-4  # the distance from an equilibrium, on its populations' scales
_TIMES = 200


class Paths(NamedTuple):
    states: Float[np.ndarray, "starts times state"]  # NaN where one could not be followed
    lost: Bool[np.ndarray, " starts"]  # in a trough too deep for a float


def follow(
    region: Region, starts: np.ndarray, rates: np.ndarray, growth: float, options: SolverOptions
) -> Paths:
    """Solve from each start, for long enough that the slowest of `rates` dies away."""
    system, speeds = region.system, np.abs(rates.real)
    model = system.model
    horizon = 30 / speeds[speeds > 1e-12 * speeds.max(initial=0.0)].min(initial=np.inf) or 1.0
    horizon = min(horizon, 300 / abs(growth)) if growth else horizon
    sets = dict(zip(model.compartments, starts.T, strict=True))
    times = model.span[0] + np.linspace(0, horizon, _TIMES)
    batch = solve_batch(model, sets, times, model.compartments, options)
    paths = np.stack(list(batch.values.values()), axis=-1)
    grown = np.where(
        system.scaled, paths @ system.measures.T / (system.measures @ system.initial), 1
    )
    sizes = np.where(system.structure.scalings.members, grown[..., None], 1.0).prod(-2)
    return Paths(paths / sizes, np.asarray(batch.status) == Status.ACCURACY_LOST)


def distances(region: Region, paths: Paths, target: Equilibrium) -> Float[np.ndarray, " starts"]:
    """Measure how far the end of each path is from an equilibrium."""
    scales = np.asarray(region.system.scales(counts_of(target), np))
    gaps = np.abs(paths.states[:, -1] - counts_of(target)) / scales
    return gaps[:, region.problem.structure.is_coupled].max(1)
