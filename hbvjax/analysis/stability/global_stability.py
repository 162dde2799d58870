"""All the evidence on global stability: candidates, conditions and trajectories."""

import itertools
from dataclasses import dataclass

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from hbvjax.analysis.equilibria.states import (
    Equilibrium,
    counts_of,
    free_directions,
    linearised,
    reduced_jacobian,
)
from hbvjax.analysis.system import System, value_and_jacobian
from hbvjax.common.errors import require_count
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.model import Model
from hbvjax.solve.batch import simulate_batch

from .evidence import Criterion, Evidence
from .lyapunov import lyapunov_in
from .region import Region, region_of

_TIMES = 200
_MAX_COMPOUND = 16


@dataclass(frozen=True)
class GlobalStability(Tabular):
    """Evidence, not proof. A failed sufficient condition does not show instability either."""

    evidence: tuple[Evidence, ...]

    def to_frame(self) -> Frame:
        rows = [(one.test, one.holds, one.message) for one in self.evidence]
        return frame(rows, columns=["test", "holds", "finding"])


@jax.jit
def _rates(system: System, states: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda y: value_and_jacobian(system.rate, y), states, batch_size=64)


def _paths(region: Region, starts: np.ndarray, rates: np.ndarray, growth: float) -> np.ndarray:
    """Trajectories long enough for the slowest of `rates` to die away; NaN where one failed."""
    model, speeds = region.system.model, np.abs(rates.real)
    horizon = 30 / speeds[speeds > 1e-9 * speeds.max()].min(initial=np.inf) or 1.0
    horizon = min(horizon, 300 / abs(growth)) if growth else horizon
    batch = simulate_batch(
        model,
        dict(zip(model.compartments, starts.T, strict=True)),
        model.span[0] + np.linspace(0, horizon, _TIMES),
        outputs=model.compartments,
        rtol=1e-8,
        atol=1e-150 if growth < 0 else 1e-20 * region.total,
        max_steps=200_000,
    )
    paths = np.stack(list(batch.values.values()), axis=-1)
    return paths * region.total / paths.sum(-1, keepdims=True) if region.system.scales else paths


def _convergence(
    test: Criterion, region: Region, starts: np.ndarray, paths: np.ndarray, target: Equilibrium
) -> Evidence:
    gaps = np.abs(paths[:, -1] - counts_of(target)).max(1) / counts_of(target).sum()
    name = "disease-free" if target is region.resting else "endemic"
    message = f"{(gaps < 1e-4).sum()} of {len(gaps)} random starts reach the {name} state."
    if np.isnan(gaps).any():
        message += f" {np.isnan(gaps).sum()} could not be solved."
    if (gaps >= 1e-4).any():
        worst = np.nanargmax(gaps)
        return Evidence(test, False, message, float(gaps[worst]), region.named(starts[worst]))
    return Evidence(test, None if np.isnan(gaps).any() else True, message, float(gaps.max()))


def _castillo_chavez(region: Region, starts: int, samples: int, seed: int) -> list[Evidence]:
    system, resting = region.system, region.resting
    sick, healthy = system.infected, system.uninfected
    jacobian = np.asarray(linearised(system, counts_of(resting))[0])
    clean = region.sample(starts, seed, near=False)
    clean[:, sick] = 0
    clean = region.conserving(clean)
    paths = _paths(
        region, clean, np.linalg.eigvals(jacobian[np.ix_(healthy, healthy)]), resting.growth
    )
    first = _convergence(Criterion.CASTILLO_CHAVEZ_H1, region, clean, paths, resting)

    states, linear = region.sample(samples, seed), jacobian[np.ix_(sick, sick)]
    change = np.asarray(jax.jit(jax.vmap(system.rate))(states))[:, sick]
    shortfall = states[:, sick] @ linear.T - change
    broken = (shortfall < -1e-9 * states[:, sick] @ np.abs(linear).T).any(1)
    test = Criterion.CASTILLO_CHAVEZ_H2
    least = float(shortfall.min())
    if (linear - np.diag(np.diag(linear))).min() < -1e-12 * np.abs(linear).max():
        return [first, Evidence(test, False, "A has a negative entry off its diagonal.", least)]
    if not broken.any():
        return [first, Evidence(test, True, f"AZ - G >= 0 at all {samples:,} states.", least)]
    message = f"AZ - G < 0 at {broken.sum():,} of {samples:,} feasible states."
    worst = region.named(states[shortfall.min(1).argmin()])
    return [first, Evidence(test, False, message, least, worst)]


def second_compound(matrices: np.ndarray) -> np.ndarray:
    """The second additive compound, over the pairs i < j in lexical order."""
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


def _li_muldowney(region: Region, paths: np.ndarray) -> Evidence:
    test = Criterion.LI_MULDOWNEY
    basis = free_directions(region.conserved)
    paths = paths[np.isfinite(paths).all((1, 2))][:16, _TIMES // 10 :]
    if not 2 <= basis.shape[1] <= _MAX_COMPOUND or not len(paths):
        reason = f"Needs solved trajectories in 2 to {_MAX_COMPOUND} dimensions."
        return Evidence(test, None, reason)
    jacobians = np.asarray(_rates(region.system, paths.reshape(-1, paths.shape[-1]))[1])
    reduced = basis.T @ jacobians @ basis
    modes = scipy.linalg.cdf2rdf(*np.linalg.eig(reduced_jacobian(region.attractor)))[1]
    frames = {"the compartments": reduced}
    if np.linalg.cond(modes) < 1e10:
        frames["the equilibrium's modes"] = np.linalg.solve(modes, reduced @ modes)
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


def global_stability(
    model: Model, *, starts: int = 64, samples: int = 20_000, seed: int = 0
) -> GlobalStability:
    """Test the usual sufficient conditions on sampled states and trajectories.

    Args:
        model: A model that has an R0.
        starts: How many trajectories to follow.
        samples: How many states to try each condition at.
        seed: For both.

    Returns:
        The `evidence` from each test.
    """
    require_count("starts", starts)
    require_count("samples", samples)
    region = region_of(model)
    target = region.attractor
    origins = region.sample(starts, seed, near=False)
    paths = _paths(region, origins, target.eigenvalues, target.growth)
    return GlobalStability((
        lyapunov_in(region, "linear", samples, seed),
        lyapunov_in(region, "volterra", samples, seed),
        *_castillo_chavez(region, starts, samples, seed),
        _li_muldowney(region, paths),
        _convergence(Criterion.MANY_STARTS, region, origins, paths, target),
    ))  # fmt: skip
