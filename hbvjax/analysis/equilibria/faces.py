"""The faces on which an equilibrium may lie: the sets of compartments that can be occupied alone.

A strain, or an immune response, that is absent stays absent. So the faces are built up by adding
one compartment at a time, with all that it fills. In a large model they are built up from the
disease-free state alone, so that each adds blocks of the next-generation matrix to it.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool

from hbvjax.analysis.memory.totals import are_not_conserved
from hbvjax.runtime.time_limit import check_time

from .imbalance import GainsAndLosses
from .problem import EquilibriumProblem

Mask: TypeAlias = Bool[np.ndarray, " state"]

_MOST_FACES = 256
_MOST_WORK = 10_000  # faces times compartments
_SAMPLES = 16


class Face(NamedTuple):
    occupied: Mask
    idle: Mask  # nothing enters or leaves these, so any value of theirs is at equilibrium


class _Fluxes(NamedTuple):
    gains: Mask
    loses: Mask
    changes: Mask


class Faces:
    """The faces where no class only fills or only drains. Unless `complete`, there may be more."""

    def __init__(self, problem: EquilibriumProblem):
        self._problem = problem
        self._gains_and_losses = GainsAndLosses(problem.system, np)
        self._known: dict[bytes, _Fluxes] = {}
        self._live = problem.structure.is_coupled
        spread = np.random.default_rng(0).uniform(-6, 2, (_SAMPLES, len(self._live)))
        self._samples = problem.scales * 10**spread
        self._conserved = problem.conserved.any(0)
        # A class that a delay empties as fast as it fills holds people, though it starts empty.
        self._refilled = problem.conserved[
            are_not_conserved(problem.system, problem.conserved)
        ].any(0)
        self.most = min(_MOST_FACES, _MOST_WORK // len(self._live))
        faces = self._enumerated()
        self.complete = len(faces) <= self.most
        self.found = [face for face in map(self._if_possible, faces) if face]

    def _fluxes(self, occupied: Mask) -> _Fluxes:
        if occupied.tobytes() not in self._known:
            self._known[occupied.tobytes()] = self._sampled(occupied)
        return self._known[occupied.tobytes()]

    def _sampled(self, occupied: Mask) -> _Fluxes:
        check_time()
        with np.errstate(all="ignore"):
            gains, losses = self._gains_and_losses(self._samples * occupied)
            changes = np.abs(gains - losses) > 1e-12 * (gains + losses)
        return _Fluxes(*(self._live & part.any(0) for part in (gains > 0, losses > 0, changes)))

    def _filled(self, occupied: Mask) -> Mask:
        while (more := self._fluxes(occupied).changes & ~occupied).any():
            occupied = occupied | more
        return occupied

    def _drained(self, occupied: Mask) -> Mask:
        while True:
            fluxes = self._fluxes(occupied)
            draining = occupied & fluxes.loses & ~fluxes.gains
            if not draining.any():
                return occupied
            occupied = occupied & ~draining

    def _closure(self, occupied: Mask) -> Mask:
        """Add to a face what it fills and what never moves, and remove what drains."""
        occupied = self._filled(self._drained(self._filled(occupied)))
        usual = self._live & ((self._problem.reference > 0) | self._refilled)
        fluxes = self._fluxes(occupied | usual)
        return self._filled(occupied | (usual & ~fluxes.gains & ~fluxes.loses))

    def _enumerated(self) -> list[Mask]:
        viable = self._drained(self._live)
        kept = self._conserved & self._problem.structure.is_infected
        seeds = viable & (self._fluxes(viable).gains | kept)
        usual = self._live & (self._problem.reference > 0)
        empty = [] if self._problem.is_large else [np.zeros_like(viable)]
        first = map(self._closure, (viable, usual, *empty))
        faces = list({face.tobytes(): face for face in first}.values())
        seen = {face.tobytes() for face in faces}
        for face in faces:
            for seed in np.flatnonzero(seeds & ~face):
                larger = self._closure(face | (np.arange(len(face)) == seed))
                if larger.tobytes() not in seen:
                    seen.add(larger.tobytes())
                    faces.append(larger)
                if len(faces) > self.most:
                    return faces
        return faces

    def _if_possible(self, occupied: Mask) -> Face | None:
        fluxes, conserved = self._fluxes(occupied), self._problem.conserved
        unheld = ~conserved[:, occupied].any(1) & (conserved @ self._problem.system.initial != 0)
        idle = occupied & ~fluxes.gains
        # With nothing to say how many it holds, an idle class is empty, which is a smaller face.
        arbitrary = idle & ~self._conserved & (self._problem.reference <= 0)
        if (occupied & (fluxes.gains != fluxes.loses)).any() or unheld.any() or arbitrary.any():
            return None
        return Face(occupied, idle)
