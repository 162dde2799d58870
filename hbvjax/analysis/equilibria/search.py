"""The search for equilibria: on each face, from many starts."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.system import (
    System,
    require_infected,
    require_steady,
    system_of,
    value_and_jacobian,
)
from hbvjax.analysis.threshold.generations import entries
from hbvjax.analysis.threshold.reproduction import threshold
from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import InputError, listing, require_count
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .faces import MOST_FACES, Face, Faces, Mask
from .imbalance import imbalance
from .setting import Setting, setting_of
from .states import Equilibrium, describe

_ITERATIONS = 110
_LONGEST_MOVE = 4.0  # in the logarithm of any compartment
_LEAST_INERTIA = 1e-14


@dataclass(frozen=True)
class Root:
    """`free` marks the compartments that were solved for. Others are empty, idle or counters."""

    state: Float[np.ndarray, " state"]
    free: Mask
    isolated: bool


@dataclass(frozen=True)
class Roots:
    """The most infected first. Of the states without infection, only the isolated ones."""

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


def _starts(setting: Setting, face: Face, count: int, random: np.random.Generator) -> np.ndarray:
    """Around each population's size, which is least known where it holds no hosts."""
    structure, size = setting.structure, len(face.occupied)
    shares = random.gamma(1.0, size=(count, size))
    shares[:, structure.sick] *= 10 ** random.uniform(-8, 1, (count, 1))
    shares *= 10 ** (random.uniform(-1, 0, (count, size)) * random.choice([0, 2, 6], (count, 1)))
    states = np.zeros((count, size))
    for members, is_host in zip(structure.membership, structure.hosts, strict=True):
        members = members & face.occupied
        own = shares[:, members]
        if is_host:
            own = own / own.sum(1, keepdims=True) * 10 ** random.uniform(-1, 0.2, (count, 1))
        else:
            own = own * 10 ** random.uniform(-4, 6, (count, 1))
        states[:, members] = own * setting.scales[members]
    kept = (face.idle & (setting.reference > 0)) | ~structure.live
    return np.where(kept, setting.reference, states)


def _roots_on(setting: Setting, face: Face, count: int, random: np.random.Generator) -> list[Root]:
    """Half the starts follow the balance at first, as a trajectory would. The rest go by Newton."""
    y, free = _starts(setting, face, count, random), face.occupied
    free = free & (~face.idle | setting.conserved.any(0))
    if not free.any():
        return [Root(y[0], free, isolated=True)]
    system, conserved = jax.device_put((setting.system, setting.conserved))
    places = np.flatnonzero(free)
    roots: list[Root] = []
    had_arrived = np.zeros(count, bool)
    going, inertia = np.arange(count), np.where(np.arange(count) % 2, 1e-6, 1.0)
    for _ in range(_ITERATIONS):
        residual, jacobian = map(np.asarray, _linearised(system, conserved, free, y))
        going = going[np.isfinite(residual[going].sum(1) + jacobian[going].sum((1, 2)))]
        if not len(going):
            break
        residual, jacobian = (
            residual[np.ix_(going, places)],
            jacobian[np.ix_(going, places, places)],
        )
        move = _solved(inertia[going, None, None] * np.eye(len(places)) - jacobian, residual)
        longest, imbalanced = np.abs(move).max(1), np.abs(residual).max(1)
        moved = y[np.ix_(going, places)] * np.exp(
            move / np.maximum(longest / _LONGEST_MOVE, 1)[:, None]
        )
        y[np.ix_(going, places)] = moved
        # One step more after it has arrived, so that the Jacobian is that of the root itself.
        arrived = (imbalanced < 1e-12) & (longest < 1e-5) & (inertia[going] <= _LEAST_INERTIA)
        done = arrived & had_arrived[going]
        had_arrived[going] = arrived
        roots = _with_new(roots, setting, free, y[going[done]], jacobian[done])
        inertia[going] = np.maximum(
            np.where(imbalanced < 1e-6, 0.01, 0.7) * inertia[going], _LEAST_INERTIA
        )
        going = going[~done & (moved.min(1) > 1e-100) & (moved.max(1) < 1e100)]
    return roots


