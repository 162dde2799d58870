"""Trajectories from many starts, followed for long enough to see where they end."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.analysis.equilibria.states import Equilibrium, counts_of
from hbvjax.solve.batch import simulate_batch
from hbvjax.solve.solver import RELATIVE_ONLY

from .region import Region

ARRIVED = 1e-4  # the distance from an equilibrium, on its populations' scales
_TIMES = 200


class Paths(NamedTuple):
    states: Float[np.ndarray, "starts times state"]  # NaN where one could not be followed
    sank: Bool[np.ndarray, "starts state"]  # to where the solver's tolerance leaves only noise


def follow(
    region: Region, starts: np.ndarray, rates: np.ndarray, growth: float, atol: float | None = None
) -> Paths:
    """Long enough for the slowest of `rates` to die away."""
    system, speeds = region.system, np.abs(rates.real)
    model = system.model
    horizon = 30 / speeds[speeds > 1e-12 * speeds.max(initial=0.0)].min(initial=np.inf) or 1.0
    horizon = min(horizon, 300 / abs(growth)) if growth else horizon
    atol = atol or (1e-150 if growth < 0 else 1e-20 * region.scales.min())
    batch = simulate_batch(
        model,
        dict(zip(model.compartments, starts.T, strict=True)),
        model.span[0] + np.linspace(0, horizon, _TIMES),
        outputs=model.compartments,
        rtol=1e-8,
        atol=atol,
        max_steps=200_000,
    )
    paths = np.stack(list(batch.values.values()), axis=-1)
    grown = np.where(
        system.scaled, paths @ system.measures.T / (system.measures @ system.initial), 1
    )
    sizes = np.where(system.structure.scalings.members, grown[..., None], 1.0).prod(-2)
    return Paths(paths / sizes, paths[:, 1:].min(1) < 1e3 * atol)


def distances(region: Region, paths: Paths, target: Equilibrium) -> Float[np.ndarray, " starts"]:
    """From the end of each path."""
    scales = np.asarray(region.system.scales(counts_of(target), np))
    gaps = np.abs(paths.states[:, -1] - counts_of(target)) / scales
    return gaps[:, region.setting.structure.live].max(1)


def follow_through_troughs(region: Region, starts: np.ndarray, target: Equilibrium) -> Paths:
    """After an epidemic the infected can fall to 1e-200 before births bring the next one.

    Below the absolute tolerance, noise decides whether they return. So such a path is solved again
    to a relative tolerance alone, and if it sinks even then, its end says nothing.
    """
    structure = region.setting.structure
    needed = structure.live & (counts_of(target) > 0)
    paths = follow(region, starts, target.eigenvalues, target.growth)

    def has_sunk(paths: Paths) -> np.ndarray:
        # At a rival state that is stable, the class has died out in earnest.
        rivals = (one for one in region.states if one.stable and one is not target)
        at_a_rival = np.any([distances(region, paths, one) < ARRIVED for one in rivals], axis=0)
        return paths.sank[:, needed].any(1) & ~at_a_rival

    doubtful = has_sunk(paths) | np.isnan(distances(region, paths, target))
    if doubtful.any() and needed[structure.sick].any():
        finer = follow(region, starts, target.eigenvalues, target.growth, RELATIVE_ONLY)
        finer.states[has_sunk(finer)] = np.nan
        paths.states[doubtful] = finer.states[doubtful]
        paths.sank[doubtful] = finer.sank[doubtful]
    return paths
