"""Li and Muldowney's (1996) condition, on the second additive compound of the Jacobian."""

import itertools

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from hbvjax.analysis.equilibria.states import counts_of, linearised, reduction_at
from hbvjax.analysis.system import System
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .evidence import Criterion, Evidence
from .region import Region

_MAX_COMPOUND = 16


@program(Effort.LOW)
def _jacobians(system: System, states: Array) -> Array:
    return jax.lax.map(jax.jacfwd(system.rate), states, batch_size=64)


def second_compound(matrices: np.ndarray) -> np.ndarray:
    """Return the second additive compound, over the pairs i < j in lexical order."""
    size = matrices.shape[-1]
    i, j = np.array(list(itertools.combinations(range(size), 2))).T
    same = np.eye(size)

    def term(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
        return matrices[..., a[:, None], b] * same[c[:, None], d]

    return term(i, i, j, j) + term(j, j, i, i) - term(i, j, j, i) - term(j, i, i, j)


def _measures(matrices: np.ndarray) -> dict[str, np.ndarray]:
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    excess = diagonal - np.abs(diagonal)
    return {
        "1-norm": (np.abs(matrices).sum(-2) + excess).max(-1),
        "max-norm": (np.abs(matrices).sum(-1) + excess).max(-1),
        "2-norm": np.linalg.eigvalsh(matrices + matrices.swapaxes(-1, -2))[..., -1] / 2,
    }


def li_muldowney(region: Region, paths: np.ndarray) -> Evidence:
    test, centre = Criterion.LI_MULDOWNEY, counts_of(region.attractor)
    reduction = reduction_at(region.problem, centre)
    paths = paths[np.isfinite(paths).all((1, 2))][:16, paths.shape[1] // 10 :]
    if not 2 <= len(reduction.kept) <= _MAX_COMPOUND or not len(paths):
        return Evidence(
            test, None, f"Needs solved trajectories in 2 to {_MAX_COMPOUND} dimensions."
        )
    scales = region.scales[reduction.kept]
    inside = np.maximum(paths.reshape(-1, paths.shape[-1]), 1e-60 * region.scales)
    along, at_centre = (
        reduction.of(np.asarray(jacobian)) * scales / scales[:, None]
        for jacobian in (
            _jacobians(region.system, inside),
            linearised(region.system, centre).jacobian,
        )
    )
    if not np.isfinite([*along, at_centre]).all():
        return Evidence(test, None, "The rates have no derivative somewhere on the trajectories.")
    modes = scipy.linalg.cdf2rdf(*np.linalg.eig(at_centre))[1]
    frames = {"the compartments": along}
    if np.linalg.cond(modes) < 1e10:
        frames["the equilibrium's modes"] = np.linalg.solve(modes, along @ modes)
    averages = {
        f"{norm} in {name}": float(values.reshape(len(paths), -1).mean(1).max())
        for name, matrices in frames.items()
        for norm, values in _measures(second_compound(matrices)).items()
    }
    best = min(averages, key=averages.__getitem__)
    message = (
        f"The compound matrix's measure averages at most {averages[best]:.3g} along "
        f"{len(paths)} trajectories ({best}); the condition needs it below 0."
    )
    return Evidence(test, averages[best] < 0, message, averages[best])