def _solved(matrices: np.ndarray, rights: np.ndarray) -> np.ndarray:
    try:
        return np.nan_to_num(np.linalg.solve(matrices, rights[..., None])[..., 0])
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ rights[..., None])[..., 0]


def _with_new(
    roots: list[Root], setting: Setting, free: Mask, states: np.ndarray, jacobians: np.ndarray
) -> list[Root]:
    """Each isolated root once, and one of those that lie along a continuum."""
    roots = list(roots)
    for y, jacobian in zip(states, jacobians, strict=True):
        if any((np.abs(y - root.state) <= 1e-4 * np.abs(y)).all() for root in roots):
            continue
        isolated = bool(np.linalg.svd(jacobian, compute_uv=False)[-1] > 1e-13)
        # A start that runs off the face ends where rounding hides what is left of its imbalance.
        shares = (y / setting.scales)[free]
        is_inside = shares.min() > 1e-6 and shares.max() < 1e6
        is_wanted = isolated or (is_inside and all(root.isolated for root in roots))
        if is_wanted and setting.keeps_totals(y):
            roots.append(Root(y, free, isolated))
    return roots


def find_roots(setting: Setting, starts: int | None = None, seed: int = 0) -> Roots:
    structure, faces = setting.structure, Faces(setting)
    count = starts or (256 if len(setting.reference) <= 30 else 32)
    random = np.random.default_rng(seed)
    roots = [root for face in faces.found for root in _roots_on(setting, face, count, random)]
    shares = structure.sick / setting.scales * setting.structure.membership[structure.hosts].any(0)
    roots.sort(key=lambda root: (-shares @ root.state, -root.state[structure.sick].sum()))
    endemic = [root for root in roots if root.state[structure.sick].any()]
    notes = []
    if not faces.complete:
        text = (
            f"Classes can be absent in over {MOST_FACES} combinations. Only that many were "
            "searched, so equilibria on the boundary may be missing."
        )
        notes.append(Notice(Code.SEARCH_INCOMPLETE, text))
    for root in (root for root in endemic if not root.isolated):
        text = (
            f"The equilibria with {listing(structure.names(root.free))} occupied form a continuum, "
            "as when two strains are equally fit. One of them is shown."
        )
        notes.append(Notice(Code.NOT_ISOLATED, text))
    uninfected = [
        root
        for root in roots
        if not root.state[structure.sick].any()
        and root.isolated
        and not root.state[structure.live & ~root.free].any()
    ]
    return Roots(endemic, uninfected, notes)


def searchable(model: Model) -> Setting:
    """The setting, with the disease-free state if there is one. Equilibria need no R0."""
    require_infected(model)
    require_steady(model)
    return setting_of(model, threshold(model) if len(entries(system_of(model, np))) else None)


@eager("Call it outside them, and follow one of its states with equilibrium(model, near)")
def endemic(model: Model, *, starts: int | None = None, seed: int = 0) -> tuple[Equilibrium, ...]:
    """The non-negative equilibria with infection, the most infected first.

    Those where a strain or an immune response is absent are among them. The search can miss a
    state. Use `equilibrium` to differentiate one in the parameters.

    Args:
        model: A model that does not change in time.
        starts: The number of starts on each face. By default 256, or 32 above 30 compartments.
        seed: For the starts.
    """
    if is_traced(model):
        raise InputError(
            "The number of endemic states is not known while JAX traces. Find them first, then "
            "differentiate hbvjax.equilibrium(model, near=state)."
        )
    if starts is not None:
        require_count("starts", starts)
    setting = searchable(model)
    roots = find_roots(setting, starts, seed)
    warn(roots.warnings)
    return tuple(describe(setting, root.state) for root in roots.endemic)
