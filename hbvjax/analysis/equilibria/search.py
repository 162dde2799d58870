"""The search for equilibria on each face: from many starts, or in a large model from a few."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.memory.cautions import family_notices
from hbvjax.analysis.system import (
    System,
    require_infected,
    require_steady,
    system_of,
    value_and_jacobian,
)
from hbvjax.analysis.threshold.next_generation import states_at_infection
from hbvjax.analysis.threshold.reproduction import threshold
from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import InputError, listing, require_count
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.runtime.time_limit import TimeLimitReached
from hbvjax.structure.kind import require_valid

from .faces import Face, Faces, Mask
from .imbalance import imbalance
from .problem import EquilibriumProblem, equilibrium_problem
from .states import Equilibrium, describe_equilibrium

_ITERATIONS = 110
_LONGEST_MOVE = 4.0  # in the logarithm of any compartment
_LEAST_DAMPING = 1e-14
_INVASIONS = np.array([1e-3, 0.1, 0.9, 1e-6])  # shares of each population


@dataclass(frozen=True)
class Root:
    """An equilibrium. `free` marks what was solved for; the rest is empty, idle or a counter."""

    state: Float[np.ndarray, " state"]
    free: Mask
    isolated: bool


@dataclass(frozen=True)
class Roots:
    """The equilibria found, the most infected first. Of the uninfected, only the isolated ones."""

    endemic: list[Root]
    uninfected: list[Root]
    warnings: list[Notice]


@program(Effort.FULL)
def _linearised(
    system: System, conserved: Array, free: Array, states: Array
) -> tuple[Array, Array]:
    def one(y: Array) -> tuple[Array, Array]:
        return value_and_jacobian(
            lambda logs: imbalance(
                system, conserved, free, y * jnp.where(free, jnp.exp(logs), 1.0)
            ),
            jnp.zeros(len(y)),
        )

    return jax.vmap(one)(states)


def _starts(
    problem: EquilibriumProblem, face: Face, count: int, random: np.random.Generator
) -> np.ndarray:
    """Draw starts around each population's size, more widely where it holds no hosts."""
    structure, size = problem.structure, len(face.occupied)
    shares = random.gamma(1.0, size=(count, size))
    shares[:, structure.is_infected] *= 10 ** random.uniform(-8, 1, (count, 1))
    shares *= 10 ** (random.uniform(-1, 0, (count, size)) * random.choice([0, 2, 6], (count, 1)))
    states = np.zeros((count, size))
    for members, is_host in zip(structure.membership, structure.hosts, strict=True):
        members = members & face.occupied
        own = shares[:, members]
        if is_host:
            own = own / own.sum(1, keepdims=True) * 10 ** random.uniform(-1, 0.2, (count, 1))
        else:
            own = own * 10 ** random.uniform(-4, 6, (count, 1))
        states[:, members] = own * problem.scales[members]
    if problem.is_large:  # invasions of the disease-free state, from the slightest to a heavy one
        own = face.occupied * problem.scales / structure.together[:, face.occupied].sum(1).clip(1)
        shares = _INVASIONS[:count, None]
        states[: len(shares)] = (1 - shares) * face.occupied * problem.reference + shares * own
    kept = (face.idle & (problem.reference > 0)) | ~structure.is_coupled
    return np.where(kept, problem.reference, states)


def _roots_on(
    problem: EquilibriumProblem, face: Face, count: int, random: np.random.Generator
) -> list[Root]:
    """Search one face. Half the starts begin by pseudo-transient continuation, half by Newton."""
    y, free = _starts(problem, face, count, random), face.occupied
    free = free & (~face.idle | problem.conserved.any(0))
    if not free.any():
        return [Root(y[0], free, isolated=True)]
    system, conserved = jax.device_put((problem.system, problem.conserved))
    places = np.flatnonzero(free)
    roots: list[Root] = []
    had_arrived = np.zeros(count, bool)
    going, damping = np.arange(count), np.where(np.arange(count) % 2, 1e-6, 1.0)
    for _ in range(_ITERATIONS):
        residual, jacobian = map(np.asarray, _linearised(system, conserved, free, y))
        going = going[np.isfinite(residual[going].sum(1) + jacobian[going].sum((1, 2)))]
        if not len(going):
            break
        residual, jacobian = (
            residual[np.ix_(going, places)],
            jacobian[np.ix_(going, places, places)],
        )
        move = _solved(damping[going, None, None] * np.eye(len(places)) - jacobian, residual)
        longest, imbalanced = np.abs(move).max(1), np.abs(residual).max(1)
        moved = y[np.ix_(going, places)] * np.exp(
            move / np.maximum(longest / _LONGEST_MOVE, 1)[:, None]
        )
        y[np.ix_(going, places)] = moved
        # One step more after it has arrived, so that the Jacobian is that of the root itself.
        arrived = (imbalanced < 1e-12) & (longest < 1e-5) & (damping[going] <= _LEAST_DAMPING)
        done = arrived & had_arrived[going]
        had_arrived[going] = arrived
        roots = _with_new(roots, problem, free, y[going[done]], jacobian[done])
        damping[going] = np.maximum(
            np.where(imbalanced < 1e-6, 0.01, 0.7) * damping[going], _LEAST_DAMPING
        )
        going = going[~done & (moved.min(1) > 1e-100) & (moved.max(1) < 1e100)]
    return roots


