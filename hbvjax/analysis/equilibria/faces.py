"""The faces on which an equilibrium may lie: the sets of compartments that can be occupied alone.

A strain, or an immune response, that is absent stays absent. So the faces are built up by adding
one compartment at a time, with all that it fills.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool

from .imbalance import Sides
from .setting import Setting

Mask: TypeAlias = Bool[np.ndarray, " state"]

MOST_FACES = 256
_SAMPLES = 16


class Face(NamedTuple):
    occupied: Mask
    idle: Mask  # nothing enters or leaves these, so any value of theirs is at rest


class _Traffic(NamedTuple):
    gains: Mask
    loses: Mask
    changes: Mask


class Faces:
    """`found` has those where no class only fills or only drains. If not `complete`, more may."""

    def __init__(self, setting: Setting):
        self._setting = setting
        self._sides = Sides(setting.system, np)
        self._known: dict[bytes, _Traffic] = {}
        self._live = setting.structure.live
        spread = np.random.default_rng(0).uniform(-6, 2, (_SAMPLES, len(self._live)))
        self._samples = setting.scales * 10**spread
        self._conserved = setting.conserved.any(0)
        faces = self._enumerated()
        self.complete = len(faces) <= MOST_FACES
        self.found = [face for face in map(self._if_possible, faces) if face]

    def _traffic(self, occupied: Mask) -> _Traffic:
        if occupied.tobytes() not in self._known:
            self._known[occupied.tobytes()] = self._sampled(occupied)
        return self._known[occupied.tobytes()]

    def _sampled(self, occupied: Mask) -> _Traffic:
        with np.errstate(all="ignore"):
            gains, losses = self._sides(self._samples * occupied)
            changes = np.abs(gains - losses) > 1e-12 * (gains + losses)
        return _Traffic(*(self._live & part.any(0) for part in (gains > 0, losses > 0, changes)))

    def _filled(self, occupied: Mask) -> Mask:
        while (more := self._traffic(occupied).changes & ~occupied).any():
            occupied = occupied | more
        return occupied

    def _drained(self, occupied: Mask) -> Mask:
        while True:
            traffic = self._traffic(occupied)
            draining = occupied & traffic.loses & ~traffic.gains
            if not draining.any():
                return occupied
            occupied = occupied & ~draining

    def _settled(self, occupied: Mask) -> Mask:
        """With what it fills, without what drains, and with those who would stay where they are."""
        occupied = self._filled(self._drained(self._filled(occupied)))
        usual = self._live & (self._setting.reference > 0)
        traffic = self._traffic(occupied | usual)
        return self._filled(occupied | (usual & ~traffic.gains & ~traffic.loses))

    def _enumerated(self) -> list[Mask]:
        viable = self._drained(self._live)
        kept = self._conserved & self._setting.structure.sick
        seeds = viable & (self._traffic(viable).gains | kept)
        usual = self._live & (self._setting.reference > 0)
        first = map(self._settled, (viable, usual, np.zeros_like(viable)))
        faces = list({face.tobytes(): face for face in first}.values())
        seen = {face.tobytes() for face in faces}
        for face in faces:
            for seed in np.flatnonzero(seeds & ~face):
                larger = self._settled(face | (np.arange(len(face)) == seed))
                if larger.tobytes() not in seen:
                    seen.add(larger.tobytes())
                    faces.append(larger)
                if len(faces) > MOST_FACES:
                    return faces
        return faces

    def _if_possible(self, occupied: Mask) -> Face | None:
        traffic, conserved = self._traffic(occupied), self._setting.conserved
        unheld = ~conserved[:, occupied].any(1) & (conserved @ self._setting.system.initial != 0)
        idle = occupied & ~traffic.gains
        # With nothing to say how many it holds, an idle class is empty, which is a smaller face.
        arbitrary = idle & ~self._conserved & (self._setting.reference <= 0)
        if (occupied & (traffic.gains != traffic.loses)).any() or unheld.any() or arbitrary.any():
            return None
        return Face(occupied, idle)
