"""All the evidence on global stability: candidates, conditions and trajectories."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.equilibria.states import Equilibrium, counts_of, linearised
from hbvjax.analysis.system import System
from hbvjax.common.errors import require_count
from hbvjax.common.results import Frame, Tabular
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.options import Solver, SolverOptions, solver_options

from . import hypotheses
from .compound import li_muldowney
from .evidence import (
    Criterion,
    Evidence,
    Hypothesis,
    evidence_table,
    inapplicable,
    under_hypotheses,
    unmet,
)
from .lyapunov import lyapunov_in
from .region import Region, region_of
from .trajectories import ARRIVED, Paths, distances, follow


@dataclass(frozen=True)
class GlobalStability(Tabular):
    """The evidence from each test. A failed sufficient condition shows no instability."""

    evidence: tuple[Evidence, ...]

    def to_frame(self) -> Frame:
        return evidence_table(self.evidence)


def _convergence(
    test: Criterion, region: Region, starts: np.ndarray, paths: Paths, target: Equilibrium
) -> Evidence:
    gaps = distances(region, paths, target)
    name = "disease-free" if target is region.disease_free else "endemic"
    kind = "with" if test is Criterion.MANY_STARTS else "without"
    count = f"{(gaps < ARRIVED).sum()} of {len(gaps)}"
    message = f"{count} random starts {kind} infection reach the {name} state."
    if np.isnan(gaps).any():
        message += f" {np.isnan(gaps).sum()} could not be solved."
    if lost := (np.isnan(gaps) & paths.lost).sum():
        message += f" In {lost} of those, a class falls too near zero for a number to hold it."
    if (gaps >= ARRIVED).any():
        worst = np.nanargmax(gaps)
        return Evidence(test, False, message, float(gaps[worst]), region.named(starts[worst]))
    return Evidence(test, None if np.isnan(gaps).any() else True, message, float(gaps.max()))


def _returns_without_infection(
    region: Region, disease_free: Equilibrium, count: int, seed: int, options: SolverOptions
) -> Evidence:
    system, test = region.system, Criterion.CASTILLO_CHAVEZ_H1
    healthy = system.uninfected
    if not len(healthy):
        return Evidence(test, True, "There is no uninfected compartment.")
    jacobian = np.asarray(linearised(system, counts_of(disease_free)).jacobian)
    clean = region.conserving(
        region.sample(count, seed, near=False) * ~system.structure.is_infected
    )
    rates = np.linalg.eigvals(jacobian[np.ix_(healthy, healthy)])
    paths = follow(region, clean, rates, disease_free.growth, options)
    return _convergence(test, region, clean, paths, disease_free)


@program(Effort.LOW)
def _rates(system: System, states: Array) -> Array:
    return jax.vmap(system.rate)(states)


def _grows_at_most_linearly(region: Region, samples: int, seed: int) -> Evidence:
    system, test = region.system, Criterion.CASTILLO_CHAVEZ_H2
    infected, linear = (
        system.infected,
        np.asarray(region.threshold.new - region.threshold.transitions),
    )
    states = region.sample(samples, seed)
    change = np.asarray(_rates(system, states))[:, infected]
    shortfall = states[:, infected] @ linear.T - change
    gross = np.abs(region.threshold.new) + np.abs(region.threshold.transitions)
    broken = (shortfall < -1e-9 * states[:, infected] @ gross.T).any(1)
    least = float(shortfall.min())
    if (linear - np.diag(np.diag(linear)) < -1e-12 * gross).any():
        return Evidence(test, False, "A has a negative entry off its diagonal.", least)
    if not broken.any():
        return Evidence(test, True, f"AZ - G >= 0 at all {samples:,} states.", least)
    message = f"AZ - G < 0 at {broken.sum():,} of {samples:,} feasible states."
    worst = np.where(broken, (shortfall / region.scales[infected]).min(1), np.inf).argmin()
    return Evidence(test, False, message, least, region.named(states[worst]))


def _castillo_chavez(
    region: Region, starts: int, samples: int, seed: int, options: SolverOptions
) -> list[Evidence]:
    """Test conditions H1 and H2 whatever R0 is, since papers report them so."""
    assumed = (hypotheses.has_r0(region), hypotheses.r0_below_one(region))
    if region.r0 is None or region.disease_free is None:
        tests = (Criterion.CASTILLO_CHAVEZ_H1, Criterion.CASTILLO_CHAVEZ_H2)
        return [inapplicable(test, assumed[:1]) for test in tests]
    caveat = f" The theorem does not apply: {unmet(assumed)}." if unmet(assumed) else ""
    return [
        replace(one, message=one.message + caveat, hypotheses=assumed)
        for one in (
            _returns_without_infection(region, region.disease_free, starts, seed, options),
            _grows_at_most_linearly(region, samples, seed),
        )
    ]


@eager()
def global_stability(
    model: Model, *, starts: int = 64, samples: int = 20_000, seed: int = 0, solver: Solver = "auto"
) -> GlobalStability:
    """Test the usual sufficient conditions, and their theorems' hypotheses, on samples.

    Args:
        model: A model that does not change in time.
        starts: How many trajectories to follow.
        samples: How many states to try each condition at.
        seed: For both.
        solver: As for `simulate`, for the trajectories.

    Returns:
        The `evidence` from each test.
    """
    require_count("starts", starts)
    require_count("samples", samples)
    options, region = solver_options(solver), region_of(model)
    target = region.attractor
    origins = region.sample(starts, seed, near=False)
    paths = follow(region, origins, target.eigenvalues, target.growth, options)
    many_starts = _convergence(Criterion.MANY_STARTS, region, origins, paths, target)

    unique = [hypotheses.no_rival_state(region), hypotheses.bounded(region)]
    if unmet(unique):
        compound = inapplicable(Criterion.LI_MULDOWNEY, unique)
    else:
        # Its conclusion is that every trajectory arrives, so one that does not refutes the sample.
        fault = "some sampled starts never reach the equilibrium"
        arrives = Hypothesis("no sampled start stays away", many_starts.holds is not False, fault)
        compound = under_hypotheses([*unique, arrives], li_muldowney(region, paths.states))
    return GlobalStability((
        lyapunov_in(region, "linear", samples, seed),
        lyapunov_in(region, "volterra", samples, seed),
        *_castillo_chavez(region, starts, samples, seed, options),
        compound,
        under_hypotheses([hypotheses.one_stable_state(region)], many_starts),
    ))  # fmt: skip