def _solved(matrices: np.ndarray, rights: np.ndarray) -> np.ndarray:
    try:
        return np.nan_to_num(np.linalg.solve(matrices, rights[..., None])[..., 0])
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ rights[..., None])[..., 0]


def _with_new(
    roots: list[Root],
    problem: EquilibriumProblem,
    free: Mask,
    states: np.ndarray,
    jacobians: np.ndarray,
) -> list[Root]:
    """Add each isolated root once, and one of those that lie along a continuum."""
    roots = list(roots)
    for y, jacobian in zip(states, jacobians, strict=True):
        if any((np.abs(y - root.state) <= 1e-4 * np.abs(y)).all() for root in roots):
            continue
        isolated = bool(np.linalg.svd(jacobian, compute_uv=False)[-1] > 1e-13)
        # A start that runs off the face ends where rounding hides what is left of its imbalance.
        shares = (y / problem.scales)[free]
        is_inside = shares.min() > 1e-6 and shares.max() < 1e6
        is_wanted = isolated or (is_inside and all(root.isolated for root in roots))
        if is_wanted and problem.keeps_totals(y):
            roots.append(Root(y, free, isolated))
    return roots


def _usual_starts(problem: EquilibriumProblem) -> int:
    if not problem.is_large:
        return 256
    return 32 if len(problem.reference) <= 100 else 8 if len(problem.reference) <= 300 else 2


def prepare_roots(problem: EquilibriumProblem) -> None:
    if problem.is_large:  # it may have no face to search, and the program is slow to compile
        return
    states = np.tile(problem.reference, (_usual_starts(problem), 1))
    _linearised.prepare(problem.system, problem.conserved, problem.structure.is_coupled, states)


def find_roots(
    problem: EquilibriumProblem,
    starts: int | None = None,
    seed: int = 0,
    endemic_only: bool = False,
) -> Roots:
    structure, faces = problem.structure, Faces(problem)
    count = starts or _usual_starts(problem)
    random = np.random.default_rng(seed)
    roots: list[Root] = []
    notes = []
    try:
        for face in faces.found:
            if face.occupied[structure.is_infected].any() or not (endemic_only or problem.is_large):
                roots += _roots_on(problem, face, count, random)
    except TimeLimitReached:
        if not roots or endemic_only:
            raise
        text = "The search for equilibria was stopped at its time limit, so some may be missing."
        notes.append(Notice(Code.SEARCH_INCOMPLETE, f"{text} Give it longer with --seconds."))
    shares = (
        structure.is_infected
        / problem.scales
        * problem.structure.membership[structure.hosts].any(0)
    )
    roots.sort(key=lambda root: (-shares @ root.state, -root.state[structure.is_infected].sum()))
    endemic = [root for root in roots if root.state[structure.is_infected].any()]
    if not faces.complete:
        text = (
            f"Classes can be absent in over {faces.most} combinations. Only that many were "
            "searched, so equilibria on the boundary may be missing."
        )
        notes.append(Notice(Code.SEARCH_INCOMPLETE, text))
    for root in (root for root in endemic if not root.isolated):
        text = (
            f"The equilibria with {listing(structure.names(root.free))} occupied form a continuum, "
            "as when two strains are equally fit. One of them is shown."
        )
        notes.append(Notice(Code.NOT_ISOLATED, text))
    notes += family_notices(problem.system, problem.conserved) if endemic else []
    uninfected = [
        root
        for root in roots
        if not root.state[structure.is_infected].any()
        and root.isolated
        and not root.state[structure.is_coupled & ~root.free].any()
    ]
    return Roots(endemic, uninfected, notes)


def problem_for_search(model: Model) -> EquilibriumProblem:
    """Pose the search for equilibria, with the disease-free state if there is one."""
    require_infected(model)
    require_steady(model)
    require_valid(model)
    return equilibrium_problem(
        model, threshold(model) if len(states_at_infection(system_of(model, np))) else None
    )


@eager("Call it outside them, and follow one of its states with equilibrium(model, near)")
def endemic(model: Model, *, starts: int | None = None, seed: int = 0) -> tuple[Equilibrium, ...]:
    """Return the non-negative equilibria with infection, the most infected first.

    Those where a strain or an immune response is absent are among them. The search can miss a
    state. Use `equilibrium` to differentiate one in the parameters.

    Args:
        model: A model that does not change in time.
        starts: The number of starts on each face. By default 256, and fewer in a large model.
        seed: For the starts.
    """
    if is_traced(model):
        raise InputError(
            "The number of endemic states is not known while JAX traces. Find them first, then "
            "differentiate hbvjax.equilibrium(model, near=state)."
        )
    if starts is not None:
        require_count("starts", starts)
    problem = problem_for_search(model)
    roots = find_roots(problem, starts, seed)
    warn(roots.warnings)
    return tuple(describe_equilibrium(problem, root.state) for root in roots.endemic)
